"""How strongly each curve is smoothed.

A curve's bends are taken as random effects. Their variance is estimated by the updates of Fellner
and Schall (Wood and Fasiolo 2017), between Newton steps on the check loss smoothed by a logistic
kernel. The check loss is no likelihood, so each curve's strength is a *dispersion* over that
variance: the variance of the scores over the loss's curvature, along that curve. It allows for tau,
the errors' density, weights and clusters, and is pqreg's own.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from pqreg._kernels.signals import check_interrupt
from pqreg._kernels.smoothed_groups import group_sums
from pqreg.core.arrays import Floats, Ints
from pqreg.core.density import inner_bandwidth, normal_density_at
from pqreg.core.indicators import Indicators
from pqreg.core.smooths import Smooths
from pqreg.core.within import Within
from pqreg.solvers.conditioning import gram

K = lambda name, value: float(os.environ.get(name, value))
_WIDTH, _FLOOR, _COMMON, _GAMMA = K("WIDTH", 0.5), K("FLOOR", 0.1), K("COMMON", 0), K("GAMMA", 1)
_MOST_STEPS, _UPDATES, _SETTLED = 40, int(K("UPD", 3)), K("SETTLED", 0.02)
_EP = K("EDFPOW", 0.5)
_STIFFEST, _LOOSEST = 1e4, 1e-8


class Strengths(NamedTuple):
    #: The smoothed fit, which is near the exact one.
    coef: Floats
    residuals: Floats
    #: See `pqreg.core.smooths.Smoothing`.
    ridge: Floats
    pull: Floats
    #: Of the mean loss.
    hessian: Floats


def inverse_of(matrix: Floats) -> Floats:
    return lapack.dposv(matrix, np.eye(len(matrix)))[1]


class Smoother:
    """On columns of unit size, with weights that add up to 1."""

    def __init__(
        self,
        Z: Floats,
        weights: Floats,
        smooths: Smooths,
        levels: Indicators | None,
        clusterings: Sequence[Ints],
    ) -> None:
        self._Z, self._weights, self._levels, self._clusterings = Z, weights, levels, clusterings
        self._roughness, is_bend = smooths.roughness, smooths.roughness > 0
        #: Curves x columns: the roughness of each curve that has any.
        self._members = 1.0 * (np.unique(smooths.curves[is_bend])[:, None] == smooths.curves) * is_bend
        self._squares = gram(Z, weights**2)
        self._n_rows = 1 / (weights @ weights)

    def tune(self, coef: Floats, residuals: Floats, tau: float) -> Strengths:
        """From these coefficients, which have these residuals."""
        weights, members, roughness = self._weights, self._members, self._roughness
        spread = float(np.median(np.abs(residuals))) or float(np.abs(residuals).mean()) or 1.0
        edf, precisions, before = float(len(coef)) / 2, None, np.inf
        for count in range(_MOST_STEPS):
            check_interrupt()
            width = max(self._bandwidth(residuals, tau, edf), max(1e-6, 0.5*0.25**count) * spread)
            below = expit(-residuals / width)
            slopes, density = weights * (tau - below), weights * below * (1 - below) / width
            curvature = density + _FLOOR * np.abs(slopes) / (np.abs(residuals) + width)
            curvature = (1 - _COMMON) * curvature + _COMMON * weights * curvature.sum()
            Z, shift = self._without_effects(curvature, slopes)
            steep = gram(Z, curvature)
            hessian, scores = steep * (density.sum() / curvature.sum()), slopes @ Z
            scale = members @ hessian.diagonal() / members.sum(axis=1)
            if precisions is None:
                precisions = scale / (members @ roughness) * members.sum(axis=1)
            target = hessian @ coef + scores
            for update in range(_UPDATES):
                ridge = precisions @ members * roughness
                inverse = inverse_of(hessian + np.diag(ridge))
                if not update:
                    dispersions = self._dispersions(Z, slopes, curvature, hessian, inverse, tau)
                shares = np.einsum("ij,ij->i", inverse, hessian)
                rough = members @ (roughness * (inverse @ target) ** 2)
                wanted = _GAMMA * dispersions * (members @ shares) / np.maximum(rough, 1e-300)
                if count:
                    precisions = np.clip(wanted, _LOOSEST * scale, _STIFFEST * scale)
            ridge, edf = precisions @ members * roughness, float(shares.sum())
            step = lapack.dposv(steep + np.diag(ridge), scores - ridge * coef)[1]
            change = Z @ step + shift
            share = self._step_length(residuals, change, coef, step, ridge, width, tau)
            coef, residuals = coef + share * step, residuals - share * change
            moved = np.sqrt((density @ change**2) * density.sum() * self._n_rows / edf) * share
            by_curve = members @ shares
            if moved < _SETTLED and np.abs(by_curve - before).max(initial=0) < _SETTLED:
                break
            before = by_curve
        global ITER; ITER = count + 1
        ridge = ridge * K("FINAL", 1) * self._ratio ** K("BACK", 1)
        return Strengths(coef, residuals, ridge, dispersions @ members * ridge, hessian)

    def _bandwidth(self, residuals: Floats, tau: float, edf: float) -> float:
        step = min(tau, 1 - tau) / 2
        levels = np.array([tau - step, tau, tau + step, 0.25, 0.75])
        low, miss, high, first, third = np.sort(residuals)[(levels * len(residuals)).astype(int)]
        normal = (third - first) / 1.349 / normal_density_at(tau)
        sparsity = max((high - low) / (2 * step), 0.25 * normal)
        from pqreg.core.density import hall_sheather
        return max(abs(miss)/3, _WIDTH * sparsity * hall_sheather(tau, self._n_rows / max(edf, 1) ** _EP))

    def _without_effects(self, curvature: Floats, slopes: Floats) -> tuple[Floats, Floats | float]:
        """What the effects leave of the columns, and their own Newton step."""
        if self._levels is None:
            return self._Z, 0.0
        within = Within(self._levels, curvature)
        shift = self._levels.times(within.solve(self._levels.sums(slopes)))
        return self._Z - self._levels.times(within.effects(self._Z)), shift

    def _dispersions(
        self,
        Z: Floats,
        slopes: Floats,
        curvature: Floats,
        hessian: Floats,
        inverse: Floats,
        tau: float,
    ) -> Floats:
        """For each curve, the noise in its roughness over what a likelihood's would be."""
        by_curve = self._members * self._roughness

        def roughness_from(variance: Floats) -> Floats:
            return by_curve @ np.einsum("ij,ij->i", inverse @ variance, inverse)

        of_rows, effects = roughness_from(self._squares), 1.0
        for codes in self._clusterings:
            count = codes.max() + 1
            sums = group_sums(Z, codes, slopes, count)
            # The fit absorbs part of each cluster's score, which a first-order jackknife restores.
            moves = np.einsum("ij,ij->i", Z, (sums @ inverse)[codes])
            sums = (sums + group_sums(Z, codes, curvature * moves, count)) @ inverse
            alone = of_rows * (slopes @ slopes) * self._n_rows
            effects += np.maximum(by_curve @ np.sum(sums**2, axis=0) / alone - 1, 0)
        self._ratio = tau*(1-tau)/((slopes @ slopes) * self._n_rows) if K("SEEN",0) else 1.0
        return tau * (1 - tau) /self._ratio * effects * of_rows / roughness_from(hessian)

    def _step_length(
        self,
        residuals: Floats,
        change: Floats,
        coef: Floats,
        step: Floats,
        ridge: Floats,
        width: float,
        tau: float,
    ) -> float:
        def objective(share: float) -> float:
            left = residuals - share * change
            losses = tau * left + width * np.logaddexp(0, -left / width)
            return float(self._weights @ losses + ridge @ (coef + share * step) ** 2 / 2)

        share, now = 1.0, objective(0.0)
        while share > 1e-3 and objective(share) > now:
            share /= 2
        return share
