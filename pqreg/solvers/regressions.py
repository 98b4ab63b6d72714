"""A component of a structure as one unpenalized regression, set up for the solver that suits it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints, Matrix, dense_block
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.indicators import stacked
from pqreg.core.stacking import Stack
from pqreg.runtime.memory import check_memory
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.solvers.censored.equations import CensoredEquations
from pqreg.solvers.conditioning import find_basis
from pqreg.solvers.least_squares import solve_asymmetric_least_squares
from pqreg.solvers.mean_and_scale import MeanAndScale
from pqreg.solvers.panel.dummies import with_dummies
from pqreg.solvers.panel.regression import PanelRegression, null_directions
from pqreg.solvers.quantile import Solution
from pqreg.solvers.smooth.regression import SmoothRegression
from pqreg.solvers.unpenalized import solve_quantiles

#: A stacked design with more entries than this is kept sparse if most of them are zero.
_LARGE_STACK = 2**22


class StackedRegression(Protocol):
    """Its coefficients are the component's parameters, NaN where aliased. Any fixed effects
    follow: factor by factor, and within a factor equation by equation."""

    def solve(
        self, taus: Sequence[Floats], starts: Sequence[Floats | None], workers: Workers
    ) -> list[Solution]:
        """The fit at each tau, which has one entry or one per row."""

    def null_space(self) -> Floats:
        """Its columns span the changes of the coefficients that change no fitted value."""


def set_up(
    design: Design, system: System, stack: Stack, workers: Workers = SERIAL
) -> StackedRegression:
    """The regression of a stack that has rows."""
    terms, (n, size) = stack.component.terms, stack.shape
    if design.smooths and (design.smooths.curves[terms[0][0]] >= 0).any():
        return SmoothRegression(design, terms[0][0])
    if design.absorbed:
        check_memory(16.0 * n * size + 130.0 * n, f"A fit of {n:,} rows with fixed effects")
        indicators = stacked(design.absorbed, stack.rows_by_equation)
        return PanelRegression(stack.matrix(), stack.y, stack.weights, indicators, system.loss)

    if system.coupled and n * size > _LARGE_STACK // 16:
        Z = MeanAndScale(design.X, terms, size)
    elif len(terms) == 1:
        Z = stack.matrix(keep_sparse=sparse.issparse(design.X) and n * size > design.X.nnz)
    else:
        Z = stack.matrix(keep_sparse=n * size > max(_LARGE_STACK, 6 * stack.n_entries))
    by_equation = [at[columns == design.intercept][:1] for columns, at in terms]
    intercepts, y, level = np.unique(np.concatenate(by_equation)), stack.y, np.zeros(size)
    origin = 0.0
    # A response far from zero would lose its digits, so the intercepts take its level.
    if all(map(len, by_equation)) and np.ptp(y) < 1e-2 * abs(lowest := y.min()):
        level[intercepts] = lowest / design.X[0, design.intercept]
        y, origin = y - lowest, lowest
    regression: StackedRegression | None = None
    if design.censoring:
        regression = _Censored(Z, stack, intercepts, CensoredEquations(design, system, origin))
    elif system.loss == "quantile":
        regression = with_dummies(Z, y, stack.weights, intercepts)
    if regression is None:
        check_memory(24.0 * size**2, f"A refit with {size:,} parameters")
        regression = _OnColumns(Z, y, stack.weights, intercepts, system.loss, workers)
    return _Raised(regression, level) if level.any() else regression


class _OnColumns:
    """The general case, solved on a well-conditioned basis of the columns."""

    def __init__(
        self, Z: Matrix, y: Floats, weights: Floats, preferred: Ints, loss: str, workers: Workers
    ) -> None:
        self._Z, self._y, self._weights, self._loss = Z, y, weights, loss
        self._basis = find_basis(Z, weights, preferred, workers)

    def solve(
        self, taus: Sequence[Floats], starts: Sequence[Floats | None], workers: Workers
    ) -> list[Solution]:
        basis, size = self._basis, self._Z.shape[1]
        if not len(basis.kept):
            return [unsolved(size) for _ in taus]
        is_whole = len(basis.kept) == size
        starts = [basis.from_original(s) if is_whole and s is not None else None for s in starts]
        solutions = self._on_basis(taus, starts, workers)
        coefs = np.full((len(taus), size), np.nan)
        coefs[:, basis.kept] = [basis.to_original(solution.coef) for solution in solutions]
        return [one._replace(coef=coef) for one, coef in zip(solutions, coefs, strict=True)]

    def _on_basis(
        self, taus: Sequence[Floats], starts: Sequence[Floats | None], workers: Workers
    ) -> list[Solution]:
        basis, y, weights = self._basis, self._y, self._weights
        if self._loss == "quantile":
            return solve_quantiles(basis, y, weights, taus, starts, workers)
        return [
            solve_asymmetric_least_squares(basis.Z, y, tau, weights, basis.norm, start)
            for tau, start in zip(taus, starts, strict=True)
        ]

    def null_space(self) -> Floats:
        Z, basis = self._Z, self._basis
        if isinstance(Z, MeanAndScale):
            Z = Z.toarray()
        dropped = np.setdiff1d(np.arange(Z.shape[1]), basis.kept)
        return null_directions(basis, dense_block(Z, columns=dropped), self._weights)


class _Censored(_OnColumns):
    def __init__(
        self, Z: Matrix, stack: Stack, preferred: Ints, equations: CensoredEquations
    ) -> None:
        super().__init__(Z, stack.y, stack.weights, preferred, "quantile", SERIAL)
        self._equations = equations

    def _on_basis(
        self, taus: Sequence[Floats], starts: Sequence[Floats | None], workers: Workers
    ) -> list[Solution]:
        return self._equations.solve(self._basis, [float(tau[0]) for tau in taus])


class _Raised:
    """A regression from whose response the fit of the coefficients `level` was taken."""

    def __init__(self, lowered: StackedRegression, level: Floats) -> None:
        self._lowered, self._level = lowered, level

    def solve(
        self, taus: Sequence[Floats], starts: Sequence[Floats | None], workers: Workers
    ) -> list[Solution]:
        starts = [None if start is None else start - self._level for start in starts]
        solutions = self._lowered.solve(taus, starts, workers)
        return [one._replace(coef=one.coef + self._level) for one in solutions]

    def null_space(self) -> Floats:
        return self._lowered.null_space()


def unsolved(size: int) -> Solution:
    """The solution of a regression that determines none of its coefficients."""
    return Solution(np.full(size, np.nan), np.nan, 0.0, True, 0)
