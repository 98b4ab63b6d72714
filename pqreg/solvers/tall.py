"""Unpenalized quantile regression, with a head start where there are many rows.

As in Portnoy and Koenker (1997), a cheap estimate settles the sign of nearly every residual.
The simplex method then works on the rows near the fit and verifies the others, so the answer is
exact however poor the estimate was.
"""

import numpy as np
from scipy import linalg

from pqreg._kernels.signals import check_interrupt
from pqreg.arrays import Floats, Matrix
from pqreg.solvers.conditioning import gram
from pqreg.solvers.quantile import QuantileSolver, Solution

_FEW_ROWS = 5000
_MOST_NEWTON_STEPS = 8


def solve_unpenalized(
    Z: Matrix, y: Floats, tau: Floats, weights: Floats, norm: Floats, start: Floats | None
) -> Solution:
    """`tau` has one entry or one per row, and `norm` is as for `QuantileSolver`."""
    n, p = Z.shape
    band = None
    if n > max(_FEW_ROWS, 60 * p):
        if start is None:
            start = _subsample_fit(Z, y, tau, weights)
        band = int(3 * np.sqrt(n * p) ** 0.9) + 10 * p
        start = _newton_steps(Z, y, tau, weights, start, band)
    return QuantileSolver(Z, y, tau, weights, norm).solve(start=start, band=band)


def _subsample_fit(Z: Matrix, y: Floats, tau: Floats, weights: Floats) -> Floats:
    n, p = Z.shape
    count = min(n // 4, max(1000, int(20 * p / min(tau.min(), 1 - tau.max()))))
    rows = np.sort(np.random.default_rng(0).integers(n, size=count))
    taus = tau if len(tau) == 1 else tau[rows]
    return QuantileSolver(Z[rows], y[rows], taus, weights[rows]).solve().coef


def _newton_steps(
    Z: Matrix, y: Floats, tau: Floats, weights: Floats, coef: Floats, band: int
) -> Floats:
    """Step with the exact gradient and the curvature of the rows nearest the fit, until so few
    signs change that the rest of the way lies within `band` rows."""
    n, p = Z.shape
    near_share = min(0.2, max(2 * band, 300 * p) / n)
    sample = np.random.default_rng(0).integers(n, size=int(200 / near_share))
    best, lowest, was_below = coef, np.inf, None
    residuals, duals = np.empty(n), np.empty(n)
    for _ in range(_MOST_NEWTON_STEPS):
        check_interrupt()
        np.subtract(y, Z @ coef, out=residuals)
        below = residuals < 0
        np.multiply(np.subtract(tau, below, out=duals), weights, out=duals)
        loss = float(duals @ residuals)
        if not loss < lowest:
            return best
        best, lowest = coef, loss
        reach = np.quantile(np.abs(residuals[sample]), near_share)
        near = np.flatnonzero(np.abs(residuals, out=residuals) <= reach)
        if reach == 0 or len(near) > 3 * near_share * n:
            return best  # Tied rows make the loss anything but quadratic here.
        curvature = gram(Z[near], weights[near]) / (2 * reach)
        factor, failed = linalg.lapack.dpotrf(curvature)
        if failed:
            return best
        coef = coef + linalg.cho_solve((factor, False), duals @ Z)
        if was_below is not None and np.count_nonzero(below != was_below) < band:
            return coef
        was_below = below
    return best
