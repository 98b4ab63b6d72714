"""The held-out loss of each candidate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.scoring import Scorer
from pqreg.core.structure import Estimate
from pqreg.errors import OptionError
from pqreg.runtime.parallel import SERIAL
from pqreg.selection.folds import folds_of
from pqreg.selection.levels import average_unseen_levels
from pqreg.selection.method import Method
from pqreg.selection.outcome import Fold, Tuning
from pqreg.selection.stage import Stage
from pqreg.solvers.panel.effects import with_effects

#: Gives the counterpart of each candidate on a fold's training rows. For a cluster it must pickle.
Replay = Callable[[Stage], list[Estimate]]


@dataclass(frozen=True, eq=False)
class _FoldTask:
    design: Design
    method: Method
    tuning: Tuning
    replay: Replay

    def __call__(self, fold: Fold) -> tuple[Floats, Floats]:
        """Screen, scale, solve and refit on the training rows alone, then score on the others."""
        training, system = self.design.take_rows(fold[0]), self.method.system(self.design)
        _require_rows(training, system)
        stage = Stage(training, self.method, self.tuning, SERIAL)
        return held_out_sums(stage, self.replay(stage), self.design.take_rows(fold[1]))


def held_out_sums(
    stage: Stage, estimates: list[Estimate], held_out: Design
) -> tuple[Floats, Floats]:
    """The loss sums of a stage's estimates (estimates x equations), and each equation's weight."""
    training, system = stage.offered, stage.system
    if stage.method.selects_blocks:
        held_out = average_unseen_levels(held_out, training)
    scorer = Scorer(held_out, system)
    widened = {estimate: stage.widen(estimate) for estimate in set(estimates)}
    if _has_only_new_levels(held_out, training):
        # Their effects are unknown, so only the fit within levels can be judged.
        widened = {
            key: with_effects(replace(estimate, effects=()), held_out, system)
            for key, estimate in widened.items()
        }
    sums = {key: scorer.sums(estimate) for key, estimate in widened.items()}
    return np.array([sums[estimate] for estimate in estimates]), scorer.weight_totals


def _require_rows(training: Design, system: System) -> None:
    for equation, rows in zip(system.equations, system.rows_by_equation(training), strict=True):
        if not (training.n_rows if rows is None else len(rows)):
            raise OptionError(
                f"A fold of cv holds out every row of {equation.label!r}, so none is left to fit "
                "it. Spread each group or experiment over the folds, or give cv a count."
            )


def _has_only_new_levels(held_out: Design, training: Design) -> bool:
    """Whether some absorbed factor has no level in both parts, as when folds keep units whole."""
    pairs = zip(held_out.absorbed, training.absorbed, strict=True)
    return any(not np.isin(new.codes, seen.codes).any() for new, seen in pairs)


def cross_validate(stage: Stage, scorer: Scorer, replay: Replay) -> tuple[Floats, Floats | None]:
    """Each candidate's total loss over all held-out rows, and its standard error over folds."""
    folds = folds_of(stage.offered, stage.tuning)
    task = _FoldTask(stage.offered, stage.method, stage.tuning, replay)
    sums, totals = map(np.array, zip(*stage.workers.map(task, folds, "folds"), strict=True))
    losses = np.array([scorer.combine(row, totals.sum(axis=0)) for row in sums.sum(axis=0)])
    if len(folds) == 1:
        return losses, None
    by_fold = [
        [scorer.combine(row, total) for row in fold]
        for fold, total in zip(sums, totals, strict=True)
    ]
    return losses, np.std(by_fold, axis=0, ddof=1) / np.sqrt(len(folds))
