"""Predictions for given rows, and their standard errors."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from numbers import Real
from typing import Any, Literal, TypeVar, cast

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pqreg.core.arrays import Bools, Floats, Ints, Matrix, dense_block, row_chunks
from pqreg.core.design import AbsorbedFactor, Design
from pqreg.core.equations import System
from pqreg.core.labels import tau_index
from pqreg.core.stored import stored_as
from pqreg.core.structure import Estimate
from pqreg.errors import DataWarning, OptionError, warn
from pqreg.inference.covariance import Covariance
from pqreg.inference.estimability import Aliasing
from pqreg.inputs.dataset import DeferredMatrix
from pqreg.results.facts import RowFacts

Unseen = Literal["error", "average"]
ByRow = TypeVar("ByRow", bound=Callable[..., np.ndarray])

#: Quantiles that cross by less than this share of their size are equal but for rounding.
_ROUNDING = 1e-11


def critical_value(alpha: float, df: float) -> float:
    """The multiple of a standard error that gives a two-sided ``1 - alpha`` interval."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise OptionError(f"alpha must lie between 0 and 1 (0.05 for 95%), not {alpha!r}.")
    return float(-stdtrit(df, alpha / 2))


def _in_pieces(method: ByRow) -> ByRow:
    """For a method that reads `X` and gives a value per row: it never sees a deferred design."""

    @wraps(method)
    def by_piece(rows: PredictionRows, *args: Any) -> np.ndarray:
        if not isinstance(rows.X, DeferredMatrix):
            return method(rows, *args)
        return np.concatenate([method(rows.take(piece), *args) for piece in rows.X.pieces()])

    return cast(ByRow, by_piece)


