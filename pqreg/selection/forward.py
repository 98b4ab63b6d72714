"""The forward test, which adds terms that a path or its criterion passed over.

In `mqr` a column enters the path only when its score passes `lam` in one equation, so one with a
modest effect in all of them comes late. In `gper` a group that moves only the spread lowers the
held-out loss by little more than its coefficients cost. A score test on all rows sees both.
"""

from __future__ import annotations

from dataclasses import replace
from math import log

import numpy as np

from pqreg._kernels.signals import check_interrupt
from pqreg.core.structure import Structure
from pqreg.selection.judge import Judge
from pqreg.selection.score_tests import FitScores, ScoreTests
from pqreg.selection.stage import Stage
from pqreg.selection.terms import Terms
from pqreg.solvers.refit import Refit

#: The chance that any term without effect passes, by Bonferroni's rule.
LEVEL = 0.05
#: A loss within this multiple of its rounding is that of an exact fit, whose scores mean nothing.
_EXACT_FIT = 1e4


def with_missed_terms(fit: Refit, stage: Stage, judge: Judge) -> Refit:
    """Add the most significant absent term while it passes, unless a criterion objects."""
    tests, terms = ScoreTests(stage.design, stage.system), Terms.of(stage.design, stage.method)
    while judge.loss(fit.estimate) > _EXACT_FIT * judge.rounding:
        structure = _with_best_term(fit.estimate.structure, terms, tests.at(fit.estimate))
        if structure is None or not stage.allows(structure):
            break
        larger = stage.refit(fit.estimate, structure)
        if larger.estimate.structure.n_params <= fit.estimate.structure.n_params:
            break
        is_worse = judge.criterion(larger.estimate) >= judge.criterion(fit.estimate)
        if is_worse and not stage.tuning.cross_validates:
            break
        fit = replace(larger, aliased=np.union1d(fit.aliased, larger.aliased))
    return fit


def _with_best_term(given: Structure, terms: Terms, scores: FitScores) -> Structure | None:
    def log_p(term: int) -> float:
        check_interrupt()
        return scores.joint(given, terms.columns(term), terms.equations(term))

    promising = terms.short_list(scores.rough_statistics(given), given, LEVEL)
    least, term = min(((log_p(term), term) for term in promising), default=(0.0, -1))
    if term < 0 or least + log(len(terms) - len(terms.present(given))) > log(LEVEL):
        return None
    return terms.with_term(given, term)
