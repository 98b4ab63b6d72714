"""A rough model of how the noise's spread varies by row, which steadies the density estimate.

It is fitted to the response itself, so that it serves every quantile, and a quantile's errors do
not depend on which others were fitted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import log

import numpy as np

from pqreg._kernels.tall import exponentials, soft_logs
from pqreg.core.arrays import Floats, Ints
from pqreg.core.density import reach_of_nearest
from pqreg.core.within import Within
from pqreg.inference.samples import Sample

#: The location is Huber's estimate, with residuals clipped at this multiple of their median size.
#: That is his 1.345 standard deviations. It stops when a step is this share of that size.
_HUBER_CLIP, _LOCATION_TOLERANCE, _MOST_LOCATION_STEPS = 2, 0.05, 30
#: Scoring steps on the spread. One that moves no log spread by more than the second is the last.
_SCALE_STEPS, _SETTLED = 3, 0.15
#: No row's spread is taken to be further than this factor from the typical one, so that no few rows
#: take all the weight.
_WIDEST_RATIO = 30
#: A residual says too little about the spread if the fit leaves under this share of its variance.
_LEAST_LEFT = 0.1
#: A row's leverage is in excess beyond this multiple of the mean, as that of a rare level's rows
#: is.
_ORDINARY_LEVERAGE = 1.5
#: A spread that rests on m rows is widened by this over m, the excess leverage. Student's 97.5%
#: point exceeds the normal one by about 2.4 / m; the value is set on simulated rare levels.
_WIDENING = 2.5
#: The radial fit's direction is the best of p, so chance gives it the gain of this many times p
#: parameters. It is set on homoscedastic simulations.
_RADIAL_COST = 3


@dataclass(frozen=True, eq=False)
class Spread:
    #: Each row's spread, relative to the typical one.
    relative: Floats
    #: A further factor for the row's level. It follows a short unit's own residuals too closely to
    #: standardize them, and serves only that unit's effect.
    of_levels: Floats
    #: Each row's weighted leverage on the sample's columns, effects aside.
    leverage: Floats


class _LeastSquares:
    """Unweighted fits on a sample's columns and on its levels, which are orthogonal."""

    def __init__(self, sample: Sample) -> None:
        self.columns, self.levels = sample.columns, sample.levels
        self.root = _inverse_root(sample.weighted_gram(self.columns, 0))
        self.leverage = self.columns.row_squares(self.root)
        #: The leverage beyond that of an ordinary row.
        self.excess = np.maximum(self.leverage - _ORDINARY_LEVERAGE * self.leverage.mean(), 0.0)
        # The other rows say nothing against a rare level's being noisier than they are.
        self._rare = np.flatnonzero(self.excess > 0)
        self._trusted = self.excess[self._rare] / self.leverage[self._rare]
        self.within = None if self.levels is None else Within(self.levels, np.ones(len(sample)))

    def on_columns(self, values: Floats) -> Floats:
        return self.columns.times(self.root @ (self.columns.products(values) @ self.root))

    def __call__(self, values: Floats) -> Floats:
        fitted = self.on_columns(values)
        if self.within is not None:
            fitted += self.within.indicators.times(self.within.effects(values))
        return fitted

    def shrunken(self, values: Floats, noise: float) -> Floats:
        """James and Stein's fit on the columns, to centred values with noise of this variance."""
        fitted = self.on_columns(values)
        fitted -= fitted.mean()
        explained, chance = float(fitted @ fitted), noise * self.root.shape[1]
        kept = 1 - chance / explained if explained > chance else 0.0
        trusted = (1 - kept) * self._trusted * np.maximum(fitted[self._rare], 0.0)
        fitted *= kept
        fitted[self._rare] += trusted
        return fitted

    def radial(self, sizes: Floats) -> Callable[[Floats, float], Floats]:
        """A fit on the distance from the middle, in the direction along which the sizes curve
        the most. It finds a spread such as ``|x|``, which no linear fit sees."""
        gram = self.columns.gram(_centred_logs(sizes)[0] / (self.leverage + self.leverage.mean()))
        constant = self.root.T @ self.columns.products(np.ones(len(sizes))) / np.sqrt(len(sizes))
        centred = self.root - np.outer(self.root @ constant, constant)
        curvatures, directions = np.linalg.eigh(centred.T @ gram @ centred)
        along = self.columns.times(centred @ directions[:, np.argmax(np.abs(curvatures))])
        distance = soft_logs(np.abs(along), 0.5 / np.sqrt(len(sizes)))[0]
        distance -= distance.mean()
        distance /= max(float(np.linalg.norm(distance)), 1e-6)

        def smoother(values: Floats, noise: float) -> Floats:
            slope, chance = float(distance @ values), _RADIAL_COST * noise * len(curvatures)
            return distance * (slope - chance / slope if slope**2 > chance else 0.0)

        return smoother


