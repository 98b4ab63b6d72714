"""Quick fits on a smoothed loss, and the quadratic model of the loss around them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pqreg._kernels.smoothed_groups import SmoothedLoss
from pqreg.core.arrays import Floats, Ints
from pqreg.core.structure import Estimate, Structure
from pqreg.grouped.fused.noise import FusedNoise, fenced_loss
from pqreg.grouped.search.noise import smoothed_slopes
from pqreg.solvers.fusion.grouped import Grouped, members_of

#: Keeps aliased parameters solvable, as a share of each column's sum of squares.
_RIDGE = 1e-11
#: What a group knows of a column that is zero in it, as a share of what all groups know.
_LEAST_INFORMATION = 1e-9
#: A fit stops within this many noise units of its minimum.
_TOLERANCE = 0.005
_MOST_ITERATIONS = 200
_MOST_SETTLINGS = 30


@dataclass(frozen=True, eq=False)
class FusedFit:
    """The minimum of the smoothed loss on one structure, on the problem's scale."""

    estimate: Estimate
    loss: float
    residuals: Floats
    noise: FusedNoise
    #: The inverse Hessian of the parameters, under that noise.
    inverse: Floats

    @property
    def structure(self) -> Structure:
        return self.estimate.structure

    @cached_property
    def coef(self) -> Floats:
        return self.estimate.coef()


class FusedFitter:
    """Fits structures that differ little from one another."""

    def __init__(self, data: Grouped) -> None:
        self.data = data
        self._products: dict[int, Floats] = {}
        self._gathered = (np.empty(0, dtype=np.intp), np.empty((len(data.y), 0)))

    def settle(self, structure: Structure, near: Floats, residuals: Floats) -> FusedFit:
        """Fit `structure` under the noise of its own residuals, of which these are a guess."""
        for _ in range(_MOST_SETTLINGS):
            fit = self.fit(structure, near, noise := FusedNoise.of(self.data, residuals))
            near, residuals = fit.coef, fit.residuals
            # Only a fit far from the guess calls for another look at the noise.
            if 0.8 < fenced_loss(self.data, residuals, noise.fence) / noise.level < 1.25:
                break
        return fit

    def fit(self, structure: Structure, near: Floats, noise: FusedNoise) -> FusedFit:
        """Fit `structure`, starting from its closest match to the coefficients `near`."""
        data, support = self.data, structure.support
        is_used = np.asarray(near.any(axis=1))
        is_used[support] = True
        used = np.flatnonzero(is_used)
        products = self._weighted_products(structure, noise, used)
        inverse = _invert(structure, products[np.searchsorted(used, support)])
        params = inverse @ np.einsum("jk,jka->a", near[used], products)
        labels = np.ascontiguousarray(structure.labels.T)
        loss = SmoothedLoss(
            self._columns(support),
            data.y,
            data.weights,
            data.group,
            labels,
            data.tau,
            noise.bandwidth,
        )
        value, residuals, _, _ = loss.minimize(
            params, inverse.copy(), _TOLERANCE * noise.unit, _MOST_ITERATIONS
        )
        return FusedFit(Estimate(structure, params), value, residuals, noise, inverse)

    def scores(self, fit: FusedFit) -> Floats:
        """Minus the loss's gradient in every coefficient."""
        data = self.data
        return data.sums(
            data.weights * smoothed_slopes(fit.residuals, data.tau, fit.noise.bandwidth)
        )

    def shortlist(self, fit: FusedFit, scores: Floats, count: int) -> Ints:
        """The open columns that are in the model, or among the `count` most promising as an
        effect shared by all groups, as one in each group, or as one in a single group."""
        structure, density, columns = fit.structure, fit.noise.density, self.data.open_columns
        if len(columns) <= 3 * count:
            return columns
        information = self.data.squares * density
        floor = _LEAST_INFORMATION * self.data.norms**2 * density.mean()
        products = np.zeros((structure.n_params, len(floor)))
        member_density = members_of(structure) * density
        for param, j in enumerate(structure.param_columns):
            products[param] = self._cross(j) @ member_density[param]
        left = information.sum(axis=1) - np.einsum("aj,aj->j", fit.inverse @ products, products)
        separate = scores**2 / (information + floor[:, None])
        shared = scores.sum(axis=1) ** 2 / np.maximum(left, floor)
        outside = np.setdiff1d(columns, structure.support, assume_unique=True)
        leaders = [
            outside[np.argsort(-promise[outside] / self.data.sparsity[outside])[:count]]
            for promise in (shared, separate.sum(axis=1), separate.max(axis=1))
        ]
        return np.intersect1d(columns, np.concatenate([structure.support, *leaders]))

    def curvatures(self, fit: FusedFit, columns: Ints) -> Floats:
        """For each column, the Hessian in its coefficients when all other columns adjust."""
        structure, noise, inverse = fit.structure, fit.noise, fit.inverse
        owners = structure.param_columns
        products = self._weighted_products(structure, noise, columns)
        slopes = products @ inverse
        result = -slopes @ products.transpose(0, 2, 1)
        # A column's own parameters do not adjust: give back what they had explained.
        used = np.flatnonzero((columns[:, None] == owners).any(axis=1))
        own = slopes[used] * (columns[used, None] == owners)[:, None, :]
        precision = np.linalg.inv(inverse * (owners[:, None] == owners))
        result[used] += own @ precision @ own.transpose(0, 2, 1)
        diagonal = np.einsum("jkk->jk", result)
        diagonal += self.data.squares[columns] * noise.density
        diagonal[:] = (
            np.maximum(diagonal, 0)
            + _LEAST_INFORMATION * self.data.norms[columns, None] ** 2 * noise.density
        )
        return result

    def _weighted_products(self, structure: Structure, noise: FusedNoise, columns: Ints) -> Floats:
        """The Hessian between coefficients and parameters: `columns` x groups x parameters."""
        owners = structure.param_columns
        # Forget the columns that have left the model, once they are many.
        if len(self._products) > 2 * len(structure.support) + 16:
            self._products = {
                j: self._products[j] for j in structure.support if j in self._products
            }
        products = np.empty((len(owners), len(columns), self.data.n_groups))
        for param, j in enumerate(owners):
            products[param] = self._cross(j)[columns]
        products *= (members_of(structure) * noise.density)[:, None, :]
        return np.ascontiguousarray(products.transpose(1, 2, 0))

    def _cross(self, j: int) -> Floats:
        """The weighted products of column j with every column, by group."""
        if j not in self._products:
            self._products[j] = self.data.sums(self.data.weights * self.data.X[:, j])
        return self._products[j]

    def _columns(self, support: Ints) -> Floats:
        if not np.array_equal(support, self._gathered[0]):
            self._gathered = support, self.data.X.take(support, axis=1)
        return self._gathered[1]


def _invert(structure: Structure, products: Floats) -> Floats:
    """The inverse Hessian of the parameters, from the weighted products of the support."""
    rows = products[np.searchsorted(structure.support, structure.param_columns)]
    hessian = np.einsum("ak,akb->ab", members_of(structure), rows)
    diagonal = np.einsum("aa->a", hessian)
    diagonal += _RIDGE * diagonal + (diagonal == 0)
    return np.linalg.inv(hessian)
