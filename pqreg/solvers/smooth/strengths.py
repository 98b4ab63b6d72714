"""How strongly each curve is smoothed.

A curve's bends are taken as random effects. Their variance is estimated by the updates of Fellner
and Schall (Wood and Fasiolo 2017), between Newton steps on the check loss smoothed by a logistic
kernel. That loss is no likelihood, so a curve's strength is a *dispersion* over that variance: the
variance of the scores over the loss's curvature, along that curve. The dispersion allows for tau,
the errors' density, weights and clusters, and is pqreg's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from pqreg._kernels.signals import check_interrupt
from pqreg._kernels.smoothed_groups import group_sums
from pqreg.core.arrays import Bools, Floats, Ints, row_chunks
from pqreg.core.density import hall_sheather, normal_density_at
from pqreg.core.indicators import Indicators
from pqreg.core.smooths import Smooths
from pqreg.core.within import Within
from pqreg.solvers.conditioning import gram

#: Tuning ends when a step moves the fit by this many standard errors, and no curve's degrees of
#: freedom by more than this number. That takes about eight steps, each with so many updates.
_SETTLED, _MOST_STEPS, _UPDATES = 0.02, 40, 3
#: A strength stays within these multiples of the loss's curvature. At the first, a curve is a line.
_STIFFEST, _LOOSEST = 1e4, 1e-10
#: The kernel takes the sparsity as at least this share of a normal law's, since fixed effects or
#: heaps put many residuals at zero. Its scale is at least the second share of the response's.
_LEAST_SPARSITY, _LEAST_WIDTH = 0.25, 1e-6
_NORMAL_IQR = 1.349
#: The logistic kernel has nine tenths of its weight within this many scales.
_REACH = 3
#: A level with this many rows gets a kernel half-way between its own and that of all rows. Its
#: density is at least the second share of theirs, in case no row lies under that kernel.
_ROWS_TO_TRUST, _LEAST_DENSITY = 5, 1e-4
#: After so many steps the kernel stays as it is, since it jumps with the rows and would not settle.
_FREE_STEPS = 8
#: In a step, a row's curvature is at least this share of the mean.
_LEAST_CURVATURE = 0.1


class Strengths(NamedTuple):
    #: The fit under the smoothed loss, which is near the exact one.
    coef: Floats
    residuals: Floats
    #: See `pqreg.core.smooths.Smoothing`.
    ridge: Floats
    pull: Floats
    #: Of the mean loss.
    hessian: Floats


def inverse_of(matrix: Floats) -> Floats:
    """For a positive definite matrix."""
    return lapack.dposv(matrix, np.eye(len(matrix)))[1]


@dataclass(frozen=True)
class _SmoothedLoss:
    tau: float
    width: Floats
    weights: Floats

    def __call__(self, residuals: Floats) -> float:
        losses = self.tau * residuals + self.width * np.logaddexp(0, -residuals / self.width)
        return float(self.weights @ losses)

    def derivatives(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Each row's weighted slope and curvature."""
        below = expit(-residuals / self.width)
        return self.weights * (self.tau - below), self.weights * (below - below**2) / self.width


