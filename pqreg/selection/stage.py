"""A method set up on some rows: screened, scaled, and ready to make and refit candidates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import inf, log

import numpy as np

from pqreg.core.design import Design
from pqreg.core.indicators import count_effects
from pqreg.core.problem import Problem
from pqreg.core.structure import Estimate, Structure
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.selection.criteria import Dimensions
from pqreg.selection.method import Method
from pqreg.selection.outcome import Tuning
from pqreg.selection.screening import usable_columns
from pqreg.solvers.censored.pilot import with_pilot
from pqreg.solvers.panel.effects import with_effects
from pqreg.solvers.path import Candidate, PathSolver
from pqreg.solvers.refit import Refit, Refitter, Request


def default_max_size(design: Design, n_rows: float) -> float:
    """Every criterion collapses as a model nears interpolation, so its size is capped at
    n / log(n), as in Fan and Lv (2008), and at half of the spare rows."""
    n = n_rows - count_effects(design.absorbed_by_experiment)
    return max(0, min(n / log(max(n, 2)), _half_the_spare_rows(design, n_rows)))


def _half_the_spare_rows(design: Design, n_rows: float) -> float:
    unpenalized = count_effects(design.absorbed_by_experiment) + np.count_nonzero(
        design.penalty_factor == 0
    )
    return max(0, (n_rows - unpenalized) / 2)


def with_whole_smooths(structure: Structure, design: Design) -> Structure:
    """A path takes a smooth's columns one by one, and the refit takes all of them."""
    if design.smooths is None:
        return structure
    is_used, is_smooth = structure.matrix() > 0, design.smooths.curves >= 0
    by_block = np.zeros((len(design.block_names), is_used.shape[1]), dtype=bool)
    np.logical_or.at(by_block, design.blocks[is_smooth], is_used[is_smooth])
    is_used[is_smooth] = by_block[design.blocks[is_smooth]]
    return Structure.untied(design.n_columns, np.arange(design.n_columns), is_used)


class Stage:
    """Candidates and refits are on `design`: the columns of `offered` that pass any screen.

    `widen` undoes the screen.
    """

    def __init__(self, design: Design, method: Method, tuning: Tuning, workers: Workers) -> None:
        self.method, self.tuning, self.workers = method, tuning, workers
        self.system = method.system(design)
        self.offered = design = with_pilot(design, self.system, workers)
        self.columns = usable_columns(design, method, tuning)
        self.design = design.take_columns(self.columns)
        self._refitter = Refitter(self.design, self.system)
        self._refits: dict[bytes, Refit] = {}

    @cached_property
    def solver(self) -> PathSolver:
        problem = Problem(self.design, self.system, self.tuning.standardize)
        return self.method.solver(problem, self.workers)

    @cached_property
    def dimensions(self) -> Dimensions:
        return Dimensions.of(self.offered, self.system, self.design.n_predictors)

    @cached_property
    def max_size(self) -> float:
        """The cap on `Method.size`."""
        if self.tuning.select is None:
            return inf
        if self.tuning.max_size is not None:
            return self.tuning.max_size
        if self.tuning.paper and self.tuning.cross_validates:
            # Held-out loss needs no cap, and the papers have none. The refit's errors need one.
            return self.half_the_spare_rows(self.dimensions.n)
        return default_max_size(self.design, self.dimensions.n)

    @property
    def is_screened(self) -> bool:
        return len(self.columns) < int(np.isfinite(self.offered.penalty_factor).sum())

    def size(self, structure: Structure) -> int:
        return self.method.size(structure, self.design)

    def half_the_spare_rows(self, n_rows: float) -> float:
        return _half_the_spare_rows(self.design, n_rows)

    def allows(self, structure: Structure) -> bool:
        size, design = self.size(structure), self.design
        if size <= self.max_size or not self.tuning.whole_terms or self.tuning.max_size is not None:
            return size <= self.max_size
        # No search chose among the levels of a whole factor, so they count as one.
        blocks = design.blocks[structure.support[design.penalty_factor[structure.support] > 0]]
        coded = blocks[np.isin(blocks, design.coded_blocks)]
        n_chosen = size - len(coded) + len(np.unique(coded))
        return n_chosen <= self.max_size and size <= self.half_the_spare_rows(self.dimensions.n)

    def refit(self, start: Estimate, structure: Structure | None = None) -> Refit:
        """The refit on `structure`, by default that of `start`."""
        return self._refit_all([(structure or start.structure, start)], SERIAL)[0]

    def _refit_all(self, requests: list[Request], workers: Workers) -> list[Refit]:
        new: dict[bytes, Request] = {}
        requests = [(with_whole_smooths(own, self.design), start) for own, start in requests]
        for request in requests:
            if request[0].key not in self._refits:
                new.setdefault(request[0].key, request)
        fits = self._refitter.fit(list(new.values()), workers.map_in_place)
        self._refits.update(zip(new, fits, strict=True))
        return [self._refits[structure.key] for structure, _ in requests]

    def refits(self, starts: Sequence[Estimate]) -> list[Refit]:
        """The refit on the structure of each."""
        return self._refit_all([(start.structure, start) for start in starts], self.workers)

    def scored(self, candidates: Sequence[Candidate]) -> list[Estimate]:
        """The estimate by which each candidate is judged."""
        if not self.tuning.scores_refit:
            return [self.penalized(candidate) for candidate in candidates]
        return [fit.estimate for fit in self.refits([one.estimate for one in candidates])]

    def final(self, candidate: Candidate) -> Refit:
        """The estimate that a candidate is reported with, and its certificate."""
        if self.tuning.refit:
            return self.refit(candidate.estimate)
        none = np.zeros(0, dtype=np.intp)
        return Refit(self.penalized(candidate), none, candidate.gap, candidate.converged)

    def penalized(self, candidate: Candidate) -> Estimate:
        """The candidate's own estimate, with the absorbed effects that a path does not keep."""
        return with_effects(candidate.estimate, self.design, self.system)

    def widen(self, estimate: Estimate) -> Estimate:
        if len(self.columns) == self.offered.n_columns:
            return estimate
        return estimate.widened(self.columns, self.offered.n_columns)

    def widen_candidate(self, candidate: Candidate) -> Candidate:
        widened = self.widen(candidate.estimate)
        return candidate if widened is candidate.estimate else replace(candidate, estimate=widened)
