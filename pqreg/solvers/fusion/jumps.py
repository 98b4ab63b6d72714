"""Moves across the plateau of the fusion objective, where its slope says nothing.

Two values of a column that are far apart do not attract each other, so no descent by tangents
joins them. A jump gives one group, or a whole tie, another of its column's values or zero. All else
is held, so the change in the objective is exact, and a refit can only lower it further.
"""

from __future__ import annotations

from math import inf

import numpy as np

from pqreg._kernels.smoothed_groups import group_sums
from pqreg.core.arrays import Bools, Floats, row_chunks
from pqreg.core.losses import check_loss
from pqreg.solvers.fusion.exact import TOLERANCE, GroupedSolution, Objective


def descend(objective: Objective, coef: Floats, most: float = inf) -> GroupedSolution:
    """A stationary point that no jump improves, with an objective no higher than that of `coef`."""
    point = objective.minimize(coef, most=most)
    while point.converged and (moved := _after_jumps(objective, point)) is not None:
        after = objective.minimize(moved, most=most)
        if not objective.value(after) < objective.value(point):
            break
        point = after
    return point


def _after_jumps(objective: Objective, point: GroupedSolution) -> Floats | None:
    """The coefficients after the best jump in each column in turn; None if none gains."""
    data, coef = objective.data, point.coef.copy()
    residuals, least = data.residuals(coef), TOLERANCE * objective.value(point) + data.rounding
    for j in np.intersect1d(np.flatnonzero(coef.any(axis=1)), data.open_columns).tolist():
        gain, members, value = _best_jump(objective, j, coef[j], residuals)
        if gain > least:
            residuals -= data.X[:, j] * ((value - coef[j]) * members)[data.group]
            coef[j, members] = value
    return None if np.array_equal(coef, point.coef) else coef


def _best_jump(
    objective: Objective, column: int, b: Floats, residuals: Floats
) -> tuple[float, Bools, float]:
    """The gain, the groups that move, and their new value."""
    data, penalty = objective.data, objective.penalty
    values = np.unique(np.r_[b, 0.0] if data.sparsity[column] else b)
    tie = np.searchsorted(values, b)
    # The terms of the objective that hold one group, were it alone to take each value.
    own = _losses(objective, column, b, values, residuals)
    own += data.sparsity[column] * penalty.value(np.abs(values), objective.gamma)
    pairs = penalty.value(np.abs(values[:, None] - values), objective.lam)
    sizes = np.bincount(tie, minlength=len(values))
    own += sizes @ pairs - pairs[tie]
    alone = own[np.arange(len(b)), tie, None] - own
    # When a tie moves together, its members do not part from each other.
    members = tie == np.arange(len(values))[:, None]
    together = members @ alone + (sizes * (sizes - 1))[:, None] * pairs
    gains = np.vstack([alone, together])
    mover, target = np.unravel_index(gains.argmax(), gains.shape)
    moving = np.arange(len(b)) == mover if mover < len(b) else members[mover - len(b)]
    return float(gains[mover, target]), moving, float(values[target])


def _losses(
    objective: Objective, column: int, b: Floats, values: Floats, residuals: Floats
) -> Floats:
    """Each group's loss with each value as its coefficient: groups x values."""
    data = objective.data
    losses = np.zeros((data.n_groups, len(values)))
    for rows in row_chunks(len(residuals), len(values)):
        group = data.group[rows]
        moved = residuals[rows, None] - data.X[rows, column, None] * (values - b[group, None])
        losses += group_sums(check_loss(moved, data.tau), group, data.weights[rows], len(losses))
    return losses
