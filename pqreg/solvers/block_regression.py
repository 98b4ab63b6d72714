"""A quantile regression whose rows come in dense blocks, each on a few of the parameters.

A pivot of the simplex method works on all rows and parameters, while a Newton step needs only each
block's cross products. So `approach` comes near the optimum cheaply, and `simplex` then reaches it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotrs

from pqreg.core.arrays import Floats, Ints, Matrix
from pqreg.runtime.memory import check_memory
from pqreg.solvers.quantile import QuantileSolver

_MOST_STEPS = 60
#: The fall in the duality gap after which the rows on the fit stand out.
_NEAR = 1e-3
#: The share of the way to the boundary that a step takes.
_BOLDNESS = 0.995


class Block(NamedTuple):
    params: Ints
    Z: Floats
    y: Floats
    #: 0 marks constraints: their residuals should not be negative, and their weights are large.
    tau: float
    weights: Floats

    @classmethod
    def of(cls, X: Matrix, basis: Floats, y: Floats, tau: float, weights: Floats) -> Block:
        """The rows ``X @ basis``."""
        params = np.flatnonzero(basis.any(axis=0))
        return cls(params, X @ basis[:, params], y, tau, weights)


class BlockRegression:
    """Minimizes ``sum_i weights_i rho_tau_i(y_i - z_i'b)``, on columns of about unit size."""

    def __init__(self, blocks: list[Block], n_params: int) -> None:
        self._blocks, counts = blocks, [len(block.y) for block in blocks]
        self._ends = np.cumsum(counts)[:-1]
        self.y = np.concatenate([block.y for block in blocks])
        self.weights = np.concatenate([block.weights for block in blocks])
        self.tau = np.repeat([block.tau for block in blocks], counts)
        entries = np.concatenate([block.Z.ravel() for block in blocks])
        places = np.concatenate([np.tile(block.params, len(block.y)) for block in blocks])
        starts = np.append(0, np.repeat([len(block.params) for block in blocks], counts).cumsum())
        self.Z = sparse.csr_array((entries, places, starts), shape=(len(self.y), n_params))

    def simplex(self) -> QuantileSolver:
        n, p = self.Z.shape
        check_memory(8.0 * p * (n / 4 + 4 * p), f"A joint fit of {p:,} parameters")
        return QuantileSolver(self.Z, self.y, self.tau, self.weights, np.ones(p))

    def _gram(self, weights: Floats) -> Floats:
        total = np.zeros((self.Z.shape[1],) * 2)
        for block, own in zip(self._blocks, np.split(weights, self._ends), strict=True):
            total[np.ix_(block.params, block.params)] += (block.Z.T * own) @ block.Z
        return total

    def approach(self, coef: Floats) -> Floats | None:
        """Coefficients near the optimum, or None if the steps from `coef` stall.

        Mehrotra's predictor and corrector follow the central path. A residual is ``u - v``, and
        its dual ``tau w - s = a - (1 - tau) w``, where u s = v a = mu falls to zero.
        """
        Z, w, residuals = self.Z, self.weights, self.y - self.Z @ coef
        if not residuals.any():
            return None
        scale = np.median(np.abs(residuals[residuals != 0]))
        first_mu = mu = np.median(w[self.tau > 0]) * scale
        # Every row starts on the path, and every constraint as if it held, with a small multiplier.
        r = np.where(self.tau > 0, residuals, np.abs(residuals) + scale)
        overlap = mu / w + 2 * (mu / w) ** 2 / (np.hypot(r, 2 * mu / w) + np.abs(r))
        u, v = np.maximum(r, 0) + overlap, np.maximum(-r, 0) + overlap
        s, a = mu / u, mu / v
        for _ in range(_MOST_STEPS):
            curvature = 1 / (u / s + v / a)
            factor, failed = dpotrf(self._gram(curvature))
            if failed:
                return None
            aim_us = aim_va = np.zeros(len(w))
            for _ in ("predictor", "corrector"):
                pull = residuals - aim_us / s + aim_va / a
                step = dpotrs(factor, (pull * curvature + self.tau * w - s) @ Z)[0]
                da = (pull - Z @ step) * curvature
                du, dv = (aim_us + u * da) / s - u, (aim_va - v * da) / a - v
                primal, dual = _length((u, du), (v, dv)), _length((s, -da), (a, da))
                new = u + primal * du, v + primal * dv, s - dual * da, a + dual * da
                reached = (new[0] @ new[2] + new[1] @ new[3]) / (2 * len(w))
                aim = mu * min(1, reached / mu) ** 3
                aim_us, aim_va = aim + du * da, aim - dv * da
            coef, (u, v, s, a), mu = coef + primal * step, new, reached
            if mu < _NEAR * first_mu:
                return coef
            residuals = self.y - Z @ coef
        return None


def _length(*moves: tuple[Floats, Floats]) -> float:
    """The length of a step, at most 1, that keeps these values positive along their directions."""
    fastest = max(float((-direction / values).max()) for values, direction in moves)
    return _BOLDNESS / max(_BOLDNESS, fastest)
