"""Scoring candidates and picking one, by the rules that every way to select shares."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.scoring import Scorer, loss_multipliers
from pqreg.core.structure import Estimate, Structure
from pqreg.errors import OptionError
from pqreg.selection.criteria import log_loss
from pqreg.selection.outcome import Notes, Outcome
from pqreg.selection.stage import Stage
from pqreg.solvers.path import Candidate
from pqreg.solvers.refit import Refit

#: Criteria closer than this differ by rounding alone.
TIE = 1e-10
#: From this share of the default cap, one more term could have been kept out by it.
_NEAR_THE_CAP = 0.9


class Judge:
    """Takes estimates on the columns of a stage."""

    def __init__(self, stage: Stage) -> None:
        self._stage, self._tuning = stage, stage.tuning
        multipliers = loss_multipliers(stage.offered, stage.system, stage.tuning.standardize)
        self.scorer = Scorer(stage.design, stage.system, multipliers)
        on_screened = replace(stage.dimensions, intercept=stage.design.intercept)
        self._criteria = stage.method.criteria(on_screened)
        # Candidates of one structure share their refit, which is scored once.
        self._losses: dict[Estimate, float] = {}

    @cached_property
    def rounding(self) -> float:
        return self.scorer.rounding()

    def loss(self, estimate: Estimate) -> float:
        if estimate not in self._losses:
            self._losses[estimate] = self.scorer.total(estimate)
        return self._losses[estimate]

    def complexity(self, structure: Structure) -> float:
        """The penalty of the information criterion that was asked for, or else of the BIC."""
        name = self._tuning.select if self._tuning.select in ("aic", "mqbic") else "bic"
        return getattr(self._criteria, name)(structure)

    def criterion(self, estimate: Estimate) -> float:
        complexity = self.complexity(estimate.structure)
        if estimate.smoothing and complexity:
            complexity *= float(estimate.edf.mean())
        return self._fit(estimate) + complexity

    def bic(self, estimates: Sequence[Estimate]) -> Floats:
        return np.array([self._fit(one) + self._criteria.bic(one.structure) for one in estimates])

    def _fit(self, estimate: Estimate) -> float:
        return log_loss(max(self.loss(estimate), self.rounding))

    def ties(self, criterion: Floats) -> Ints:
        """The positions of the lowest values."""
        lowest = criterion.min()
        slack = TIE * lowest + self.rounding if self._tuning.cross_validates else TIE
        return np.flatnonzero(criterion <= lowest + slack)

    def best(self, candidates: Sequence[Candidate], criterion: Floats, error: Floats | None) -> int:
        """Of equally good candidates the first, which is the sparser. Under "cv1se" it is the
        smallest within one standard error of the lowest."""
        if self._tuning.select != "cv1se":
            return int(self.ties(criterion)[0])
        if error is None:
            raise OptionError(
                "select='cv1se' needs two folds or more for a standard error. With one validation "
                "set, use select='cv'."
            )
        lowest = int(criterion.argmin())
        near = np.flatnonzero(criterion <= criterion[lowest] * (1 + TIE) + error[lowest])
        return min(near.tolist(), key=lambda k: candidates[k].estimate.structure.n_params)

    def cap_notes(self, structure: Structure, where: str = "") -> Notes:
        """A warning if the default `max_size` may have kept a better model out."""
        most = int(self._stage.max_size)
        is_near = self._stage.size(structure) >= max(2, _NEAR_THE_CAP * most)
        if self._tuning.max_size is not None or not is_near:
            return ()
        text = (
            f"The best model is about as large as max_size={most} allows{where}. Raise max_size if "
            "the truth may be larger."
        )
        return ((text, "SelectionWarning"),)

    def dependence_notes(self) -> Notes:
        """A warning if an information criterion chose among dependent rows."""
        if not self._stage.design.dependence or self._tuning.select not in ("aic", "bic", "mqbic"):
            return ()
        select = "paper" if self._tuning.paper else self._tuning.select
        text = (
            f"select={select!r} takes the rows as independent, so with clusters or "
            "time it often selects noise. The default and cross-validation allow for them."
        )
        return ((text, "SelectionWarning"),)

    def outcome(
        self,
        fit: Refit,
        candidates: Sequence[Candidate],
        best: int,
        criterion: Floats | None = None,
        error: Floats | None = None,
        notes: Notes = (),
        bic: Floats | None = None,
    ) -> Outcome:
        """The outcome that reports `fit`, on all the columns that were on offer."""
        stage, chosen = self._stage, candidates[best]
        return Outcome(
            estimate=stage.widen(fit.estimate),
            candidates=tuple(map(stage.widen_candidate, candidates)),
            best=best,
            criterion=criterion,
            criterion_se=error,
            loss=self.loss(fit.estimate),
            dimensions=stage.dimensions,
            aliased=stage.columns[fit.aliased],
            gap=max(chosen.gap, fit.gap),
            converged=chosen.converged and fit.converged,
            notes=notes,
            bic=bic,
        )
