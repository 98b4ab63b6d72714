"""What a fit's residuals say about the errors: the yardsticks by which the search judges moves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.density import smoothed_slopes
from pqreg.core.scaling import response_scaling
from pqreg.solvers.fusion.grouped import Grouped

#: Silverman's rule of thumb for a uniform kernel: h = 1.84 sigma n^(-1/5).
_BANDWIDTH = 1.84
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

    @classmethod
    def of(cls, data: Grouped, residuals: Floats) -> ColumnNoise:
        weights, n, floor = data.weights, len(residuals), data.rounding
        center, sigma = response_scaling(residuals, weights)
        sigma = max(sigma, floor) if residuals.any() else floor
        bandwidth = _BANDWIDTH * sigma * n**-0.2
        size, rank = np.abs(residuals), int(0.95 * (n - 1))
        # Both are ten standard deviations of a normal error.
        fence = max(10 * sigma, 5 * np.partition(size, rank)[rank])
        density = max(weights @ (size < bandwidth), 1 / n) / (2 * bandwidth)
        variance = np.sum((weights * smoothed_slopes(residuals, data.tau, bandwidth)) ** 2)
        # A group that is noisy, or badly fitted, has a flatter loss than the others.
        deviations = weights * np.minimum(np.abs(residuals - center), 4 * sigma)
        spread, prior = np.bincount(data.group, deviations, data.n_groups), _PRIOR_ROWS / n
        steepness = (data.shares + prior) / (spread + prior * max(deviations.sum(), floor))
        return cls(
            bandwidth=bandwidth,
            fence=fence,
            level=fenced_loss(data, residuals, fence),
            unit=max(variance / density, floor / n),
            density=density * steepness / (data.shares @ steepness),
        )


def fenced_loss(data: Grouped, residuals: Floats, fence: float) -> float:
    return max(data.loss(np.clip(residuals, -fence, fence)), data.rounding)
