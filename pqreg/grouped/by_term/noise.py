"""What a fit's residuals say about the errors, and so about the gains that chance can give.

A useless parameter lowers twice the loss by ``J / H`` times a chi-squared variable, where J is the
variance of its score and H the loss's curvature. That ratio is the parameter's noise unit.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from pqreg._kernels.smoothed_groups import group_sums
from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.density import smoothed_slopes
from pqreg.core.dependence import joint_variance
from pqreg.grouped.by_term.terms import ClusterCells, GroupedTerms

#: Silverman's rule of thumb for a uniform kernel: h = 1.84 sigma n^(-1/5).
_BANDWIDTH = 1.84
#: Each group's spread leans on that of all rows as if it had this many more.
_PRIOR_ROWS = 4
#: The most noise units that one row can add to the gain of a larger model.
ROW_CAP = 8.0


class TermNoise:
    """Smoothed losses compare only under the same scale. `floor` is the residuals' rounding."""

    def __init__(
        self, data: GroupedTerms, tau: float, residuals: Floats, n_slopes: int, floor: float
    ) -> None:
        self._data, self._tau = data, tau
        self._residuals: Floats | None = residuals
        weights, n = data.weights, len(residuals)
        size = np.abs(residuals)
        #: Each group's mean absolute residual, less its outliers.
        self.spread = _spreads(data, size, floor)
        standardized = size / self.spread[data.group]
        n_intercepts = int(np.count_nonzero(data.sizes)) * data.has_intercepts
        width = _standard_bandwidth(standardized, tau, n_intercepts + n_slopes, data.is_coarse)
        self.bandwidth = width * self.spread
        slopes = smoothed_slopes(residuals, tau, self.bandwidth[data.group])
        # Each parameter draws a row to the fit, which says nothing about the errors.
        free = max(self._spare(weights) - n_slopes, 1.0)
        near = max(self._spare(weights * (standardized < width)) - n_slopes, 1.0)
        #: The errors' density at the quantile, by group, and the variance of the loss's slope.
        self.density = near / free / (2 * self.bandwidth)
        self.variance = max(weights @ slopes**2 / free, tau * (1 - tau) / n)
        #: The noise unit of a slope that all groups share, were rows independent and alike.
        self.unit = self.variance * (weights @ weights) / (self.density @ data.totals)
        reach = (ROW_CAP * self.variance / (2 * self.density))[:, None] / [1 - tau, tau]
        below, above = np.maximum(reach, self.bandwidth[:, None]).T
        #: The response, with outliers pulled in. That does not move the fit they were taken from.
        self.y = data.y - residuals + np.clip(residuals, -below[data.group], above[data.group])

    def _spare(self, weights: Floats) -> float:
        """The weight of some rows, less that of one in each group for its intercept."""
        data = self._data
        if not data.has_intercepts:
            return float(weights.sum())
        totals = data.by_group(weights)
        return float(totals.sum() - (data.by_group(weights**2) / np.where(totals, totals, 1)).sum())

    def seen_from(self, residuals: Floats | None) -> TermNoise:
        """The same scale for judging a larger model with these residuals; None is the best case.

        An omitted effect looks like noise that grows with its column, and like dependence within
        clusters. But few clusters are easily overfitted, so their variance is the mean of both.
        """
        other = copy(self)
        vars(other).pop("curvatures", None)
        other._residuals = residuals
        other._cell_scores = []
        for cells, scores in zip(self._data.ways, self._cell_scores, strict=True):
            own = scores[:, 0]
            theirs = 0 * own if residuals is None else self._scores_by_cell(cells, residuals)
            other._cell_scores.append(np.stack([own, theirs], axis=1) / np.sqrt(2))
        return other

    @cached_property
    def curvatures(self) -> Floats:
        """H, summed over each term's columns: groups x terms.

        The loss is flatter in a term that is large on the rows whose errors are.
        """
        data = self._data
        if self._residuals is None:
            return self.density[:, None] * data.information
        closeness = data.weights / (1 + (self._residuals / self.spread[data.group]) ** 2) ** 2
        means = data.by_group(closeness) / np.where(data.sizes, data.totals, 1)
        expected = means @ data.information
        flattening = data.squares(closeness).sum(axis=0) / np.where(expected, expected, 1)
        return self.density[:, None] * data.information * np.clip(flattening, 1e-3, 1)

    @cached_property
    def variances(self) -> Floats:
        """J for independent rows, laid out likewise."""
        return self.variance * self._data.variability

    @cached_property
    def _cell_scores(self) -> list[Floats]:
        """For each clustering, the summed scores: cells x sets of residuals x columns."""
        assert self._residuals is not None
        return [self._scores_by_cell(cells, self._residuals)[:, None] for cells in self._data.ways]

    def _scores_by_cell(self, cells: ClusterCells, residuals: Floats) -> Floats:
        data = self._data
        slopes = smoothed_slopes(residuals, self._tau, self.bandwidth[data.group])
        cell, group, _ = cells
        if data.has_intercepts:
            # An intercept takes up part of each cluster's level (Bell and McCaffrey 2002).
            totals = np.bincount(cell, data.weights)
            levels = np.bincount(cell, data.weights * slopes) / totals
            left = np.maximum(1 - totals / data.totals[group], 0.01)
            slopes = slopes + (levels * (left**-0.5 - 1))[cell]
        return group_sums(data.X, cell, data.weights * slopes, len(group))

    @cached_property
    def term_units(self) -> Floats:
        """Roughly the noise unit of each term in one group, for ranking moves."""
        data, variances = self._data, self.variances.sum(axis=0)
        one_way = [data.by_term((scores**2).sum(axis=(0, 1))) for scores in self._cell_scores]
        variances = under_dependence(one_way, variances)
        curvatures = self.density @ data.information
        return np.divide(variances, curvatures, out=np.ones(len(variances)), where=curvatures > 0)

    def units(self, terms: Ints, labels: Ints) -> tuple[Floats, Floats]:
        """For independent rows, the noise units of a clustering of each of some terms.

        Returns that of the term's common effect, and that of each cluster's contrast to the rest.
        """
        curvature = by_cluster(labels, self.curvatures.T[terms])
        variance = by_cluster(labels, self.variances.T[terms])
        common = _ratio(variance[:, 1:].sum(axis=1), curvature[:, 1:].sum(axis=1))
        share = _ratio(curvature, curvature.sum(axis=1, keepdims=True))
        rest = variance.sum(axis=1, keepdims=True) - variance
        contrast = variance * (1 - share) ** 2 + rest * share**2
        return common, _ratio(contrast, curvature * (1 - share))

    def clustered_units(
        self, term: int, labels: Ints, common: float, contrasts: Floats
    ) -> tuple[Floats, Floats]:
        """One row of `units`, which is given, raised to allow for the dependence between rows."""
        one_way = [
            self._one_way_units(cells, scores, term, labels, len(contrasts))
            for cells, scores in zip(self._data.ways, self._cell_scores, strict=True)
        ]
        commons, by_tie = zip(*one_way, strict=True)
        return under_dependence(commons, common), under_dependence(by_tie, contrasts)

    def _one_way_units(
        self, cells: ClusterCells, scores: Floats, term: int, labels: Ints, count: int
    ) -> tuple[Floats, Floats]:
        _, group, cluster = cells
        own = scores.take(self._data.terms[term].span, axis=2).reshape(len(group), -1)
        codes, n_codes = cluster * count + labels[group], (cluster.max() + 1) * count
        sums = group_sums(own, codes, np.ones(len(own)), n_codes).reshape(-1, count, own.shape[1])
        curvature = np.bincount(labels, self.curvatures[:, term], count)
        common = _ratio(np.sum(sums[:, 1:].sum(axis=1) ** 2), curvature[1:].sum())
        share = curvature / curvature.sum()
        contrast = np.sum((sums - share[:, None] * sums.sum(axis=1)[:, None]) ** 2, axis=(0, 2))
        return common, _ratio(contrast, curvature * (1 - share))


