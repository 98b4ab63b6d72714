"""Whether the terms that the search left out are significant together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pqreg.core.design import AbsorbedFactor
from pqreg.core.equations import one_per_tau
from pqreg.core.structure import Estimate, Structure
from pqreg.selection.full_model import MOST_ADDED, dropped_terms_note, on_few_enough_rows
from pqreg.selection.outcome import Notes
from pqreg.selection.score_tests import ScoreTests
from pqreg.selection.stage import Stage


def on_dropped_terms(stage: Stage, estimate: Estimate) -> Notes:
    """By a score test of effects that all groups share, on the residuals of one quantile. It takes
    the selected effects as shared too, which can only make it more cautious."""
    design, structure = stage.design, estimate.asked
    dropped = np.setdiff1d(np.flatnonzero(design.penalty_factor > 0), structure.support)
    room = stage.half_the_spare_rows(design.n_rows - structure.n_params)
    is_single = len(np.unique(design.blocks[dropped])) < 2
    if is_single or stage.is_screened or len(dropped) > min(room, MOST_ADDED):
        return ()
    design = on_few_enough_rows(design, len(dropped) + len(structure.support), [None])
    groups = design.experiment
    assert groups is not None
    fitted = estimate.in_own_equation(design.X, groups)
    pooled = replace(design, y=design.y - fitted[:, None])
    if design.intercept is not None:
        pooled = replace(pooled, absorbed=(AbsorbedFactor("", groups, design.experiment_labels),))
    is_free = np.ones((len(structure.support), 1), dtype=bool)
    given = Structure.untied(design.n_columns, structure.support, is_free)
    effects = tuple(np.zeros((len(factor.labels), 1)) for factor in pooled.absorbed)
    at_zero = Estimate(given, np.zeros(given.n_params), effects=effects)
    scores = ScoreTests(pooled, one_per_tau(stage.method.tau)).at(at_zero)
    return dropped_terms_note(scores.joint(given, dropped, [0]))
