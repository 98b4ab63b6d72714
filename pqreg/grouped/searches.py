"""The two searches over ties and zeros, as ways to select at one quantile."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pqreg.core.design import Design
from pqreg.core.structure import Estimate
from pqreg.grouped.by_column.candidates import candidates_to_score
from pqreg.grouped.by_term.candidates import StructureSearch
from pqreg.grouped.descent import LOOSER
from pqreg.grouped.dropped import on_dropped_terms
from pqreg.runtime.parallel import Workers
from pqreg.selection.cross_validation import cross_validate
from pqreg.selection.judge import Judge
from pqreg.selection.method import Method, Search
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.selector import Selector
from pqreg.selection.stage import Stage
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate


@dataclass(frozen=True)
class TermSearch(Selector):
    """The default of `riaq`; see `pqreg.grouped.by_term`."""

    method: Method
    #: Multiplies the criterion's complexity penalty.
    c: float

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        stage, tau, error = Stage(design, self.method, tuning, workers), self.method.tau[0], None
        judge = Judge(stage)
        if tuning.select == "stepwise":
            starts, criterion = self._search(stage).scored(tau)
        else:
            starts = self._search(stage).ladder(tau)
        fits = stage.refits(starts)
        estimates = [fit.estimate for fit in fits]
        if tuning.cross_validates:
            criterion, error = cross_validate(stage, judge.scorer, self._replay)
        elif tuning.select != "stepwise":
            criterion = np.array(list(map(judge.criterion, estimates)))
            if tuning.select == "mqbic":
                # It counts predictors alone, so it would take every split that is on offer.
                criterion[-len(LOOSER) :] = np.inf
        candidates = [
            Candidate(0.0, one, judge.loss(one), fit.gap, fit.converged, {"gamma": 0.0})
            for one, fit in zip(estimates, fits, strict=True)
        ]
        best = judge.best(candidates, criterion, error)
        notes = judge.cap_notes(estimates[best].structure) + judge.dependence_notes()
        if tuning.whole_terms:
            notes += on_dropped_terms(stage, estimates[best])
        bic = judge.bic(estimates)
        return judge.outcome(fits[best], candidates, best, criterion, error, notes, bic)

    def _search(self, stage: Stage) -> StructureSearch:
        whole_terms = stage.tuning.whole_terms
        return StructureSearch(stage.design, stage.max_size, self.c, stage.workers, whole_terms)

    def _replay(self, stage: Stage) -> list[Estimate]:
        starts = self._search(stage).ladder(self.method.tau[0])
        return [fit.estimate for fit in stage.refits(starts)]


@dataclass(frozen=True)
class ColumnSearch(Selector):
    """The search of `pqreg.grouped.by_column`, by an information criterion."""

    method: Method

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        stage = Stage(design, self.method, tuning, workers)
        judge, solver = Judge(stage), stage.solver
        assert isinstance(solver, FusionSolver)
        search = Search(None, stage.max_size, judge.complexity, tuning.refit, workers)
        candidates, criterion, n_eligible = candidates_to_score(solver, search)
        best = judge.best(candidates, criterion[:n_eligible], None)
        fit, bic = stage.final(candidates[best]), judge.bic(stage.scored(candidates))
        notes = judge.cap_notes(fit.estimate.structure)
        return judge.outcome(fit, candidates, best, criterion, notes=notes, bic=bic)
