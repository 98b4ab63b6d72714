"""Scaled rows in groups, and which coefficients may be tied or set to zero."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pqreg._kernels.smoothed_groups import group_sums
from pqreg.core.arrays import Bools, Floats, Ints, dense_block, row_chunks
from pqreg.core.dependence import INDEPENDENT, Dependence
from pqreg.core.losses import check_loss
from pqreg.core.problem import Problem
from pqreg.core.scaling import response_scaling
from pqreg.core.structure import Structure
from pqreg.runtime.memory import check_memory

_INTERCEPT_FUSION = {"fused": 1.0, "separate": 0.0, "common": np.inf}


@dataclass(frozen=True, eq=False)
class Grouped:
    """Coefficients for this data are laid out as columns x groups."""

    X: Floats
    y: Floats
    #: Row weights that sum to 1.
    weights: Floats
    group: Ints
    n_groups: int
    tau: float
    #: Multiplies each column's sparsity penalty; a column with 0 is never set to zero.
    sparsity: Floats
    #: Multiplies each column's fusion penalty: 0 never ties its groups, and inf always does.
    fusion: Floats
    dependence: Dependence = INDEPENDENT

    @classmethod
    def of(cls, problem: Problem, intercept: str) -> Grouped:
        design, sample = problem.design, problem.samples[0]
        assert design.experiment is not None
        check_memory(
            48.0 * design.n_columns * len(problem.system) ** 2,
            f"Comparing {len(problem.system):,} groups in {design.n_columns:,} columns",
        )
        fusion = np.ones(design.n_columns)
        if design.intercept is not None:
            fusion[design.intercept] = _INTERCEPT_FUSION[intercept]
        return cls(
            X=np.ascontiguousarray(dense_block(sample.X)),
            y=sample.y,
            weights=sample.weights,
            group=np.ascontiguousarray(design.experiment),
            n_groups=len(problem.system),
            tau=problem.system.equations[0].tau,
            sparsity=design.penalty_factor,
            fusion=fusion,
            dependence=design.dependence,
        )

    @cached_property
    def rows(self) -> list[Ints]:
        """The rows of each group. A fold may leave a group with none."""
        return [np.flatnonzero(self.group == k) for k in range(self.n_groups)]

    @cached_property
    def shares(self) -> Floats:
        """Each group's share of the weight."""
        return np.bincount(self.group, self.weights, self.n_groups).astype(float)

    @cached_property
    def squares(self) -> Floats:
        """Each column's weighted sum of squares in each group."""
        sums = np.zeros((self.n_groups, self.X.shape[1]))
        for rows in row_chunks(*self.X.shape):
            sums += group_sums(self.X[rows] ** 2, self.group[rows], self.weights[rows], len(sums))
        return sums.T

    @cached_property
    def rounding(self) -> float:
        """The size of a residual, or of a mean loss, that an exact fit could be left with."""
        center, scale = response_scaling(self.y, self.weights)
        return 1e-9 * scale + 1e-13 * abs(center)

    @cached_property
    def norms(self) -> Floats:
        """Each column's root mean square, or 1 for a column of zeros."""
        total = self.squares.sum(axis=1)
        return np.sqrt(np.where(total > 0, total, 1.0))

    @cached_property
    def open_columns(self) -> Ints:
        """The columns whose ties are to be found."""
        return np.flatnonzero(np.isfinite(self.sparsity) & (self.fusion == 1))

    def sums(self, values: Floats) -> Floats:
        """``values @ X`` within each group."""
        return group_sums(self.X, self.group, values, self.n_groups).T

    def size(self, structure: Structure) -> int:
        """The distinct non-zero effects of the penalized columns."""
        return int(np.count_nonzero(self.sparsity[structure.param_columns]))

    def residuals(self, coef: Floats) -> Floats:
        used, residuals = np.flatnonzero(coef.any(axis=1)), self.y.copy()
        by_group = np.ascontiguousarray(coef[used].T)
        for rows in row_chunks(len(residuals), len(used)):
            residuals[rows] -= np.einsum(
                "ij,ij->i", self.X[rows][:, used], by_group[self.group[rows]]
            )
        return residuals

    def loss(self, residuals: Floats) -> float:
        return float(self.weights @ check_loss(residuals, self.tau))


def members_of(structure: Structure) -> Bools:
    """The groups that share each parameter: parameters x groups."""
    members = np.zeros((structure.n_params + 1, structure.labels.shape[1]), dtype=bool)
    members[structure.labels, np.arange(members.shape[1])] = True
    return members[1:]
