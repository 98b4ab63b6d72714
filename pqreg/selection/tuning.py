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
from pqreg.core.structure import Estimate, Structure
from pqreg.errors import OptionError
from pqreg.panel.within import count_effects
from pqreg.runtime.parallel import SERIAL, Workers, one_blas_thread
from pqreg.selection.criteria import Dimensions, log_loss
from pqreg.selection.cross_validation import cross_validate, within_one_error
from pqreg.selection.ebic import Ebic
from pqreg.selection.method import Method, Search
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.stage import Stage
from pqreg.selection.stepwise import Stepwise
from pqreg.selection.untuned import fit_unpenalized
from pqreg.solvers.path import Candidate
from pqreg.solvers.refit import Refit

#: The default path is followed until it has this many terms more than twice the best model's.
_LOOK_AHEAD = 20
#: The same under EBIC, which rises steeply once terms without effect enter.
EBIC_LOOK_AHEAD = 10
#: Criteria closer than this are equal, and the earlier, sparser candidate wins.
_TIE = 1e-10


def tune(design: Design, method: Method, tuning: Tuning, workers: Workers = SERIAL) -> Outcome:
    """Fit a method. Gives no warnings: diagnostics are left in the outcome's notes."""
    system = method.system(design)
    with one_blas_thread():
        if method.is_unpenalized(tuning.grid):
            return fit_unpenalized(design, system, method, tuning, workers)
        outcome = method.own_tuning(design, tuning, workers)
        return outcome or _Tuner(design, system, method, tuning, workers).run()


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
        self.complexity = getattr(method.criteria(on_screened), criterion)
        self.ebic = None
        if tuning.select == "ebic":
            self.ebic = Ebic(self.stage, design, system, method, tuning)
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
        n = self.dimensions.n - count_effects(self.design.absorbed)
        unpenalized = np.count_nonzero(self.design.penalty_factor == 0)
        return max(0, min(n / log(max(n, 2)), (n - unpenalized) / 2))

    def run(self) -> Outcome:
        search = Search(
            self.tuning.grid, self.max_size, self.complexity, self.tuning.refit, self.workers
        )
        found = iter(self.method.search(self.stage.solver, self.stage.design, search))
        if self.tuning.select is None:
            self.candidates = list(found)
            return self._outcome(0, None, None)
        criterion, error = self._follow(found)
        if self.ebic is not None:
            best, fit = self._step_from(criterion, self.ebic)
            return self._outcome(best, criterion, error, fit)
        if self.tuning.select == "cv1se":
            sizes = [one.estimate.structure.n_params for one in self.candidates]
            return self._outcome(within_one_error(criterion, error, sizes), criterion, error)
        return self._outcome(int(self._ties(criterion)[0]), criterion, error)

    @property
    def _is_default_path(self) -> bool:
        return self.method.searches_one_path and self.tuning.grid is None

    def _follow(self, found: Iterator[Candidate]) -> tuple[Floats, Floats | None]:
        """Take and score candidates: all of them, or the default path until well past its best."""
        ahead = _LOOK_AHEAD if self.ebic is None else EBIC_LOOK_AHEAD
        reach = 1.5 * ahead if self.ebic is None else ahead
        reach = reach if self._is_default_path else inf
        while True:
            exhausted = self._extend(found, reach)
            criterion, error = self._criterion()
            wanted = 2 * self._terms(self._most_promising(criterion)) + ahead
            if exhausted or self._terms(self.candidates[-1]) > wanted:
                return criterion, error
            # Folds start again each time, so they take longer strides.
            reach = max(wanted, 2 * reach) if self.tuning.cross_validates else wanted

    def _most_promising(self, criterion: Floats) -> Candidate:
        if (ebic := self.ebic) is None:
            return self.candidates[self._ties(criterion)[0]]
        allowed = (self.candidates[k] for k in np.flatnonzero(criterion < inf))
        return min(allowed, key=lambda candidate: ebic.generous(candidate.estimate))

    def _step_from(self, criterion: Floats, ebic: Ebic) -> tuple[int, Refit]:
        """The refit at which stepwise moves end, and the best candidate that is most like it."""
        start, ties = self._most_promising(criterion).estimate, self._ties(criterion)
        fit = Stepwise(ebic, start, self.scorer.total, self._is_allowed).run()
        final = fit.estimate.structure
        # Where the penalized estimate is reported, the least shrunken is the best.
        ties = ties if self.tuning.refit else ties[::-1]

        def distance(position: int) -> tuple[int, int]:
            own = self.candidates[position].estimate.structure
            differences = np.count_nonzero((own.matrix() > 0) != (final.matrix() > 0))
            return int(differences), abs(own.n_params - final.n_params)

        return min(ties.tolist(), key=distance), fit

    def _runs_forward_test(self) -> bool:
        if self.method.forward_test is not None:
            return self.method.forward_test
        return self._is_default_path and self.tuning.select != "cv1se"

    def _forward_test(self, fit: Refit) -> Refit:
        """Add the terms that the solver's test finds, unless an information criterion objects."""
        while self.scorer.total(fit.estimate) > 1e4 * self.rounding:
            structure = self.stage.solver.with_missed_term(fit.estimate)
            if structure is None or not self._is_allowed(structure):
                break
            larger = self.stage.refit(fit.estimate, structure)
            if larger.estimate.structure.n_params <= fit.estimate.structure.n_params:
                break
            is_worse = self._score(larger.estimate) >= self._score(fit.estimate)
            if is_worse and not self.tuning.cross_validates:
                break
            fit = replace(larger, aliased=np.union1d(fit.aliased, larger.aliased))
        return fit

    def _is_allowed(self, structure: Structure) -> bool:
        return self.method.size(structure, self.stage.design) <= self.max_size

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
        if self.ebic is not None:
            criterion[allowed] = [self.ebic(one.estimate) for one in candidates]
            return criterion, None
        if not self.tuning.cross_validates:
            criterion[allowed] = list(
                map(self._score, self.stage.reported(candidates, self.workers))
            )
            return criterion, None
        with self.stage.solver.paused():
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
            self.scores[estimate] = log_loss(loss) + self.complexity(estimate.structure)
        return self.scores[estimate]

    def _ties(self, criterion: Floats) -> Ints:
        lowest = criterion.min()
        slack = _TIE * lowest + self.rounding if self.tuning.cross_validates else _TIE
        return np.flatnonzero(criterion <= lowest + slack)

    def _outcome(
        self, best: int, criterion: Floats | None, error: Floats | None, fit: Refit | None = None
    ) -> Outcome:
        """`fit` is the refit to report, if that is not simply the best candidate's."""
        chosen = self.candidates[best] = self.stage.solver.polish(self.candidates[best])
        gap, converged = chosen.gap, chosen.converged
        if criterion is not None and self.ebic is None and not self.tuning.cross_validates:
            # The candidate has just been solved more tightly.
            criterion[best] = self._score(self.stage.reported([chosen], SERIAL)[0])
        if self.tuning.refit:
            if fit is None:
                fit = self.stage.refit(chosen.estimate)
                fit = self._forward_test(fit) if self._runs_forward_test() else fit
            estimate, aliased = fit.estimate, self.stage.columns[fit.aliased]
            gap, converged = max(gap, fit.gap), converged and fit.converged
        else:
            estimate, aliased = self.stage.penalized(chosen), np.zeros(0, dtype=np.intp)
        warning = None if criterion is None else self._edge_warning(best, criterion)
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
            notes=() if warning is None else ((warning, "SelectionWarning"),),
        )

    def _edge_warning(self, best: int, criterion: Floats) -> str | None:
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
