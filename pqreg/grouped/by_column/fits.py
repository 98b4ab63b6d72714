"""Smoothed fits of structures on the scaled problem, and the quadratic model around them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.density import smoothed_slopes
from pqreg.core.structure import Estimate, Structure
from pqreg.grouped.by_column.noise import ColumnNoise, fenced_loss
from pqreg.grouped.smoothing import TOLERANCE, SmoothedFit, Smoother
from pqreg.solvers.fusion.grouped import Grouped, members_of

#: What a group knows of a column that is zero in it, as a share of what all groups know.
_LEAST_INFORMATION = 1e-9
#: A fit whose loss is within this factor of the last one's keeps its noise estimate.
_SETTLED = 1.25


@dataclass(frozen=True, eq=False)
class ColumnFit(SmoothedFit):
    structure: Structure
    noise: ColumnNoise

    @property
    def key(self) -> bytes:
        return self.structure.key

    @cached_property
    def estimate(self) -> Estimate:
        return Estimate(self.structure, self.params)

    @cached_property
    def inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(self.hessian), dtype=float)


class ColumnFitter(Smoother[Structure, ColumnNoise, ColumnFit]):
    def __init__(self, data: Grouped) -> None:
        super().__init__(data.X, data.weights, data.group, data.n_groups, data.tau)
        self.data = data
        self.start = SmoothedFit.without_slopes(data.n_groups, None, data.y)

    def noise_of(self, fit: SmoothedFit) -> ColumnNoise:
        return ColumnNoise.of(self.data, fit.residuals)

    def _is_settled(self, fit: ColumnFit, before: SmoothedFit) -> bool:
        ratio = fenced_loss(self.data, fit.residuals, fit.noise.fence) / fit.noise.level
        return 1 / _SETTLED < ratio < _SETTLED

    def fit(self, model: Structure, near: SmoothedFit, noise: ColumnNoise) -> ColumnFit:
        numbers, tolerance = np.ascontiguousarray(model.labels.T), TOLERANCE * noise.unit
        bandwidth = np.full(self.data.n_groups, noise.bandwidth)
        found = self._minimize(
            model.support, numbers, near, self.data.y, bandwidth, noise.density, tolerance
        )
        return ColumnFit(**vars(found), structure=model, noise=noise)

    def scores(self, fit: ColumnFit) -> Floats:
        """Minus the loss's gradient in every coefficient."""
        data = self.data
        return data.sums(
            data.weights * smoothed_slopes(fit.residuals, data.tau, fit.noise.bandwidth)
        )

    def shortlist(self, fit: ColumnFit, scores: Floats, count: int) -> Ints:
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
            products[param] = member_density[param] @ self.products(j)
        left = information.sum(axis=1) - np.einsum("aj,aj->j", fit.inverse @ products, products)
        separate = scores**2 / (information + floor[:, None])
        shared = scores.sum(axis=1) ** 2 / np.maximum(left, floor)
        outside = np.setdiff1d(columns, structure.support, assume_unique=True)
        leaders = [
            outside[np.argsort(-promise[outside] / self.data.sparsity[outside])[:count]]
            for promise in (shared, separate.sum(axis=1), separate.max(axis=1))
        ]
        return np.intersect1d(columns, np.concatenate([structure.support, *leaders]))

    def curvatures(self, fit: ColumnFit, columns: Ints) -> Floats:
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

    def _weighted_products(self, structure: Structure, noise: ColumnNoise, columns: Ints) -> Floats:
        """The Hessian between coefficients and parameters: `columns` x groups x parameters."""
        products = self.curvature(columns, structure.param_columns, noise.density)
        return np.ascontiguousarray((products * members_of(structure).T[:, None]).swapaxes(0, 1))
