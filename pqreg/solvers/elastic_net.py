"""Exact elastic-net quantile regression: the driver of the active set kernel.

The kernel works on the rows near the fit and the columns in use or near their bound. Each round
ends with a check on all the data, which certifies the answer or shows what the kernel lacked.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pqreg._kernels.active_set import ActiveSet
from pqreg.core.arrays import Bools, Floats, Ints, dense_block
from pqreg.core.problem import ScaledSample
from pqreg.core.scaling import response_scaling
from pqreg.runtime.memory import check_memory
from pqreg.solvers.quantile import QuantileSolver, Solution, kernel_matrix

#: The kernel's moves off zero, as shares of the response's spread. Each is tried if the one before
#: left a gap, as it does when true residuals are that small.
_JITTERS = (1e-9, 1e-11, 1e-13)
#: A relative gap, or a coefficient in units of the response's spread, below this is rounding.
_ROUNDING = 1e-12
#: A solve has converged at this gap, which leaves room for the rounding of badly scaled columns.
_TOLERANCE = 1e-8
#: An objective under this share of the spread is known only up to the residuals' rounding.
_LEAST_OBJECTIVE = 1e-4
#: A column joins the kernel's above this share of its bound: about one step of a default grid.
_NEAR_BOUND = 0.88
#: In one round, as many may join as are in use and this many more, which seldom limits a path.
_LEAST_JOINING = 50
#: The working rows beside those on the fit: a few, and some for each that last changed sides.
_LEAST_BAND, _BAND_PER_FLIP = 100, 4
#: If more other rows cross the fit than this share of those, the round went astray, and is done
#: again with twice the rows.
_MOST_CROSSING = 0.25
#: The least curvature in a Newton step, as a share of the usual one. A lower share would cost the
#: factor more digits, and a higher one more steps.
_LEAST_CURVATURE = 1e-5
#: Far more than a well-scaled problem needs; only guards against a hang.
_MOST_ROUNDS, _MOST_STEPS_PER_VARIABLE = 100, 50


class _Point(NamedTuple):
    """On columns of unit size."""

    coef: Floats
    residuals: Floats
    duals: Floats
    #: ``X'duals``.
    scores: Floats
    #: The columns that are held at zero.
    is_zero: Bools
    #: The rows that are held on the fit, and the kernel's factor for them at an l2 of 1.
    on_fit: Ints = np.zeros(0, dtype=np.intp)
    factor: Floats = np.zeros((0, 0))

    def with_no_row_held(self) -> _Point:
        """As good a start, if a slower one."""
        return _Point(self.coef, self.residuals, self.duals, self.scores, self.is_zero)


class ElasticNetSolver:
    """Minimizes a sample's check loss plus ``sum_j f_j (l1 |b_j| + l2 b_j^2 / 2)``, for l2 > 0.

    The factors f are finite. Each solve starts from the one before.
    """

    def __init__(self, sample: ScaledSample, tau: float | Floats, factors: Floats) -> None:
        self._X, self._y, self._weights, self._tau = sample.X, sample.y, sample.weights, tau
        self._up, self._down = sample.weights * tau, sample.weights * (1 - tau)
        self._norm = np.where(sample.columns.norm > 0, sample.columns.norm, 1)
        self._matrix = kernel_matrix(sample.X, self._norm)
        self._free = np.flatnonzero(factors == 0)
        self._lasso, self._ridge = factors / self._norm, factors / self._norm**2
        usual = np.median(self._ridge[factors > 0]) if factors.any() else 1
        self._metric = np.maximum(self._ridge, _LEAST_CURVATURE * usual)
        self._spread = response_scaling(sample.y, sample.weights)[1]
        self._jitter = self._spread * np.random.default_rng(0).uniform(-1, 1, len(sample.y))
        self._band = len(sample.y) // 4
        coef, duals = np.zeros(len(factors)), np.where(sample.y > 0, self._up, -self._down)
        if len(self._free):
            coef[self._free], duals = self._fit_free(sample.y)
        self._at = _Point(coef, self._residuals(coef), duals, self._scores(duals), factors > 0)

    def solve(self, l1: float, l2: float) -> Solution:
        jitters, before = list(_JITTERS), self._at.residuals
        strays = np.zeros(len(self._y), dtype=bool)
        for _ in range(_MOST_ROUNDS):
            rows = self._near_rows(strays)
            found, is_optimal = self._solve_on(rows, l1, l2, jitters[0])
            # The kernel took the other rows to stay on their sides.
            crossed = found.residuals * (2 * found.duals - self._up + self._down) < 0
            crossed[rows] = False
            if np.count_nonzero(crossed) > _MOST_CROSSING * len(rows):
                self._band = 2 * len(rows)
                continue
            self._at = found if is_optimal else found.with_no_row_held()
            strays |= crossed
            is_kept_out = np.abs(found.scores) > l1 * self._lasso + 2 * _ROUNDING
            if is_optimal and not crossed.any() and not (is_kept_out & found.is_zero).any():
                solution = self._certified(l1, l2)
                if solution.gap <= _ROUNDING or len(jitters) == 1:
                    break
                del jitters[0]
        else:
            solution = self._certified(l1, l2)
        n_flips = np.count_nonzero(before * self._at.residuals < 0)
        self._band = max(self._band // 2, _BAND_PER_FLIP * int(n_flips))
        return solution

    def _residuals(self, coef: Floats) -> Floats:
        used, coef = np.flatnonzero(coef), coef / self._norm
        is_few = isinstance(self._X, np.ndarray) and 8 * len(used) < len(coef)
        return self._y - (self._X[:, used] @ coef[used] if is_few else self._X @ coef)

    def _scores(self, duals: Floats) -> Floats:
        return duals @ self._X / self._norm

    def _near_rows(self, strays: Bools) -> Ints:
        """The held ones come first."""
        on_fit = self._at.on_fit
        distance = np.where(strays, 0, np.abs(self._at.residuals))
        distance[on_fit] = np.inf
        wanted = min(_LEAST_BAND + self._band + int(strays.sum()), len(distance) - 1)
        # Rows that the jitter could move across the fit must all be there, however many tie.
        reach = max(np.partition(distance, wanted)[wanted], 100 * _JITTERS[0] * self._spread)
        return np.concatenate([on_fit, np.flatnonzero((distance <= reach) & (distance < np.inf))])

    def _near_columns(self, is_zero: Bools, bound: Floats) -> Ints:
        scores, used = np.abs(self._at.scores), np.flatnonzero(~is_zero)
        near = np.flatnonzero(is_zero & (scores >= _NEAR_BOUND * bound))
        # Far from the solution most columns look promising; the best few show which really are.
        best = np.argsort(bound[near] - scores[near])[: _LEAST_JOINING + len(used)]
        columns = np.sort(np.concatenate([used, near[best]]))
        return columns if len(columns) else np.arange(1)  # The kernel needs one.

    def _solve_on(self, rows: Ints, l1: float, l2: float, jitter: float) -> tuple[_Point, bool]:
        at, m, bound = self._at, len(rows), l1 * self._lasso
        is_zero = at.is_zero & (bound > 0)
        columns = self._near_columns(is_zero, bound)
        check_memory(16.0 * m * len(columns), f"An elastic net on {len(columns):,} columns")
        up = np.concatenate([self._up[rows], bound[columns]])
        down = np.concatenate([self._down[rows], bound[columns]])
        value = np.concatenate([at.residuals[rows], at.coef[columns]])
        dual = np.concatenate([at.duals[rows], at.scores[columns]])
        held = np.concatenate([np.arange(m) < len(at.on_fit), is_zero[columns]])
        kernel = ActiveSet(
            self._matrix, rows.astype(np.intc), columns.astype(np.intc), l2, self._ridge[columns],
            self._metric[columns], up, down, value, dual, held, at.factor,
        )  # fmt: skip
        y, most_steps = self._y[rows], _MOST_STEPS_PER_VARIABLE * len(held)
        is_optimal = kernel.solve(y, y + jitter * self._jitter[rows], most_steps)
        coef, duals, (on_fit, factor) = np.zeros(len(bound)), at.duals.copy(), kernel.on_fit()
        coef[columns], is_zero[columns] = value[m:], held[m:]
        duals[rows] = np.clip(dual, -down, up)[:m]
        residuals, scores = self._residuals(coef), self._scores(duals)
        return _Point(coef, residuals, duals, scores, is_zero, rows[on_fit], factor), is_optimal

    def _certified(self, l1: float, l2: float) -> Solution:
        """The present point with exact zeros, and its gap to the objective of its duals."""
        at, free, lasso, ridge = self._at, self._free, l1 * self._lasso, l2 * self._ridge
        is_rounding = (np.abs(at.coef) <= _ROUNDING * self._spread) & (ridge > 0)
        coef, residuals = np.where(is_rounding, 0, at.coef), at.residuals
        if len(free) and not self._determines_free():
            # The simplex method picks among equal fits by a rule that ignores the path so far.
            coef[free] = 0
            coef[free] = self._fit_free(self._residuals(coef))[0]
            residuals = self._residuals(coef)
        loss = np.maximum(self._up * residuals, -self._down * residuals).sum()
        penalty = lasso @ np.abs(coef) + ridge @ coef**2 / 2
        excess = np.maximum(np.abs(at.scores) - lasso, 0)
        conjugate = (excess[ridge > 0] ** 2 / ridge[ridge > 0]).sum() / 2
        gap = abs(loss + penalty - max(at.duals @ self._y - conjugate, 0))
        gap /= max(loss + penalty, _LEAST_OBJECTIVE * self._spread)
        # The duals bound the objective only if the unpenalized columns' scores are zero.
        gap = float(max(gap, excess[free].max(initial=0)))
        return Solution(coef / self._norm, loss, gap, gap <= _TOLERANCE, penalty=penalty)

    def _determines_free(self) -> bool:
        """Whether the rows that every solution passes through fix the unpenalized coefficients."""
        rows, free = self._at.on_fit, self._free
        room = np.minimum(self._up - self._at.duals, self._at.duals + self._down)[rows]
        rows = rows[room > _TOLERANCE * self._weights[rows]]
        block = dense_block(self._X, rows, free) / self._norm[free]
        if len(free) == 1 or len(rows) < len(free):
            return len(free) == 1 and bool(block.any())
        return bool(np.linalg.matrix_rank(block) == len(free))

    def _fit_free(self, y: Floats) -> tuple[Floats, Floats]:
        """The coefficients and duals of the unpenalized columns alone."""
        norm = self._norm[self._free]
        solver = QuantileSolver(self._X[:, self._free], y, self._tau, self._weights, norm)
        return solver.solve().coef * norm, solver.duals()
