"""A method set up on some rows: screened, scaled, and ready to make and refit candidates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.problem import Problem
from pqreg.core.structure import Estimate, Structure
from pqreg.panel.effects import with_effects
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.selection.method import Method
from pqreg.selection.outcome import Tuning
from pqreg.selection.screening import usable_columns
from pqreg.solvers.path import Candidate
from pqreg.solvers.refit import Refit, Refitter, Request


class Stage:
    """Candidates and refits are on `design`, the screened columns; `widen` undoes the screen."""

    def __init__(
        self, design: Design, system: System, method: Method, tuning: Tuning, workers: Workers
    ) -> None:
        self.columns = usable_columns(design, system, tuning.screen, method.selects_blocks)
        self.design = design.take_columns(self.columns)
        self.solver = method.solver(Problem(self.design, system, tuning.standardize), workers)
        self._n_columns, self._reports_refit = design.n_columns, tuning.refit
        self._system = system
        self._refitter = Refitter(self.design, system)
        self._refits: dict[bytes, Refit] = {}

    def refit(self, start: Estimate, structure: Structure | None = None) -> Refit:
        """The refit on `structure`, by default that of `start`."""
        return self._refit_all([(structure or start.structure, start)], SERIAL)[0]

    def _refit_all(self, requests: list[Request], workers: Workers) -> list[Refit]:
        new: dict[bytes, Request] = {}
        for request in requests:
            if request[0].key not in self._refits:
                new.setdefault(request[0].key, request)
        fits = self._refitter.fit(list(new.values()), workers.map_in_place)
        self._refits.update(zip(new, fits, strict=True))
        return [self._refits[structure.key] for structure, _ in requests]

    def reported(self, candidates: Sequence[Candidate], workers: Workers) -> list[Estimate]:
        """The estimate that each candidate would be reported with."""
        if not self._reports_refit:
            return [self.penalized(candidate) for candidate in candidates]
        requests: list[Request] = [(one.estimate.structure, one.estimate) for one in candidates]
        return [fit.estimate for fit in self._refit_all(requests, workers)]

    def penalized(self, candidate: Candidate) -> Estimate:
        """The candidate's own estimate, with the absorbed effects that a path does not keep."""
        return with_effects(candidate.estimate, self.design, self._system)

    def widen(self, estimate: Estimate) -> Estimate:
        if len(self.columns) == self._n_columns:
            return estimate
        return estimate.widened(self.columns, self._n_columns)

    def widen_candidate(self, candidate: Candidate) -> Candidate:
        widened = self.widen(candidate.estimate)
        return candidate if widened is candidate.estimate else replace(candidate, estimate=widened)
