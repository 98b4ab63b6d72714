"""The extended BIC whose unit is the noise. Its formula is in docs/tuning.md.

A term pays for itself just when its score test passes Bonferroni's correction, whatever the
quantile, the errors and the number of rows.
"""

from __future__ import annotations

from math import log

import numpy as np

from pqreg._kernels.signals import check_interrupt
from pqreg.core.arrays import Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate, Structure
from pqreg.selection.method import Method
from pqreg.selection.score_tests import Coefficient, FitScores, ScoreTests
from pqreg.selection.stage import Stage
from pqreg.selection.terms import Terms

#: The chance that any term without effect is selected.
LEVEL = 0.05
#: The share of it that goes to the tests for a shift of the whole distribution.
SHIFT_SHARE = 0.2
#: The level at which a term that those tests find must show an effect at the fitted levels.
CONFIRMATION = 0.02


class Ebic:
    """Scores the structures of a stage. `offered` is the design before any screen, since a screen
    has already searched all of its columns."""

    def __init__(
        self, stage: Stage, offered: Design, system: System, method: Method, clusters: Ints | None
    ) -> None:
        self.stage, self.method, self.level = stage, method, LEVEL
        self.tests = ScoreTests(stage.design, system, clusters)
        self.terms, on_offer = (
            Terms(design, system, method.penalty_factors(design), method.selects_blocks)
            for design in (stage.design, offered)
        )
        factors = self.terms.factors
        # A heavier penalty asks for more evidence, but a lighter one does not let noise in.
        heavier = np.maximum(factors / np.median(factors), 1) if len(factors) else factors
        self._complexity = 2 * log(max(len(on_offer), 1) / self.level) * heavier
        self._values: dict[frozenset[int], float] = {frozenset(): 0.0}

    def change(
        self, term: int, scores: FitScores, given: Structure
    ) -> tuple[float, Coefficient | None]:
        """What an absent term would add to the criterion, and its outstanding coefficient."""
        check_interrupt()
        columns, equations = self.terms.columns(term), self.terms.equations(term)
        evidence = scores.term(given, columns, equations, self.method.selects_members)
        complexity = self._complexity[term]
        direct = 2 * (evidence.at_levels - log(1 - SHIFT_SHARE)) + complexity
        # Few rows lie near an outer quantile, so the others may show that a term is no chance
        # find. It must then still show at the fitted levels, but with no correction for the search.
        shift = 2 * (evidence.shift - log(SHIFT_SHARE)) + complexity
        confirmed = 2 * (evidence.at_levels - log(CONFIRMATION))
        return min(direct, max(shift, confirmed)), evidence.strongest

    def __call__(self, estimate: Estimate) -> float:
        """The value of the largest model so far that this one contains, plus the change for each
        further term, the strongest first. So candidates must come in the path's order."""
        structure, terms = estimate.structure, self.terms
        present = frozenset(terms.present(structure))
        if present in self._values:
            return self._values[present]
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
