"""The median regression line through a few points, from which "iid" errors read the sparsity."""

import numpy as np

from pqreg.core.arrays import Floats

#: A derivative below this share of its scale is zero.
_FLAT = 1e-9
_MAX_STEPS = 200


def median_slope(x: Floats, y: Floats) -> float:
    """The slope of a line of least absolute deviations, for distinct `x` of order 1.

    With equally spaced `x` several lines are often optimal. The descent of Barrodale and Roberts
    (1973) settles on the one that R reports, which the main solver need not: from the zero line,
    release the constraint with the steepest marginal cost, and move until the loss stops falling.
    """
    X = np.column_stack([np.ones(len(x)), x])
    constraints, targets = np.eye(2), np.zeros(2)
    # The point that each constraint holds on the line; -1 while it holds a coefficient at zero.
    held = np.array([-1, -1])
    signs = np.where(y < 0, -1.0, 1.0)
    for _ in range(_MAX_STEPS):
        directions = np.linalg.inv(constraints)
        costs = signs @ X @ directions
        gains = np.abs(costs) - (held >= 0)
        if (held < 0).any():
            gains[held >= 0] = -np.inf
        elif gains.max() <= _FLAT:
            break
        k = int(np.argmax(gains >= gains.max() - _FLAT))
        side = -1.0 if costs[k] < -_FLAT else 1.0
        rates = signs * (X @ directions[:, k]) * side
        ahead = np.flatnonzero(rates > _FLAT)
        distances = np.abs(y - X @ (directions @ targets))[ahead] / rates[ahead]
        ahead = ahead[np.argsort(distances, kind="stable")]
        stop = int(np.searchsorted(2 * np.cumsum(rates[ahead]), gains[k] - _FLAT))
        signs[ahead[:stop]] *= -1
        if held[k] >= 0:
            signs[held[k]] = -side
        held[k] = point = ahead[stop]
        signs[point], constraints[k], targets[k] = 0.0, X[point], y[point]
    return float(np.linalg.solve(constraints, targets)[1])
