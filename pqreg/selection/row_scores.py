"""Each row's score at a fit: the derivative of its loss, as the score tests take it."""

from __future__ import annotations

from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pqreg.core.arrays import Floats
from pqreg.core.losses import expectile_weights

#: A quantile's scores rise from low to high over the levels tau +- WINDOW / sqrt(n).
WINDOW = 1.0


class RowScores(NamedTuple):
    values: Floats
    #: How fast their mean falls as the fit is raised.
    slope: float


def expectile_scores(residuals: Floats, tau: float, weights: Floats) -> RowScores:
    sides = expectile_weights(residuals, tau)
    return RowScores(sides * residuals, float(np.average(sides, weights=weights)))


def quantile_scores(residuals: Floats, tau: float) -> RowScores:
    """The rank scores, averaged over nearby quantiles. That lowers their variance, most of all in
    a tail with few rows, and still leaves a law that does not depend on the errors'."""
    n, ordered = len(residuals), np.sort(residuals)
    reach = WINDOW * sqrt(n)

    def midranks(values: Floats) -> Floats:
        return (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")) / 2

    def ramp(distances: Floats) -> Floats:
        return np.clip(distances / (2 * reach), -0.5, 0.5)

    zero = midranks(np.zeros(1))[0]
    first, last = max(int(zero - reach) - 1, 0), min(int(zero + reach) + 1, n - 1)
    near = (residuals >= ordered[first]) & (residuals <= ordered[last])
    values = np.sign(residuals) / 2
    values[near] = ramp(midranks(residuals[near]) - zero)
    values -= ramp(np.arange(n) + 0.5 - tau * n).mean()
    width = ordered[last] - ordered[first]
    return RowScores(values, (last - first) ** 2 / (2 * reach * n * width) if width else np.inf)


def normal_scores(residuals: Floats) -> Floats:
    """Van der Waerden's scores, which respond to a shift of the whole distribution."""
    _, positions, counts = np.unique(residuals, return_inverse=True, return_counts=True)
    scores: Floats = ndtri((np.cumsum(counts) - counts / 2) / len(residuals))
    return scores[positions]
