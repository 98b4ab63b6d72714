"""The held-out loss of each candidate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.scoring import Scorer
from pqreg.errors import OptionError
from pqreg.panel.effects import with_effects
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.selection.folds import folds_of
from pqreg.selection.levels import average_unseen_levels
from pqreg.selection.method import Method
from pqreg.selection.outcome import Fold, Tuning
from pqreg.selection.stage import Stage
from pqreg.solvers.path import Candidate


@dataclass(frozen=True, eq=False)
class _FoldTask:
    design: Design
    system: System
    method: Method
    tuning: Tuning
    candidates: list[Candidate]

    def __call__(self, fold: Fold) -> tuple[Floats, Floats]:
        """Screen, scale, solve and refit on the training rows alone, then score on the others.
        Returns the loss sums (candidates x equations) and each equation's held-out weight."""
        training = self.design.take_rows(fold[0])
        self._require_rows(training)
        stage = Stage(training, self.system, self.method, self.tuning, SERIAL)
        replayed = list(self.method.replay(stage.solver, self.candidates))
        del stage.solver  # Its copy of the rows would otherwise sit beside the refits'.
        held_out = self.design.take_rows(fold[1])
        if self.method.selects_blocks:
            held_out = average_unseen_levels(held_out, training)
        scorer = Scorer(held_out, self.system)
        estimates = stage.reported(replayed, SERIAL)
        widened = {estimate: stage.widen(estimate) for estimate in set(estimates)}
        if _has_only_new_levels(held_out, training):
            # Their effects are unknown, so only the fit within levels can be judged.
            widened = {
                key: with_effects(replace(estimate, effects=()), held_out, self.system)
                for key, estimate in widened.items()
            }
        sums = {key: scorer.sums(estimate) for key, estimate in widened.items()}
        return np.array([sums[estimate] for estimate in estimates]), scorer.weight_totals

    def _require_rows(self, training: Design) -> None:
        all_rows = self.system.rows_by_equation(training)
        for equation, rows in zip(self.system.equations, all_rows, strict=True):
            if not (training.n_rows if rows is None else len(rows)):
                raise OptionError(
                    f"A fold of cv holds out every row of {equation.label!r}, so none is left to "
                    "fit it. Spread each experiment over the folds, or give cv a count."
                )


def _has_only_new_levels(held_out: Design, training: Design) -> bool:
    """Whether some absorbed factor has no level in both parts, as when folds keep units whole."""
    pairs = zip(held_out.absorbed, training.absorbed, strict=True)
    return any(not np.isin(new.codes, seen.codes).any() for new, seen in pairs)


def cross_validate(
    design: Design,
    system: System,
    method: Method,
    tuning: Tuning,
    candidates: list[Candidate],
    scorer: Scorer,
    workers: Workers,
) -> tuple[Floats, Floats | None]:
    """Each candidate's total loss over all held-out rows, and its standard error over folds."""
    folds = folds_of(design, tuning)
    task = _FoldTask(design, system, method, tuning, candidates)
    sums, totals = map(np.array, zip(*workers.map(task, folds, "folds"), strict=True))
    losses = np.array([scorer.combine(row, totals.sum(axis=0)) for row in sums.sum(axis=0)])
    if len(folds) == 1:
        return losses, None
    by_fold = [
        [scorer.combine(row, total) for row in fold]
        for fold, total in zip(sums, totals, strict=True)
    ]
    return losses, np.std(by_fold, axis=0, ddof=1) / np.sqrt(len(folds))


def within_one_error(losses: Floats, errors: Floats | None, sizes: ArrayLike | None = None) -> int:
    """The smallest candidate whose loss is within one standard error of the lowest, and of equally
    small ones the first. Without `sizes`, candidates are taken to grow."""
    if errors is None:
        raise OptionError(
            "select='cv1se' needs two folds or more for a standard error. With one validation "
            "set, use select='cv'."
        )
    lowest = int(losses.argmin())
    near = np.flatnonzero(losses <= losses[lowest] * (1 + 1e-10) + errors[lowest])
    return int(near[0 if sizes is None else np.asarray(sizes)[near].argmin()])
