"""The solver for one equation's weighted lassos, with or without fixed effects."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints, Matrix, dense_block
from pqreg.core.indicators import Indicators
from pqreg.core.problem import Problem
from pqreg.runtime.memory import check_memory
from pqreg.solvers.leverage import row_stiffness
from pqreg.solvers.panel.solver import PanelSolver
from pqreg.solvers.quantile import QuantileSolver, Solution

#: Up to this many levels, the simplex method's warm starts outweigh its work on their columns.
FEW_LEVELS = 250


class SparseEffects:
    """The simplex method on the columns and, after them, sparse indicators. Only the columns show
    in its arguments and results."""

    def __init__(
        self, X: Matrix, y: Floats, tau: float | Floats, weights: Floats, indicators: Indicators
    ) -> None:
        dummies = indicators.matrix()[:, np.flatnonzero(indicators.is_free)]
        self._size, self._n_effects = X.shape[1], dummies.shape[1]
        Z = sparse.hstack([sparse.csr_array(X), dummies], "csr")
        self._solver = QuantileSolver(Z, y, tau, weights)
        self.duals = self._solver.duals

    def solve(self, penalty: Floats, start: Floats | None = None) -> Solution:
        zeros = np.zeros(self._n_effects)
        start = None if start is None else np.append(start, zeros)
        solution = self._solver.solve(np.append(penalty, zeros), start)
        return solution._replace(coef=solution.coef[: self._size])

    def even_scores(self, free: Ints) -> Floats:
        effects = self._size + np.arange(self._n_effects)
        return self._solver.even_scores(np.append(free, effects))[: self._size]


LassoSolver = QuantileSolver | PanelSolver | SparseEffects


def lasso_solvers(problem: Problem) -> list[LassoSolver]:
    """One for each equation."""
    stiffness = {
        own: row_stiffness(own.X, own.weights, own.columns.norm)
        for own in set(problem.samples)
        if own.indicators is None
    }
    pairs = zip(problem.samples, problem.system.taus, strict=True)
    taus = [tau if own.tau is None else own.tau for own, tau in pairs]
    return [
        QuantileSolver(own.X, own.y, tau, own.weights, own.columns.norm, stiffness[own])
        if own.indicators is None
        else with_levels(own.X, own.y, tau, own.weights, own.indicators)
        for own, tau in zip(problem.samples, taus, strict=True)
    ]


def with_levels(
    X: Matrix, y: Floats, tau: float | Floats, weights: Floats, indicators: Indicators
) -> SparseEffects | PanelSolver:
    if indicators.rank <= FEW_LEVELS:
        return SparseEffects(X, y, tau, weights, indicators)
    check_memory(24.0 * X.shape[0] * X.shape[1], f"A fit of {len(y):,} rows with fixed effects")
    return PanelSolver(dense_block(X), y, tau, weights, indicators)


def solve_each(solvers: list[LassoSolver], penalties: Floats) -> tuple[Floats, Floats, float, bool]:
    """As `QuantileSolver.solve_each`, for solvers of any one kind."""
    plain = [solver for solver in solvers if isinstance(solver, QuantileSolver)]
    if len(plain) == len(solvers):
        return QuantileSolver.solve_each(plain, penalties)
    fits = [solver.solve(penalty) for solver, penalty in zip(solvers, penalties, strict=True)]
    coef, losses = np.array([fit.coef for fit in fits]), np.array([fit.loss for fit in fits])
    return coef, losses, max(fit.gap for fit in fits), all(fit.converged for fit in fits)
