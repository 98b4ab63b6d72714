"""The convex problem that every solver here works on, and its certificate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pqreg._kernels.group_gap import GroupGap
from pqreg.core.arrays import Bools, Floats, Ints, row_chunks
from pqreg.core.losses import check_loss
from pqreg.solvers.conditioning import qr_triangle
from pqreg.solvers.quantile import Solution

#: The relative duality gap of `fit_path`, and of the solutions that `fit` chooses among.
LOOSE, TIGHT = 1e-4, 1e-7
#: Unpenalized columns whose combination cancels to this share of their size are aliased.
_RANK_TOLERANCE = 1e-10


class Weights(NamedTuple):
    """The penalty ``sum_j l1_j |b_j| + sum_g l2_g ||b_g||``. Only `l2` may be infinite."""

    l1: Floats
    l2: Floats

    def times(self, factor: float) -> Weights:
        """An infinite weight stays infinite at a factor of 0."""
        l2 = np.multiply(self.l2, factor, out=self.l2.copy(), where=self.l2 < np.inf)
        return Weights(self.l1 * factor, l2)

    def take_columns(self, columns: Ints) -> Weights:
        return Weights(self.l1[columns], self.l2)


class Point(NamedTuple):
    coef: Floats
    duals: Floats

    @classmethod
    def of(cls, solution: Solution) -> Point:
        return cls(solution.coef, solution.duals)


@dataclass(frozen=True, eq=False)
class Program:
    """The loss ``sum_i row_weights_i rho_tau(y_i - x_i'b)``, and the group of each column."""

    #: Dense, and contiguous in either order.
    X: Floats
    y: Floats
    row_weights: Floats
    tau: float
    #: Runs from 0 to ``n_groups - 1``. A group may be empty.
    group: Ints
    n_groups: int
    #: Each column's root mean square, or 1 where that is 0.
    norm: Floats

    @cached_property
    def members(self) -> Ints:
        """The columns, group after group."""
        return np.argsort(self.group, kind="stable")

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.group, minlength=self.n_groups)

    @cached_property
    def negligible(self) -> float:
        """An objective this small is mostly rounding error. Gaps are relative to at least this."""
        return 1e-6 * float(self.row_weights @ check_loss(self.y, self.tau)) or 1e-6

    def loss(self, coef: Floats) -> float:
        return float(self.row_weights @ check_loss(self.y - self.X @ coef, self.tau))

    def lengths(self, values: Floats) -> Floats:
        """The Euclidean norm of each group's values."""
        return np.sqrt(np.bincount(self.group, values**2, self.n_groups))

    def free(self, weights: Weights) -> Bools:
        return (weights.l1 == 0) & (weights.l2[self.group] == 0)

    def take_columns(self, columns: Ints) -> Program:
        X = self.X.take(columns, axis=1) if self.X.flags.c_contiguous else self.X[:, columns]
        return replace(self, X=X, group=self.group[columns], norm=self.norm[columns])

    def whitener(self, free: Bools) -> Floats:
        """Rows of coefficients whose fits are an orthonormal basis of the `free` columns."""
        columns = np.flatnonzero(free)
        if not len(columns):
            return np.empty((0, len(free)))
        R = np.empty((0, len(columns)))
        for rows in row_chunks(len(self.y), min(len(columns), 64)):
            part = self.X[rows, columns] * np.sqrt(self.row_weights[rows, None])
            R = qr_triangle(np.vstack((R, part / self.norm[columns])))
        _, singular, directions = np.linalg.svd(R, full_matrices=False)
        kept = singular > _RANK_TOLERANCE * singular.max(initial=0)
        whitener = np.zeros((kept.sum(), len(free)))
        whitener[:, columns] = directions[kept] / singular[kept, None] / self.norm[columns]
        return whitener

    def certificate(self, weights: Weights, whitener: Floats) -> GroupGap:
        starts = np.concatenate(([0], np.cumsum(self.sizes)))
        data = (self.X, self.y, self.row_weights, self.tau, self.members, starts)
        return GroupGap(*data, *weights, np.ascontiguousarray(whitener), self.negligible)

    def certify(self, certificate: GroupGap, point: Point, tolerance: float = TIGHT) -> Solution:
        objective = certificate.objective(point.coef)
        gap = max(objective - certificate.bound(point.duals), 0) / max(objective, self.negligible)
        loss = certificate.loss
        return Solution(
            point.coef, loss, gap, gap <= tolerance, penalty=objective - loss, duals=point.duals
        )
