"""The criterion of stepwise selection, which is pqreg's own. See docs/methods/selection.md.

A term pays for itself just when its score test passes Holm's correction, whatever the
quantile, the errors and the number of rows.
"""

from __future__ import annotations

from math import lgamma, log

import numpy as np

from pqreg.core.structure import Estimate, Structure
from pqreg.selection.score_tests import Evidence, FitScores, Member, ScoreTests
from pqreg.selection.stage import Stage
from pqreg.selection.terms import Terms

#: The level of the tests, which is about the chance that any term without effect is selected.
LEVEL = 0.04


class StepwiseCriterion:
    """Scores the structures of a stage."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.method, self.level = stage, stage.method, LEVEL
        whole = stage.tuning.whole_terms
        self.terms = Terms(stage.design, stage.method, whole)
        self.tests = ScoreTests(stage.design, stage.system, self.terms.spans, rescales=whole)
        factors = self.terms.factors
        # A heavier penalty asks for more evidence, but a lighter one does not let noise in.
        self._heavier = np.maximum(factors / np.median(factors), 1) if len(factors) else factors
        # A screen has already searched all the columns that it was offered.
        self._n_offered = len(Terms(stage.offered, stage.method, whole))
        self._values: dict[frozenset[int], float] = {frozenset(): 0.0}
        self._changes: dict[tuple[int, Estimate, bytes], tuple[float, Member | None]] = {}

    def change(self, term: int, scores: FitScores, given: Structure) -> tuple[float, Member | None]:
        """What an absent term would add to the criterion, and any part of it that stands out."""
        if (key := (term, scores.estimate, given.key)) not in self._changes:
            self._changes[key] = self._test(term, scores, given)
        return self._changes[key]

    def most_complexity(self, term: int) -> float:
        """The most that a term pays, however few others are in the model."""
        n_tests = 2 * self._n_offered * len(self.terms.equations(term))
        n_tests *= 1 + len(self.terms.smoothest(term))
        return float(2 * log(n_tests / self.level) * self._heavier[term])

    def _test(self, term: int, scores: FitScores, given: Structure) -> tuple[float, Member | None]:
        columns, equations = self.terms.columns(term), self.terms.equations(term)
        evidence = scores.term(given, columns, equations, self.method.selects_members)
        n_absent = self._n_offered - len(self.terms.present(given))

        def weigh(evidence: Evidence, n_rivals: int, level: float) -> float:
            complexity = 2 * log(n_rivals / level) * self._heavier[term]
            direct = 2 * evidence.at_levels + complexity
            if direct < 0 or evidence.at_levels > log(level):
                return direct
            # Few rows lie near an outer level, so the others may show that a term is no chance
            # find. It must still show at the fitted levels, corrected only for the terms that did
            # the same.
            anywhere = 2 * (evidence.anywhere() + log(2)) + complexity
            confirmed = 2 * (evidence.at_levels - log(level / 2))
            if max(anywhere, confirmed) < 0:
                confirmed += 2 * log(self._count_relevant(term, scores, given, n_absent))
            return min(direct, max(anywhere, confirmed))

        # Most of a smooth's columns are rough waves, which would drown a plain effect.
        smoothest = self.terms.smoothest(term)
        n_absent *= 1 + len(smoothest)
        change, member = weigh(evidence, n_absent, self.level), evidence.strongest
        for some in smoothest if change >= 0 else ():
            change = min(
                change, weigh(scores.term(given, some, equations, False), n_absent, self.level)
            )
        if change >= 0 and member and self.terms.members_enter_alone and len(columns) > 1:
            # The group's own test pays for its other members in both steps of that second way.
            alone = scores.term(given, member.columns, equations, by_column=False)
            if (own := weigh(alone, n_absent * len(columns), self.level / 2)) < change:
                return own, member
        return change, member if evidence.stands_out else None

    def _count_relevant(self, term: int, scores: FitScores, given: Structure, n_absent: int) -> int:
        """The absent terms that, like this one, change the response's distribution somewhere."""
        equations = self.terms.equations(term)
        passes = scores.rough_anywhere(given, equations) < self.level / 2 / n_absent
        found = self.terms.containing(np.flatnonzero(passes), equations[0])
        return len({term, *found}.difference(self.terms.present(given)))

    def __call__(self, estimate: Estimate) -> float:
        """The value of the largest model so far that this one contains, plus the change for each
        further term, the strongest first. So candidates must come in the path's order."""
        terms, present = self.terms, self.terms.brought(estimate.structure)
        if present in self._values:
            return self._values[present]
        structure = terms.completed(estimate.structure)
        inner = max((known for known in self._values if known < present), key=len)
        value, taken, waiting = self._values[inner], list(inner), list(present - inner)
        given = terms.restricted(structure, taken)
        scores = self.tests.at(self.stage.refit(estimate, given).estimate)
        if len(waiting) > 1:
            ranked = terms.ranked(scores.rough_statistics(given))
            waiting = ranked[np.isin(ranked, waiting)].tolist()
        for term in waiting:
            value += self.change(term, scores, terms.restricted(structure, taken))[0]
            taken.append(term)
        self._values[present] = value
        return value

    def unordered(self, estimate: Estimate) -> float:
        """The criterion less the log of the k! orders in which k terms can enter, which is Chen and
        Chen's (2008) count of models. Effects that mask each other show only when all are in, so
        stepwise moves start from the best model by this measure."""
        return self(estimate) - 2 * lgamma(len(self.terms.present(estimate.structure)) + 1)
