"""The pairs bootstrap of the refit.

A resample is a set of row weights, solved from the estimate. What does not depend on the weights
is prepared once, so that threads spend their time in the solver, outside the interpreter's lock.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.rank import qr_triangle
from pqreg.core.stacking import Stack, components
from pqreg.core.structure import Estimate
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.fit import params_on
from pqreg.runtime.parallel import Workers
from pqreg.selection.subsamples import Units
from pqreg.solvers.conditioning import find_basis
from pqreg.solvers.least_squares import solve_asymmetric_least_squares
from pqreg.solvers.panel.dummies import with_dummies
from pqreg.solvers.refit import Refit, refit
from pqreg.solvers.unpenalized import Unpenalized

if TYPE_CHECKING:
    from pqreg.inference.fit import StackedFit

#: The weight of a row that was not drawn. It matters only to a parameter that the resample leaves
#: undetermined, and dropping that one would change the meaning of the others.
_TRACE_WEIGHT = 1e-7
#: Resamples are dealt to this many tasks whatever the workers, so that `n_jobs` changes no draw.
_MOST_TASKS = 10
#: Newton steps on all of an expectile's resamples at once. The few that are left go one by one.
_JOINT_STEPS = 6
#: A resample's solve starts on the rows within this many standard errors of the fit, and so many
#: more. Others join if their sign changes, so these bear only on the time.
_ERRORS_IN_DOUBT, _SPARE_ROWS = 3, 100
#: The entries of the stacked designs that may be kept, and of the weights that are drawn at once.
_PREPARED_ENTRIES, _DRAWN_ENTRIES = 2**23, 2**18

#: A row of parameters for each resample, and the number of solves that stopped early.
Draws = tuple[Floats, int]


class _Regression:
    """A component's equations as one regression on well-conditioned columns."""

    def __init__(self, stack: Stack, Z: Floats, estimate: Estimate, by_rows: bool) -> None:
        self.stack, self.rows = stack, stack.rows
        self.basis = find_basis(Z, stack.weights, np.empty(0, np.intp))
        self.params = stack.component.params[self.basis.kept]
        self.start = self.basis.from_original(estimate.params[self.params])
        spread = (
            len(self.start) * (stack.weights @ stack.weights) * np.max(stack.tau - stack.tau**2)
        )
        # Clusters may move the fit any distance.
        n_near = int(2 * _ERRORS_IN_DOUBT * len(Z) * np.sqrt(spread))
        self.in_doubt = _SPARE_ROWS + n_near if by_rows else None

    @cached_property
    def _quantiles(self) -> Unpenalized:
        return Unpenalized(self.basis, self.stack.y, self.stack.weights)

    def solve(self, loss: str, counts: Floats) -> Draws:
        Z, y, tau, norm = self.basis.Z, self.stack.y, self.stack.tau, self.basis.norm
        start, weights = self.start, counts.take(self.rows, axis=1) * self.stack.weights
        coefs, unsolved = np.empty((len(counts), len(start))), np.arange(len(counts))
        if loss == "expectile" and weights.size * len(start) <= _PREPARED_ENTRIES:
            coefs, unsolved = self._expectiles_at_once(weights)
        stopped = 0
        for k in unsolved:
            solution = (
                self._quantiles.solve(tau, start, self.in_doubt, weights[k])
                if loss == "quantile"
                else solve_asymmetric_least_squares(Z, y, tau, weights[k], norm, start)
            )
            coefs[k], stopped = solution.coef, stopped + (not solution.converged)
        return self.basis.to_original(coefs.T).T, stopped

    def _expectiles_at_once(self, weights: Floats) -> tuple[Floats, Ints]:
        """Newton steps for many resamples in a few large products, and those left unsettled.

        A step that changes no residual's sign is exact.
        """
        Z, tau = self.basis.Z, self.stack.tau
        columns, residuals = np.ascontiguousarray(Z.T), self.stack.y - Z @ self.start
        moves, unsettled = np.zeros((len(weights), Z.shape[1])), np.arange(len(weights))
        above = (residuals > 0)[None]
        for _ in range(_JOINT_STEPS):
            weighted = (weights * np.abs(tau - ~above))[:, None] * columns
            solved = np.linalg.solve(weighted @ Z, weighted @ residuals[:, None])[..., 0]
            moves[unsettled], before, above = solved, above, residuals > solved @ columns
            changed = (above != before).any(axis=1)
            unsettled, weights, above = unsettled[changed], weights[changed], above[changed]
            if not len(unsettled):
                break
        return self.start + moves, unsettled