def under_dependence(one_way: Sequence[Floats], independent: float | Floats) -> Floats:
    """The variance under all ways at once. Few clusters can give a low one by chance, so each way
    counts for no less than independent rows."""
    return joint_variance([np.maximum(own, independent) for own in one_way], independent)


def by_cluster(labels: Ints, values: Floats | Bools) -> Floats:
    """Sum each row of `values` within the clusters that the same row of `labels` gives."""
    count = labels.max(initial=0) + 1
    slots = labels + count * np.arange(len(labels))[:, None]
    sums = np.bincount(slots.ravel(), values.ravel(), len(labels) * count)
    return sums.astype(float).reshape(-1, count)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.inf)


def _spreads(data: GroupedTerms, size: Floats, floor: float) -> Floats:
    typical = 1.2 * np.partition(size, len(size) // 2)[len(size) // 2]
    # A response with few values can leave most residuals at zero.
    top = np.partition(size, int(0.95 * len(size)))[int(0.95 * len(size))]
    typical = max(typical, 0.25 * np.minimum(size, top or np.inf).mean(), floor)
    spread = np.full(data.n_groups, typical)
    for _ in range(3):
        sums = data.by_group(np.minimum(size, 3 * spread[data.group]))
        spread = (sums + _PRIOR_ROWS * typical) / (data.sizes + _PRIOR_ROWS)
    return np.maximum(spread, floor)


def _standard_bandwidth(standardized: Floats, tau: float, n_params: int, is_coarse: bool) -> float:
    """A bandwidth that holds as many rows as Silverman's would if the errors were normal."""
    n = len(standardized)
    silverman = _BANDWIDTH * n**-0.2
    share = 2 * silverman * np.exp(-(ndtri(tau) ** 2) / 2) / np.sqrt(2 * np.pi)
    rank = int(min(n_params + share * n, 0.9 * n))
    # Tied responses must be smoothed across the gaps between them.
    least = (0.6 if is_coarse else 0.05) * silverman
    # The margin keeps rounding from deciding which side of the edge a row is on.
    return float(max(1.001 * np.partition(standardized, rank)[rank], least))
