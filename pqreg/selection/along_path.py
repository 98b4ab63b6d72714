"""Selecting the structure of one penalized solution: that at a given strength, or the best."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.structure import Estimate
from pqreg.errors import OptionError
from pqreg.runtime.parallel import Workers
from pqreg.selection.cross_validation import cross_validate, held_out_sums
from pqreg.selection.folds import folds_of
from pqreg.selection.forward import with_missed_terms
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.path_walk import PathWalk, Score
from pqreg.selection.selector import Selector
from pqreg.selection.stage import Stage
from pqreg.solvers.path import Candidate

#: The default path is followed until it has this many terms more than twice the best model's.
_LOOK_AHEAD = 20
#: It is first scored at this many, so that a best model of up to five terms takes one round.
_FIRST_LOOK = 30


@dataclass(frozen=True)
class AtOneStrength(Selector):
    method: Method

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        walk = PathWalk(Stage(design, self.method, tuning, workers))
        walk.extend()
        return walk.judge.outcome(walk.stage.final(walk.polish(0)), walk.candidates, 0)


@dataclass(frozen=True)
class ByCriterion(Selector):
    """An information criterion or cross-validation scores each candidate; see `Stage.scored`."""

    method: Method

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        stage = Stage(design, self.method, tuning, workers)
        walk = PathWalk(stage)

        def score(candidates: list[Candidate]) -> tuple[Floats, Floats | None]:
            if not tuning.cross_validates:
                return np.array(list(map(walk.judge.criterion, stage.scored(candidates)))), None
            with stage.solver.paused():
                return cross_validate(stage, walk.judge.scorer, partial(_replay, candidates))

        return _best_of(walk, score)


@dataclass(frozen=True)
class OnValidationSet(Selector):
    """The path is solved and reported on the training rows. The others only choose from it."""

    method: Method

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        ((training, validating),) = folds_of(design, tuning)
        if np.isin(validating, training).any():
            raise OptionError("cv's validation set must not share rows with its training set.")
        stage = Stage(design.take_rows(training), self.method, tuning, workers)
        walk, held_out = PathWalk(stage), design.take_rows(validating)

        def score(candidates: list[Candidate]) -> tuple[Floats, None]:
            sums, totals = held_out_sums(stage, stage.scored(candidates), held_out)
            return np.array([walk.judge.scorer.combine(row, totals) for row in sums]), None

        return replace(_best_of(walk, score), halves=(validating, training))


def _best_of(walk: PathWalk, score: Score) -> Outcome:
    stage, judge = walk.stage, walk.judge

    def leader() -> Candidate:
        return walk.candidates[judge.ties(walk.criterion)[0]]

    walk.follow(score, leader, _FIRST_LOOK, _LOOK_AHEAD)
    if stage.tuning.paper and walk.is_default_path and not stage.tuning.cross_validates:
        # The criterion of penalized estimates falls until the next predictor enters, and then
        # jumps. A coarse grid can step over its lowest point.
        walk.fill_in(judge.ties(walk.criterion)[0], score)
    best = walk.polished_best()
    fit = stage.final(walk.candidates[best])
    if stage.method.runs_forward_test(stage.tuning):
        fit = with_missed_terms(fit, stage, judge)
    notes = walk.edge_notes(best) + judge.dependence_notes()
    return judge.outcome(fit, walk.candidates, best, walk.criterion, walk.error, notes)


def _replay(candidates: list[Candidate], stage: Stage) -> list[Estimate]:
    replayed = list(stage.method.replay(stage.solver, candidates))
    del stage.solver  # Its copy of the rows would otherwise sit beside the refits'.
    return stage.scored(replayed)
