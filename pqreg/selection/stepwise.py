"""Steps from the path's best model that lower the stepwise criterion.

A path orders terms by their penalized size, so a weak term can enter after one without effect, and
a stand-in for a correlated term can stay. Each move here switches one thing on or off: a term, a
coefficient of a selected term, or the tie between two neighbouring quantiles.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import takewhile
from math import inf, log

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.structure import Estimate, Structure
from pqreg.runtime.parallel import Workers
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.path_walk import PathWalk
from pqreg.selection.score_tests import FitScores
from pqreg.selection.selector import Selector
from pqreg.selection.stage import Stage
from pqreg.selection.stepwise_criterion import StepwiseCriterion
from pqreg.selection.terms import relabelled
from pqreg.solvers.path import Candidate
from pqreg.solvers.refit import Refit

#: The default path is followed until it has this many terms more than twice the best model's.
#: The criterion rises steeply once terms without effect enter, so few are enough.
LOOK_AHEAD = 10

#: Gives the change in the criterion, and the structure that the move leads to.
_Move = Callable[[], tuple[float, Structure]]


@dataclass(frozen=True)
class StepwiseFromPath(Selector):
    method: Method

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        stage = Stage(design, self.method, tuning, workers)
        walk, criterion = PathWalk(stage), StepwiseCriterion(stage)

        def score(candidates: list[Candidate]) -> tuple[Floats, None]:
            return np.array([criterion(one.estimate) for one in candidates]), None

        def leader() -> Candidate:
            allowed = (walk.candidates[k] for k in np.flatnonzero(walk.criterion < inf))
            return min(allowed, key=lambda candidate: criterion.unordered(candidate.estimate))

        walk.follow(score, leader, LOOK_AHEAD, LOOK_AHEAD)
        fit = _Steps(criterion, leader().estimate, walk.judge.loss).run()
        best = _most_like(fit.estimate.structure, walk)
        chosen = walk.polish(best)
        fit = fit if tuning.refit else stage.final(chosen)
        notes = walk.edge_notes(best)
        return walk.judge.outcome(fit, walk.candidates, best, walk.criterion, notes=notes)


def _most_like(final: Structure, walk: PathWalk) -> int:
    """Which of the path's equally good candidates is nearest to where the steps ended."""

    def distance(position: int) -> tuple[int, int]:
        own = walk.candidates[position].estimate.structure
        differences = np.count_nonzero((own.matrix() > 0) != (final.matrix() > 0))
        return int(differences), abs(own.n_params - final.n_params)

    ties = walk.judge.ties(walk.criterion).tolist()
    # Where the penalized estimate is reported, the least shrunken is the best.
    return min(ties if walk.stage.tuning.refit else ties[::-1], key=distance)


