"""The penalized solutions of `riaq`: the ADMM from per-group lassos, then an exact finish."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from math import inf

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.penalties import Mcp, Scad
from pqreg.core.problem import Problem
from pqreg.core.structure import Estimate
from pqreg.solvers.fusion.admm import Admm
from pqreg.solvers.fusion.exact import (
    TOLERANCE,
    GroupedSolution,
    Objective,
    fit_structure,
    holding_strengths,
)
from pqreg.solvers.fusion.grouped import Grouped
from pqreg.solvers.fusion.jumps import descend
from pqreg.solvers.path import Candidate, PathSolver
from pqreg.solvers.quantile import QuantileSolver
from pqreg.solvers.reweighting import times

#: The strength of each group's first lasso, as a share of the one that selects nothing.
_START_SHARE = 0.2
_PATH_LENGTH = 20


class FusionSolver(PathSolver):
    """Every pair of strengths has the same starts, so a solution does not depend on the grid.

    The paper's start is each group's lasso, from which ADMM sets out. That often ends at a poor
    local minimum, so `propose` gives further structures to descend from. The lowest end is kept.
    """

    def __init__(
        self,
        problem: Problem,
        penalty: Mcp | Scad,
        intercept: str,
        gammas: tuple[float, ...] | None,
        propose: Callable[[Problem, Grouped], list[Estimate]] | None = None,
    ) -> None:
        self.problem, self.penalty, self.gammas = problem, penalty, gammas
        self.data, self._propose = Grouped.of(problem, intercept), propose
        self._explored: set[Candidate] = set()

    def default_grid(self) -> Floats:
        return np.geomspace(*self.strength_range, _PATH_LENGTH)

    def path(self, grid: Floats) -> Iterator[Candidate]:
        """Each `lam` with each `gamma`; where no `gamma` was given, it equals `lam`."""
        for lam in map(float, grid):
            for gamma in self.gammas or (lam,):
                yield self.solve(lam, gamma)

    @cached_property
    def strength_range(self) -> tuple[float, float]:
        """From a strength that leaves nothing, down to one that noise overcomes."""
        data = self.data
        columns = data.open_columns
        factors = np.where(data.sparsity[columns] > 0, data.sparsity[columns], 1.0)
        # No score exceeds this bound, and no LLA weight at the start is below half its strength.
        bounds = np.sqrt(data.squares[columns] * data.shares).max(axis=1) / np.minimum(factors, 1)
        reach = np.abs(self._start[columns][data.sparsity[columns] > 0]).max(initial=0)
        top = 2 * max(bounds.max(initial=0), 2 * reach / self.penalty.a) or 1.0
        noise = np.sqrt(data.tau * (1 - data.tau) / len(data.y)) * data.norms[columns] / factors
        bottom = np.median(noise) / data.n_groups if len(noise) else top
        return float(top), float(min(bottom, top / 100))

    def solve(self, lam: float, gamma: float) -> Candidate:
        objective = Objective(self.data, self.penalty, lam, gamma)
        coef = self._start if self._admm is None else self._admm.solve(self._start, lam, gamma)
        if self._propose is None:
            return self._read(objective, objective.minimize(coef))
        point, rival = self._from_proposals(objective), descend(objective, coef)
        is_lower = objective.value(rival) < objective.value(point) * (1 - TOLERANCE)
        return self._read(objective, rival if is_lower else point)

    def explore(self, lam: float, gamma: float, max_size: float) -> Candidate:
        """`solve` without ADMM, which takes most of its time, and given up beyond `max_size`."""
        if self._propose is None:
            return self.solve(lam, gamma)
        objective = Objective(self.data, self.penalty, lam, gamma)
        candidate = self._read(objective, self._from_proposals(objective, max_size))
        self._explored.add(candidate)
        return candidate

    def polish(self, candidate: Candidate) -> Candidate:
        """An explored solution gives way to that from every start, which may be another."""
        if candidate not in self._explored:
            return candidate
        return self.solve(candidate.lam, candidate.other_strengths["gamma"])

    def _from_proposals(self, objective: Objective, most: float = inf) -> GroupedSolution:
        values = np.array([objective.value(point) for point in self._proposals])
        first_lowest = int(np.argmax(values <= values.min() * (1 + TOLERANCE)))
        return descend(objective, self._proposals[first_lowest].coef, most)

    @cached_property
    def _proposals(self) -> list[GroupedSolution]:
        """The unpenalized fit of each distinct structure."""
        assert self._propose is not None
        distinct = {one.structure.key: one for one in self._propose(self.problem, self.data)}
        return [fit_structure(self.data, estimate)[0] for estimate in distinct.values()]

    def _read(self, objective: Objective, point: GroupedSolution) -> Candidate:
        return self._candidate(objective, point, self._labels(point.coef, objective.lam))

    def solve_on(self, near: Estimate) -> tuple[Candidate, float, float]:
        """The candidate for a structure, at the least strengths that hold it.

        Also returns its loss and the refit's. These, and `near`, are on the problem's scale.
        """
        refit, scores = fit_structure(self.data, near)
        strengths = holding_strengths(self.data, refit.coef, scores)
        objective = Objective(self.data, self.penalty, *strengths)
        point = refit if objective.is_flat(refit.coef) else objective.minimize(refit.coef, False)
        return self._candidate(objective, point, near.structure.matrix()), point.loss, refit.loss

    def _candidate(self, objective: Objective, point: GroupedSolution, labels: Ints) -> Candidate:
        return Candidate(
            objective.lam,
            self.problem.tied_estimate(point.coef, labels),
            objective.value(point),
            point.gap,
            point.converged,
            {"gamma": objective.gamma},
        )

    def _labels(self, coef: Floats, lam: float) -> Ints:
        """Equal coefficients share the label of the first of them, unless nothing fuses them."""
        data = self.data
        labels = (coef[:, :, None] == coef[:, None, :]).argmax(axis=2) + 1
        apart = data.fusion == 0 if lam > 0 else np.isfinite(data.fusion)
        labels[apart] = np.arange(data.n_groups) + 1
        return labels * ((coef != 0) | (data.sparsity == 0)[:, None])

    @cached_property
    def _start(self) -> Floats:
        data = self.data
        coef = np.zeros(data.squares.shape)
        factors = data.sparsity * data.norms
        penalized, usable = factors > 0, (factors > 0) & np.isfinite(factors)
        for k, rows in enumerate(data.rows):
            if len(rows):
                solver = QuantileSolver(data.X[rows], data.y[rows], data.tau, data.weights[rows])
                solver.solve(np.where(penalized, np.inf, 0.0))
                scores = solver.even_scores(np.flatnonzero(~penalized))
                top = np.abs(scores[usable] / factors[usable]).max(initial=0)
                coef[:, k] = solver.solve(times(_START_SHARE * top, factors)).coef
        return coef

    @cached_property
    def _admm(self) -> Admm | None:
        # The exact finish checks the columns that no group starts with, and brings them in.
        columns = np.flatnonzero(self._start.any(axis=1))
        return Admm(self.data, self.penalty, columns) if len(columns) else None
