"""The part of a result that rests on its covariance: errors, intervals and tests."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc, stdtr

from pqreg.core.arrays import Floats
from pqreg.errors import InferenceError, InferenceWarning, check_choice, warn
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.constraints import read_constraints
from pqreg.inference.covariance import Covariance, estimate_covariance
from pqreg.inference.fit import OracleFit
from pqreg.inference.wald import comparable_equations, equal_slopes, wald_statistic
from pqreg.results.estimates import Estimates
from pqreg.results.names import equation_names, vocabulary
from pqreg.results.prediction import Prediction, critical_value
from pqreg.runtime.parallel import Workers, one_blas_thread

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


class Uncertainty(Estimates):
    """Standard errors, intervals and tests. See `Results`."""

    _choice: CovarianceChoice
    _workers: Workers

    def _require_refit(self) -> None:
        if not self._record.tuning.refit:
            raise InferenceError(
                "With refit=False the estimate is the penalized one, which is shrunk towards zero "
                "and has no valid standard errors. Fit with refit=True for errors and tests."
            )

    @cached_property
    def _covariance(self) -> Covariance:
        self._require_refit()
        design, system = self._design_for("a new covariance"), self._record.system
        with one_blas_thread():
            fit = OracleFit(design, system, self._estimate, self._names, equation_names(system))
            covariance = estimate_covariance(fit, self._choice, self._workers)
        for note in covariance.notes:
            warn(note, InferenceWarning)
        return covariance

    @property
    def cov_type(self) -> str:
        """The name of the covariance estimator."""
        return self._choice.cov_type

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance of `params`, across all equations."""
        return pd.DataFrame(self._covariance.matrix, self._names, self._names)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`, which take the structure as given."""
        return pd.Series(self._covariance.standard_errors, self._names)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over their standard errors."""
        return pd.Series(self._estimate.params / self._covariance.standard_errors, self._names)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from Student's t, on `df_resid` or the clusters less one."""
        return 2 * stdtr(self._covariance.df, -self.tvalues.abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ``1 - alpha`` intervals of `params`: lower limits in column 0, upper in column 1."""
        margins = critical_value(alpha, self._covariance.df) * self._covariance.standard_errors
        limits = self._estimate.params[:, None] + np.outer(margins, [-1, 1])
        return pd.DataFrame(limits, self._names)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter: coef, std_err, t, pvalue, ci_lower and ci_upper."""
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        labels = ["coef", "std_err", "t", "pvalue", "ci_lower", "ci_upper"]
        return pd.DataFrame(np.column_stack(columns), self._names, labels)

    def get_prediction(
        self, data: Any = None, *, groups: Any = None, experiments: Any = None
    ) -> Prediction:
        """Predictions with standard errors and intervals. The arguments are those of `predict`.

        The intervals are for the fitted quantile or expectile, not for a new observation.
        """
        rows, covariance = self._rows(data, groups, experiments), self._covariance
        values = rows.predict(self._estimate)
        rows.warn_of_crossing(values)
        errors = rows.standard_errors(self._estimate, covariance)
        return Prediction(rows.label(values), rows.label(errors), covariance.df)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear constraints on `params`, each by itself.

        Parameters
        ----------
        r_matrix : str, list of str, dict, array or tuple
            Constraints such as ``"x1[tau=0.25] = x1[tau=0.75], 2 * x2 = 1"``; a dict of
            parameters' values; a matrix ``R`` for ``R params = 0``; or a pair ``(R, q)``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``tvalue``, ``pvalue``, ``conf_int()`` and ``summary()``.
        """
        from statsmodels.stats.contrast import ContrastResults

        covariance, (R, q) = self._covariance, self._constraints(r_matrix)
        effect, sd = R @ self._estimate.params, np.linalg.norm(covariance.root_of(R), axis=1)
        if not sd.all():
            warn("A t statistic is NaN: its estimated variance is zero.", InferenceWarning)
        t = (effect - q) / np.where(sd > 0, sd, np.nan)
        return ContrastResults(effect=effect, t=t, sd=sd, df_denom=covariance.df)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool = True, scalar: bool = True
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

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``, and for F ``df_num`` and ``df_denom``.
        """
        from statsmodels.stats.contrast import ContrastResults

        covariance, (R, q) = self._covariance, self._constraints(r_matrix)
        chi2, count = wald_statistic(R, q, self._estimate.params, covariance)
        statistic = chi2 if scalar else np.full((1, 1), chi2)
        if use_f:
            return ContrastResults(F=statistic / count, df_num=count, df_denom=covariance.df)
        return ContrastResults(
            statistic=statistic, df_denom=count, distribution="chi2", dist_args=(count,)
        )

    def wald_test_terms(self) -> WaldTestResults:
        """An F test for each selected term, that all its parameters are zero in all equations.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has a row per formula term or predictor group.
        """
        design = self._record.design
        blocks = design.blocks[self._estimate.structure.param_columns]
        identity = np.eye(len(blocks))
        terms = dict.fromkeys(blocks.tolist())
        return self._table_of_tests((design.block_names[b], identity[blocks == b]) for b in terms)

    def test_equal_slopes(
        self, across: str | None = None, *, joint: bool = True
    ) -> ContrastResults | WaldTestResults:
        """An F test that the slopes are the same at all quantiles, or in all experiments.

        Across quantiles, this is the test of Koenker and Bassett (1982) and of R's ``anova.rq``.

        Parameters
        ----------
        across : {"quantiles", "experiments"}, optional
            Needed only where the fit has several of both. `riaq`'s groups and `mqr`'s responses
            are experiments.
        joint : bool
            Test all slopes at once, or else give a table with a test per design column.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults or WaldTestResults
            As from `wald_test` or, with ``joint=False``, from `wald_test_terms`.
        """
        from statsmodels.stats.contrast import ContrastResults

        design, system = self._record.design, self._record.system
        across = self._direction(across)
        groups = comparable_equations(system, across)
        R, columns = equal_slopes(system, self._estimate.structure, groups, design.intercept)
        if not len(R):
            raise InferenceError(
                f"There is nothing to test: no slope differs across {across} in this structure."
            )
        if not joint:
            tests = ((design.columns[j], R[columns == j]) for j in np.unique(columns))
            return self._table_of_tests(tests, across == "quantiles")
        F, _, count, df = self._f_test(R, across == "quantiles")
        return ContrastResults(F=F, df_num=count, df_denom=df)

    def _direction(self, across: str | None) -> str:
        directions = ("quantiles", "experiments")
        check_choice("across", across, (*directions, None))
        wanted = directions if across is None else (across,)
        possible = [name for name in wanted if comparable_equations(self._record.system, name)]
        if not possible:
            raise InferenceError(f"The test needs a fit with several {' or '.join(wanted)}.")
        if len(possible) > 1:
            raise InferenceError("Say which to compare: across='quantiles' or 'experiments'.")
        return possible[0]

    def _constraints(self, given: Any) -> tuple[Floats, Floats]:
        record = self._record
        words = vocabulary(record.design.columns, record.system, self._estimate.structure)
        return read_constraints(given, words, len(self._names))

    def _f_test(self, R: Floats, across_quantiles: bool) -> tuple[float, float, int, int]:
        """The statistic for ``R params = 0``, its p-value and its degrees of freedom."""
        covariance = self._covariance
        chi2, count = wald_statistic(R, np.zeros(len(R)), self._estimate.params, covariance)
        df = covariance.df
        if across_quantiles and covariance.n_clusters is None:
            df = sum(self._facts.equation_rows) - count  # R counts a row once per quantile.
        return chi2 / count, fdtrc(count, df, chi2 / count), count, df

    def _table_of_tests(
        self, tests: Iterable[tuple[str, Floats]], across_quantiles: bool = False
    ) -> WaldTestResults:
        from statsmodels.stats.contrast import WaldTestResults

        rows = {name: self._f_test(R, across_quantiles) for name, R in tests}
        labels = ["statistic", "pvalue", "df_constraint", "df_denom"]
        return WaldTestResults(None, "F", None, pd.DataFrame(rows.values(), list(rows), labels))
