"""Quick fits on a smoothed check loss, by which both searches compare structures.

The loss is convolved with a uniform kernel. A quasi-Newton
method minimizes it, from the expected Hessian and the projection of a neighbouring fit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from pqreg._kernels.smoothed_groups import ProfiledLoss, SmoothedLoss, group_sums
from pqreg.core.arrays import Floats, Ints

#: A fit stops within this many noise units of its minimum. A parameter costs several.
TOLERANCE = 0.005
#: Keeps aliased parameters solvable, as a share of each one's curvature.
_RIDGE = 1e-10
#: Guards against cycling. A fit takes about ten iterations, and a noise estimate one or two rounds.
_MOST_ITERATIONS, _MOST_ROUNDS = 200, 30


@dataclass(frozen=True, eq=False)
class SmoothedFit:
    """The minimum of the smoothed loss on one structure."""

    #: The columns in use, and for groups x those columns each parameter's number; 0 is a zero.
    columns: Ints
    numbers: Ints
    params: Floats
    #: Each group's own intercept, where those are profiled out and not among the parameters.
    intercepts: Floats | None
    loss: float
    residuals: Floats
    #: The expected Hessian in the parameters.
    hessian: Floats

    @classmethod
    def without_slopes(
        cls, n_groups: int, intercepts: Floats | None, residuals: Floats
    ) -> SmoothedFit:
        """A start for any fit."""
        numbers = np.zeros((n_groups, 0), dtype=np.intp)
        return cls(numbers[0], numbers, np.zeros(0), intercepts, np.inf, residuals, np.eye(0))

    @cached_property
    def values(self) -> Floats:
        """The coefficients: groups x the columns in use."""
        return np.concatenate(([0.0], self.params))[self.numbers]


Model = TypeVar("Model")
Noise = TypeVar("Noise")
Fit = TypeVar("Fit", bound=SmoothedFit)


class Smoother(ABC, Generic[Model, Noise, Fit]):
    """Fits models that differ little from one another, at one quantile.

    The bandwidth is part of the estimate of the noise, so losses compare only under the same one.
    """

    def __init__(self, X: Floats, weights: Floats, group: Ints, n_groups: int, tau: float) -> None:
        self._X, self._weights, self._group, self._n_groups = X, weights, group, n_groups
        self.tau = tau
        self._products: dict[int, Floats] = {}
        self._gathered = np.zeros(0, dtype=np.intp), np.empty((len(X), 0))

    @abstractmethod
    def fit(self, model: Model, near: SmoothedFit, noise: Noise) -> Fit:
        """Fit a model, starting from its closest match to `near`."""

    @abstractmethod
    def noise_of(self, fit: SmoothedFit) -> Noise:
        """What a fit's residuals say about the errors."""

    @abstractmethod
    def _is_settled(self, fit: Fit, before: SmoothedFit) -> bool:
        """Whether a fit has stayed so near to the last that the noise needs no new estimate."""

    def settle(self, model: Model, near: SmoothedFit) -> Fit:
        """Fit a model under the noise of its own residuals, starting from those of `near`."""
        for _ in range(_MOST_ROUNDS):
            fit = self.fit(model, near, self.noise_of(near))
            if self._is_settled(fit, near):
                break
            near = fit
        return fit

    def products(self, column: int) -> Floats:
        """One column's weighted cross products with all: groups x columns."""
        if column not in self._products:
            values = self._weights * self._X[:, column]
            self._products[column] = group_sums(self._X, self._group, values, self._n_groups)
        return self._products[column]

    def curvature(self, columns: Ints, used: Ints, density: Floats) -> Floats:
        """The Hessian between any columns and some that are `used`: groups x `columns` x `used`."""
        products = np.empty((self._n_groups, len(columns), len(used)))
        for position, column in enumerate(used.tolist()):
            products[:, :, position] = self.products(column)[:, columns]
        return products * density[:, None, None]

    def _minimize(
        self,
        columns: Ints,
        numbers: Ints,
        near: SmoothedFit,
        y: Floats,
        bandwidth: Floats,
        density: Floats,
        tolerance: float,
    ) -> SmoothedFit:
        """`bandwidth` and `density` are by group."""
        self._forget_products(columns, near.columns)
        count = int(numbers.max(initial=0)) + 1
        pairs = (numbers[:, :, None] * count + numbers[:, None, :]).ravel()
        curvature = self.curvature(columns, columns, density).ravel()
        hessian = np.bincount(pairs, curvature, count**2).astype(float).reshape(count, -1)[1:, 1:]
        diagonal = np.einsum("aa->a", hessian)
        diagonal += _RIDGE * diagonal + (diagonal == 0)
        inverse = np.linalg.inv(hessian)
        pull = np.einsum("kij,kj->ki", self.curvature(columns, near.columns, density), near.values)
        params = inverse @ np.bincount(numbers.ravel(), pull.ravel(), count)[1:].astype(float)

        if not np.array_equal(columns, self._gathered[0]):
            self._gathered = columns, self._X.take(columns, axis=1)
        rows = (self._gathered[1], y, self._weights, self._group, numbers, self.tau, bandwidth)
        intercepts = None if near.intercepts is None else near.intercepts.copy()
        kernel = SmoothedLoss(*rows) if intercepts is None else ProfiledLoss(*rows, intercepts)
        loss, residuals, _, _ = kernel.minimize(params, inverse, tolerance, _MOST_ITERATIONS)
        return SmoothedFit(columns, numbers, params, intercepts, loss, residuals, hessian)

    def _forget_products(self, *in_use: Ints) -> None:
        """Drop those of other columns, once they take more memory than the design."""
        spare = self._products.keys() - set(np.concatenate(in_use).tolist())
        if len(spare) * self._n_groups > len(self._X):
            for column in spare:
                del self._products[column]
