"""A method set up on some rows: screened, scaled, and ready to make and refit candidates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pqreg.design import Design
from pqreg.equations import System
from pqreg.parallel import Workers
from pqreg.problem import Problem
from pqreg.selection.method import Method
from pqreg.selection.outcome import Tuning
from pqreg.selection.screening import usable_columns
from pqreg.solvers.path import Candidate
from pqreg.solvers.refit import Refit, Refitter
from pqreg.structure import Estimate, Structure


class Stage:
    """Candidates and refits are on `design`, the screened columns; `widen` undoes the screen."""

    def __init__(
        self, design: Design, system: System, method: Method, tuning: Tuning, workers: Workers
    ) -> None:
        self.columns = usable_columns(design, system, tuning.screen, method.selects_blocks)
        self.design = design.take_columns(self.columns)
        self.solver = method.solver(Problem(self.design, system, tuning.standardize), workers)
        self._n_columns, self._reports_refit = design.n_columns, tuning.refit
        self._refitter = Refitter(self.design, system)
        self._refits: dict[bytes, Refit] = {}

    def refit(self, start: Estimate, structure: Structure | None = None) -> Refit:
        """The oracle fit on `structure`, by default that of `start`."""
        structure = structure or start.structure
        if structure.key not in self._refits:
            self._refits[structure.key] = self._refitter.fit(structure, start)
        return self._refits[structure.key]

    def reported(self, candidates: Sequence[Candidate], workers: Workers) -> list[Estimate]:
        """The estimate that each candidate would be reported with."""
        estimates = [candidate.estimate for candidate in candidates]
        if not self._reports_refit:
            return estimates
        distinct = {estimate.structure.key: estimate for estimate in estimates}
        workers.map_in_place(self.refit, list(distinct.values()))
        return [self.refit(estimate).estimate for estimate in estimates]

    def widen(self, estimate: Estimate) -> Estimate:
        if len(self.columns) == self._n_columns:
            return estimate
        return estimate.widened(self.columns, self._n_columns)

    def widen_candidate(self, candidate: Candidate) -> Candidate:
        widened = self.widen(candidate.estimate)
        return candidate if widened is candidate.estimate else replace(candidate, estimate=widened)
