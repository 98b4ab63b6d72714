"""Stepwise selection: steps by score tests, from the path's best model and from the full one.

A path orders terms by their penalized size, so a weak term can enter after one without effect, and
a stand-in for a correlated term can stay. The steps mend both. That size depends on baselines,
bases and origins, so where a formula has any of those, the steps start from the empty model.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.structure import Estimate, Structure
from pqreg.errors import listing
from pqreg.runtime.parallel import Workers
from pqreg.selection.full_model import FullModel
from pqreg.selection.method import Method
from pqreg.selection.moves import Stepper
from pqreg.selection.outcome import Notes, Outcome, Tuning
from pqreg.selection.path_walk import PathWalk
from pqreg.selection.selector import Selector
from pqreg.selection.stage import Stage
from pqreg.selection.stepwise_criterion import StepwiseCriterion
from pqreg.solvers.path import Candidate

#: The default path is followed until it has this many terms more than twice the best model's.
#: The criterion rises steeply once terms without effect enter, so few are enough.
LOOK_AHEAD = 10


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
        steps, notes = _take_steps(criterion, leader().estimate, walk)
        best = _most_like(steps.fit.estimate.structure, walk)
        chosen = walk.polish(best)
        if not tuning.refit:
            fit, notes = stage.final(chosen), walk.edge_notes(best)
        elif criterion.terms.spans:
            fit = steps.fit
        else:
            fit, notes = steps.fit, walk.edge_notes(best) + notes
        return walk.judge.outcome(fit, walk.candidates, best, walk.criterion, notes=notes)


def _take_steps(
    criterion: StepwiseCriterion, leader: Estimate, walk: PathWalk
) -> tuple[Stepper, Notes]:
    stage, terms = criterion.stage, criterion.terms
    start = terms.completed(leader.structure)
    if terms.spans or not stage.allows(start):
        start = terms.restricted(start, [])
    steps = Stepper(criterion, stage.refit(leader, start).estimate, walk.judge.loss)
    steps.descend(start)
    if not stage.tuning.whole_terms:
        return steps, ()
    full = FullModel(criterion, steps.structure, steps.fit.estimate)
    if full.is_possible:
        steps.try_with(full.survivors())
    elif terms.spans or stage.design.censoring:
        # A censored response's path rests on a pilot, and on fewer rows than its tests.
        steps.try_with(steps.terms_ahead(LOOK_AHEAD))
    notes = full.notes(steps.structure, steps.fit.estimate)
    return steps, notes + _size_notes(steps, criterion)


def _size_notes(steps: Stepper, criterion: StepwiseCriterion) -> Notes:
    stage, terms = criterion.stage, criterion.terms
    kept_out = sorted(steps.kept_out.difference(terms.present(steps.structure)))
    if not kept_out or stage.tuning.max_size is not None:
        return ()
    blocks = (stage.design.blocks[terms.columns(term)[0]] for term in kept_out)
    names = listing(dict.fromkeys(stage.design.block_names[block] for block in blocks))
    text = (
        f"Terms that passed their tests were left out, as the model would be too large for the "
        f"rows: {names}. Raise max_size to let them in."
    )
    return ((text, "SelectionWarning"),)


def _most_like(final: Structure, walk: PathWalk) -> int:
    """Which of the path's equally good candidates is nearest to where the steps ended."""

    def distance(position: int) -> tuple[int, int]:
        own = walk.candidates[position].estimate.structure
        differences = np.count_nonzero((own.matrix() > 0) != (final.matrix() > 0))
        return int(differences), abs(own.n_params - final.n_params)

    ties = walk.judge.ties(walk.criterion).tolist()
    # Where the penalized estimate is reported, the least shrunken is the best.
    return min(ties if walk.stage.tuning.refit else ties[::-1], key=distance)
