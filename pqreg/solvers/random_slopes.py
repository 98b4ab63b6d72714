"""Quantile regression in which the groups' slopes are drawn towards their mean.

With a free intercept ``a_k`` per group and slopes ``b_k = m + sd * u_k``, it minimizes::

    sum_i w_i rho_tau(y_i - a_k - x_i'b_k) + sum_k |u_k|^2 / 2

by an interior point method. Each group's block of the normal equations is eliminated, which leaves
a system in ``m`` alone, so the cost is linear in the groups.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pqreg._kernels.barrier import Barrier
from pqreg._kernels.signals import check_interrupt
from pqreg.core.arrays import Bools, Floats, Ints

#: The duality gap, per unit of weight, at which a solve ends. The response has unit spread.
TOLERANCE = 1e-10
#: Mehrotra's method can stall on a quadratic program, and then starts again from another barrier.
_STARTS = (1.0, 30.0, 0.03, 1000.0)
_MOST_STEPS = 80


@dataclass(frozen=True, eq=False)
class SortedGroups:
    """Rows in the order of their groups, which are numbered from 0 without gaps."""

    #: A column of ones, then the predictors.
    Z: Floats
    y: Floats
    weights: Floats
    group: Ints

    @cached_property
    def starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.group, prepend=-1))

    def sums(self, values: Floats) -> Floats:
        """Each group's sum of a vector, or of a matrix's rows."""
        return np.add.reduceat(values, self.starts)

    def grams(self, weights: Floats) -> Floats:
        """Each group's ``Z' diag(weights) Z``."""
        weighted, bounds = self.Z.T * weights, pairwise([*self.starts, len(self.y)])
        return np.array([weighted[:, first:end] @ self.Z[first:end] for first, end in bounds])

    def fitted(self, coef: Floats) -> Floats:
        """The fit under coefficients of groups x columns."""
        return np.einsum("ij,ij->i", self.Z, coef[self.group])

    def take(self, rows: Bools) -> SortedGroups:
        group = np.unique(self.group[rows], return_inverse=True)[1]
        return SortedGroups(self.Z[rows], self.y[rows], self.weights[rows], group)


@dataclass(frozen=True, eq=False)
class PooledSolution:
    mean: Floats
    #: Groups x columns: each group's intercept, then its slopes.
    coef: Floats
    #: The standardized deviations ``u``: groups x slopes.
    deviations: Floats
    residuals: Floats
    #: The rows' weighted scores, over `noise`.
    duals: Floats
    gap: float


class _NormalEquations:
    def __init__(self, rows: SortedGroups, curvature: Floats, scale: Floats) -> None:
        self._rows, self._scale = rows, scale
        self._is_penalized = np.arange(len(scale)) > 0
        grams = rows.grams(curvature)
        self._own = grams * scale * scale[:, None] + np.diag(self._is_penalized)
        # How a group's parameters answer a change in the mean. A direct Schur complement would
        # subtract numbers that grow without bound as the barrier falls.
        self._answers = (np.eye(len(scale)) - np.linalg.inv(self._own))[:, :, 1:] / scale[1:]
        self._schur = self._answers[:, 1:].sum(axis=0) / scale[1:, None]

    def solve(self, pull: Floats, own: Floats) -> tuple[Floats, Floats, Floats]:
        """The step in the mean, in the groups' own parameters, and in the fitted values."""
        rows, scale, prior = self._rows, self._scale, self._is_penalized * own
        gradient = rows.sums(rows.Z * pull[:, None]) * scale - prior
        alone = np.linalg.solve(self._own, gradient[:, :, None])[:, :, 0]
        target = (alone + prior)[:, 1:].sum(axis=0) / scale[1:]
        mean = np.linalg.lstsq(self._schur, target, rcond=1e-14)[0]
        step = alone - self._answers @ mean
        return mean, step, rows.fitted(step * scale + np.r_[0, mean])


def solve_pooled(rows: SortedGroups, tau: float, noise: float, sd: Floats) -> PooledSolution:
    """The optimum when the rows' weights are divided by `noise`. Each `sd` is positive."""
    for start in _STARTS:
        solution = _follow_path(rows, tau, noise, sd, start)
        if solution.gap < TOLERANCE:
            break
    return solution


def _follow_path(
    rows: SortedGroups, tau: float, noise: float, sd: Floats, start: float
) -> PooledSolution:
    scale = np.r_[1, sd]
    mean, own = np.zeros(len(sd)), np.zeros((len(rows.starts), len(scale)))
    barrier = Barrier(rows.y, rows.weights / noise, np.array([tau]), start)
    # A step removes its share of the duals' infeasibility.
    infeasibility = 1.0
    for _ in range(_MOST_STEPS):
        check_interrupt()
        normal = _NormalEquations(rows, barrier.curvature, scale)
        barrier.predict(normal.solve(barrier.pull, own)[2])
        mean_step, own_step, change = normal.solve(barrier.pull, own)
        share = barrier.correct(change, equal_steps=True)
        mean, own = mean + share * mean_step, own + share * own_step
        infeasibility *= 1 - share
        if (gap := max(2 * barrier.mu, infeasibility)) < TOLERANCE:
            break
    coef = own * scale + np.r_[0, mean]
    residuals = rows.y - rows.fitted(coef)
    return PooledSolution(mean, coef, own[:, 1:], residuals, barrier.guess()[1], gap)
