"""The result of a fit: the public face of a `FitState`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from pqreg.core.features import check_features, those_of
from pqreg.core.references import with_references
from pqreg.errors import DataError, InferenceError, OptionError
from pqreg.formula.variables import caller_namespace
from pqreg.inference.choice import read_reps
from pqreg.inference.estimators import CovType, read_covariance
from pqreg.results import hypotheses, storage
from pqreg.results.archive import FilePath
from pqreg.results.by_quantile import QuantileResults
from pqreg.results.effects.marginal import MarginalEffects, marginal_effects
from pqreg.results.effects.partial import partial_effect
from pqreg.results.methods_text import describe_methods
from pqreg.results.new_rows import IntervalPredictor, Predictor
from pqreg.results.path import Path
from pqreg.results.plots.choose import plot_results
from pqreg.results.prediction import Prediction, Unseen
from pqreg.results.report import Summary
from pqreg.results.state import FitState
from pqreg.results.summary import summarize
from pqreg.results.table_packages import ModelNames, register_with_stargazer
from pqreg.selection.stability import Retuner, Stability, assess_stability
from pqreg.selection.subsamples import Subsampler

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class Results:
    """What ``fit`` returns, for every model.

    One estimate is reported, and coefficients, standard errors and predictions all describe it.
    By default it is the unpenalized refit on the selected structure. With
    ``refit=False`` it is the penalized estimate, which has no standard errors.

    Standard errors are computed when first needed. They take the structure as given; `stability`
    and ``fit(inference="split")`` do not.
    """

    def __init__(self, state: FitState) -> None:
        self._state, self._record = state, state.record

    def __repr__(self) -> str:
        return (
            f"<pqreg.Results of {self._record.method.name} for {self.model.endog_names}: "
            f"{len(self.selected)} of {self._record.design.n_predictors} predictors, "
            f"{len(self._state.names)} parameters>"
        )

    @property
    def params(self) -> pd.Series:
        """The free parameters, named like ``x1``, ``x1[tau=0.25]`` or ``x1[Mountain, Pacific]``."""
        return pd.Series(self._state.params, self._state.index, copy=True)

    @property
    def coef(self) -> pd.Series | pd.DataFrame:
        """Every design column's coefficient, zeros included, with a column per equation."""
        return self._state.coef_table(self._state.estimate)

    @property
    def coef_penalized(self) -> pd.Series | pd.DataFrame:
        """The chosen penalized solution, laid out like `coef`.

        Under ``select="paper"`` it is the paper's estimate, and `coef` is the refit on its
        structure. Stepwise selection may end on another structure.
        """
        return self._state.coef_table(self._record.outcome.chosen.estimate)

    @property
    def structure(self) -> pd.DataFrame:
        """Design columns x equations: 0 for a zero, else the position in `params`, from 1.

        Equal numbers are tied. ``model.fit_structure`` accepts this table, edited or not.
        """
        columns, system = list(self._record.design.columns), self._record.system
        return pd.DataFrame(self._state.estimate.structure.matrix(), columns, system.labels)

    @property
    def fixed_effects(self) -> dict[str, pd.Series | pd.DataFrame]:
        """For each absorbed factor, its levels' effects, with a column per quantile if several.

        The first factor's include the intercept, and the others' are zero at their first level.
        The slopes of ``absorb(firm[t])`` are under "firm[t]".
        """
        return self._state.fixed_effects()

    @property
    def selected(self) -> list[str]:
        """The design columns, other than the intercept, that are non-zero in any equation."""
        return self._state.selected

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
        if name not in self._record.method.other_strengths:
            raise AttributeError(f"Only results of {model} have {name}.")
        return float(self._record.outcome.chosen.other_strengths.get(name, self.lam))

    @property
    def path(self) -> Path:
        """The penalized solutions that were searched, each with its criterion."""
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
        """The log of the loss, plus Akaike's penalty per parameter."""
        return self._state.criterion("aic")

    @property
    def bic(self) -> float:
        """The model's own BIC. To set different models side by side, use `pqreg.compare`."""
        return self._state.criterion("bic")

    @property
    def mqbic(self) -> float:
        """The log of the loss, plus a penalty per predictor, however many equations use it."""
        return self._state.criterion("mqbic")

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R-squared: the share of a constant's loss that is saved.

        Losses are summed over quantiles, and `mqr` averages the share over its experiments.
        """
        return self._state.facts.prsquared

    @property
    def nobs(self) -> int:
        """The number of rows behind the estimate."""
        return self._state.facts.nobs

    @property
    def df_model(self) -> int:
        """The number of free parameters other than intercepts."""
        columns = self._state.tested.outcome.estimate.structure.param_columns
        return int(np.count_nonzero(columns != self._record.design.intercept))

    @property
    def df_resid(self) -> int:
        """The rows less the parameters. Of equations on the same rows, the largest counts."""
        return self._state.facts.df_resid

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The predictions for the rows behind the estimate."""
        rows = self._state.own_rows("fitted values")
        return rows.label(rows.predict(self._state.estimate))

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The response less the fit. `cogper`'s second column is taken from mean plus scale."""
        rows = self._state.own_rows("residuals")
        return rows.label(self._state.residuals(rows))

    def predict(
        self,
        data: object = None,
        *,
        groups: object = None,
        experiments: object = None,
        absorb: object = None,
        unseen: Unseen = "error",
        rearrange: bool = False,
        observed: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Predict the fitted quantiles or expectiles.

        Parameters
        ----------
        data : DataFrame, dict or array, optional
            New rows, in the form that the model was given. By default, the fitted rows. A Dask
            DataFrame gives lazy predictions.
        groups, experiments : str or array, optional
            Each new row's data set, for `riaq` and `mqr`, where `data` has no column that says.
        absorb : array, DataFrame or list of arrays, optional
            Each new row's levels, for a model of arrays that was given `absorb`.
        unseen : {"error", "average"}
            For a group of `riaq` or an absorbed level that was not fitted, "average" takes the
            mean of the fitted groups' coefficients, or of the fixed effects.
        rearrange : bool
            Sort each row's quantiles. Otherwise, quantiles that cross give a `DataWarning`.
        observed : bool
            For a response in ``censored(...)``, clip the latent quantiles to each row's limits.

        Returns
        -------
        Series or DataFrame
            A column per equation, as in `coef`. A row of `riaq` gets the value of its own group,
            and a row of `mqr` the quantiles of its own experiment. A row with a missing value,
            or that is not estimable, gets NaN. The expectile of `cogper` is the sum of its "mean"
            and "scale" columns.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit()
        >>> res.predict({"lwt": 130, "smoke": [0, 1]}).round().tolist()
        [3073.0, 2730.0]
        """
        options = groups, experiments, absorb, unseen, rearrange, observed
        return Predictor(self._state, *options)(data)

    @with_references
    def predict_interval(
        self,
        data: object,
        *,
        groups: object = None,
        experiments: object = None,
        absorb: object = None,
    ) -> pd.DataFrame:
        """Intervals for new responses: the outermost quantiles, calibrated to cover new rows.

        After ``fit([0.05, 0.95])``, about 5% of new rows fall below and 5% above. The first call
        repeats the fit, selection included, on ten folds that keep clusters whole, and moves each
        end by the matching quantile of its held-out residuals (Romano, Patterson and Candès 2019;
        Vovk 2015).

        New rows are assumed to be drawn as the fitted ones were, from the fitted groups and
        absorbed levels. Coverage is an average over such rows, weighted as the fit is. It need not
        hold at given values of the predictors, beyond their range, or after a drift in time.

        Parameters
        ----------
        data, groups, experiments, absorb
            As for `predict`.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, which never cross. With several responses, each has a
            column per response.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit([0.05, 0.95])
        >>> res.predict_interval({"lwt": 130, "smoke": [0, 1]}).round(-1)
            lower   upper
        0  1660.0  4120.0
        1  1830.0  3890.0
        """
        return IntervalPredictor(self._state, groups, experiments, absorb)(data)

    @property
    def cov_type(self) -> str:
        """The name of the covariance estimator."""
        return self._state.choice.cov_type

    @with_references
    def cov_params(self) -> pd.DataFrame:
        """The joint covariance of `params`, across all equations.

        The default is a sandwich, after Powell (1991) for quantiles and Newey and Powell (1987) for
        expectiles, with pqreg's own corrections for small samples.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit()
        >>> res.cov_params().round()
                   Intercept    lwt    smoke
        Intercept    66868.0 -451.0 -11443.0
        lwt           -451.0    3.0     31.0
        smoke       -11443.0   31.0  18656.0
        """
        return pd.DataFrame(self._state.covariance.matrix, self._state.index, self._state.index)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`, which take the structure as given."""
        return self._state.statistics()["std_err"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over their standard errors."""
        return self._state.statistics()["t"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from Student's t, on `df_resid` or the clusters less one.

        After double selection, the controls have NaN here, in `tvalues` and in their intervals.
        """
        return self._state.statistics()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ``1 - alpha`` intervals of `params`: lower limits in column 0, upper in column 1.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit()
        >>> res.conf_int(alpha=0.1).loc["smoke"].round().tolist()
        [-568.0, -117.0]
        """
        return self._state.statistics(alpha)[["ci_lower", "ci_upper"]].set_axis(range(2), axis=1)

    def conf_band(self, alpha: float = 0.05) -> pd.DataFrame:
        """Like `conf_int`, but simultaneous over each design column's quantiles.

        With probability ``1 - alpha``, all of one column's intervals cover at once. Each
        experiment or group has its own band. A selected column has a row for every quantile, also
        where selection set it to zero or tied it: the band is that of the refit which frees it.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit([0.25, 0.75])
        >>> res.conf_band().filter(like="smoke", axis=0).round(-1)
                             0      1
        smoke[tau=0.25] -460.0  270.0
        smoke[tau=0.75] -800.0   70.0
        """
        if len(self._record.method.tau) == 1:
            raise InferenceError("A band needs a fit at several quantiles. For one, use conf_int.")
        free = self._state.freed
        return pd.DataFrame(free.band(alpha), free.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter: coef, std_err, t, pvalue, ci_lower and ci_upper.

        Under ``penalty="ridge"`` the rows are mean slopes, with their ``spread`` across groups.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit()
        >>> res.summary_frame().round(2)
                      coef  std_err     t  pvalue  ci_lower  ci_upper
        Intercept  2336.00   258.59  9.03    0.00   1825.86   2846.14
        lwt           5.67     1.85  3.06    0.00      2.02      9.32
        smoke      -342.33   136.59 -2.51    0.01   -611.79    -72.87
        """
        return self._state.summary_frame(alpha)

    def get_prediction(
        self,
        data: object = None,
        *,
        groups: object = None,
        experiments: object = None,
        absorb: object = None,
        unseen: Unseen = "error",
    ) -> Prediction:
        """Predictions with standard errors and intervals. The arguments are those of `predict`.

        The intervals are for the fitted quantile or expectile, not for a new observation. They and
        the errors come from the refit in which the selected columns are free in every equation.
        An interval is stretched, if need be, to hold the reported prediction.

        With absorbed effects, predictions are for the average unit: the mean over the levels of the
        factor that has the most. `data` needs no column for that factor.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit()
        >>> res.get_prediction({"lwt": [130], "smoke": [1]}).summary_frame().round()
             mean  mean_se  mean_ci_lower  mean_ci_upper
        0  2730.0    106.0         2522.0         2939.0
        """
        return self._state.get_prediction(
            lambda state: Predictor(state, groups, experiments, absorb, unseen).rows(data)
        )

    @with_references
    def partial_effect(
        self,
        variable: str,
        *,
        by: str | None = None,
        at: object = None,
        alpha: float = 0.05,
        centered: bool = False,
    ) -> pd.DataFrame:
        """The fitted quantiles along one variable, averaged over the others.

        At each value, the variable is set to it on every fitted row, and the predictions are
        averaged with the fit's weights (Friedman 2001). That is not a quantile of all those rows
        together.

        Parameters
        ----------
        variable : str
            A column of the data, whatever terms it enters through; or a column of `exog`.
        by : str, optional
            A factor of the model, or the groups of `riaq`. Each level gets a curve over its own
            rows and their range. The experiments of `mqr` are always apart.
        at : value or list, optional
            By default the variable's own values or, if there are more, 100 across their range.
        alpha : float
            Intervals and bands have level ``1 - alpha``.
        centered : bool
            Subtract the mean fitted value of the rows. With absorbed effects or
            ``penalty="ridge"``, only this has errors.

        Returns
        -------
        DataFrame
            Indexed by `by`, by the columns of `predict` if there are several, and by the variable.
            It has ``estimate`` and ``std_err``; the pointwise ``ci_lower`` and ``ci_upper``; and
            ``band_lower`` and ``band_upper``, which hold along one whole curve at once. The errors
            are those of the refit in which the selected terms are whole and free in every equation.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ np.log(lwt) + smoke", births).fit()
        >>> res.partial_effect("lwt", at=[100, 160])[["estimate", "std_err"]].round()
             estimate  std_err
        lwt
        100    2719.0     89.0
        160    3150.0     90.0
        """
        return partial_effect(self._state, variable, by, at, alpha, centered)

    def get_margeff(
        self, variables: str | Sequence[str] | None = None, *, by: str | None = None
    ) -> MarginalEffects:
        """Average marginal effects, by variable and at each quantile.

        A number gets the mean derivative of the prediction over the fitted rows. A factor, or a
        number that enters only through one such as ``I(x > 0)``, gets each level's mean difference
        from the first. A number with any other jump has no derivative, and is refused.

        Parameters
        ----------
        variables : str or list of str, optional
            By default all that the estimate uses, less the controls of double selection.
        by : str, optional
            As for `partial_effect`: the means are over each level's own rows.

        Returns
        -------
        MarginalEffects
            With ``summary_frame()`` and ``summary()``. Errors, tests and intervals are those of the
            refit behind the bands of `partial_effect`, and take the rows' predictors as fixed.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ np.log(lwt) * smoke", births).fit()
        >>> res.get_margeff().summary_frame()[["coef", "std_err"]].round(1)
                        coef  std_err
        effect
        lwt              8.1      2.8
        smoke[1 vs 0] -325.3    143.3
        """
        return marginal_effects(self._state, variables, by)

    def t_test(self, r_matrix: object) -> ContrastResults:
        """Test linear constraints on `params`, each by itself.

        Constraints that compare a column's equations, or that name a selected column where it is
        zero, are tested on the refit in which the selected columns are free in every equation.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            Constraints such as ``"x1[tau=0.25] = x1[tau=0.75], 2 * x2 = 1"``; a dict of
            parameters' values; a matrix ``R`` for ``R params = 0``; or a pair ``(R, q)``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``tvalue``, ``pvalue``, ``conf_int()`` and ``summary()``.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit([0.25, 0.75])
        >>> test = res.t_test("smoke[tau=0.25] = smoke[tau=0.75]")
        >>> print(f"{test.pvalue:.2f}")
        0.17
        """
        return hypotheses.t_test(self._state, r_matrix)

    @with_references
    def wald_test(
        self, r_matrix: object, *, use_f: bool = True, scalar: bool = True, hotelling: bool = True
    ) -> ContrastResults:
        """Test linear constraints on `params` jointly.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            As for `t_test`. Constraints that follow from the others are not counted.
        use_f : bool
            Refer the statistic to the F distribution, or else to the chi-squared.
        scalar : bool
            Give the statistic as a number, or else as a 1 x 1 array.
        hotelling : bool
            With clusters or ``"hac"``, scale F and its degrees of freedom for the noise in the
            covariance (after Lazarus, Lewis, Stock and Watson 2018). Without that, a test of
            several constraints rejects too often.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``, and for F ``df_num`` and ``df_denom``.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit()
        >>> test = res.wald_test("lwt = smoke = 0")
        >>> print(f"{test.pvalue:.4f}")
        0.0002
        """
        return hypotheses.wald_test(self._state, r_matrix, use_f, scalar, hotelling)

    def wald_test_terms(self, *, hotelling: bool = True) -> WaldTestResults:
        """An F test for each selected term, that all its columns are zero in all equations.

        A term that selection took in part is refitted whole for this. Where the rows do not allow
        that, its label says how much of it was tested.

        Parameters
        ----------
        hotelling : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row per formula term or predictor group.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ C(race) + smoke", births).fit()
        >>> res.wald_test_terms().table.round(3)
                   statistic  pvalue  df_constraint  df_denom
        Intercept    741.402   0.000              1       185
        C(race)        6.889   0.001              2       185
        smoke         12.443   0.001              1       185
        """
        return hypotheses.term_tests(self._state, hotelling)

    @with_references
    def test_equal_slopes(
        self,
        across: Literal["quantiles", "experiments"] | None = None,
        *,
        joint: bool = True,
        hotelling: bool = True,
    ) -> ContrastResults | WaldTestResults:
        """An F test that the slopes are the same at all quantiles, or in all experiments.

        Across quantiles, this is the test of Koenker and Bassett (1982) and of R's ``anova.rq``.
        It leaves the selected columns free in every equation, whatever selection set to zero or
        tied.

        Parameters
        ----------
        across : {"quantiles", "experiments"}, optional
            Needed only where the fit has several of both. `riaq`'s groups and `mqr`'s responses
            are experiments.
        joint : bool
            Test all slopes at once, or else give a table with a test per design column.
        hotelling : bool
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults or WaldTestResults
            As from `wald_test` or, with ``joint=False``, from `wald_test_terms`.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit([0.25, 0.75])
        >>> print(f"{res.test_equal_slopes().pvalue:.2f}")
        0.39
        """
        return hypotheses.equal_slopes_test(self._state, across, joint, hotelling)

    @property
    def model(self) -> ModelNames:
        """The model's ``endog_names``, ``exog_names`` (those of `params`) and ``formula``."""
        responses = " + ".join(self._record.design.responses)
        return ModelNames(responses, list(self._state.names), self._state.encoder.formula)

    def to_list(self) -> list[Results | QuantileResults]:
        """A result for each quantile, to give each a column in a regression table.

        In `mqr`, each experiment has its own at each quantile. A fit at one ``tau`` gives itself.
        maketables calls this by itself.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit([0.25, 0.75])
        >>> [f"{part.prsquared:.3f}" for part in res.to_list()]
        ['0.026', '0.062']
        """
        if len(self._record.method.tau) == 1:
            return [self]
        count = len(self._state.tested.system.regressions())
        return [QuantileResults(self._state, k) for k in range(count)]

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        register_with_stargazer(Results)
        return type(self)

    @with_references
    def test_heterogeneity(self) -> pd.DataFrame:
        """Test whether each selected or kept term of `riaq` differs between the groups at all.

        The test compares the groups' separate estimates, so unlike `test_equal_slopes` it does not
        test a split that the same rows chose. It allows for the covariance's clusters. It is
        pqreg's own score form of Cochran's (1954) Q, corrected for small groups.

        Returns
        -------
        DataFrame
            By term, and by quantile if there are several: Q as ``statistic``, its chi-squared
            ``df`` and ``pvalue``, and ``i2``, the share of the estimates' variation that is beyond
            chance. NaN where fewer than two groups can estimate the term.

        Examples
        --------
        >>> crime = pqreg.datasets.load_crime()
        >>> model = pqreg.riaq("ViolentCrimesPerPop ~ PctIlleg", crime, groups="division")
        >>> model.fit().test_heterogeneity()[["df", "i2"]].round(2)
                  df    i2
        term
        PctIlleg   8  0.71
        """
        return self._state.heterogeneity()

    @with_references
    def get_robustcov_results(
        self,
        cov_type: CovType,
        cov_kwds: Mapping[str, object] | None = None,
        *,
        groups: object = None,
    ) -> Results:
        """The same fit with another covariance estimator. Nothing is tuned again.

        "cluster" may have two clusterings (Cameron, Gelbach and Miller 2011). "hac" is the
        estimator of Newey and West (1987) or, in a panel, of Driscoll and Kraay (1998).

        Parameters
        ----------
        cov_type, cov_kwds
            As for ``fit``.
        groups : str or array, optional
            The same as ``cov_kwds={"groups": groups}``, as statsmodels spells it.

        Examples
        --------
        >>> crime = pqreg.datasets.load_crime(ids=True)
        >>> res = pqreg.rq("ViolentCrimesPerPop ~ PctIlleg", crime).fit()
        >>> by_state = res.get_robustcov_results("cluster", groups="state")
        >>> (by_state.bse / res.bse).round(1).to_dict()
        {'Intercept': 2.4, 'PctIlleg': 2.5}
        """
        state, record = self._state, self._record
        state.require_other_covariances()
        design = state.design_for("a new covariance")
        assert state.source is not None  # It leaves with the rows.
        if groups is not None:
            if cov_kwds and "groups" in cov_kwds:
                raise OptionError("groups is given twice: by itself and in cov_kwds.")
            cov_kwds = {**(cov_kwds or {}), "groups": groups}
        choice = read_covariance(
            cov_type, cov_kwds, record.system.loss, state.source, design, state.choice.seed
        )
        asked = choice.features | those_of(
            censored=design.censoring is not None, smooth=design.smooths is not None
        )
        check_features(record.method.name, asked)
        if n_missing := np.count_nonzero(choice.dependence.is_missing):
            raise DataError(
                f"The time or cluster is missing on {n_missing} of the fitted rows. To drop those "
                "rows, give cov_type and cov_kwds to fit()."
            )
        return new_results(state.with_covariance(choice))

    @with_references
    def stability(
        self,
        reps: int = 50,
        *,
        fraction: float = 0.5,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: int = 0,
    ) -> Stability:
        """Tune again on random subsamples, and count how often each predictor is selected.

        Rows are drawn without replacement (Meinshausen and Bühlmann 2010), within experiments,
        and by whole clusters if the covariance has them.

        Parameters
        ----------
        reps : int
            The number of subsamples.
        fraction : float
            The share of the rows, or clusters, in each.
        n_jobs, progress : optional
            As for ``fit``, whose settings are the defaults.
        random_state : int
            Seeds the subsamples. The result does not depend on `n_jobs`.

        Returns
        -------
        Stability
            With ``frequency``, ``by_equation`` and, for `riaq`, ``shared``.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ ui + smoke + ftv", births).fit(penalty="lasso")
        >>> res.stability(reps=10).frequency.to_dict()
        {'ui': 0.5, 'smoke': 0.3, 'ftv': 0.0}
        """
        record = self._record
        if record.selection != "selected":
            causes = {
                "none": "it keeps every column",
                "given": "its structure was given",
                "double": "inference='double' adds controls to it; fit without that",
                "split": "inference='split' selected on other rows; fit without it",
            }
            raise InferenceError(
                f"This fit has no selection to repeat: {causes[record.selection]}."
            )
        if not record.method.selects:
            raise InferenceError("This fit has no selection to repeat: ridge keeps every column.")
        if record.n_validation_rows:
            raise InferenceError(
                "This fit was tuned on a validation set, which it does not keep. To repeat the "
                "selection, give cv a number of folds."
            )
        design, reps = self._state.design_for("stability()"), read_reps(reps)
        if not isinstance(fraction, Real) or not 0 < fraction < 1:
            raise OptionError(f"fraction must lie between 0 and 1, not {fraction!r}.")
        if not isinstance(random_state, Integral) or random_state < 0:
            raise OptionError(f"random_state must be a non-negative integer, not {random_state!r}.")
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise OptionError(f"n_jobs must be a non-zero whole number or None, not {n_jobs!r}.")
        given = {"n_jobs": n_jobs, "progress": progress}
        workers = replace(self._state.workers, **{k: v for k, v in given.items() if v is not None})
        sampler = Subsampler(design, self._state.choice.dependence, random_state)
        selector = record.method.selector(record.tuning)
        retuner = Retuner(design, selector, record.tuning, sampler, fraction, random_state)
        return assess_stability(retuner, record.system, reps, workers)

    def summary(self, alpha: float = 0.05) -> Summary:
        """A report with ``1 - alpha`` intervals, as text, HTML, LaTeX or CSV.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit()
        >>> print(res.summary().as_text().splitlines()[0])
        Quantile regression
        >>> latex = res.summary(alpha=0.1).as_latex()
        """
        return summarize(self._state, alpha)

    def describe_methods(self) -> str:
        """A paragraph for a methods section, and its references.

        It is written from the fit's own record: the estimator, the selection, the standard errors,
        any warnings and the version. It says which parts are pqreg's own.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit()
        >>> print(res.describe_methods().split(" of bwt")[0])
        We fitted a linear quantile regression (Koenker and Bassett 1978)
        """
        return describe_methods(self._state)

    def plot(
        self,
        kind: str | None = None,
        ax: Axes | None = None,
        *,
        columns: Sequence[str] | None = None,
        variables: str | Sequence[str] | None = None,
        by: str | None = None,
    ) -> Axes:
        """Draw on the matplotlib axes `ax`, or on new ones, and return them.

        Parameters
        ----------
        kind : {"partial", "groups", "mean_scale", "quantiles", "path", "criterion", "coef"}
            By default the first of these that suits the fit, passing over "criterion". "partial"
            draws `partial_effect`, and suits a fit with smooths, splines or polynomials.
        ax : matplotlib.axes.Axes, optional
            Without it, "partial" and "quantiles" draw several panels and return the first.
        columns : list of str, optional
            The design columns to show; by default the selected ones, or after double selection
            the kept ones. Where "coef" or "mean_scale" shows several, each coefficient is
            multiplied by its column's standard deviation.
        variables, by : optional
            For "partial": a variable or a list, and what to split them by. By default those in
            splines, or else all in use, each split by the factor that it interacts with.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit([0.25, 0.5, 0.75])
        >>> res.plot("quantiles", columns=["smoke"]).figure.savefig("smoke.png")
        """
        return plot_results(self._state, kind, ax, columns, variables, by)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the result to a file that `pqreg.load` reads.

        Parameters
        ----------
        path : str or path
            The file, which is replaced in one step.
        remove_data : bool
            Leave the rows out. The summary, tests and predictions for new data still work. So does
            `predict_interval`, whose folds are fitted now if they have not been.

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit()
        >>> res.save("births.pqreg", remove_data=True)
        >>> pqreg.load("births.pqreg").params.equals(res.params)
        True
        """
        storage.save(self._state, path, remove_data)

    def __copy__(self) -> Results:
        # Nothing in a result is ever changed, so a copy can share it and need not be stored.
        return Results(self._state)

    def __deepcopy__(self, memo: dict[int, object]) -> Results:
        return self.__copy__()

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle, (storage.pack(self._state),)


def new_results(state: FitState) -> Results:
    """A fresh result. An estimator that was asked for by name reports its troubles at once."""
    if state.record.tuning.refit and not state.choice.is_default:
        _ = state.covariance
    return Results(state)


def load(path: FilePath) -> Results:
    """Read a result that `Results.save` wrote.

    A result holds its formula, which is Python code: load only files that you trust.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Results
        It reports, tests and predicts as the saved one did.

    Raises
    ------
    DataError
        If the file is truncated, damaged, of another kind or in a newer format.
    """
    return Results(storage.load(path, caller_namespace(1)))


def _unpickle(stored: dict[str, object]) -> Results:
    """Pickles name this function; see `pqreg._moved`."""
    return Results(storage.unpack(stored))
