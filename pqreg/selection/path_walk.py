"""Following a path of penalized solutions for as long as a better model may come."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.errors import OptionError
from pqreg.selection.judge import Judge
from pqreg.selection.method import Search
from pqreg.selection.outcome import Notes
from pqreg.selection.stage import Stage
from pqreg.solvers.path import Candidate

#: Gives the criterion of each of some candidates, and its standard error if it has one.
Score = Callable[[list[Candidate]], tuple[Floats, Floats | None]]
#: The parts into which a finer grid cuts each step. The default's 12% becomes 3%.
_FINER = 4
#: A default grid that ends at its best model goes on by these shares of its last strength, at most
#: so many times. The penalty is then too small to matter.
_LOWER, _MOST_EXTENSIONS = np.geomspace(1, 0.1, 13)[1:], 4


def solve_path(stage: Stage) -> list[Candidate]:
    """The penalized solutions on the whole grid, with no choice among them."""
    grid = stage.solver.default_grid() if stage.tuning.grid is None else stage.tuning.grid
    found = stage.workers.track(stage.solver.quick_path(grid), len(grid), "path")
    return [stage.widen_candidate(candidate) for candidate in found]


class PathWalk:
    """The candidates taken so far, and their criterion: infinite for those over the cap."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.judge = stage, Judge(stage)
        tuning = stage.tuning
        self._search = Search(
            tuning.grid, stage.max_size, self.judge.complexity, tuning.scores_refit, stage.workers
        )
        self._found = iter(stage.method.search(stage.solver, stage.design, self._search))
        self._extensions = 0
        self.is_default_path = stage.method.searches_one_path and tuning.grid is None
        self.candidates: list[Candidate] = []
        self.criterion: Floats = np.zeros(0)
        self.error: Floats | None = None

    def follow(
        self, score: Score, leader: Callable[[], Candidate], first: float, ahead: int
    ) -> None:
        """Take and score all candidates, or those of the default path until it has `ahead` terms
        more than twice the `leader`'s. That is first asked past `first` terms."""
        reach = first if self.is_default_path else inf
        while True:
            exhausted = self.extend(reach)
            self._score(score)
            wanted = 2 * self._n_terms(leader()) + ahead
            if self._n_terms(self.candidates[-1]) > wanted or (exhausted and not self._go_lower()):
                return
            # Folds start again each time, so they take longer strides.
            reach = max(wanted, 2 * reach) if self.stage.tuning.cross_validates else wanted

    def _go_lower(self) -> bool:
        """Add to the default grid if its last model is the best, and lacks some column. Ridge
        never lacks one, but may still shrink too much."""
        stage, last = self.stage, self.candidates[-1]
        is_best = self.judge.ties(self.criterion)[0] == len(self.candidates) - 1 > 0
        if not (self.is_default_path and is_best) or (stage.method.selects and self._has_all(last)):
            return False
        if self._extensions == _MOST_EXTENSIONS:
            return False
        search = replace(self._search, grid=last.lam * _LOWER)
        self._found = iter(stage.method.search(stage.solver, stage.design, search))
        self._extensions += 1
        return True

    def _has_all(self, candidate: Candidate) -> bool:
        structure = candidate.estimate.structure
        return np.count_nonzero(structure.labels) == structure.n_columns * len(self.stage.system)

    def extend(self, reach: float = inf) -> bool:
        """Take candidates until one has more than `reach` terms. True if there are no more."""
        for candidate in self._found:
            self.candidates.append(candidate)
            if self._n_terms(candidate) > reach:
                return False
        return True

    def fill_in(self, position: int, score: Score) -> None:
        """Add strengths on both sides of one candidate's, and score them."""
        low, high = max(position - 1, 0), min(position + 1, len(self.candidates) - 1)
        for k in reversed(range(low, high)):
            ends = self.candidates[k].lam, self.candidates[k + 1].lam
            between = np.geomspace(*ends, _FINER + 1)[1:-1]
            self.candidates[k + 1 : k + 1] = self.stage.solver.path(between)
        self._score(score)

    def polish(self, position: int) -> Candidate:
        """Solve the candidate that will be reported as tightly as the solver can."""
        self.candidates[position] = self.stage.solver.polish(self.candidates[position])
        return self.candidates[position]

    def polished_best(self) -> int:
        """The position of the best candidate. If polishing changes its structure, it must win
        again; its held-out loss belongs to its strength, and stands."""
        stage = self.stage
        while True:
            best = self.judge.best(self.candidates, self.criterion, self.error)
            before = self.candidates[best].estimate.structure
            after = self.polish(best).estimate.structure
            if not stage.allows(after):
                self.criterion[best] = inf
            elif not stage.tuning.cross_validates:
                (estimate,) = stage.scored([self.candidates[best]])
                self.criterion[best] = self.judge.criterion(estimate)
            if after.key == before.key:
                return best

    def _n_terms(self, candidate: Candidate) -> int:
        support = candidate.estimate.structure.support
        if self.stage.method.selects_blocks:
            return len(np.unique(self.stage.design.blocks[support]))
        return len(support)

    def _score(self, score: Score) -> None:
        sizes = np.array([self.stage.size(one.estimate.structure) for one in self.candidates])
        if not len(allowed := np.flatnonzero(sizes <= self.stage.max_size)):
            raise OptionError(
                f"Every lam selects more than max_size={self.stage.max_size:.0f} coefficients (the "
                f"smallest model has {sizes.min()}). Add larger values to lam, or raise max_size."
            )
        self.criterion = np.full(len(sizes), inf)
        self.criterion[allowed], errors = score([self.candidates[k] for k in allowed])
        if errors is not None:
            self.error = np.zeros(len(sizes))
            self.error[allowed] = errors

    def edge_notes(self, best: int) -> Notes:
        """Why a better model may lie beyond the candidates, if it may."""
        chosen, lams = self.candidates[best], np.array([one.lam for one in self.candidates])
        grid, structure = self.stage.tuning.grid, chosen.estimate.structure
        # The same model may go on to the grid's end, which matters unless it is the full one.
        ties = self.judge.ties(self.criterion)
        smallest = chosen.lam if self._has_all(chosen) else lams[ties].min()
        if grid is not None and len(grid) > 1 and 0 < smallest == grid[-1]:
            text = (
                f"The best lam is at the small end of the grid ({lams.min():.3g}), so a smaller "
                "one may be better. Pass a grid that goes lower as lam."
            )
            return ((text, "SelectionWarning"),)
        if np.isposinf(self.criterion).any():
            return self.judge.cap_notes(structure, ", at the small end of the lam searched")
        return ()
