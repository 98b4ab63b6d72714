"""Centres and scales that make a fit independent of the user's units.

Every statistic is weighted, and equals that of the data with its rows repeated.
"""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints, Matrix, row_chunks

#: Makes the median absolute deviation estimate a normal's standard deviation.
_MAD_TO_SD = 1.482602218505602
#: A column whose spread is below this share of its mean is constant but for rounding.
_CONSTANT = 1e-13
#: Rows per column from which a matrix is tall.
_TALL = 8


def weighted_median(values: Floats, weights: Floats) -> float:
    if weights.min() == weights.max():
        # np.median does the same, at several times the cost for a few hundred values.
        low, high = (len(values) - 1) // 2, len(values) // 2
        ordered = np.partition(values, (low, high))
        return float(ordered[low] + ordered[high]) / 2
    order = np.argsort(values)
    share = np.cumsum(weights[order]) / weights.sum()
    middle = np.searchsorted(share, [0.5 - 1e-12, 0.5 + 1e-12])
    return float(values[order[middle]].mean())


def response_scaling(y: Floats, weights: Floats) -> tuple[float, float]:
    """The median and a robust, positive scale: the MAD, or failing that the mean deviation."""
    center = weighted_median(y, weights)
    deviation = np.abs(y - center)
    mean_deviation = float(weights @ deviation / weights.sum())
    mad = _MAD_TO_SD * weighted_median(deviation, weights)
    is_rounding = mad <= _CONSTANT * abs(center)
    return center, (0.0 if is_rounding else mad) or mean_deviation or abs(center) or 1.0


def column_moments(X: Matrix, weights: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and standard deviation under weights that sum to 1."""
    mean = weights @ X
    if sparse.issparse(X):
        X = sparse.csc_array(X)
        counts = np.diff(X.indptr)

        def weighted_sums(entries: Floats) -> Floats:
            return weights @ sparse.csc_array((entries, X.indices, X.indptr), shape=X.shape)

        unstored = (counts < X.shape[0]) * np.maximum(1 - weighted_sums(np.ones(X.nnz)), 0)
        variance = weighted_sums((X.data - np.repeat(mean, counts)) ** 2) + unstored * mean**2
    else:
        variance, drift = np.zeros_like(mean), np.zeros_like(mean)
        for chunk in row_chunks(*X.shape):
            deviation = X[chunk] - mean
            drift += weights[chunk] @ deviation
            variance += weights[chunk] @ np.square(deviation, out=deviation)
        mean, variance = mean + drift, np.maximum(variance - drift**2, 0)
    spread = np.sqrt(variance)
    return mean, np.where(spread > _CONSTANT * np.abs(mean), spread, 0.0)


class ScaledColumns:
    """``X = (original - center) / scale`` on some rows, made when first needed.

    Centring leaves a constant predictor exactly zero. A sparse matrix is never centred.
    """

    def __init__(
        self,
        X: Matrix,
        rows: Ints | None,
        weights: Floats,
        intercept: int | None,
        center: bool,
        standardize: bool,
    ) -> None:
        self._original = X = X if rows is None else X[rows]
        mean, spread = column_moments(X, weights)
        center = center and not sparse.issparse(X)
        #: The value in the intercept's original column.
        self.constant = 1.0 if intercept is None else float(X[0, intercept])
        self.center = mean.copy() if center else np.zeros_like(mean)
        self.scale = np.ones_like(mean)
        if standardize:
            self.scale = np.where(spread > 0, spread, np.where(mean != 0, np.abs(mean), 1.0))
        is_kept = (spread > 0) | (not center)
        if intercept is not None:
            self.center[intercept], self.scale[intercept] = 0.0, self.constant
            is_kept[intercept] = True
        self._factor = is_kept / self.scale
        #: The root mean square of each column of `X`.
        self.norm: Floats = np.hypot(spread, mean - self.center) * np.abs(self._factor)

    def on_rows(self, rows: Ints, weights: Floats) -> "ScaledColumns":
        """Some rows of a dense `X`, under other weights but on the same scale."""
        taken, X = copy.copy(self), self.X[rows]
        vars(taken).pop("_original", None)
        taken.X, taken.norm = X, np.sqrt(np.einsum("i,ij,ij->j", weights, X, X))
        return taken

    @cached_property
    def X(self) -> Matrix:
        """Stored by columns if tall and dense, else by rows: solvers read a few of each."""
        X, (n, p) = self._original, self._original.shape
        del self._original
        if sparse.issparse(X):
            rows = sparse.csr_array(X, copy=X.format == "csr")
            rows.data *= self._factor[rows.indices]
            return rows
        scaled = np.empty((n, p), order="F" if n > _TALL * p else "C")
        for chunk in row_chunks(n, p):
            part = X[chunk] - self.center
            scaled[chunk] = np.multiply(part, self._factor, out=part)
        return scaled
