"""The refit of one equation that has smooth terms."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from pqreg.core.arrays import Bools, Floats, Ints, dense_block
from pqreg.core.design import AbsorbedFactor, Design
from pqreg.core.indicators import Indicators
from pqreg.core.losses import check_loss
from pqreg.core.rank import chunked_triangle
from pqreg.core.smooths import Smoothing
from pqreg.core.within import Within
from pqreg.runtime.memory import check_memory
from pqreg.runtime.parallel import Workers
from pqreg.solvers.block_regression import EquationBlock
from pqreg.solvers.conditioning import find_basis
from pqreg.solvers.panel.effects import fit_effects
from pqreg.solvers.panel.regression import PanelRegression, null_directions
from pqreg.solvers.quantile import Solution
from pqreg.solvers.smooth.program import STEEP, RidgeOptimum, RidgeProgram
from pqreg.solvers.smooth.strengths import Strengths, StrengthTuner, inverse_of
from pqreg.solvers.summed_rows import SummedLoss

#: A tall problem starts on the rows within this many standard errors of the smoothed loss's fit,
#: and so many more. Others join if their sign changes, so these bear only on the time.
_ERRORS_IN_DOUBT, _SPARE_ROWS = 1.5, 100


class SmoothRegression:
    """Its coefficients are those of `columns`, NaN where aliased, and then any effects.

    The solvers work on `Z`, in which the free columns are orthonormal and the others as given, so
    that the penalty stays diagonal. Any effects have been taken out of it.
    """

    def __init__(self, design: Design, columns: Ints) -> None:
        assert design.smooths is not None
        check_memory(32.0 * design.n_rows * len(columns), "A fit with smooth terms")
        self._design, self._X = design, dense_block(design.X, columns=columns)
        self.y, self.weights = design.y[:, 0], design.row_weights(None)
        self.weights = self.weights / self.weights.sum()
        self._levels = Indicators(design.absorbed) if design.absorbed else None
        self._within = Within(self._levels, self.weights) if self._levels else None
        if self._levels:
            self._plain = PanelRegression(self._X, self.y, self.weights, self._levels)
            self.kept = np.setdiff1d(np.arange(len(columns)), self._plain.aliased)
        else:
            self._basis = find_basis(
                self._X, self.weights, np.flatnonzero(columns == design.intercept)
            )
            self.kept = self._basis.kept
        self.smooths = design.smooths.take_columns(columns[self.kept])
        Z = self._X.take(self.kept, axis=1)
        if self._within:
            Z = np.ascontiguousarray(self._within.demean(Z))
        free = np.flatnonzero(self.smooths.roughness == 0)
        #: ``X[:, kept] = Z @ triangle``, but for the effects.
        self.triangle = np.eye(len(self.kept))
        if len(free):
            own = chunked_triangle(Z[:, free], self.weights, np.ones(len(free)))
            Z[:, free] = linalg.solve_triangular(own, Z[:, free].T, trans="T").T
            self.triangle[np.ix_(free, free)] = own
        self.Z, self._shapes = Z, self.in_coordinates(self.smooths.shapes)

    def in_coordinates(self, rows: Floats) -> Floats:
        """Rows on the kept columns, as rows of `Z`."""
        return linalg.solve_triangular(self.triangle, rows.T, trans="T").T if rows.size else rows

    def solve(
        self, taus: Sequence[Floats], starts: Sequence[Floats | None], workers: Workers
    ) -> list[Solution]:
        """The fit at each tau. It takes no start, since the strengths would depend on it."""
        if not len(self.kept):
            return self._plain.solve(taus, starts, workers)
        clusterings = [
            np.unique(own, return_inverse=True)[1] for own in self._design.dependence.ways
        ]
        tuner = StrengthTuner(
            self.Z,
            (self._X != 0)[:, self.kept],
            self.weights,
            self.smooths,
            self._levels,
            clusterings,
        )
        # An outer quantile of a flat fit touches only the peaks, and would never find the troughs.
        median = tuner.tune(*self._shifted(np.zeros(len(self.kept)), self.y, 0.5), 0.5)

        def solve_at(tau: float) -> Solution:
            if tau == 0.5:
                return self._exact(median, tau)
            start = self._shifted(median.coef, median.residuals, tau)
            return self._exact(tuner.tune(*start, tau), tau)

        return workers.map_in_place(solve_at, [float(tau[0]) for tau in taus])

    def _exact(self, tuned: Strengths, tau: float) -> Solution:
        step = self._optimum(tuned, tau)
        is_binding = step.binding[1]
        edf = _edf(tuned.hessian, tuned.ridge, self._shapes[is_binding])
        smoothing = Smoothing.none(self._X.shape[1])
        smoothing.put(self.kept, Smoothing(tuned.ridge, tuned.pull, edf, self.held(is_binding)))
        loss = float(self.weights @ check_loss(step.residuals[0], tau))
        coef = self.in_user_units(step.coef, step.residuals[0])
        return Solution(coef, loss, step.gap, step.converged, smoothing=smoothing)

    def _optimum(self, tuned: Strengths, tau: float) -> RidgeOptimum:
        (n, p), coef, residuals = self.Z.shape, tuned.coef, tuned.residuals
        if not self._levels:
            coef, residuals = self._shifted(coef, residuals, tau)
        loss, shapes = self.blocks(np.arange(p), coef, residuals, tau)
        n_near = int(2 * _ERRORS_IN_DOUBT * np.sqrt(p * tau * (1 - tau) * n)) + _SPARE_ROWS
        if self._levels or 3 * n_near > n:
            factors = without_effects(self._design.absorbed, len(self._shapes))
            levels = Indicators(factors) if factors else None
            return RidgeProgram([loss, shapes], coef, tuned.ridge, levels).solve()
        near = SummedLoss(self.Z, residuals, tau, self.weights, 0.0, n_near)
        while True:
            step = RidgeProgram([near.rows(np.eye(p)), shapes], coef, tuned.ridge).solve()
            if not near.admit(move := step.coef - coef):
                return step._replace(residuals=[residuals - self.Z @ move])

    def _shifted(self, coef: Floats, residuals: Floats, tau: float) -> tuple[Floats, Floats]:
        """The coefficients and residuals, once the intercept or the effects are at `tau`."""
        if levels := self._levels:
            effects = fit_effects(residuals, np.array([tau]), self.weights, levels, "quantile")
            return coef, residuals - levels.times(levels.from_user_units(effects))
        step = np.quantile(residuals, tau) * (self.weights @ self.Z) * (self.smooths.roughness == 0)
        return coef + step, residuals - self.Z @ step

    def blocks(self, at: Ints, coef: Floats, residuals: Floats, tau: float) -> list[EquationBlock]:
        """Its loss and its shapes' constraints, about `coef`, as parameters `at` of a program."""
        steep = np.full(len(self._shapes), STEEP)
        return [
            EquationBlock(at, self.Z, residuals, tau, self.weights),
            EquationBlock(at, -self._shapes, self._shapes @ coef, 0.0, steep),
        ]

    def held(self, is_binding: Bools) -> Floats:
        """1 for the kept columns of the curves that these constraints hold."""
        return np.any(self.smooths.shapes[is_binding], axis=0).astype(float)

    def in_user_units(self, coef: Floats, residuals: Floats) -> Floats:
        slopes, effects = np.zeros(self._X.shape[1]), np.zeros(0)
        slopes[self.kept] = linalg.solve_triangular(self.triangle, coef) if len(coef) else coef
        if within := self._within:
            levels, rest = within.indicators, self.y - residuals - self._X @ slopes
            effects = within.effects(rest)
            effects = levels.in_user_units(effects + within.effects(rest - levels.times(effects)))
        slopes[np.setdiff1d(np.arange(len(slopes)), self.kept)] = np.nan
        return np.concatenate([slopes, effects])

    def null_space(self) -> Floats:
        if self._levels:
            return self._plain.null_space()
        return null_directions(self._basis, np.delete(self._X, self.kept, axis=1), self.weights)


def without_effects(factors: Sequence[AbsorbedFactor], n_more: int) -> list[AbsorbedFactor]:
    """The factors with so many more rows, on which no effect acts."""
    if not (n_more and factors):
        return list(factors)
    n_rows = len(factors[0].codes)
    rows, acts = np.arange(n_rows + n_more) % n_rows, np.repeat([1.0, 0.0], [n_rows, n_more])
    return [factor.take_rows(rows).times(acts) for factor in factors]


def _edf(hessian: Floats, ridge: Floats, binding: Floats) -> Floats:
    """The diagonal of the smoother, on the directions that the constraints leave free."""
    inverse = inverse_of(hessian + np.diag(ridge))
    if len(binding):
        free = linalg.null_space(binding)
        inverse = free @ np.linalg.inv(free.T @ (hessian + np.diag(ridge)) @ free) @ free.T
    return np.einsum("ij,ij->i", inverse, hessian)
