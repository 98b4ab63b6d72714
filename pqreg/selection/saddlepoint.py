"""The chance of a large inner product between a column and scores that are shuffled against it.

Selection works far out in this law's tail, where the normal curve is wrong by orders of magnitude
for a skewed or rare column at an outer quantile. The double saddlepoint approximation (Skovgaard
1987) is not. For scores of 0 and 1 its deviance is that of a logistic regression on the column.
"""

from __future__ import annotations

from functools import lru_cache
from math import log, pi, sqrt

import numpy as np
from scipy.special import expit

from pqreg.core.arrays import Floats, Ints

_BINS = 48
_MOST_STEPS = 40


def saddlepoint_deviance(column: Floats, scores: Floats, z: float) -> float:
    """The chi-squared value that is as unlikely as a standardized inner product of `z` >= 0."""
    if z < 1:
        return z * z
    n = len(column)
    edges = _bin_edges(n)
    counts = np.diff(edges)
    x, a = _binned(column, edges), _binned(scores, edges)
    if x is None or a is None:
        return z * z
    # No shuffle beats the one that puts both in the same order.
    target = np.array([0.0, min(z * sqrt(n), float(counts @ (x * a)))])
    regressors, shares = np.column_stack([np.ones(len(x)), x]), counts / n

    def evaluate(tilt: Floats) -> tuple[float, Floats, Floats]:
        """The concave exponent whose maximum is half the deviance, its gradient and curvature."""
        exponents = np.outer(regressors @ tilt, a)
        top = exponents.max(axis=1)
        chances = np.exp(exponents - top[:, None]) * shares
        totals = chances.sum(axis=1)
        means = chances @ a / totals
        variances = np.maximum(chances @ (a * a) / totals - means**2, 1e-12)
        return (
            float(tilt @ target - counts @ (top + np.log(totals))),
            target - (counts * means) @ regressors,
            (regressors.T * (counts * variances)) @ regressors,
        )

    tilt = np.zeros(2)
    value, gradient, curvature = evaluate(tilt)
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < 1e-3:
            break
        while (trial := evaluate(tilt + step))[0] < value and step @ gradient > 1e-9:
            step /= 2
        tilt, (value, gradient, curvature) = tilt + step, trial
    deviance = max(2 * value, 0.0)
    # Where few shuffles come near the observed one, the tail is thicker than the deviance says,
    # by Lugannani and Rice's factor, but never thicker than Chernoff's bound.
    wald = tilt[1] * sqrt(max(np.linalg.det(curvature), 0.0) / n)
    factor = min(sqrt(deviance) / max(wald, 1e-12), sqrt(2 * pi * deviance))
    return max(deviance - 2 * log(max(factor, 1.0)), 0.0)


@lru_cache(maxsize=16)
def _bin_edges(n: int) -> Ints:
    """Bins of ranks that narrow to single values at both ends."""
    inner = np.rint(n * expit(np.linspace(-log(n), log(n), _BINS - 1)))
    return np.unique(np.concatenate(([0], inner, [n]))).astype(np.intp)


def _binned(values: Floats, edges: Ints) -> Floats | None:
    """The standardized means of the sorted values in each bin, or None if they are constant."""
    counts = np.diff(edges)
    means = np.add.reduceat(np.sort(values), edges[:-1]) / counts
    centred = means - counts @ means / len(values)
    spread = sqrt(counts @ centred**2 / len(values))
    return centred / spread if spread > 1e-9 * np.abs(means).max() else None
