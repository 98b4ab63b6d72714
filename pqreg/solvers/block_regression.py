"""A quantile regression whose rows come in dense blocks, each on a few of the parameters.

A pivot of the simplex method works on all rows and parameters, while a Newton step needs only each
block's cross products. So `approach` comes near the optimum cheaply, and `simplex` then reaches it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dpotrs

from pqreg._kernels.barrier import Barrier
from pqreg.core.arrays import Floats, Ints, Matrix
from pqreg.runtime.memory import check_memory
from pqreg.solvers.quantile import QuantileSolver

_MOST_STEPS = 60
#: The fall in the duality gap after which the rows on the fit stand out.
_NEAR = 1e-3


class EquationBlock(NamedTuple):
    params: Ints
    Z: Floats
    y: Floats
    #: 0 marks constraints: their residuals should not be negative, and their weights are large.
    tau: float
    weights: Floats

    @classmethod
    def of(cls, X: Matrix, basis: Floats, y: Floats, tau: float, weights: Floats) -> EquationBlock:
        """The rows ``X @ basis``."""
        params = np.flatnonzero(basis.any(axis=0))
        return cls(params, X @ basis[:, params], y, tau, weights)


class BlockRegression:
    """Minimizes ``sum_i weights_i rho_tau_i(y_i - z_i'b)``, on columns of about unit size."""

    def __init__(self, blocks: list[EquationBlock], n_params: int) -> None:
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
        """Coefficients near the optimum, by interior-point steps; None if those stall."""
        Z, residuals = self.Z, self.y - self.Z @ coef
        if not residuals.any():
            return None
        scale = np.median(np.abs(residuals[residuals != 0]))
        first_mu = np.median(self.weights[self.tau > 0]) * scale
        # A violated constraint would start with a huge multiplier. So each starts as if it held,
        # and the steps make up what it is short of that.
        shortfall = np.where(self.tau > 0, 0, residuals - np.abs(residuals) - scale)
        barrier = Barrier(residuals - shortfall, self.weights, self.tau, first_mu)

        def newton(factor: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
            step = dpotrs(factor, (barrier.pull + barrier.curvature * shortfall) @ Z)[0]
            return step, Z @ step - shortfall

        for _ in range(_MOST_STEPS):
            factor, failed = dpotrf(self._gram(barrier.curvature))
            if failed:
                return None
            barrier.predict(newton(factor, shortfall)[1])
            step, change = newton(factor, shortfall)
            share = barrier.correct(change)
            coef, shortfall = coef + share * step, (1 - share) * shortfall
            if barrier.mu < _NEAR * first_mu:
                return coef
        return None
