"""Selecting the structure of one penalized solution: that at a given strength, or the best."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.features import takes
from pqreg.core.structure import Estimate
from pqreg.runtime.parallel import Workers
from pqreg.selection.cross_validation import cross_validate
from pqreg.selection.forward import with_missed_terms
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.path_walk import PathWalk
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
    """An information criterion or cross-validation scores the estimate that would be reported."""

    method: Method

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        stage = Stage(design, self.method, tuning, workers)
        walk = PathWalk(stage)
        judge = walk.judge

        def score(candidates: list[Candidate]) -> tuple[Floats, Floats | None]:
            if not tuning.cross_validates:
                return np.array(list(map(judge.criterion, stage.reported(candidates)))), None
            with stage.solver.paused():
                return cross_validate(stage, judge.scorer, partial(_replay, candidates))

        def leader() -> Candidate:
            return walk.candidates[judge.ties(walk.criterion)[0]]

        walk.follow(score, leader, _FIRST_LOOK, _LOOK_AHEAD)
        best = judge.best(walk.candidates, walk.criterion, walk.error)
        fit = stage.final(walk.polish(best))
        if not tuning.cross_validates:
            walk.criterion[best] = judge.criterion(fit.estimate)
        if self._runs_forward_test(walk):
            fit = with_missed_terms(fit, stage, judge)
        notes = walk.edge_notes(best) + judge.dependence_notes()
        return judge.outcome(fit, walk.candidates, best, walk.criterion, walk.error, notes)

    def _runs_forward_test(self, walk: PathWalk) -> bool:
        method, tuning = self.method, walk.stage.tuning
        if not tuning.refit or not takes(method.name, "forward_test"):
            return False
        if method.forward_test is None:
            return walk.is_default_path and tuning.select != "cv1se"
        return method.forward_test


def _replay(candidates: list[Candidate], stage: Stage) -> list[Estimate]:
    replayed = list(stage.method.replay(stage.solver, candidates))
    del stage.solver  # Its copy of the rows would otherwise sit beside the refits'.
    return stage.reported(replayed)