class _Steps:
    """`loss` gives an estimate's total loss."""

    def __init__(
        self, criterion: StepwiseCriterion, start: Estimate, loss: Callable[[Estimate], float]
    ) -> None:
        self._criterion, self._terms, self._method = criterion, criterion.terms, criterion.method
        self._by_tau = np.argsort(criterion.tests.system.taus)
        self._loss = loss
        self._structure, self._fit = start.structure, criterion.stage.refit(start)
        # A test depends a little on the refit that it is taken at, so moves could go in a circle.
        self._visited = {start.structure.key}
        self._scores_of = lru_cache(maxsize=2)(criterion.tests.at)
        self._member_tests: dict[Hashable, float] = {}

    def run(self) -> Refit:
        """The refit from which no move lowers the criterion."""
        while self._sweep(self._term_moves()) or self._sweep(self._member_moves()):
            pass
        return self._fit

    def _sweep(self, moves: list[_Move]) -> bool:
        """Make the moves that help, the best first, testing each again once another is made."""
        tried = sorted(((*move(), move) for move in moves), key=lambda each: each[0])
        moved = False
        for change, structure, move in tried:
            if change < 0 and moved:
                change, structure = move()
            if change < 0 and self._is_open(structure):
                self._visited.add(structure.key)
                self._structure, self._fit, moved = structure, self._refit(structure), True
        return moved

    def _refit(self, structure: Structure) -> Refit:
        return self._criterion.stage.refit(self._fit.estimate, structure)

    def _scores(self, structure: Structure) -> FitScores:
        return self._scores_of(self._refit(structure).estimate)

    def _term_moves(self) -> list[_Move]:
        present = self._terms.present(self._structure)
        rough = self._scores(self._structure).rough_statistics(self._structure)
        absent = self._terms.short_list(rough, self._structure, self._criterion.level)
        return [partial(self._switch_term, term) for term in absent + present]

    def _member_moves(self) -> list[_Move]:
        if not self._method.selects_members:
            return []
        moves: list[_Move] = []
        for term in self._terms.present(self._structure):
            columns, equations = self._terms.columns(term).tolist(), self._terms.equations(term)
            for j in columns:
                moves += [partial(self._switch_coefficient, term, j, e) for e in equations]
                if self._method.ties_equations:
                    moves += [partial(self._switch_tie, j, k) for k in range(1, len(equations))]
        return moves

    def _switch_term(self, term: int) -> tuple[float, Structure]:
        now = self._structure
        columns, equations = self._terms.columns(term), self._terms.equations(term)
        smaller = relabelled(now, columns, equations, 0)
        change, strongest = self._criterion.change(term, self._scores(smaller), smaller)
        if smaller.n_params < now.n_params:
            return (-change if self._gains(smaller, now) else -inf), smaller
        if strongest is not None and self._method.selects_members:
            columns, equations = np.array(strongest[:1]), [strongest[1]]
        labels = now.n_params + 1 + np.array(equations) * (not self._method.ties_equations)
        return change, relabelled(now, columns, equations, labels)

    def _switch_coefficient(self, term: int, column: int, equation: int) -> tuple[float, Structure]:
        now, labels, columns = self._structure, self._labels(column), np.array([column])
        if not labels[equation]:
            larger = relabelled(now, columns, [equation], now.n_params + 1)
            return self._member_change(now, column, [equation], []), larger
        run = np.flatnonzero(labels == labels[equation]).tolist()
        smaller = relabelled(now, columns, run, 0)
        if term not in self._terms.present(smaller):
            return inf, now
        if not (self._method.ties_equations or self._gains(smaller, now)):
            return -inf, smaller
        return -self._member_change(smaller, column, run, []), smaller

    def _switch_tie(self, column: int, rank: int) -> tuple[float, Structure]:
        """Tie the column's value at the quantile of this rank to that below it, or free it.

        A step to zero needs the same evidence as any other, or a weak shift would lose its tails.
        """
        now, labels, columns = self._structure, self._labels(column), np.array([column])
        below, above = self._by_tau[:rank], self._by_tau[rank:]
        before, after = labels[below[-1]], labels[above[0]]
        if not (before or after):
            return inf, now
        lower = sorted(takewhile(lambda e: labels[e] == before, below[::-1].tolist()))
        upper = sorted(takewhile(lambda e: labels[e] == after, above.tolist()))
        tied = relabelled(now, columns, lower + upper, before or after)
        change = self._member_change(tied, column, upper, lower)
        if before != after:
            return -change, tied
        return change, relabelled(now, columns, upper, now.n_params + 1)

    def _labels(self, column: int) -> Ints:
        return self._structure.labels[self._structure.support == column].sum(axis=0)

    def _member_change(
        self, smaller: Structure, column: int, equations: list[int], others: list[int]
    ) -> float:
        """The change from giving a column its own value in some equations."""
        used = smaller.support[smaller.labels[:, equations + others].any(axis=1)]
        key = (column, tuple(equations), tuple(others), used.tobytes())
        if key not in self._member_tests:
            scores = self._scores(smaller)
            self._member_tests[key] = scores.coefficient(smaller, column, equations, others)
        complexity = 2 * log(self._n_searched(smaller) / self._criterion.level)
        return 2 * self._member_tests[key] + complexity

    def _n_searched(self, smaller: Structure) -> int:
        """What a test within the selected terms is corrected for: the absent members of groups,
        or the places where a slope may change. A selected column's effect at one level is none."""
        present = self._terms.present(smaller)
        if self._method.ties_equations:
            return len(present) * len(self._by_tau)
        members = np.concatenate([self._terms.columns(term) for term in present])
        return len(np.setdiff1d(members, smaller.support)) or 1

    def _is_open(self, structure: Structure) -> bool:
        if structure.key in self._visited:
            return False
        if structure.n_params <= self._structure.n_params:
            return True
        return self._criterion.stage.allows(structure) and self._gains(self._structure, structure)

    def _gains(self, smaller: Structure, larger: Structure) -> bool:
        """Where many responses are equal, a column can move their share and not the quantile."""
        before, after = (self._loss(self._refit(each).estimate) for each in (smaller, larger))
        return after < before * (1 - 1e-10)
