"""The forward test, which adds terms that a path or its criterion passed over.

In `mqr` a column enters the path only when its score passes `lam` in one equation, so one with a
modest effect in all of them comes late. In `gper` a group that moves only the spread lowers the
held-out loss by little more than its coefficients cost. A score test on all rows sees both.
"""

from __future__ import annotations

from dataclasses import replace
from math import log

import numpy as np

from pqreg.core.losses import expectile_weights
from pqreg.core.structure import Estimate, Structure
from pqreg.selection.judge import Judge
from pqreg.selection.score_tests import ScoreTests
from pqreg.selection.stage import Stage
from pqreg.selection.terms import Terms
from pqreg.solvers.refit import Refit

#: The chance that any term without effect passes, by Bonferroni's rule.
LEVEL = 0.05
#: A loss within this multiple of its rounding is that of an exact fit, whose scores mean nothing.
_EXACT_FIT = 1e4


def with_missed_terms(fit: Refit, stage: Stage, judge: Judge) -> Refit:
    """Add the most significant absent term while it passes, unless a criterion objects."""
    terms = Terms(stage.design, stage.method)
    while judge.loss(fit.estimate) > _EXACT_FIT * judge.rounding:
        structure = _with_best_term(stage, terms, fit.estimate)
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


def _with_best_term(stage: Stage, terms: Terms, estimate: Estimate) -> Structure | None:
    given, system = estimate.structure, stage.system
    absent = np.setdiff1d(np.arange(len(terms)), terms.present(given)).tolist()
    if system.loss == "expectile" and len(system) == 1:
        scores = _as_least_squares(stage, estimate).at(estimate)
        tests = ((scores.robust(given, terms.columns(term), 0), term) for term in absent)
    else:
        scores = ScoreTests(stage.design, system).at(estimate)
        promising = terms.short_list(scores.rough_statistics(given), given, LEVEL)
        tests = ((scores.joint(given, terms.columns(t), terms.equations(t)), t) for t in promising)
    log_p, term = min(tests, default=(0.0, -1))
    if term < 0 or log_p + log(len(absent)) > log(LEVEL):
        return None
    return terms.with_terms(given, [term])


def _as_least_squares(stage: Stage, estimate: Estimate) -> ScoreTests:
    """An expectile fit is least squares under the weights of its residuals' signs. Columns that are
    projected under those leave scores that do not move with the fit's own coefficients."""
    design, (equation,) = stage.design, stage.system.equations
    residuals = design.y[:, 0] - estimate.linear_predictor(design.X)[:, 0]
    weights = design.row_weights(None) * expectile_weights(residuals, equation.tau)
    at_mean = replace(stage.system, equations=(replace(equation, tau=0.5),))
    return ScoreTests(replace(design, weights=weights), at_mean)
