"""The part of a result that needs no covariance: coefficients, criteria and predictions."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pqreg.core.design import Design
from pqreg.core.structure import Estimate
from pqreg.errors import DataError, OptionError
from pqreg.results.facts import RowFacts
from pqreg.results.names import parameter_names
from pqreg.results.prediction import Rows
from pqreg.results.record import Record
from pqreg.selection.criteria import log_loss

if TYPE_CHECKING:
    from pqreg.results.path import Path


class Estimates:
    """Coefficients, criteria and predictions. See `Results`."""

    def __init__(self, record: Record, encoder: Any, facts: RowFacts | None) -> None:
        self._record = record
        self._encoder = encoder
        self._estimate = record.outcome.estimate
        if facts is not None:
            self._facts = facts

    @cached_property
    def _facts(self) -> RowFacts:
        return RowFacts.of(self._record)

    @cached_property
    def _names(self) -> list[str]:
        record = self._record
        return parameter_names(record.design.columns, record.system, self._estimate.structure)

    def _design_for(self, purpose: str) -> Design:
        """The design, which must still have its rows."""
        if self._record.design.n_rows == 0:
            raise DataError(
                f"This result was saved with remove_data=True, so it lacks the rows for {purpose}."
            )
        return self._record.design

    @property
    def params(self) -> pd.Series:
        """The free parameters, named like ``x1``, ``x1[tau=0.25]`` or ``x1[Mountain, Pacific]``."""
        return pd.Series(self._estimate.params, self._names, copy=True)

    @property
    def coef(self) -> pd.Series | pd.DataFrame:
        """Every design column's coefficient, zeros included, with a column per equation."""
        return self._coef_table(self._estimate)

    @property
    def coef_penalized(self) -> pd.Series | pd.DataFrame:
        """The penalized solution that selected the structure, laid out like `coef`."""
        return self._coef_table(self._record.outcome.chosen.estimate)

    def _coef_table(self, estimate: Estimate) -> pd.Series | pd.DataFrame:
        columns, system = list(self._record.design.columns), self._record.system
        if len(system) == 1 and not system.pooled:
            return pd.Series(estimate.coef()[:, 0], columns)
        return pd.DataFrame(estimate.coef(), columns, system.labels)

    @property
    def structure(self) -> pd.DataFrame:
        """Design columns x equations: 0 for a zero, else the position in `params`, from 1.

        Equal numbers are tied. ``model.fit_structure`` accepts this table, edited or not.
        """
        columns, system = list(self._record.design.columns), self._record.system
        return pd.DataFrame(self._estimate.structure.matrix(), columns, system.labels)

    @property
    def selected(self) -> list[str]:
        """The design columns, other than the intercept, that are non-zero in any equation."""
        design = self._record.design
        used = self._estimate.structure.support[self._estimate.values.any(axis=1)]
        return [design.columns[j] for j in used if j != design.intercept]

    @property
    def tau(self) -> float | tuple[float, ...]:
        """The quantile or expectile level, or a tuple of several."""
        taus = self._record.method.tau
        return taus[0] if len(taus) == 1 else taus

    @property
    def lam(self) -> float:
        """The chosen strength of the penalty; 0 without one."""
        return float(self._record.outcome.chosen.lam)

    @property
    def gamma(self) -> float:
        """The chosen strength of `riaq`'s sparsity penalty."""
        return self._other_strength("gamma", "riaq")

    @property
    def lam_scale(self) -> float:
        """The chosen strength of `cogper`'s penalty on scale effects."""
        return self._other_strength("lam_scale", "cogper")

    def _other_strength(self, name: str, model: str) -> float:
        if self._record.method.name != model:
            raise AttributeError(f"Only results of {model} have {name}.")
        return float(self._record.outcome.chosen.other_strengths.get(name, self.lam))

    @property
    def path(self) -> Path:
        """The penalized solutions that were searched, each with its criterion."""
        from pqreg.results.path import Path

        return Path._of(self._record)

    @property
    def converged(self) -> bool:
        """Whether the solver reached its tolerance."""
        return bool(self._record.outcome.converged)

    @property
    def gap(self) -> float:
        """The relative duality gap, or the KKT residual for a concave penalty."""
        return float(self._record.outcome.gap)

    @property
    def aic(self) -> float:
        """The log of the loss, plus Akaike's charge per parameter."""
        return self._criterion("aic")

    @property
    def bic(self) -> float:
        """The model's own BIC. To set different models side by side, use `pqreg.compare`."""
        return self._criterion("bic")

    @property
    def mqbic(self) -> float:
        """The log of the loss, plus a charge per predictor, however many equations use it."""
        return self._criterion("mqbic")

    def _criterion(self, name: str) -> float:
        outcome = self._record.outcome
        charge = getattr(self._record.method.criteria(outcome.dimensions), name)
        return float(log_loss(outcome.loss) + charge(self._estimate.structure))

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R-squared: the share of a constant's loss that is saved.

        Losses are summed over quantiles, and `mqr` averages the share over its experiments.
        """
        return self._facts.prsquared

    @property
    def nobs(self) -> int:
        """The number of rows behind the estimate."""
        return self._facts.nobs

    @property
    def df_model(self) -> int:
        """The number of free parameters other than intercepts."""
        columns = self._estimate.structure.param_columns
        return int(np.count_nonzero(columns != self._record.design.intercept))

    @property
    def df_resid(self) -> int:
        """The rows less the parameters. Of equations on the same rows, the largest counts."""
        return self._facts.df_resid

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The predictions for the rows behind the estimate."""
        rows = self._own_rows("fitted values")
        return rows.label(rows.predict(self._estimate))

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The response less the fit. `cogper`'s second column is taken from mean plus scale."""
        rows, system = self._own_rows("residuals"), self._record.system
        residuals = system.effective(rows.predict(self._estimate))
        for equation, (picked, output) in zip(system.equations, rows.placements(), strict=True):
            y = self._record.design.y[picked, equation.response]
            residuals[picked, output] = y - residuals[picked, output]
        return rows.label(residuals)

    def predict(
        self,
        data: Any = None,
        *,
        groups: Any = None,
        experiments: Any = None,
        rearrange: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Predict the fitted quantiles or expectiles.

        Parameters
        ----------
        data : DataFrame, dict or array, optional
            New rows, in the form that the model was given. By default, the fitted rows.
        groups, experiments : str or array, optional
            Each new row's data set, for `riaq` and `mqr`, where `data` has no column that says.
        rearrange : bool
            Sort each row's quantiles. Otherwise, quantiles that cross give a `DataWarning`.

        Returns
        -------
        Series or DataFrame
            A column per equation, as in `coef`. A row of `riaq` gets the value of its own group,
            and a row of `mqr` the quantiles of its own experiment. A row with a missing value
            gets NaN. The expectile of `cogper` is the sum of its "mean" and "scale" columns.
        """
        rows = self._rows(data, groups, experiments)
        values = rows.predict(self._estimate)
        if rearrange:
            rows.sort_quantiles(values)
        else:
            rows.warn_of_crossing(values)
        return rows.label(values)

    def _own_rows(self, purpose: str) -> Rows:
        design = self._design_for(purpose)
        return Rows(self._record.system, design.X, design.experiment, design.index)

    def _rows(self, data: Any, groups: Any, experiments: Any) -> Rows:
        system = self._record.system
        is_split = system.equations[0].experiment is not None
        if groups is not None and experiments is not None:
            raise OptionError("groups and experiments mean the same; give one of them.")
        labels = experiments if groups is None else groups
        if labels is not None and (data is None or not is_split):
            cause = "without new data" if is_split else "on a model whose rows form one data set"
            raise OptionError(f"groups and experiments have no effect {cause}.")
        if data is None:
            return self._own_rows("predictions without new data")
        new = self._encoder.encode(data, experiments=labels, need_experiment=is_split)
        return Rows(system, new.X, new.experiment, new.index, new.complete)
