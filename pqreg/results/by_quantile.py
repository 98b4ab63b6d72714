"""A fit of several quantiles, as one column of a regression table for each."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pqreg.core.structure import Structure
from pqreg.results.names import regression_names
from pqreg.results.state import FitState
from pqreg.results.table_packages import ModelNames, register_with_stargazer
from pqreg.selection.criteria import log_loss


class QuantileResults:
    """One quantile's part of a result, from `Results.to_list`. Nothing is fitted again.

    Attributes
    ----------
    tau : float
    params, bse, tvalues, pvalues : Series
        As in `Results`, but named without the quantile.
    loss, prsquared, aic, bic, nobs, df_model, df_resid
        Those of this quantile's regression alone.
    cov_type, model
        As in `Results`. ``model.endog_names`` names the quantile too.
    """

    def __init__(self, state: FitState, position: int) -> None:
        record, members = state.tested, state.tested.system.regressions()[position]
        structure = record.outcome.estimate.structure
        labels = structure.labels[:, members]
        own = Structure.from_labels(structure.n_columns, structure.support, labels)
        self._state, self._title = state, regression_names(record.system)[position]
        self._positions = np.zeros(own.n_params, dtype=np.intp)
        self._positions[own.labels[own.labels > 0] - 1] = labels[labels > 0] - 1
        self.tau, self.cov_type = record.system.equations[members[0]].tau, state.choice.cov_type
        self._names = state.names_at(self.tau, own)
        self.params = pd.Series(state.params[self._positions], self._names)

        fitted = state.record.system.regressions()[position]
        self.nobs = sum(state.facts.equation_rows[equation] for equation in fitted)
        self.loss, self.prsquared = state.regression_fits[position]
        n_params = state.n_params_in(position)
        self.df_model = int(np.count_nonzero(own.param_columns != record.design.intercept))
        self.df_resid = round(self.nobs - n_params)
        alone = replace(record.outcome.dimensions, n=self.nobs, n_losses=1, n_equations=len(fitted))
        criteria, one = record.method.criteria(alone), Structure.of_one_param()
        self.aic = log_loss(self.loss) + n_params * criteria.aic(one)
        self.bic = log_loss(self.loss) + n_params * criteria.bic(one)

    def __repr__(self) -> str:
        return f"<pqreg.QuantileResults of {self.model.endog_names}>"

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """This quantile's rows of `Results.summary_frame`."""
        return self._state.summary_frame(alpha).iloc[self._positions].set_axis(self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """This quantile's rows of `Results.conf_int`."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis(range(2), axis=1)

    @property
    def bse(self) -> pd.Series:
        return self.summary_frame()["std_err"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        return self.summary_frame()["t"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        return self.summary_frame()["pvalue"].rename(None)

    @cached_property
    def model(self) -> ModelNames:
        responses = self._state.record.design.responses
        title = self._title if len(responses) > 1 else f"{responses[0]}, {self._title}"
        return ModelNames(title, list(self._names), self._state.encoder.formula)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        register_with_stargazer(QuantileResults)
        return type(self)
