"""The grid of Zeng et al. (2024) over `lam` and `gamma`: coarse, then fine around the best."""

from __future__ import annotations

from itertools import product

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.scoring import Scorer
from pqreg.selection.criteria import log_loss
from pqreg.selection.method import Search
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate

Pair = tuple[float, float]

#: Coarse values per strength when both are tuned, and when one is.
_COARSE_OF_TWO, _COARSE_OF_ONE = 7, 15
#: The fine grid, in steps of the coarse one.
_FINE = np.array([2, 1, 0, -1, -2]) / 3


def search_grid(solver: FusionSolver, search: Search) -> list[Candidate]:
    """Candidates by decreasing `lam`, then `gamma`. A strength that was given keeps its values."""
    lams, gammas = search.grid, None if solver.gammas is None else np.array(solver.gammas)
    if lams is not None and gammas is not None:
        pairs = list(product(lams.tolist(), gammas.tolist()))
        return [solver.solve(*pair) for pair in search.workers.track(pairs, len(pairs), "grid")]

    grid = _Grid(solver, search)
    count = _COARSE_OF_TWO if lams is None and gammas is None else _COARSE_OF_ONE
    coarse = np.geomspace(*solver.strength_range, count)
    grid.cover(coarse if lams is None else lams, coarse if gammas is None else gammas)
    lam, gamma = grid.leader()
    fine, fixed = (coarse[0] / coarse[1]) ** _FINE, np.ones(1)
    grid.cover(
        lam * (fine if lams is None else fixed),
        gamma * (fine if gammas is None else fixed),
    )
    grid.leader()  # Its solution may change, and so must come before any choice.
    return grid.candidates()


class _Grid:
    def __init__(self, solver: FusionSolver, search: Search) -> None:
        self._solver, self._search = solver, search
        self._scorer = Scorer(solver.problem.design, solver.problem.system)
        self.solved: dict[Pair, Candidate] = {}
        self._criteria: dict[Pair, float] = {}

    def candidates(self) -> list[Candidate]:
        return [self.solved[pair] for pair in sorted(self.solved, reverse=True)]

    def cover(self, lams: Floats, gammas: Floats) -> None:
        """Explore each pair, but for those below one whose model is too large already."""
        oversized: list[Pair] = []
        pairs = list(product(lams.tolist(), gammas.tolist()))
        for lam, gamma in self._search.workers.track(pairs, len(pairs), "grid"):
            if (lam, gamma) in self.solved or any(lam <= a and gamma <= b for a, b in oversized):
                continue
            self._keep(self._solver.explore(lam, gamma, self._search.max_size))
            if self._is_oversized((lam, gamma)):
                oversized.append((lam, gamma))

    def leader(self) -> Pair:
        """The strongest pair of lowest criterion, once it has been solved from every start."""
        while True:
            pair = min(sorted(self.solved, reverse=True), key=self._criteria.__getitem__)
            if (polished := self._solver.polish(self.solved[pair])) is self.solved[pair]:
                return pair
            self._keep(polished)

    def _keep(self, candidate: Candidate) -> None:
        pair = candidate.lam, candidate.other_strengths["gamma"]
        self.solved[pair] = candidate
        self._criteria[pair] = self._criterion(pair)

    def _criterion(self, pair: Pair) -> float:
        """That of the penalized estimate, cut short so that rounding does not break a tie."""
        if self._is_oversized(pair):
            return np.inf
        estimate = self.solved[pair].estimate
        loss = max(self._scorer.total(estimate), self._scorer.rounding())
        scaled = loss / self._solver.problem.samples[0].y_scale
        return round(log_loss(scaled) + self._search.complexity(estimate.structure), 9)

    def _is_oversized(self, pair: Pair) -> bool:
        return self._solver.data.size(self.solved[pair].estimate.structure) > self._search.max_size
