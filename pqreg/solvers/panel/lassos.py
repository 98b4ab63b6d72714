"""The solver for one equation's weighted lassos, with or without fixed effects."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints
from pqreg.core.problem import Problem
from pqreg.core.within import Indicators
from pqreg.solvers.panel.solver import PanelSolver
from pqreg.solvers.quantile import QuantileSolver, Solution

#: Up to this many levels, the simplex method's warm starts outweigh its work on their columns.
FEW_LEVELS = 250


class SparseEffects:
    """The simplex method on the columns and, after them, sparse indicators. Only the columns show
    in its arguments and results."""

    def __init__(
        self, X: Floats, y: Floats, tau: float, weights: Floats, indicators: Indicators
    ) -> None:
        dummies = indicators.matrix()[:, np.flatnonzero(indicators.is_free)]
        self._size, self._n_effects = X.shape[1], dummies.shape[1]
        Z = sparse.hstack([sparse.csr_array(X), dummies], "csr")
        self._solver = QuantileSolver(Z, y, tau, weights)
        self.duals = self._solver.duals

    def solve(self, penalty: Floats) -> Solution:
        solution = self._solver.solve(np.append(penalty, np.zeros(self._n_effects)))
        return solution._replace(coef=solution.coef[: self._size])

    def even_scores(self, free: Ints) -> Floats:
        effects = self._size + np.arange(self._n_effects)
        return self._solver.even_scores(np.append(free, effects))[: self._size]


LassoSolver = QuantileSolver | PanelSolver | SparseEffects


def lasso_solver(problem: Problem, position: int) -> LassoSolver:
    sample, tau = problem.samples[position], problem.system.equations[position].tau
    if problem.indicators is None:
        return QuantileSolver(sample.X, sample.y, tau, sample.weights, sample.columns.norm)
    kind = SparseEffects if problem.indicators.rank <= FEW_LEVELS else PanelSolver
    return kind(sample.X, sample.y, tau, sample.weights, problem.indicators)


def solve_each(solvers: list[LassoSolver], penalties: Floats) -> tuple[Floats, Floats, float, bool]:
    """As `QuantileSolver.solve_each`, for solvers of any one kind."""
    plain = [solver for solver in solvers if isinstance(solver, QuantileSolver)]
    if plain:
        return QuantileSolver.solve_each(plain, penalties)
    fits = [solver.solve(penalty) for solver, penalty in zip(solvers, penalties, strict=True)]
    coef, losses = np.array([fit.coef for fit in fits]), np.array([fit.loss for fit in fits])
    return coef, losses, max(fit.gap for fit in fits), all(fit.converged for fit in fits)
