"""The linear program of a quantile regression with fixed effects, and its normal equations."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from pqreg.core.arrays import Floats, Ints
from pqreg.core.indicators import Indicators
from pqreg.core.rank import qr_triangle
from pqreg.core.within import Within

#: A column that the effects explain but for this share of its squares is taken as explained.
_EXPLAINED = 1e-24
#: The same share for a column that the other columns explain, and the least that cross products
#: can measure.
_DEPENDENT, _SQUARED_AWAY = 1e-22, 1e-12


@dataclass(frozen=True, eq=False)
class PanelProgram:
    """Minimize ``sum_i weights_i rho_tau_i(y_i - z_i'coef)``, with the slopes first in `coef` and
    then the effects. A penalized slope has a row after the data's, whose fit is that slope."""

    #: Column-major, with columns of about unit size that have been demeaned.
    X: Floats
    indicators: Indicators
    penalized: Ints
    y: Floats
    #: One entry, or one per row.
    tau: Floats
    weights: Floats

    def times(self, coef: Floats) -> Floats:
        k = self.X.shape[1]
        fitted = self.X @ coef[:k]
        self.indicators.add_effects(coef[k:], fitted)
        return np.concatenate([fitted, coef[self.penalized]]) if len(self.penalized) else fitted

    def scores(self, values: Floats) -> Floats:
        """``Z'values``."""
        n = len(self.X)
        slopes = values[:n] @ self.X
        slopes[self.penalized] += values[n:]
        return np.concatenate([slopes, self.indicators.sums(values[:n])])

    def residuals(self, coef: Floats) -> Floats:
        fitted = self.times(coef)
        return np.subtract(self.y, fitted, out=fitted)

    @cached_property
    def score_sizes(self) -> Floats:
        """What each score's rounding is relative to."""
        weights = self.weights[: len(self.X)]
        slopes = np.full(self.X.shape[1], weights.sum())
        levels = self.indicators.sums(weights)
        # A very light level takes up the rounding of the others that it is linked to.
        return np.concatenate([slopes, np.maximum(levels, 1e-3 * levels.mean())])


class NormalEquations:
    """Solves ``Z' diag(weights) Z coef = scores``, with zeros for what that leaves undetermined.

    Eliminating the effects is a weighted demeaning, so the cost is that of the slopes alone.
    """

    def __init__(self, program: PanelProgram, weights: Floats, ridge: Floats | float = 0) -> None:
        """`ridge` is added to the slopes' diagonal."""
        X, indicators, (n, k) = program.X, program.indicators, program.X.shape
        self.within = Within(indicators, weights[:n])
        self._means = self.within.effects(X)
        own = np.zeros(k)
        own[program.penalized] = weights[n:]
        own += ridge
        products = np.diag(own)
        for rest in indicators.deviations(X, self._means, weights[:n]):
            products += rest.T @ rest
        squares = products.diagonal()
        varies = squares > _EXPLAINED * weights[:n].sum()
        unit = varies / np.sqrt(np.where(varies, squares, 1))
        factor, order, rank = products, np.zeros(0, np.intp), 0
        if varies.any():
            factor, order, rank, _ = lapack.dpstrf(products * unit * unit[:, None], _SQUARED_AWAY)
            order -= 1
        if rank < varies.sum():
            # Cross products lose a direction that only light rows determine, and QR does not.
            factor = np.diag(np.sqrt(own))
            for rest in indicators.deviations(X, self._means, weights[:n]):
                factor = qr_triangle(np.vstack([factor, rest]))
            factor, order = linalg.qr(factor * unit, mode="r", pivoting=True, check_finite=False)
            rank = int(np.count_nonzero(factor.diagonal() ** 2 > _DEPENDENT))
        self._kept = order[:rank]
        self._factor, self._unit = factor[:rank, :rank], unit[self._kept]
        self.determines_slopes = rank == k

    def solve(self, scores: Floats) -> Floats:
        k = self._means.shape[1]
        slopes = np.zeros(k)
        if len(self._kept):
            rest = (scores[:k] - scores[k:] @ self._means)[self._kept]
            slopes[self._kept] = self._unit * lapack.dpotrs(self._factor, self._unit * rest)[0]
        return np.concatenate([slopes, self.within.solve(scores[k:]) - self._means @ slopes])
