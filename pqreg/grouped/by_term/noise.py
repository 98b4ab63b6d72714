"""What a fit's residuals say about the errors, and so about the gains that chance can give.

A useless parameter lowers twice the loss by ``J / H`` times a chi-squared variable, where J is the
variance of its score and H the loss's curvature. That ratio is the parameter's noise unit.
"""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np

from pqreg._kernels.smoothed_groups import group_sums
from pqreg.core.arrays import Floats, Ints
from pqreg.core.density import normal_density_at, reach_of_nearest, silverman, smoothed_slopes
from pqreg.core.dependence import at_least_independent
from pqreg.core.spread import BULK, group_spreads
from pqreg.grouped.by_term.terms import ClusterCells, GroupedTerms
from pqreg.grouped.patterns import sum_by_tie

#: A normal error's mean absolute value is about this multiple of its median one.
_MEAN_OVER_MEDIAN = 1.2
#: Where most residuals are zero, as with a response of few values, the median says nothing. So the
#: typical size is at least this share of their mean, once those beyond `BULK` are pulled in.
_LEAST_SHARE_OF_MEAN = 0.25
#: A group's spread is a winsorized mean: no residual counts for more than this many spreads. It is
#: found in so many steps.
_WINSORIZED_AT, _WINSORIZING_STEPS = 3, 3
#: Each group's spread leans on that of all rows as if it had this many more, so that a group of a
#: few rows cannot claim to be exact.
_PRIOR_ROWS = 4
#: The most noise units that one row can add to the gain of a larger model. That is about what a
#: term costs, so one outlier cannot buy one.
_ROW_CAP = 8.0
#: The bandwidth leaves the outermost rows out, however many parameters draw rows to the fit.
_MOST_INSIDE = 0.9
#: The least bandwidth, as a share of Silverman's. A response with heaps needs the first, to be
#: smoothed across the gaps between them, and a nearly exact fit the second.
_LEAST_WIDTH_IF_COARSE, _LEAST_WIDTH = 0.6, 0.05
#: Widens the window, so that rounding does not decide which side of its edge a row is on.
_EDGE_MARGIN = 1.001
#: The least share that is left of a term's curvature, or of a cluster's level. Both are divisors.
_LEAST_LEFT = 1e-3


class TermNoise:
    """`floor` is the size of the residuals' rounding."""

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
        reach = (_ROW_CAP * self.variance / (2 * self.density))[:, None] / [1 - tau, tau]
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
        """The same estimate for judging a larger model with these residuals; None is the best case.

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
        return self.density[:, None] * data.information * np.clip(flattening, _LEAST_LEFT, 1)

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
            left = np.maximum(1 - totals / data.totals[group], _LEAST_LEFT)
            slopes = slopes + (levels * (left**-0.5 - 1))[cell]
        return group_sums(data.X, cell, data.weights * slopes, len(group))

    @cached_property
    def term_units(self) -> Floats:
        """Roughly the noise unit of each term in one group, for ranking moves."""
        data, variances = self._data, self.variances.sum(axis=0)
        one_way = [data.by_term((scores**2).sum(axis=(0, 1))) for scores in self._cell_scores]
        variances = at_least_independent(one_way, variances)
        curvatures = self.density @ data.information
        return np.divide(variances, curvatures, out=np.ones(len(variances)), where=curvatures > 0)

    def units(self, terms: Ints, labels: Ints) -> tuple[Floats, Floats]:
        """For independent rows, the noise units of a pattern for each of some terms.

        Returns that of the term's common effect, and that of each tie's contrast to the rest.
        """
        curvature = sum_by_tie(labels, self.curvatures.T[terms])
        variance = sum_by_tie(labels, self.variances.T[terms])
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
        return at_least_independent(commons, common), at_least_independent(by_tie, contrasts)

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


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.inf)


def _spreads(data: GroupedTerms, size: Floats, floor: float) -> Floats:
    top = reach_of_nearest(size, int(BULK * len(size)))
    typical = max(
        _MEAN_OVER_MEDIAN * reach_of_nearest(size, len(size) // 2),
        _LEAST_SHARE_OF_MEAN * np.minimum(size, top or np.inf).mean(),
        floor,
    )
    spread = np.full(data.n_groups, typical)
    for _ in range(_WINSORIZING_STEPS):
        sums = data.by_group(np.minimum(size, _WINSORIZED_AT * spread[data.group]))
        spread = group_spreads(sums, data.sizes, typical, _PRIOR_ROWS)
    return np.maximum(spread, floor)


def _standard_bandwidth(standardized: Floats, tau: float, n_params: int, is_coarse: bool) -> float:
    """A bandwidth that holds as many rows as Silverman's would if the errors were normal."""
    n = len(standardized)
    share = 2 * silverman(n) * normal_density_at(tau)
    reach = reach_of_nearest(standardized, int(min(n_params + share * n, _MOST_INSIDE * n)))
    least = (_LEAST_WIDTH_IF_COARSE if is_coarse else _LEAST_WIDTH) * silverman(n)
    return max(_EDGE_MARGIN * reach, least)
