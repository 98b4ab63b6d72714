"""The path of an elastic net, with ridge as its end."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.penalties import Lasso
from pqreg.core.problem import Problem
from pqreg.core.scaling import response_scaling
from pqreg.runtime.parallel import Workers
from pqreg.solvers.elastic_net import ElasticNetSolver
from pqreg.solvers.path import Candidate, PathSolver, geometric_grid
from pqreg.solvers.quantile import Solution
from pqreg.solvers.reweighting import Lassos, ReweightedPath
from pqreg.solvers.rules import Separate, column_factors

#: Ridge's grid starts where the slopes lower the loss by about this share of the response's spread.
_FIRST_GAIN = 1e-3
#: It ends where the penalty's curvature is about this share of the loss's along one column. Even
#: strongly correlated columns are then hardly shrunk.
_LAST_CURVATURE = 1e-4


class ElasticNetPath(PathSolver):
    """Minimizes a problem's total check loss plus ``lam sum_j f_j (r |b_j| + (1 - r) b_j^2 / 2)``,
    for an `l1_ratio` r below 1."""

    def __init__(self, problem: Problem, l1_ratio: float, workers: Workers) -> None:
        self._problem, self._ratio, self._workers = problem, l1_ratio, workers
        pairs = zip(problem.samples, problem.system.taus, strict=True)
        self._solvers = [
            ElasticNetSolver(
                own, tau if own.tau is None else own.tau, problem.design.penalty_factor
            )
            for own, tau in pairs
        ]

    @cached_property
    def _lasso(self) -> ReweightedPath:
        rule = Separate(Lasso(), column_factors(self._problem))
        return ReweightedPath(self._problem, rule, self._workers)

    def default_grid(self) -> Floats:
        """From the empty model to the lasso's last strength, by the lasso's steps."""
        if not self._ratio:
            return self._ridge_grid()
        lasso = self._lasso.default_grid()
        del self._lasso
        added = int(np.log(self._ratio) / np.log(lasso[1] / lasso[0]))
        return np.geomspace(lasso[0] / self._ratio, lasso[-1], len(lasso) + min(added, len(lasso)))

    def _ridge_grid(self) -> Floats:
        """No strength gives the empty model, so it starts from slopes too small to matter."""
        factors, sample = column_factors(self._problem), self._problem.samples[0]
        usable = (factors[0] > 0) & (sample.columns.norm > 0)
        if not usable.any():
            return geometric_grid(1.0, 0.01)
        scores = Lassos(self._problem, self._workers).null_scores(factors > 0)[:, usable]
        spread, factors = response_scaling(sample.y, sample.weights)[1], factors[0, usable]
        # A strong ridge has slopes of score / (lam f). The loss's curvature is near 1 / spread.
        gain = (scores**2 / factors).sum(axis=1).max()
        curvature = (sample.columns.norm[usable] ** 2 / factors).min()
        top = max(gain / _FIRST_GAIN, curvature)
        return geometric_grid(top / spread, _LAST_CURVATURE * curvature / top)

    def path(self, grid: Floats) -> Iterator[Candidate]:
        for lam in map(float, grid):
            yield self._solve(lam) if lam else next(self._lasso.path(np.zeros(1)))

    def _solve(self, lam: float) -> Candidate:
        def solve(solver: ElasticNetSolver) -> Solution:
            return solver.solve(lam * self._ratio, lam * (1 - self._ratio))

        fits = list(self._workers.map_in_place(solve, self._solvers))
        coef = np.column_stack([fit.coef for fit in fits])
        # Ridge drops no column, even where a slope happens to be zero.
        estimate = self._problem.estimate(coef, (coef != 0) | (not self._ratio))
        objective, gap = sum(fit.objective for fit in fits), max(fit.gap for fit in fits)
        return Candidate(lam, estimate, objective, gap, all(fit.converged for fit in fits))
