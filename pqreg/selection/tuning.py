"""From a design and a method to the estimate that is reported."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from math import inf, log

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.scoring import Scorer, loss_multipliers
from pqreg.core.structure import Estimate
from pqreg.errors import OptionError
from pqreg.runtime.parallel import SERIAL, Workers, one_blas_thread
from pqreg.selection.criteria import Dimensions, log_loss
from pqreg.selection.cross_validation import cross_validate
from pqreg.selection.method import Method, Search
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.stage import Stage
from pqreg.selection.untuned import fit_unpenalized
from pqreg.solvers.path import Candidate
from pqreg.solvers.refit import Refit

#: The default path is followed until it has this many terms more than twice the best model's.
_LOOK_AHEAD = 20
#: Criteria closer than this are equal, and the earlier, sparser candidate wins.
_TIE = 1e-10


def tune(design: Design, method: Method, tuning: Tuning, workers: Workers = SERIAL) -> Outcome:
    """Fit a method. Gives no warnings: doubts are left in the outcome's notes."""
    system = method.system(design)
    with one_blas_thread():
        if method.is_unpenalized(tuning.grid):
            return fit_unpenalized(design, system, method, tuning, workers)
        return _Tuner(design, system, method, tuning, workers).run()


def solve_path(design: Design, method: Method, tuning: Tuning, workers: Workers) -> list[Candidate]:
    """The penalized solutions on the whole grid."""
    with one_blas_thread():
        stage = Stage(design, method.system(design), method, tuning, workers)
        grid = stage.solver.default_grid() if tuning.grid is None else tuning.grid
        found = workers.track(stage.solver.path(grid), len(grid), "path")
        return [stage.widen_candidate(candidate) for candidate in found]