def fit_spread(sample: Sample, by_level: bool) -> Spread:
    fit = _LeastSquares(sample)
    leverage = weighted_leverage = fit.leverage
    if sample.effective_share < 1:
        weighted_root = _inverse_root(sample.weighted_gram(sample.columns, 1))
        weighted_leverage = sample.weights * sample.columns.row_squares(weighted_root)
    if sample.levels is not None:
        leverage = leverage + sum(map(sample.levels.leverage, sample.levels.blocks))
    sizes = np.abs(_huber_residuals(sample.y, fit)) / np.sqrt(np.maximum(1 - leverage, _LEAST_LEFT))
    sizes[leverage > 1 - _LEAST_LEFT] = np.nan
    of_rows = of_levels = np.ones(len(sample))
    if np.mean(sizes > 1e-9 * sample.y_spread) > 0.5:
        if sample.curve_levels is not None:
            # Among the many columns of curves, a difference between levels would be shrunk away.
            of_rows = _fit_scale(sizes, partial(_shrunken_means, sample.curve_levels))
        if fit.root.shape[1] > 0:
            of_rows = of_rows * _fit_scale(sizes / of_rows, fit.shrunken)
            left = sizes / of_rows
            of_rows *= _fit_scale(left, fit.radial(left))
        if by_level and sample.levels is not None:
            of_levels = _fit_scale(sizes / of_rows, partial(_shrunken_means, sample.level_codes))
    return Spread(of_rows * (1 + _WIDENING * fit.excess), of_levels, weighted_leverage)


def _fit_scale(sizes: Floats, smoother: Callable[[Floats, float], Floats]) -> Floats:
    """Scoring steps on ``log(1 + size)``, which is nearly efficient and bears heavy tails."""
    log_scale, scale = np.zeros(len(sizes)), np.ones(len(sizes))
    for _ in range(_SCALE_STEPS):
        working, slope, variance = _centred_logs(sizes / scale)
        working /= slope
        working += log_scale
        working -= working.mean()
        fitted = smoother(working, variance / slope**2)
        np.clip(fitted, -log(_WIDEST_RATIO), log(_WIDEST_RATIO), out=fitted)
        moved = np.abs(fitted - log_scale).max()
        log_scale, scale = fitted, exponentials(fitted)
        if moved < _SETTLED:
            break
    return scale


def _centred_logs(sizes: Floats) -> tuple[Floats, float, float]:
    """``log(1 + size / median)`` less its mean, with zeros where the size is NaN. Also its mean
    slope in the log of the size, and its variance."""
    is_known = ~np.isnan(sizes)
    known = sizes if is_known.all() else sizes[is_known]
    logs, slope = soft_logs(known, _middle(known))
    logs -= logs.mean()
    variance = float(logs @ logs) / len(logs)
    if known is sizes:
        return logs, slope, variance
    spaced = np.zeros(len(sizes))
    spaced[is_known] = logs
    return spaced, slope, variance


def _middle(values: Floats) -> float:
    """The upper median, which takes one selection."""
    return reach_of_nearest(values, len(values) // 2)


def _huber_residuals(y: Floats, fit: _LeastSquares) -> Floats:
    residuals = y - fit(y)
    for _ in range(_MOST_LOCATION_STEPS):
        typical = _middle(np.abs(residuals))
        step = fit(np.clip(residuals, -_HUBER_CLIP * typical, _HUBER_CLIP * typical))
        residuals -= step
        if np.mean(np.abs(step)) <= _LOCATION_TOLERANCE * typical:
            break
    return residuals


def _shrunken_means(codes: Ints, values: Floats, noise: float) -> Floats:
    """Each level's mean of centred values, as a random effect."""
    counts = np.bincount(codes)
    means = np.bincount(codes, values) / np.maximum(counts, 1)
    between = (counts @ means**2 - noise * np.count_nonzero(counts)) / len(values)
    if between <= 0:
        return np.zeros(len(values))
    return (means * counts * between / (counts * between + noise))[codes]


def _inverse_root(gram: Floats) -> Floats:
    """A root of the pseudo-inverse of a matrix whose entries are of like size."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-12 * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept])
