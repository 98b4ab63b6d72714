"""What a fit's residuals say about the errors: the yardsticks by which the search judges moves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from pqreg._kernels.smoothed_groups import group_sums
from pqreg.core.arrays import Floats, Ints
from pqreg.core.density import reach_of_nearest, silverman, smoothed_slopes
from pqreg.core.dependence import at_least_independent, cells_of
from pqreg.core.scaling import response_scaling
from pqreg.core.spread import BULK, group_spreads
from pqreg.solvers.fusion.grouped import Grouped

#: A gross outlier lies beyond this many robust standard deviations, and beyond what the residuals'
#: `BULK` quantile would make that many if they were normal.
_FENCE, _NORMAL_AT_BULK = 10, 2
#: A group's spread counts no deviation for more than this many robust standard deviations.
_WINSORIZED_AT = 4
#: Each group's spread leans on that of all rows as if it had this many more.
_PRIOR_ROWS = 5


@dataclass(frozen=True, eq=False)
class ColumnNoise:
    """Smoothed losses compare only under the same noise."""

    bandwidth: float
    #: Residuals beyond this size are gross outliers.
    fence: float
    #: The mean check loss, with outliers pulled in to the fence.
    level: float
    #: The fall in loss worth 1 of log likelihood: a useless parameter gains half of it on average.
    unit: float
    #: The errors' density at the quantile, by group.
    density: Floats
    #: Gives the factor by which dependent rows multiply each column's `unit`.
    design_effects: Callable[[], Floats]

    @classmethod
    def of(cls, data: Grouped, residuals: Floats) -> ColumnNoise:
        weights, n, floor = data.weights, len(residuals), data.rounding
        center, sigma = response_scaling(residuals, weights)
        sigma = max(sigma, floor) if residuals.any() else floor
        bandwidth = sigma * silverman(n)
        size = np.abs(residuals)
        bulk = reach_of_nearest(size, int(BULK * (n - 1)))
        fence = _FENCE * max(sigma, bulk / _NORMAL_AT_BULK)
        density = max(float(weights @ (size < bandwidth)), 1 / n) / (2 * bandwidth)
        slopes = smoothed_slopes(residuals, data.tau, bandwidth)
        variance = np.sum((weights * slopes) ** 2)
        # A group that is noisy, or badly fitted, has a flatter loss than the others.
        deviations = weights * np.minimum(np.abs(residuals - center), _WINSORIZED_AT * sigma)
        sums = np.bincount(data.group, deviations, data.n_groups).astype(float)
        steepness = 1 / group_spreads(
            sums, data.shares, max(deviations.sum(), floor), _PRIOR_ROWS / n
        )
        return cls(
            bandwidth=bandwidth,
            fence=fence,
            level=fenced_loss(data, residuals, fence),
            unit=max(variance / density, floor / n),
            density=density * steepness / (data.shares @ steepness),
            design_effects=cache(partial(_design_effects, data, slopes)),
        )


def _design_effects(data: Grouped, slopes: Floats) -> Floats:
    """The variance of each column's score over what it would be if the rows were independent.

    A cluster counts both whole, as for an effect that groups share, and cut by the groups, as for
    a split. The column's common effect is taken out first, or it would inflate its own variance.
    """
    if not data.dependence:
        return np.ones(data.X.shape[1])
    shares = data.X * (data.weights * slopes)[:, None]
    shares -= data.X**2 * data.weights[:, None] * (shares.sum(axis=0) / data.norms**2)
    of_rows, ones = np.square(shares).sum(axis=0), np.ones(len(shares))

    def summed_within(codes: Ints) -> Floats:
        return np.square(group_sums(shares, codes, ones, codes.max() + 1)).sum(axis=0)

    one_way = [
        np.maximum(summed_within(codes), summed_within(cells_of(data.group, codes)))
        for codes in data.dependence.ways
    ]
    return np.divide(
        at_least_independent(one_way, of_rows),
        of_rows,
        out=np.ones(len(of_rows)),
        where=of_rows > 0,
    )


def fenced_loss(data: Grouped, residuals: Floats, fence: float) -> float:
    return max(data.loss(np.clip(residuals, -fence, fence)), data.rounding)
