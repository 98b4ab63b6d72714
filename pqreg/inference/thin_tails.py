"""Whether clusters leave too few independent rows beyond tau for an estimate to be normal.

The rows beyond a far quantile crowd into a few clusters. Their signs show that poorly, and least in
the samples whose intervals miss, so the dependence is taken from the residuals' normal scores.
`is_thin` needs only sums by cluster, so a Dask fit can use it too.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from pqreg.core.arrays import Floats, Ints
from pqreg.inference.fit import JoinedRegressions, StackedFit, with_residuals
from pqreg.inference.notes import on_cluster_count
from pqreg.inference.scores import sums_by

#: In simulations, 95% intervals cover about 92% once the share of rows beyond tau is this skewed.
_MOST_SKEWNESS = 0.2
#: Residuals are ranked in this many classes, which is much faster than sorting them.
_CLASSES = 128

THIN_TAIL = (
    "The clusters hold few independent rows beyond tau, so standard errors may be too small, most "
    "of all for the intercept and for predictors that vary little within clusters. A more central "
    "tau is safer."
)


def class_limits(residuals: Floats) -> Floats:
    return np.quantile(residuals, np.arange(1, _CLASSES) / _CLASSES)


def score_moments(residuals: Floats, limits: Floats, weights: Floats) -> Floats:
    """Each row's weight, times 1, its residual's normal score, and the square of that."""
    normal = ndtri((np.arange(_CLASSES) + 0.5) / _CLASSES)[np.searchsorted(limits, residuals)]
    return np.column_stack([weights, weights * normal, weights * normal**2])


def is_thin(moments: Floats, share: float) -> bool:
    """From each cluster's sum of `score_moments`, and the share of the rows below the fit."""
    if on_cluster_count(int(np.count_nonzero(moments[:, 0]))):  # That note says enough.
        return False
    shares, sums, squares = (moments / moments[:, 0].sum()).T
    variance = squares.sum() - sums.sum() ** 2
    of_mean = np.sum((sums - shares * sums.sum()) ** 2)
    # The rows are worth n = variance / of_mean independent ones, and a share p of n has the
    # skewness (1 - 2 p) / sqrt(n p (1 - p)).
    return bool((1 - 2 * share) ** 2 * of_mean > _MOST_SKEWNESS**2 * share * (1 - share) * variance)


def examine_tails(fit: StackedFit, blocks: list[JoinedRegressions], ways: tuple[Ints, ...]) -> None:
    """Leave a note on the regressions that either clustering leaves thin."""
    for own, residuals in with_residuals(own for block in blocks for own in block.regressions):
        sample, share, limits = own.sample, own.tau, class_limits(residuals)
        if limits[0] == limits[-1]:
            continue
        if fit.system.loss == "expectile":
            share = float(np.average(residuals < 0, weights=sample.weights))
        moments = score_moments(residuals, limits, sample.weights)
        if any(is_thin(sums_by(sample.pick(clusters)) @ moments, share) for clusters in ways):
            fit.notes.add(THIN_TAIL, own.equations)
