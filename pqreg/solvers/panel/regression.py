"""Unpenalized regression on fixed effects and columns that may be aliased with them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from pqreg.core.arrays import Floats, Ints
from pqreg.core.indicators import Indicators
from pqreg.core.within import Within
from pqreg.runtime.parallel import Workers
from pqreg.solvers.conditioning import Basis, find_basis, gram
from pqreg.solvers.panel.expectile import solve_expectile
from pqreg.solvers.panel.solver import PanelSolver
from pqreg.solvers.quantile import Solution

#: The share of a column's size that rounding may leave in it when it is demeaned.
_ROUNDING = 2e-14


class PanelRegression:
    """Its coefficients are the slopes, NaN where aliased, and then the effects of all levels."""

    def __init__(
        self, X: Floats, y: Floats, weights: Floats, indicators: Indicators, loss: str = "quantile"
    ) -> None:
        self._loss = loss
        self._X, self._y, self._weights, self._indicators = X, y, weights, indicators
        self._basis = _within_basis(X, weights, indicators)

    def solve(
        self, taus: Sequence[Floats], starts: Sequence[Floats | None], workers: Workers
    ) -> list[Solution]:
        """The fit at each tau. An interior point method gains nothing from the `starts`."""
        return workers.map(self.solve_at, taus, "equations")

    def solve_at(self, tau: Floats) -> Solution:
        basis, indicators = self._basis, self._indicators
        solution, effects = self._on_basis(tau)
        slopes = np.zeros(self._X.shape[1])
        slopes[basis.kept] = basis.to_original(solution.coef)
        # The solver's effects include the part of the columns that demeaning took away.
        within = Within(indicators, self._weights)
        taken = self._X @ slopes - basis.Z @ solution.coef
        for _ in indicators.codes[:2]:
            step = within.effects(taken)
            effects, taken = effects - step, taken - indicators.times(step)
        slopes[self.aliased] = np.nan
        return solution._replace(coef=np.concatenate([slopes, indicators.in_user_units(effects)]))

    def _on_basis(self, tau: Floats) -> tuple[Solution, Floats]:
        Z = self._basis.Z
        if self._loss == "quantile":
            solver = PanelSolver(Z, self._y, tau, self._weights, self._indicators)
            return solver.solve(), solver.effects
        found = solve_expectile(Z, self._y, tau, self._weights, self._indicators)
        return found._replace(coef=found.coef[: Z.shape[1]]), found.coef[Z.shape[1] :]

    @property
    def aliased(self) -> Ints:
        return np.setdiff1d(np.arange(self._X.shape[1]), self._basis.kept)

    def null_space(self) -> Floats:
        """For each aliased column, a change of the coefficients that changes no fitted value."""
        within, aliased = Within(self._indicators, self._weights), self.aliased
        slopes = null_directions(self._basis, within.demean(self._X[:, aliased]), self._weights)
        return np.vstack(
            [slopes, -self._indicators.in_user_units(within.effects(self._X @ slopes))]
        )


def null_directions(basis: Basis, dropped: Floats, weights: Floats) -> Floats:
    """For each column that the basis dropped, that column less its fit on those that it kept."""
    count = len(basis.kept) + dropped.shape[1]
    directions = np.zeros((count, dropped.shape[1]))
    directions[np.setdiff1d(np.arange(count), basis.kept)] = np.eye(dropped.shape[1])
    if len(basis.kept) and dropped.size:
        factor, fit = linalg.cho_factor(gram(basis.Z, weights)), 0.0
        for _ in range(2):
            step = linalg.cho_solve(factor, basis.Z.T @ (weights[:, None] * dropped))
            fit, dropped = fit + step, dropped - basis.Z @ step
        directions[basis.kept] = -basis.to_original(np.asarray(fit))
    return directions


def _within_basis(X: Floats, weights: Floats, indicators: Indicators) -> Basis:
    """A column-major basis, with columns of unit size, for what the effects leave of `X`."""
    rest = Within(indicators, weights).demean(X)
    sizes = np.sqrt(np.einsum("i,ij,ij->j", weights, X, X))
    while rest.any():
        basis = find_basis(rest, weights, np.zeros(0, dtype=np.intp))
        triangle = np.eye(len(basis.kept)) if basis.triangle is None else basis.triangle
        triangle = basis.norm[:, None] * triangle
        # Rounding is relative to the columns as given, which may be mostly their level.
        inverse = linalg.solve_triangular(triangle, np.eye(len(triangle)))
        noise = _ROUNDING * sizes[basis.kept] @ np.abs(inverse)
        if noise.max() < 0.1:
            Z = np.asfortranarray(basis.Z)
            Z /= basis.norm
            return replace(basis, Z=Z, norm=np.ones(len(noise)), triangle=triangle)
        rest[:, basis.kept[np.argmax(noise >= 0.1)]] = 0
    return Basis(rest[:, :0], np.zeros(0), np.zeros(0, dtype=np.intp), None)
