"""Centres and scales that make a fit independent of the user's units.

Every statistic is weighted, and equals that of the data with its rows repeated.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pqreg.arrays import Floats, Ints, Matrix, row_chunks

#: Makes the median absolute deviation estimate a normal's standard deviation.
_MAD_TO_SD = 1.482602218505602
#: A column whose spread is below this share of its mean is constant but for rounding.
_CONSTANT = 1e-13


@dataclass(frozen=True, eq=False)
class ScaledColumns:
    """``X = (original - center) / scale``. Centring leaves a constant predictor exactly zero."""

    X: Matrix
    center: Floats
    scale: Floats
    #: The root mean square of each column of `X`.
    norm: Floats
    #: The value in the intercept's original column.
    constant: float


def weighted_median(values: Floats, weights: Floats) -> float:
    if weights.min() == weights.max():
        return float(np.median(values))
    order = np.argsort(values)
    share = np.cumsum(weights[order]) / weights.sum()
    middle = np.searchsorted(share, [0.5 - 1e-12, 0.5 + 1e-12])
    return float(values[order[middle]].mean())


def response_scaling(y: Floats, weights: Floats) -> tuple[float, float]:
    """The median and a robust, positive scale: the MAD, or failing that the mean deviation."""
    center = weighted_median(y, weights)
    deviation = np.abs(y - center)
    mean_deviation = float(np.average(deviation, weights=weights))
    mad = _MAD_TO_SD * weighted_median(deviation, weights)
    is_rounding = mad <= _CONSTANT * abs(center)
    return center, (0.0 if is_rounding else mad) or mean_deviation or abs(center) or 1.0


def column_moments(X: Matrix, weights: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and standard deviation under weights that sum to 1."""
    mean = weights @ X
    if sparse.issparse(X):
        stored, squares = X.copy(), X.copy()
        stored.data = np.ones_like(X.data)
        squares.data = (X.data - np.repeat(mean, np.diff(X.indptr))) ** 2
        has_zeros = np.diff(X.indptr) < X.shape[0]
        variance = weights @ squares + has_zeros * np.maximum(1 - weights @ stored, 0) * mean**2
    else:
        variance, drift = np.zeros_like(mean), np.zeros_like(mean)
        for chunk in row_chunks(*X.shape):
            deviation = X[chunk] - mean
            drift += weights[chunk] @ deviation
            variance += weights[chunk] @ np.square(deviation, out=deviation)
        mean, variance = mean + drift, np.maximum(variance - drift**2, 0)
    spread = np.sqrt(variance)
    return mean, np.where(spread > _CONSTANT * np.abs(mean), spread, 0.0)


def scale_columns(
    X: Matrix,
    rows: Ints | None,
    weights: Floats,
    intercept: int | None,
    center: bool,
    standardize: bool,
) -> ScaledColumns:
    """Scale some rows of `X`, copying them at most once. A sparse `X` is never centred."""
    owned = rows is not None
    X = X[rows] if owned else X
    mean, spread = column_moments(X, weights)
    constant = 1.0 if intercept is None else float(X[0, intercept])
    center = center and not sparse.issparse(X)
    shift = mean.copy() if center else np.zeros_like(mean)
    scale = np.ones_like(mean)
    if standardize:
        scale = np.where(spread > 0, spread, np.where(mean != 0, np.abs(mean), 1.0))
    factor = np.where((spread > 0) | (not center), 1 / scale, 0.0)
    if intercept is not None:
        shift[intercept], scale[intercept], factor[intercept] = 0.0, constant, 1 / constant
    norm = np.hypot(spread, mean - shift) * np.abs(factor)

    if sparse.issparse(X):
        X = sparse.csc_array(X @ sparse.diags(factor))
    elif shift.any() or (factor != 1).any() or not X.flags.c_contiguous:
        scaled = X if owned and X.flags.c_contiguous else np.empty(X.shape)
        for chunk in row_chunks(*X.shape):
            np.subtract(X[chunk], shift, out=scaled[chunk])
            scaled[chunk] *= factor
        X = scaled
    return ScaledColumns(X, shift, scale, norm, constant)