class StrengthTuner:
    """On columns of unit size, from which any effects are taken out. The weights add up to 1.

    `on_rows` says where each column was not zero before that. The curve of a level has only that
    level's rows, and takes its kernel and its density from them, since their spread may differ.
    """

    def __init__(
        self,
        Z: Floats,
        on_rows: Bools,
        weights: Floats,
        smooths: Smooths,
        levels: Indicators | None,
        clusterings: Sequence[Ints],
    ) -> None:
        self._Z, self._weights, self._levels, self._clusterings = Z, weights, levels, clusterings
        curves = np.where(smooths.roughness > 0, smooths.curves, -1)
        is_bend = np.unique(curves[curves >= 0])[:, None] == curves
        #: Curves x columns: 1 for the bends of each curve that has any, and their roughness.
        self._bends, self._roughness = 1.0 * is_bend, is_bend * smooths.roughness
        #: Curves x rows: 1 for its own.
        self._rows = np.reshape(
            [1.0 * on_rows[:, own].any(axis=1) for own in is_bend], (-1, len(Z))
        )
        self._shares, self._gram = self._rows @ weights, gram(Z, weights)
        self._squares = gram(Z, weights**2) if np.ptp(weights) else self._gram / len(weights)
        self._left = self._left_by_effects(weights)

    def tune(self, coef: Floats, residuals: Floats, tau: float) -> Strengths:
        """From a fit that has these coefficients and residuals."""
        bends, roughness = self._bends, self._roughness
        spread = float(np.median(np.abs(residuals))) or float(np.abs(residuals).mean()) or 1.0
        sizes = bends @ self._gram.diagonal() / bends.sum(axis=1)
        # Strengths are kept relative to the density. They start weak, so that no bend is missed.
        strengths, edf = sizes * bends.sum(axis=1) / roughness.sum(axis=1), np.ones(len(coef))
        for count in range(_MOST_STEPS):
            check_interrupt()
            if count < _FREE_STEPS:
                # The first steps are long, and the kernel must be wide enough to stay under them.
                least = spread * max(_LEAST_WIDTH, 0.5 / 4**count)
                loss = _SmoothedLoss(tau, self._widths(residuals, tau, edf, least), self._weights)
            slopes, curvatures = loss.derivatives(residuals)
            density = self._left_by_effects(curvatures) / self._left
            densities = density * self._relative_densities(curvatures)
            variances = self._score_variances(slopes)
            target = self._gram @ coef + slopes @ self._Z / densities
            inverse, before = inverse_of(self._gram + np.diag(strengths @ roughness)), edf
            dispersions = self._dispersions(slopes, variances, inverse)
            dispersions /= (bends @ densities / bends.sum(axis=1)) ** 2
            for _ in range(_UPDATES if count else 0):
                noise = dispersions * (bends @ np.einsum("ij,ij->i", inverse, self._gram))
                found = roughness @ (inverse @ target) ** 2 + noise / (_STIFFEST * sizes)
                strengths = np.maximum(_ratio(noise, found, _STIFFEST * sizes), _LOOSEST * sizes)
                inverse = inverse_of(self._gram + np.diag(strengths @ roughness))
            ridge = densities * (strengths @ roughness)
            edf = np.einsum("ij,ij->i", inverse, self._gram)
            step, change = self._newton_step(slopes, curvatures, ridge, coef)
            share, now = 1.0, loss(residuals) + ridge @ coef**2 / 2
            while loss(residuals - share * change) + ridge @ (coef + share * step) ** 2 / 2 > now:
                share *= 0.5 * (share > _SETTLED**2)
            coef, residuals = coef + share * step, residuals - share * change
            moved = (share * density) ** 2 * (self._weights @ change**2)
            is_still = moved <= _SETTLED**2 * edf.sum() * (slopes @ slopes)
            if count and is_still and np.abs(bends @ (edf - before)).max(initial=0) < _SETTLED:
                break
        # The check loss's own scores are noisier than smoothed ones, and need more of a penalty.
        noisier = _ratio(np.full(len(bends), tau * (1 - tau)), variances, np.ones(len(bends)))
        pull = densities * ((noisier**2 * dispersions) @ bends) * ridge
        hessian = self._gram * np.sqrt(np.outer(densities, densities))
        return Strengths(coef, residuals, (noisier @ bends) * ridge, pull, hessian)

    def _widths(self, residuals: Floats, tau: float, edf: Floats, least: float) -> Floats:
        """The kernel's scale on each row."""
        common = max(_width(residuals, self._weights, tau, edf.sum()), least)
        logs, counts = np.zeros((2, len(residuals)))
        for marks, bends in zip(self._rows, self._bends, strict=True):
            if 0 < len(rows := np.flatnonzero(marks)) < len(marks):
                own = max(_width(residuals[rows], self._weights[rows], tau, 2 + bends @ edf), least)
                logs[rows] += np.log(own / common) * len(rows) / (len(rows) + _ROWS_TO_TRUST)
                counts[rows] += 1
        return common * np.exp(logs / np.maximum(counts, 1))

    def _relative_densities(self, curvatures: Floats) -> Floats:
        """For each column, the mean curvature on its curve's rows over that on all."""
        relative = self._rows @ curvatures / (self._shares * curvatures.sum())
        return 1 + (np.maximum(relative, _LEAST_DENSITY) - 1) @ self._bends

    def _score_variances(self, slopes: Floats) -> Floats:
        """For each curve, that of one row's slope."""
        return self._rows @ slopes**2 / (self._rows @ self._weights**2)

    def _left_by_effects(self, curvatures: Floats) -> float:
        """What the largest factor leaves of the summed curvature, for a column of noise. A short
        unit's effect takes much of it, by resting on the one row that is under the kernel."""
        if (levels := self._levels) is None:
            return float(curvatures.sum())
        codes = levels.codes[levels.large]
        sums, squares = (np.bincount(codes, curvatures**k).astype(float) for k in (1, 2))
        return float(sums.sum() - _ratio(squares, sums, sums).sum())

    def _newton_step(
        self, slopes: Floats, curvatures: Floats, ridge: Floats, coef: Floats
    ) -> tuple[Floats, Floats]:
        """The change in the coefficients, and in the fit with its effects."""
        Z, change = self._Z, np.zeros(len(slopes))
        least = _LEAST_CURVATURE * curvatures.sum()
        excess = np.maximum(curvatures - least * self._weights, 0)
        if levels := self._levels:
            within = Within(levels, excess + least * self._weights)
            Z = Z - levels.times(within.effects(Z))
            change = levels.times(within.solve(levels.sums(slopes)))
            hessian = gram(Z, within.weights)
        else:
            hessian, near = least * self._gram, np.flatnonzero(excess)
            for rows in (near[chunk] for chunk in row_chunks(len(near), Z.shape[1])):
                hessian += gram(Z[rows], excess[rows])
        step = lapack.dposv(hessian + np.diag(ridge), slopes @ Z - ridge * coef)[1]
        return step, change + Z @ step

    def _dispersions(self, slopes: Floats, variances: Floats, inverse: Floats) -> Floats:
        """For each curve, the roughness that the scores' noise gives it at a density of 1, over
        that from a likelihood's scores."""
        Z, roughness = self._Z, self._roughness

        def roughness_from(variance: Floats) -> Floats:
            return roughness @ np.einsum("ij,ij->i", inverse @ variance, inverse)

        alone = roughness_from(self._squares) * variances / self._left
        total = alone.copy()
        for codes in self._clusterings:
            count = codes.max() + 1
            sums = group_sums(Z, codes, slopes, count)
            # The fit absorbs part of each cluster's score, which a first-order jackknife restores.
            moves = np.einsum("ij,ij->i", Z, (sums @ inverse)[codes])
            errors = (sums + group_sums(Z, codes, self._weights * moves, count)) @ inverse
            total += np.maximum(roughness @ np.sum(errors**2, axis=0) - alone, 0)
        return total / roughness_from(self._gram)


def _width(residuals: Floats, weights: Floats, tau: float, edf: float) -> float:
    """Hall and Sheather's bandwidth in the response's units, widened for the parameters."""
    step = min(tau, 1 - tau) / 2
    levels = np.array([tau - step, tau, tau + step, 0.25, 0.75])
    low, miss, high, first, third = np.sort(residuals)[(levels * len(residuals)).astype(int)]
    normal = (third - first) / _NORMAL_IQR / normal_density_at(tau)
    sparsity = max((high - low) / (2 * step), _LEAST_SPARSITY * normal)
    n_rows = weights.sum() ** 2 / (weights @ weights) / np.sqrt(max(edf, 1))
    # A fit that is still far from its quantile must have rows under the kernel.
    return max(sparsity * hall_sheather(tau, n_rows), abs(miss) / _REACH)


def _ratio(above: Floats, below: Floats, otherwise: Floats) -> Floats:
    return np.divide(above, below, out=otherwise.copy(), where=below > 0)
