"""The least check loss about one constant, which the pseudo R-squared compares a fit with.

The sample's responses near the quantile cut the line into bins. The weights and weighted sums of
the bins give the loss exactly at every cut, and the best cut is within one sampled row of the
quantile, where the loss is flat: it is too large by about one part in the sample's size squared.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.partitioned.survey import RandomSample


@dataclass(frozen=True, eq=False)
class ConstantFit:
    tau: float
    cuts: Floats

    @classmethod
    def near(cls, tau: float, sample: RandomSample) -> ConstantFit:
        """Cut at the responses within six standard errors of the sample's quantile."""
        order = np.argsort(sample.y)
        shares = sample.weights[order] / sample.weights.sum()
        margin = 6 * np.sqrt(tau * (1 - tau) * shares @ shares)
        low, high = np.searchsorted(np.cumsum(shares), [tau - margin, tau + margin])
        return cls(tau, np.unique(sample.y[order[min(low, len(order) - 1) : high + 1]]))

    def sums(self, y: Floats, weights: Floats) -> Floats:
        """For each bin, its weight and its weighted distance from the first cut."""
        bins = (y > self.cuts[-1]) * len(self.cuts)
        between = np.flatnonzero((y > self.cuts[0]) & (y <= self.cuts[-1]))
        bins[between] = np.searchsorted(self.cuts, y[between])
        terms = weights, weights * (y - self.cuts[0])
        return np.array([np.bincount(bins, term, len(self.cuts) + 1) for term in terms])

    def loss(self, sums: Floats) -> float:
        weights, distances = np.cumsum(sums, axis=1)
        heights = self.cuts - self.cuts[0]
        below = distances[:-1] - heights * weights[:-1]
        return float(np.min(self.tau * (distances[-1] - heights * weights[-1]) - below))