@dataclass(frozen=True, eq=False)
class PredictionRows:
    """Rows to predict for. An output is a column of the prediction: an equation, or where rows
    belong to experiments, a quantile of the row's own experiment."""

    system: System
    X: Matrix
    #: Here and in `absorbed`, a row with code -1 gets the average over the groups or levels.
    experiment: Ints | None
    index: pd.Index
    absorbed: tuple[AbsorbedFactor, ...] = ()
    #: Rows x outputs: the predictions that are NaN, because a value is missing or they are not
    #: estimable.
    unknown: Bools | None = None

    @classmethod
    def of(cls, design: Design, system: System) -> PredictionRows:
        return cls(system, design.X, design.experiment, design.index, design.absorbed)

    def take(self, rows: slice) -> PredictionRows:
        positions = np.arange(*rows.indices(len(self.index)))
        return replace(
            self,
            X=self.X[rows],
            experiment=None if self.experiment is None else self.experiment[rows],
            index=self.index[rows],
            absorbed=tuple(factor.take_rows(positions) for factor in self.absorbed),
            unknown=None if self.unknown is None else self.unknown[rows],
        )

    @cached_property
    def equations(self) -> Ints:
        """Experiments x outputs: the equation behind each. Rows that are not split are one."""
        equations = self.system.equations
        if not self.system.splits_rows:
            return np.arange(len(equations))[None]
        by_experiment = np.array([one.experiment for one in equations]).argsort(kind="stable")
        return by_experiment.reshape(-1, len({one.tau for one in equations}))

    @property
    def outputs(self) -> pd.Index:
        if self.system.splits_rows:
            return tau_index(self.system.taus[self.equations[0]].tolist())
        return self.system.labels

    @cached_property
    def _rows_by_experiment(self) -> list[Ints]:
        """The rows of each experiment and, last, those with code -1."""
        if self.experiment is None or not self.system.splits_rows:
            return [np.arange(len(self.index)), np.zeros(0, dtype=np.intp)]
        codes = self.experiment % (len(self.equations) + 1)
        counts = np.bincount(codes, minlength=len(self.equations) + 1)
        return np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])

    def placements(self) -> list[tuple[Ints, int]]:
        """For each equation, the rows that it predicts and its output."""
        experiments, outputs = np.divmod(np.argsort(self.equations.ravel()), len(self.equations[0]))
        rows = self._rows_by_experiment
        return [(rows[k], output) for k, output in zip(experiments, outputs.tolist(), strict=True)]

    def _blanked(self, values: Floats) -> Floats:
        if self.unknown is not None:
            values[self.unknown] = np.nan
        return values

    @_in_pieces
    def predict(self, estimate: Estimate) -> Floats:
        if not self.system.splits_rows:
            return self._blanked(estimate.fitted(self.X, self.absorbed))
        own = self.equations[self.experiment].T
        values = np.column_stack([estimate.in_own_equation(self.X, each) for each in own])
        if self.absorbed:
            values += np.take_along_axis(estimate.summed_effects(self.absorbed), own.T, axis=1)
        if len(unseen := self._rows_by_experiment[-1]):
            values[unseen] = self.X[unseen] @ estimate.coef()[:, self.equations].mean(axis=1)
        return self._blanked(values)

    @_in_pieces
    def standard_errors(self, estimate: Estimate, covariance: Covariance) -> Floats:
        structure, errors = estimate.structure, np.zeros((len(self.index), len(self.outputs)))
        X = self.X if isinstance(self.X, np.ndarray) else self.X.tocsr()
        for equation, (rows, output) in enumerate(self.placements()):
            columns, params = structure.in_equation(equation)
            for chunk in row_chunks(len(rows), len(params) + 64):
                block = dense_block(X, rows[chunk], columns)
                used = block.any(axis=0)  # A few rows have few of a large factor's levels.
                errors[rows[chunk], output] = covariance.errors_of(block[:, used], params[used])
        unseen, everything = self._rows_by_experiment[-1], np.arange(structure.n_params)
        for output, equations in enumerate(self.equations.T if len(unseen) else ()):
            users = np.bincount(structure.labels[:, equations].ravel(), None, len(everything) + 1)
            params = everything[users[1:] > 0]
            columns, shares = structure.param_columns[params], users[params + 1] / len(equations)
            for chunk in row_chunks(len(unseen), len(params)):
                block = dense_block(X, unseen[chunk])[:, columns] * shares
                errors[unseen[chunk], output] = covariance.errors_of(block, params)
        return self._blanked(errors)

    @_in_pieces
    def not_estimable(self, facts: RowFacts) -> Bools:
        """Rows x outputs: the predictions that the fitted rows do not determine."""
        found, placements = np.zeros((len(self.index), len(self.outputs)), bool), self.placements()
        X = self.X if isinstance(self.X, np.ndarray) else self.X.tocsr()
        # An average effect takes in whatever is constant within levels.
        has_levels = np.all([factor.codes >= 0 for factor in self.absorbed], axis=0)
        for aliasing in facts.aliasing:
            rows, output = placements[aliasing.equation]
            rows = np.concatenate([rows, self._rows_by_experiment[-1]])
            for chunk in row_chunks(len(rows), len(aliasing.columns)):
                own = rows[chunk]
                levels = tuple(factor.take_rows(own) for factor in self.absorbed)
                found[own, output] |= aliasing.affects(X[own], levels)
        if facts.level_components is not None:
            first, second = self.absorbed
            components = np.split(facts.level_components, [len(first.labels)])
            found[components[0][first.codes] != components[1][second.codes]] = True
        return found & np.reshape(has_levels, (-1, 1))

    @_in_pieces
    def off_their_groups(self, aliasing: Aliasing) -> Bools:
        """The rows whose group-level columns differ from those that their group was fitted with.
        The average group takes in whatever is constant within groups."""
        assert self.experiment is not None
        groups = AbsorbedFactor("", self.experiment, tuple(range(len(self.equations))))
        return aliasing.affects(self.X, (groups,)) & (self.experiment >= 0)

    def label(self, values: Floats) -> pd.Series | pd.DataFrame:
        if self.system.has_one_output:
            return pd.Series(values[:, 0], self.index)
        return pd.DataFrame(values, self.index, self.outputs)

    def quantile_runs(self) -> list[list[int]]:
        """The outputs that are several quantiles of one response, in increasing order."""
        if self.system.loss != "quantile":
            return []
        equations = [self.system.equations[e] for e in self.equations[0]]
        runs: dict[int, list[int]] = {}
        for output in np.argsort([equation.tau for equation in equations]).tolist():
            runs.setdefault(equations[output].response, []).append(output)
        return [run for run in runs.values() if len(run) > 1]

    def outermost(self, values: Floats) -> Floats:
        """Rows x responses x 2: the values at the least and the greatest tau, in order."""
        return np.sort(values[:, [[run[0], run[-1]] for run in self.quantile_runs()]], axis=2)

    def sort_quantiles(self, values: Floats) -> None:
        runs = self.quantile_runs()
        if not runs:
            raise OptionError("rearrange=True has no effect: it needs a fit at several quantiles.")
        for run in runs:
            # A quantile that is not identified keeps its place.
            known = np.array(run)[~np.isnan(values[:, run]).all(axis=0)]
            values[:, known] = np.sort(values[:, known], axis=1)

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


@stored_as("calibration")
@dataclass(frozen=True, eq=False)
class Calibration:
    """What turns the outermost quantiles into an interval; see `pqreg.results.calibration`."""

    #: `System.samples` x 2: what is added to the lower and to the upper end.
    shifts: Floats
    notes: tuple[str, ...] = ()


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
    #: What the intervals lie around, where that is the prediction of a larger fit.
    _center: Floats | None = field(default=None, repr=False)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Pointwise ``1 - alpha`` intervals: the predictions' shape, then (lower, upper)."""
        predicted = self.predicted_mean.to_numpy()
        center = predicted if self._center is None else self._center.reshape(predicted.shape)
        margin = critical_value(alpha, self.df) * self.se_mean.to_numpy()
        limits = np.minimum(center - margin, predicted), np.maximum(center + margin, predicted)
        return np.stack(limits, axis=-1)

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
