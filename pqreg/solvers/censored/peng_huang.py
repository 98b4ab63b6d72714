"""Peng and Huang's (2008) estimator for times that are censored on the right at random.

With ``d`` marking the events, the fit at each level of a grid solves

    sum_i w_i x_i (d_i 1{y_i <= x_i'b} - m_i) = 0,

where ``m_i`` adds up the steps of the cumulative hazard over the earlier levels at which row i lay
above the fit, and so was at risk. That is the minimum of the convex
``sum_i w_i d_i max(x_i'b - y_i, 0) - b'sum_i w_i m_i x_i``. Only its linear term changes from level
to level, so one simplex basis follows the whole grid.

A step from level s to t adds ``(t - s) / (1 - s)``, as in the product-limit estimator, where the
paper adds its limit ``log((1 - s) / (1 - t))``. That moves a level by under half a step, and makes
the fit of uncensored rows exactly the ordinary one.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from math import sqrt
from typing import NamedTuple

import numpy as np

from pqreg.core.arrays import Bools, Floats
from pqreg.core.censoring import Process, rounding_of
from pqreg.solvers.censored.support import seen_beyond, support_of
from pqreg.solvers.quantile import QuantileSolver, Solution

#: A step leaves censored rows at risk for half of it too long, on average. One of at most this
#: over the root of the rows keeps that bias near a tenth of a standard error, or below.
_STEP_PER_ROOT, _LONGEST_STEP = 0.25, 0.01
#: Rows that are censored below every event all leave in the first step, so it is halved this often.
_HALVINGS = 4
#: Where the events are too few for a level, its objective falls without end. Rows that cost nothing
#: until a coefficient is this many times the responses' size bound it, and their touch shows it.
_FAR = 1e5
#: Their weight exceeds any pull on a column of size 1, which is at most the root of 2.
_WALL_WEIGHT = 4.0


def grid_step(n_rows: int) -> float:
    return min(_LONGEST_STEP, _STEP_PER_ROOT / sqrt(n_rows))


def _grid_level(position: int, n_rows: int) -> float:
    whole_steps = position - _HALVINGS
    return grid_step(n_rows) * (2.0**whole_steps if whole_steps < 0 else whole_steps + 1)


def solve_peng_huang(
    Z: Floats, y: Floats, weights: Floats, is_event: Bools, taus: Sequence[float]
) -> list[Solution]:
    """The fit at each tau or, as its process says, at the last level that the rows identify.

    The weights sum to 1. Each tau is one last step from the grid, so none affects another.
    """
    steps = _Steps(Z, y, weights, is_event)
    found = {tau: steps.up_to(tau) for tau in sorted(taus)}
    levels = {tau: steps.last_supported(state) for tau, state in found.items()}
    if earlier := {level for tau, level in levels.items() if level < found[tau].level}:
        again = _Steps(Z, y, weights, is_event)
        states = {level: again.up_to(level) for level in sorted(earlier)}
        found = {tau: states.get(levels[tau], state) for tau, state in found.items()}
    return [steps.report(found[tau]) for tau in taus]


class _State(NamedTuple):
    level: float
    solution: Solution
    #: The linear term. At a solution it is also the sum over the events below the fit.
    pull: Floats
    #: Each row's share in the risk set, and its steps of ``level / (1 - level)`` while in it.
    at_risk: Floats
    odds: Floats


class _Steps:
    def __init__(self, Z: Floats, y: Floats, weights: Floats, is_event: Bools) -> None:
        n, p = Z.shape
        # The events come first, so that both kinds of rows are slices.
        order, count = np.argsort(~is_event, kind="stable"), int(is_event.sum())
        Z, self._y, weights = np.asfortranarray(Z[order]), y[order], weights[order]
        self._Z, self._n_events, self._places = Z, count, np.argsort(order)
        self._of_events = weights[:count] @ Z[:count]
        self._censored = np.ascontiguousarray(Z[count:].T * weights[count:])
        norm, size = np.sqrt(weights @ Z**2), float(np.abs(y).max()) or 1.0
        self._slack, self._bounds = rounding_of(y), _FAR * size / norm
        self._solver = QuantileSolver(
            np.vstack([Z[:count], np.diag(norm), -np.diag(norm)]),
            np.r_[self._y[:count], np.full(2 * p, _FAR * size)],
            0.0,
            np.r_[weights[:count], np.full(2 * p, _WALL_WEIGHT)],
            norm,
        )
        none = Solution(np.zeros(p), np.nan, 0.0, True)
        self._solver.restart(none.coef, n)
        #: The state at the last level of the grid so far, and each such level with its fit.
        self._state = _State(0.0, none, np.zeros(p), np.ones(n), np.zeros(n))
        self._fits: list[tuple[float, Floats]] = []

    def up_to(self, tau: float) -> _State:
        """The state at tau, or where the solutions end. No call may ask for less than the last."""
        while (level := _grid_level(len(self._fits), len(self._y))) < tau * (1 - 1e-9):
            if (further := self._advance(self._state, level)) is None:
                return self._state
            self._state = further
            self._fits.append((level, further.solution.coef))
        return (tau and self._advance(self._state, tau)) or self._state

    def _advance(self, state: _State, level: float) -> _State | None:
        """The state one step on; None if the equations have no solution there."""
        count, hazard = self._n_events, (level - state.level) / (1 - state.level)
        # By the last equations, this counts the events on the fit by the share that is above it.
        risk_set = self._of_events - state.pull + self._censored @ state.at_risk[count:]
        self._solver.set_pull(pull := state.pull + hazard * risk_set)
        solution = self._solver.solve()
        if (np.abs(solution.coef) > self._bounds / 2).any():
            return None
        residuals = self._y - self._Z @ solution.coef
        at_risk = (residuals > -self._slack).astype(float)
        at_risk[:count][np.abs(residuals[:count]) < self._slack] = 0.5
        gap, converged = max(solution.gap, state.solution.gap), state.solution.converged
        solution = solution._replace(gap=gap, converged=converged and solution.converged)
        odds = state.odds + state.at_risk * (hazard / (1 - level))
        return _State(level, solution, pull, at_risk, odds)

    def last_supported(self, state: _State) -> float:
        """The state's level, or the last before it, at which enough events lie above the fit."""
        if (is_event := np.arange(len(self._y)) < self._n_events).all():
            return state.level
        earlier = (fit for fit in reversed(self._fits) if fit[0] < state.level)
        for level, coef in chain([(state.level, state.solution.coef)], earlier):
            is_above = seen_beyond(self._y - self._Z @ coef, is_event, self._slack, len(coef))
            if support_of(self._Z, is_above, 1 - level).is_enough:
                return level
        return 0.0

    def report(self, state: _State) -> Solution:
        exits, below = state.odds / (1 + state.odds), 1 - state.at_risk
        left = exits[self._n_events :]
        below[self._n_events :] = np.maximum(state.level - left, 0) / (1 - left)
        by_row = exits[self._places, None], below[self._places, None]
        return state.solution._replace(process=Process(np.array([state.level]), *by_row))