@dataclass(frozen=True, eq=False)
class _Resampler:
    design: Design
    system: System
    estimate: Estimate
    #: None for a problem so large that a copy costs too much and preparing saves too little.
    regressions: list[_Regression] | None
    units: Units
    seed: int

    def __call__(self, numbers: range) -> Draws:
        rng = np.random.default_rng([self.seed, numbers.start + 1])
        batches = _batches(numbers, max(1, _DRAWN_ENTRIES // self.design.n_rows))
        solve = self._refit if self.regressions is None else self._solve_prepared
        weights = (self.units.resamples(len(batch), rng) for batch in batches)
        return _joined([solve(np.maximum(counts, _TRACE_WEIGHT)) for counts in weights])

    def _solve_prepared(self, counts: Floats) -> Draws:
        params, stopped = np.zeros((len(counts), len(self.estimate.params))), 0
        for regression in self.regressions or ():
            params[:, regression.params], own = regression.solve(self.system.loss, counts)
            stopped += own
        return params, stopped

    def _refit(self, counts: Floats) -> Draws:
        fits = [self._refit_one(own) for own in counts]
        params = np.array([params_on(self.estimate.structure, fit.estimate) for fit in fits])
        for own, fit in zip(params, fits, strict=True):
            if fit.estimate.process and (fit.estimate.process.levels < self.system.taus).any():
                own[:] = np.nan
        return params, sum(not fit.converged for fit in fits)

    def _refit_one(self, counts: Floats) -> Refit:
        design = replace(self.design, weights=counts * self.design.row_weights(None))
        if design.absorbed:
            # Trace weights double an interior point method's steps, and effects need none.
            drawn = design.take_rows(np.flatnonzero(counts > _TRACE_WEIGHT))
            if not len((fit := refit(drawn, self.system, self.estimate.structure)).aliased):
                return fit
        return refit(design, self.system, self.estimate.structure, self.estimate)


def _batches(numbers: range, size: int) -> list[range]:
    return [numbers[start : start + size] for start in range(0, len(numbers), size)]


def _joined(draws: list[Draws]) -> Draws:
    return np.vstack([params for params, _ in draws]), sum(stopped for _, stopped in draws)


def _prepare(fit: StackedFit, by_rows: bool) -> list[_Regression] | None:
    """None where dense copies would cost too much, or `refit` has a faster route."""
    design, system = fit.design, fit.system
    if design.absorbed or design.censoring:
        return None
    rows, regressions, entries = system.rows_by_equation(design), [], 0
    for component in components(fit.estimate.structure, system):
        if not len(component.params):
            continue
        stack = Stack(design, system, component, rows)
        is_design = stack.shape == design.X.shape and not sparse.issparse(design.X)
        entries += stack.shape[0] * (4 if is_design else stack.shape[1] + 4)
        if entries > _PREPARED_ENTRIES:
            return None
        Z = stack.matrix()
        intercepts = np.concatenate([at[own == design.intercept] for own, at in component.terms])
        if system.loss == "quantile" and with_dummies(Z, stack.y, stack.weights, intercepts):
            return None
        regressions.append(_Regression(stack, Z, fit.estimate, by_rows))
    return regressions


def bootstrap_root(fit: StackedFit, choice: CovarianceChoice, workers: Workers) -> Floats:
    """A square root of the covariance of the parameters over resamples."""
    # Drawing single rows is not valid in a short panel.
    (clusters,) = (choice.dependence or fit.design.by_unit).clusterings or (None,)
    regressions = _prepare(fit, by_rows=clusters is None)
    units = Units.of(fit.design, clusters, choice.seed)
    resampler = _Resampler(fit.design, fit.system, fit.estimate, regressions, units, choice.seed)
    tasks = _batches(range(choice.reps), -(-choice.reps // _MOST_TASKS))
    params, stopped = _joined(workers.map(resampler, tasks, "bootstrap"))
    if stopped:
        fit.notes.add(f"The solver stopped early {stopped} times in {choice.reps} resamples.")
    if n_lost := np.count_nonzero(is_lost := np.isnan(params).any(axis=1)):
        fit.notes.add(
            f"{n_lost} of {choice.reps} resamples do not identify every quantile, and were left "
            "out. The standard errors may be too small."
        )
        if len(params := params[~is_lost]) < 2:
            return np.full((params.shape[1], 1), np.nan)
    return qr_triangle(params - params.mean(axis=0)).T / np.sqrt(len(params) - 1)
