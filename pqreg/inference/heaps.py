"""How coarse the response is near a fitted quantile, for each parameter.

A normal interval needs the sum of scores to change smoothly as the fit moves. Rows with one
residual cross the fit together, and make it jump. A heap's *width* is that jump, in standard
deviations of a parameter's score: for a sample quantile, the heap's rows over
``sqrt(n tau (1 - tau))``. It grows with ``n``, so heaps that are harmless in a small sample spoil
a large one. Heaps beside the fit count too, since the draws that miss are those that fell off one.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import sqrt

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints, Matrix
from pqreg.core.density import inner_bandwidth

#: From this typical width, uneven heaps let 95% intervals cover under 92% in simulation.
WIDE_HEAPS = 0.5
#: Equal heaps, as rounding makes, leave the density right. They count for this much less.
_EVEN_RELIEF = 0.6


class NearRows:
    """The rows within a Hall-Sheather bandwidth of a fit. Differences up to `rounding` are zero."""

    def __init__(
        self, y: Floats, residuals: Floats, tau: float, n_forced: int, rounding: float
    ) -> None:
        """The fit passes through `n_forced` rows whatever the response."""
        sizes, n_rows = np.abs(residuals), len(y)
        wanted = round(2 * inner_bandwidth(tau, n_rows) * n_rows) + n_forced
        self._size = min(n_rows, max(1, wanted))
        self._reach = float(np.partition(sizes, self._size - 1)[self._size - 1])
        #: With all those at the edge, so that neither order nor rounding picks among them.
        self.rows = np.flatnonzero(sizes <= self._reach + rounding)
        self._y, self._residuals = y[self.rows], residuals[self.rows]
        self._tau, self._n_forced, self._rounding = tau, n_forced, rounding

    def crowding(self) -> float:
        """The largest share that has one response. Rows at the edge share the places left."""
        is_edge = np.abs(self._residuals) >= self._reach - self._rounding
        part = (self._size - np.count_nonzero(~is_edge)) / np.count_nonzero(is_edge)
        values = np.unique(self._y, return_inverse=True)[1]
        inside, at_edge = (np.bincount(values, side) for side in (~is_edge, is_edge))
        return float((inside + part * at_edge).max() / self._size)

    def heap_widths(self, influence: Matrix) -> Floats:
        """For each parameter, the root mean square over the rows of their heaps' widths.

        `influence` is `rows` x parameters: the weights of the rows' scores in each estimate,
        whose squares add up to 1 over all rows.
        """
        influence = abs(influence) / sqrt(self._tau * (1 - self._tau))
        widths, totals = np.zeros(influence.shape[1]), np.ravel(influence.sum(axis=0))
        for heaps, counts, jumping in self._heaps():
            rows = np.flatnonzero(jumping[heaps])
            members = sparse.csr_array(
                (np.ones(len(rows)), (np.unique(heaps[rows], return_inverse=True)[1], rows)),
                shape=(np.count_nonzero(jumping), len(heaps)),
            )
            cubes = jumping[jumping > 0] ** 2 @ (members @ influence) ** 3
            evenness = counts.mean() ** 2 / np.mean(counts**2)
            typical = np.sqrt(cubes / np.where(totals > 0, totals, 1))
            widths = np.maximum(widths, typical * (1 - _EVEN_RELIEF * evenness))
        return widths

    def _heaps(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Two ways to group the rows: each row's heap, and each heap's rows and the share of them
        that jumps beyond what a continuous response would."""
        residuals = self._residuals
        heaps, counts = self._equal(residuals)
        expected = np.ones(len(counts))
        expected[heaps[residuals == 0]] = max(1, self._n_forced)
        yield heaps, counts, np.maximum(0, 1 - expected / counts)
        # A numeric column smears the rows of one response. They cease to jump as their variance
        # nears that of the whole window.
        heaps, counts = self._equal(self._y)
        centred = residuals - (np.bincount(heaps, residuals) / counts)[heaps]
        variances = np.bincount(heaps, centred**2) / np.maximum(counts - 1, 1)
        smear = 3 * variances / self._reach**2 if self._reach else 0.0
        yield heaps, counts, (1 - 1 / counts) * np.maximum(0, 1 - smear)

    def _equal(self, values: Floats) -> tuple[Ints, Ints]:
        order, heaps = np.argsort(values), np.zeros(len(values), dtype=np.intp)
        heaps[order[1:]] = np.cumsum(np.diff(values[order]) > self._rounding)
        return heaps, np.bincount(heaps)
