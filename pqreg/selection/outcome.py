"""How a fit is tuned, and what tuning leaves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.structure import Estimate
from pqreg.selection.criteria import Dimensions
from pqreg.solvers.path import Candidate

#: Training and held-out rows, as positions in the design.
Fold = tuple[Ints, Ints]
#: Diagnostics, which the caller gives as warnings: (message, name of the class).
Notes = tuple[tuple[str, str], ...]
#: A rule that chooses among candidates.
Rule = Literal["stepwise", "bic", "mqbic", "aic", "cv", "cv1se"]
#: What users may ask for: "paper" is each model's published rule, and "ebic" means "stepwise".
Select = Literal["stepwise", "paper", "bic", "mqbic", "aic", "cv", "cv1se", "ebic"]


@dataclass(frozen=True, eq=False)
class Tuning:
    """The checked options that all models share."""

    #: Decreasing strengths, or None for the method's own.
    grid: Floats | None = None
    #: None where there is nothing to choose.
    select: Rule | None = None
    #: A number of random folds, or the folds themselves.
    cv: int | tuple[Fold, ...] = 5
    max_size: float | None = None
    #: How many predictors each experiment's correlation screen keeps.
    screen: int | None = None
    standardize: bool = True
    refit: bool = True
    seed: int = 0
    #: The paper's procedure: the rule scores penalized estimates, and no step follows it.
    paper: bool = False
    #: Stepwise selection respects the formula's terms, and looks at the full model too.
    whole_terms: bool = False

    @property
    def scores_refit(self) -> bool:
        return self.refit and not self.paper

    @property
    def holds_rows_out(self) -> bool:
        """Whether some rows only score the candidates, and stay out of the reported fit."""
        return self.paper and not isinstance(self.cv, int) and len(self.cv) == 1

    @property
    def cross_validates(self) -> bool:
        return self.select in ("cv", "cv1se")

    def on_rows(self, rows: Ints, n_rows: int) -> Tuning:
        """The same tuning for ``design.take_rows(rows)`` of a design with `n_rows` rows."""
        if isinstance(self.cv, int):
            return self

        def positions(part: Ints) -> Ints:
            return np.flatnonzero(np.bincount(part, minlength=n_rows)[rows])

        folds = [(positions(train), positions(test)) for train, test in self.cv]
        return replace(self, cv=tuple(fold for fold in folds if len(fold[0]) and len(fold[1])))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The reported estimate and how it was reached."""

    #: The refit, or the penalized estimate under ``refit=False``.
    estimate: Estimate
    #: One candidate, at strength 0, for a fit without a penalty or on a given structure.
    candidates: tuple[Candidate, ...]
    best: int
    #: Each candidate's criterion: infinite over `max_size`, None where nothing was chosen.
    criterion: Floats | None
    #: The standard error of a cross-validated criterion over its folds.
    criterion_se: Floats | None
    #: The estimate's total loss, as criteria take it; see `pqreg.core.scoring`.
    loss: float
    dimensions: Dimensions
    #: Design columns of which the refit dropped a parameter as aliased.
    aliased: Ints
    gap: float
    converged: bool
    notes: Notes = ()
    #: Each candidate's BIC, where a search reports it beside the criterion that chose.
    bic: Floats | None = None
    #: The rows that only selected, and those that estimated, until a `Record` takes them.
    halves: tuple[Ints, Ints] | None = None

    @property
    def chosen(self) -> Candidate:
        return self.candidates[self.best]

    def with_estimate(
        self, estimate: Estimate, loss: float, gap: float, converged: bool
    ) -> Outcome:
        """The same search, with the estimate of a later step and that step's certificate."""
        gap, converged = max(self.gap, gap), self.converged and converged
        return replace(self, estimate=estimate, loss=loss, gap=gap, converged=converged)