class _Tuner:
    """Makes candidates, scores the estimate each would be reported with, and keeps the best."""

    def __init__(
        self, design: Design, system: System, method: Method, tuning: Tuning, workers: Workers
    ) -> None:
        self.design, self.system, self.method = design, system, method
        self.tuning, self.workers = tuning, workers
        self.stage = Stage(design, system, method, tuning, workers)
        self.dimensions = Dimensions.of(design, system, self.stage.design.n_predictors)
        multipliers = loss_multipliers(design, system, tuning.standardize)
        self.scorer = Scorer(self.stage.design, system, multipliers)
        on_screened = replace(self.dimensions, intercept=self.stage.design.intercept)
        criterion = tuning.select if tuning.select in ("aic", "mqbic") else "bic"
        self.charge = getattr(method.criteria(on_screened), criterion)
        self.max_size = self._max_size()
        self.candidates: list[Candidate] = []
        # Candidates of one structure share their refit, which is scored once.
        self.scores: dict[Estimate, float] = {}

    @cached_property
    def rounding(self) -> float:
        return self.scorer.rounding()

    def _max_size(self) -> float:
        if self.tuning.select is None:
            return inf
        if self.tuning.max_size is not None:
            return self.tuning.max_size
        # Every criterion collapses as a model nears interpolation.
        n, unpenalized = self.dimensions.n, np.count_nonzero(self.design.penalty_factor == 0)
        return max(0, min(n / log(max(n, 2)), (n - unpenalized) / 2))

    def run(self) -> Outcome:
        search = Search(
            self.tuning.grid, self.max_size, self.charge, self.tuning.refit, self.workers
        )
        found = iter(self.method.search(self.stage.solver, self.stage.design, search))
        if self.tuning.select is None:
            self.candidates = list(found)
            return self._outcome(0, None, None)
        may_stop = self.method.searches_one_path and self.tuning.grid is None
        reach = 1.5 * _LOOK_AHEAD if may_stop else inf
        while True:
            exhausted = self._extend(found, reach)
            criterion, error = self._criterion()
            best = int(self._ties(criterion)[0])
            wanted = 2 * self._terms(self.candidates[best]) + _LOOK_AHEAD
            if exhausted or self._terms(self.candidates[-1]) > wanted:
                break
            # Folds start again each time, so they take longer strides.
            reach = max(wanted, 2 * reach) if self.tuning.select == "cv" else wanted
        return self._outcome(best, criterion, error, may_enlarge=may_stop)

    def _enlarge(self, fit: Refit) -> Refit:
        """Add the terms that the solver's test finds, unless an information criterion objects."""
        while self.scorer.total(fit.estimate) > 1e4 * self.rounding:
            structure = self.stage.solver.enlarged(fit.estimate)
            if structure is None or self.method.size(structure, self.stage.design) > self.max_size:
                break
            larger = self.stage.refit(fit.estimate, structure)
            if larger.estimate.structure.n_params <= fit.estimate.structure.n_params:
                break
            if self.tuning.select != "cv" and self._score(larger.estimate) >= self._score(
                fit.estimate
            ):
                break
            fit = replace(larger, aliased=np.union1d(fit.aliased, larger.aliased))
        return fit

    def _terms(self, candidate: Candidate) -> int:
        support = candidate.estimate.structure.support
        if self.method.selects_blocks:
            return len(np.unique(self.stage.design.blocks[support]))
        return len(support)

    def _size(self, candidate: Candidate) -> int:
        return self.method.size(candidate.estimate.structure, self.stage.design)

    def _extend(self, found: Iterator[Candidate], reach: float) -> bool:
        """Take candidates until one has more than `reach` terms. True if there are no more."""
        for candidate in found:
            self.candidates.append(candidate)
            if self._terms(candidate) > reach:
                return False
        return True

    def _criterion(self) -> tuple[Floats, Floats | None]:
        allowed = [k for k, one in enumerate(self.candidates) if self._size(one) <= self.max_size]
        if not allowed:
            raise OptionError(
                f"Every lam selects more than max_size={self.max_size:.0f} coefficients (the "
                f"smallest model has {min(map(self._size, self.candidates))}). "
                "Add larger values to lam, or raise max_size."
            )
        criterion = np.full(len(self.candidates), inf)
        candidates = [self.candidates[k] for k in allowed]
        if self.tuning.select != "cv":
            criterion[allowed] = list(
                map(self._score, self.stage.reported(candidates, self.workers))
            )
            return criterion, None
        with self.stage.solver.idle():
            criterion[allowed], errors = cross_validate(
                self.design,
                self.system,
                self.method,
                self.tuning,
                candidates,
                self.scorer,
                self.workers,
            )
        if errors is None:
            return criterion, None
        error = np.zeros(len(criterion))
        error[allowed] = errors
        return criterion, error

    def _score(self, estimate: Estimate) -> float:
        if estimate not in self.scores:
            loss = max(self.scorer.total(estimate), self.rounding)
            self.scores[estimate] = log_loss(loss) + self.charge(estimate.structure)
        return self.scores[estimate]

    def _ties(self, criterion: Floats) -> Ints:
        lowest = criterion.min()
        slack = _TIE * lowest + self.rounding if self.tuning.select == "cv" else _TIE
        return np.flatnonzero(criterion <= lowest + slack)

    def _outcome(
        self, best: int, criterion: Floats | None, error: Floats | None, may_enlarge: bool = False
    ) -> Outcome:
        chosen = self.candidates[best] = self.stage.solver.polish(self.candidates[best])
        estimate, aliased = chosen.estimate, np.zeros(0, dtype=np.intp)
        gap, converged = chosen.gap, chosen.converged
        if self.tuning.refit:
            fit = self.stage.refit(chosen.estimate)
            fit = self._enlarge(fit) if may_enlarge else fit
            estimate, aliased = fit.estimate, self.stage.columns[fit.aliased]
            gap, converged = max(gap, fit.gap), converged and fit.converged
        doubt = None if criterion is None else self._doubt(best, criterion)
        if criterion is not None and self.tuning.select != "cv":
            criterion[best] = self._score(estimate)
        return Outcome(
            estimate=self.stage.widen(estimate),
            candidates=tuple(map(self.stage.widen_candidate, self.candidates)),
            best=best,
            criterion=criterion,
            criterion_se=error,
            loss=self.scorer.total(estimate),
            dimensions=self.dimensions,
            aliased=aliased,
            gap=gap,
            converged=converged,
            notes=() if doubt is None else ((doubt, "SelectionWarning"),),
        )

    def _doubt(self, best: int, criterion: Floats) -> str | None:
        """Why a better model may lie beyond the candidates, if it may."""
        chosen, lams = self.candidates[best], np.array([one.lam for one in self.candidates])
        grid, structure = self.tuning.grid, chosen.estimate.structure
        has_all = np.count_nonzero(structure.labels) == structure.n_columns * len(self.system)
        if grid is not None:
            # The same model may go on to the grid's end, which matters unless it is the full one.
            smallest = chosen.lam if has_all else lams[self._ties(criterion)].min()
            at_end = len(grid) > 1 and 0 < smallest == grid[-1]
        else:
            at_end = self.method.searches_one_path and best == len(lams) - 1 > 0 and not has_all
        if at_end:
            return (
                f"The best lam is at the small end of the grid ({lams.min():.3g}), so a smaller "
                "one may be better. Pass a grid that goes lower as lam."
            )
        capped = self.tuning.max_size is None and np.isposinf(criterion).any()
        if capped and self._size(chosen) >= max(2, 0.9 * int(self.max_size)):
            return (
                f"The best model is about as large as max_size={int(self.max_size)} allows, at the "
                "small end of the lam searched. Raise max_size if the truth may be larger."
            )
        return None
