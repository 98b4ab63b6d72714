"""Predictions for given rows, and their standard errors."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pqreg.core.arrays import Bools, Floats, Ints, Matrix, dense_block, row_chunks
from pqreg.core.equations import System
from pqreg.core.labels import tau_index
from pqreg.core.structure import Estimate
from pqreg.errors import DataWarning, OptionError, warn
from pqreg.inference.covariance import Covariance

#: Quantiles that cross by less than this share of their size are equal but for rounding.
_ROUNDING = 1e-11


def critical_value(alpha: float, df: int) -> float:
    """The multiple of a standard error that gives a two-sided ``1 - alpha`` interval."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise OptionError(f"alpha must lie between 0 and 1 (0.05 for 95%), not {alpha!r}.")
    return float(-stdtrit(df, alpha / 2))


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows to predict for. An output is a column of the prediction: an equation, or where rows
    belong to experiments, a quantile of the row's own experiment."""

    system: System
    X: Matrix
    experiment: Ints | None
    index: pd.Index
    #: False for a row with a missing value; None if there is none.
    complete: Bools | None = None

    @property
    def _are_split(self) -> bool:
        return self.system.equations[0].experiment is not None

    @property
    def outputs(self) -> pd.Index:
        if self._are_split:
            return tau_index(list(dict.fromkeys(self.system.taus.tolist())))
        return self.system.labels

    def placements(self) -> list[tuple[Ints | slice, int]]:
        """For each equation, the rows that it predicts and its output."""
        if not self._are_split:
            return [(slice(None), e) for e in range(len(self.system))]
        taus = self.outputs.tolist()
        return [
            (np.flatnonzero(self.experiment == equation.experiment), taus.index(equation.tau))
            for equation in self.system.equations
        ]

    def arrange(self, by_equation: Floats) -> Floats:
        """Turn rows x equations into rows x outputs, with NaN in incomplete rows."""
        values = by_equation
        if self._are_split:
            values = np.full((len(self.index), len(self.outputs)), np.nan)
            for e, (rows, output) in enumerate(self.placements()):
                values[rows, output] = by_equation[rows, e]
        if self.complete is not None:
            values[~self.complete] = np.nan
        return values

    def predict(self, estimate: Estimate) -> Floats:
        return self.arrange(estimate.linear_predictor(self.X))

    def standard_errors(self, estimate: Estimate, covariance: Covariance) -> Floats:
        structure, positions = estimate.structure, np.arange(len(self.index))
        errors = np.zeros((len(positions), len(self.system)))
        X = self.X if isinstance(self.X, np.ndarray) else self.X.tocsr()
        for e, (picked, _) in enumerate(self.placements()):
            columns, params = structure.in_equation(e)
            rows, root = positions[picked], covariance.root[params]
            for chunk in row_chunks(len(rows), max(root.shape)):
                block = dense_block(X, rows[chunk], columns)
                errors[rows[chunk], e] = np.linalg.norm(block @ root, axis=1)
        return self.arrange(errors)

    def label(self, values: Floats) -> pd.Series | pd.DataFrame:
        if self.system.pooled or len(self.system) == 1:
            return pd.Series(values[:, 0], self.index)
        return pd.DataFrame(values, self.index, self.outputs)

    def quantile_runs(self) -> list[list[int]]:
        """The outputs that are several quantiles of one response, in increasing order."""
        if self.system.loss != "quantile":
            return []
        outputs, taus = [output for _, output in self.placements()], self.system.taus
        runs = {
            tuple(outputs[e] for e in sorted(members, key=lambda e: taus[e]))
            for members in self.system.data_sets()
        }
        return [list(run) for run in runs if len(run) > 1]

    def sort_quantiles(self, values: Floats) -> None:
        runs = self.quantile_runs()
        if not runs:
            raise OptionError("rearrange=True has no effect: it needs a fit at several quantiles.")
        for run in runs:
            values[:, run] = np.sort(values[:, run], axis=1)

    def warn_of_crossing(self, values: Floats) -> None:
        crossed = np.zeros(len(values), dtype=bool)
        for run in self.quantile_runs():
            own = values[:, run]
            slack = _ROUNDING * np.nanmax(np.abs(own), initial=0)
            crossed |= (np.diff(own, axis=1) < -slack).any(axis=1)
        if crossed.any():
            first: Hashable = self.index[[np.argmax(crossed)]].tolist()[0]
            warn(
                f"Fitted quantiles cross in {crossed.sum()} of {len(crossed)} rows, first at row "
                f"{first!r}. predict(..., rearrange=True) sorts them.",
                DataWarning,
            )


@dataclass(frozen=True, eq=False)
class Prediction:
    """Fitted quantiles or expectiles with their uncertainty, under statsmodels' names.

    Attributes
    ----------
    predicted_mean, se_mean : Series or DataFrame
        The predictions, as `Results.predict` gives them, and their standard errors.
    df : int
        Degrees of freedom of the t distribution behind the intervals.
    """

    predicted_mean: pd.Series | pd.DataFrame
    se_mean: pd.Series | pd.DataFrame
    df: int

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Pointwise ``1 - alpha`` intervals: the predictions' shape, then (lower, upper)."""
        center = self.predicted_mean.to_numpy()
        margin = critical_value(alpha, self.df) * self.se_mean.to_numpy()
        return np.stack([center - margin, center + margin], axis=-1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table of ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.

        With several predictions per row, the index gains their labels as further levels.
        """
        predicted = self.predicted_mean
        index = predicted.index
        if predicted.ndim == 2:
            rows, outputs = np.indices(predicted.shape).reshape(2, -1)
            levels = [
                labels.get_level_values(level)
                for labels in (index[rows], predicted.columns[outputs])
                for level in range(labels.nlevels)
            ]
            index = pd.MultiIndex.from_arrays(levels)
        limits = self.conf_int(alpha).reshape(-1, 2)
        table = np.column_stack([np.ravel(predicted), np.ravel(self.se_mean), limits])
        return pd.DataFrame(table, index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])
