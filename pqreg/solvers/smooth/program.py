"""The quadratic program of a smoothed fit, as a step from a start::

    minimize  sum_i w_i rho_tau_i(r_i - z_i'step) + sum_j ridge_j (start_j + step_j)^2 / 2

where r holds the residuals at the start. A constraint is a row at tau = 0 with a steep weight, so
its residual stays positive. Mehrotra's (1992) interior point method closes the duality gap, and the
fit is then projected onto the rows that it passes through.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pqreg._kernels.barrier import Barrier
from pqreg._kernels.signals import check_interrupt
from pqreg.core.arrays import Bools, Floats
from pqreg.core.indicators import Indicators
from pqreg.core.losses import check_loss
from pqreg.runtime.memory import check_memory
from pqreg.solvers.block_regression import EquationBlock
from pqreg.solvers.conditioning import gram
from pqreg.solvers.panel.interior import typical_size
from pqreg.solvers.panel.program import NormalEquations, PanelProgram

#: The weight of a constraint, where the losses' add up to 1. It must exceed any multiplier.
STEEP = 1e8
#: The relative duality gap at which a solve ends, and the largest that counts as converged.
_TOLERANCE, _CONVERGED = 1e-11, 1e-8
#: The first barriers, in typical residuals. The method can stall, and then tries the next.
_STARTS, _MOST_STEPS = (0.3, 10.0, 0.01, 300.0), 100
#: In the last projection, the rows off the fit weigh this much beside those on it.
_OFF_THE_FIT = 1e-9
#: Residuals and slacks below this share of a typical residual are zero.
_ROUNDING = 1e-9
#: A residual of this many typical ones is an outlier.
_OUTLYING = 100

Solve = Callable[[Floats], Floats]


class RidgeOptimum(NamedTuple):
    coef: Floats
    #: Those of each block, at the optimum.
    residuals: list[Floats]
    #: For each block, the constraints that hold with equality.
    binding: list[Bools]
    gap: float
    converged: bool


class _Rows:
    """The blocks as one matrix, which is never formed."""

    def __init__(self, blocks: Sequence[EquationBlock], n_params: int) -> None:
        ends = np.cumsum([len(block.y) for block in blocks]).tolist()
        self.spans = [slice(end - len(b.y), end) for b, end in zip(blocks, ends, strict=True)]
        self._parts, self.size = list(zip(blocks, self.spans, strict=True)), n_params

    def times(self, coef: Floats) -> Floats:
        return np.concatenate([block.Z @ coef[block.params] for block, _ in self._parts])

    def scores(self, values: Floats) -> Floats:
        total = np.zeros(self.size)
        for block, rows in self._parts:
            total[block.params] += values[rows] @ block.Z
        return total

    def solver(self, curvature: Floats, ridge: Floats) -> Solve:
        matrix = np.diag(ridge)
        for block, rows in self._parts:
            is_whole = len(block.params) == self.size
            at = slice(None) if is_whole else np.ix_(block.params, block.params)
            matrix[at] += gram(block.Z, curvature[rows])
        # Curvatures grow without bound, and rounding must not leave the matrix indefinite.
        matrix.flat[:: self.size + 1] *= 1 + 1e-14 * self.size
        factor = lapack.dpotrf(matrix, overwrite_a=True)[0]
        return lambda scores: lapack.dpotrs(factor, scores)[0]


class _RowsWithEffects(_Rows):
    """The effects follow the other parameters."""

    def __init__(self, blocks: Sequence[EquationBlock], n_params: int, levels: Indicators) -> None:
        super().__init__(blocks, n_params + levels.n_levels)
        check_memory(24.0 * levels.n_rows * n_params, "A smooth fit with fixed effects")
        X, none = np.zeros((levels.n_rows, n_params), order="F"), np.zeros(0)
        for block, rows in self._parts:
            X[rows, block.params] = block.Z
        self._program = PanelProgram(X, levels, none.astype(np.intp), none, none, none)

    def times(self, coef: Floats) -> Floats:
        return self._program.times(coef)

    def scores(self, values: Floats) -> Floats:
        return self._program.scores(values)

    def solver(self, curvature: Floats, ridge: Floats) -> Solve:
        return NormalEquations(self._program, curvature, ridge[: self._program.X.shape[1]]).solve


class RidgeProgram:
    """The blocks' parameters increase. `levels` has a row for each of theirs."""

    def __init__(
        self,
        blocks: Sequence[EquationBlock],
        start: Floats,
        ridge: Floats,
        levels: Indicators | None = None,
    ) -> None:
        self._count, counts = len(start), [len(block.y) for block in blocks]
        self._rows = (
            _RowsWithEffects(blocks, len(start), levels) if levels else _Rows(blocks, len(start))
        )
        effects = np.zeros(self._rows.size - len(start))
        self._start, self._ridge = np.append(start, effects), np.append(ridge, effects)
        self._y = np.concatenate([block.y for block in blocks])
        self._weights = np.concatenate([block.weights for block in blocks])
        self._tau = np.repeat([block.tau for block in blocks], counts)
        self._is_loss = self._tau > 0
        self._typical = typical_size(self._y[self._is_loss])
        # The gap is relative to a loss that outliers do not swell.
        capped = np.clip(self._y, -_OUTLYING * self._typical, _OUTLYING * self._typical)
        losses = (self._weights * check_loss(capped, self._tau))[self._is_loss]
        self._size = float(losses.sum()) or self._typical

    def solve(self) -> RidgeOptimum:
        step, gap = self._follow_path(_STARTS[0])
        for barrier in _STARTS[1:]:
            if not gap <= _CONVERGED:
                step, gap = min((step, gap), self._follow_path(barrier), key=lambda one: one[1])
        residuals, zero = self._y - self._rows.times(step), _ROUNDING * self._typical
        is_feasible = bool(np.all(residuals[~self._is_loss] >= -zero))
        return RidgeOptimum(
            (self._start + step)[: self._count],
            [residuals[rows] for rows in self._rows.spans],
            [residuals[rows] <= zero for rows in self._rows.spans],
            gap,
            is_feasible and gap <= _CONVERGED,
        )

    def _objective(self, step: Floats) -> float:
        """With each constraint's violation at the price of the same residual on all rows."""
        losses = check_loss(self._y - self._rows.times(step), self._tau)
        penalty = self._ridge @ (self._start + step) ** 2 / 2
        return float(np.where(self._is_loss, self._weights, 1.0) @ losses + penalty)

    def _follow_path(self, first: float) -> tuple[Floats, float]:
        rows, y, ridge = self._rows, self._y, self._ridge
        # A violated constraint starts as if it held, and the steps make up what it is short.
        shortfall = np.where(self._is_loss, 0, y - np.abs(y) - self._typical)
        first *= self._typical * self._weights[self._is_loss].mean()
        barrier = Barrier(y - shortfall, self._weights, self._tau, first)
        step, infeasibility, size = np.zeros(rows.size), 1.0, self._size

        def newton(solve: Solve) -> tuple[Floats, Floats]:
            pull = rows.scores(barrier.pull + barrier.curvature * shortfall)
            change = solve(pull - ridge * (self._start + step))
            return change, rows.times(change) - shortfall

        for _ in range(_MOST_STEPS):
            check_interrupt()
            solve = rows.solver(barrier.curvature, ridge)
            barrier.predict(newton(solve)[1])
            gap = max(2 * len(y) * barrier.mu / size, infeasibility)
            if not gap > _TOLERANCE:
                break
            change, on_rows = newton(solve)
            share = barrier.correct(on_rows, equal_steps=True)
            step += share * change
            shortfall *= 1 - share
            infeasibility *= 1 - share
        if not gap <= _CONVERGED:
            return step, float(np.nan_to_num(gap, nan=np.inf))
        finished = self._projected(step, (barrier.guess()[0] == 0).astype(float))
        is_as_good = self._objective(finished) <= self._objective(step) + 10 * _TOLERANCE * size
        return finished if is_as_good else step, gap

    def _projected(self, step: Floats, on_fit: Floats) -> Floats:
        """Errors and tests know the rows on the fit by their residuals of zero."""
        rows, light = self._rows, np.where(self._ridge > 0, _OFF_THE_FIT, 0.0)
        solve = rows.solver(on_fit + _OFF_THE_FIT / len(on_fit), light)
        for _ in range(2):
            step = step + solve(rows.scores(on_fit * (self._y - rows.times(step))))
        return step
