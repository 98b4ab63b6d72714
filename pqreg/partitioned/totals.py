"""The passes after the search: every sum over the rows that the result needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.errors import DataError
from pqreg.partitioned.blocks import RowBlock, times
from pqreg.partitioned.constant import ConstantFit
from pqreg.partitioned.curvature import RowCurvature
from pqreg.partitioned.gather import Trial, unforeseen_loss
from pqreg.partitioned.grouped_sums import GroupedSums
from pqreg.results.facts import row_digests

#: The most numbers in the table of the clusters' scores, which every worker must hold.
MOST_CLUSTER_SUMS = 2**24


@dataclass(frozen=True, eq=False)
class Solved:
    """One quantile's solution, as the workers need it."""

    trial: Trial
    coef: Floats
    rounding: float

    def residuals(self, block: RowBlock) -> Floats:
        residuals = block.y - block.X @ self.coef
        residuals[np.abs(residuals) <= self.rounding] = 0.0
        return residuals


@dataclass(frozen=True, eq=False)
class Totals:
    """Arrays run over the quantiles first. Cross products are of the orthonormal columns U."""

    losses: Floats
    #: See `unforeseen_loss`; for the solutions that are not reported too.
    gaps: Floats
    #: The rows on the fit, and their weighted cross product.
    n_tied: Floats
    tied: Floats
    #: ``sum curvature u u'``, and ``sum curvature**2 u'u u u'``, which bounds its variance.
    hessians: Floats
    hessian_noise: Floats
    #: ``sum weight**2 u u'``.
    squares: Floats
    weight: Floats
    squared_weight: Floats
    digests: np.ndarray
    constant_sums: list[Floats]
    #: Each cluster's sum of weight x score x u, for one quantile after another.
    clusters: GroupedSums | None

    @classmethod
    def merge(cls, parts: Sequence[Totals]) -> Totals:
        sums = {
            name: np.sum([getattr(part, name) for part in parts], axis=0)
            for name, value in vars(parts[0]).items()
            if isinstance(value, np.ndarray)
        }
        bins = [np.sum(own, axis=0) for own in zip(*(p.constant_sums for p in parts), strict=True)]
        tables = [part.clusters for part in parts if part.clusters is not None]
        return cls(**sums, constant_sums=bins, clusters=merge_clusters(tables) if tables else None)


def merge_clusters(tables: Sequence[GroupedSums]) -> GroupedSums:
    merged = GroupedSums.merge(tables)
    if merged.sums.size > MOST_CLUSTER_SUMS:
        raise DataError(
            f"Over {MOST_CLUSTER_SUMS // merged.sums.shape[1]:,} clusters are too many to hold "
            "their scores in memory. Fit fewer quantiles at once, or use coarser clusters, such as "
            "the present number modulo 100,000, which are as valid."
        )
    return merged


@dataclass(frozen=True, eq=False)
class Totaller:
    #: The reported solutions, followed by any that serve only the density.
    solved: list[Solved]
    curvatures: list[RowCurvature]
    constants: list[ConstantFit]
    metric: Floats
    #: ``U = X @ basis`` has a weighted mean cross product of the identity.
    basis: Floats
    largest_weight: float

    def totals(self, block: RowBlock) -> Totals:
        U, weights = times(block.X, self.basis), block.weights
        lengths = np.einsum("ij,ij->i", U, U)
        leverage = lengths / max(1, U.shape[1])
        gaps, by_quantile, scores = [], [], []
        for position, solved in enumerate(self.solved):
            residuals = solved.residuals(block)
            gaps.append(unforeseen_loss(solved.trial, self.metric, residuals, block))
            if position >= len(self.curvatures):
                continue
            tied = np.flatnonzero(residuals == 0)
            scores.append(weights * (solved.trial.tau - (residuals < 0)))
            scores[-1][tied] = 0.0
            curvature = self.curvatures[position].of(block, residuals, leverage)
            near = np.flatnonzero(curvature)
            V, own = U[near], curvature[near]
            by_quantile.append(
                (
                    scores[-1] @ residuals,
                    float(len(tied)),
                    _cross(U[tied], weights[tied]),
                    _cross(V, own),
                    _cross(V, own**2 * lengths[near]),
                )
            )
        losses, n_tied, on_fit, hessians, noise = map(np.array, zip(*by_quantile, strict=True))
        clusters = None
        if block.clusters is not None:
            clusters = GroupedSums.of(block.clusters, np.hstack([U * s[:, None] for s in scores]))
        return Totals(
            losses=losses,
            gaps=np.array(gaps),
            n_tied=n_tied,
            tied=on_fit,
            hessians=hessians,
            hessian_noise=noise,
            squares=_cross(U, weights**2),
            weight=weights.sum(keepdims=True),
            squared_weight=np.sum(weights**2, keepdims=True),
            digests=row_digests(block.index, block.y[:, None], weights / self.largest_weight),
            constant_sums=[constant.sums(block.y, weights) for constant in self.constants],
            clusters=clusters,
        )


def _cross(U: Floats, weights: Floats) -> Floats:
    scaled = U * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def absorbed_scores(basis: Floats, shifts: GroupedSums, block: RowBlock) -> GroupedSums:
    """The part of each cluster's score that the fit absorbed: ``sum weight u u'`` over its rows,
    times the shift in the coefficients that the cluster causes."""
    assert block.clusters is not None
    U = block.X @ basis
    own = shifts.sums[shifts.labels.get_indexer(block.clusters)].reshape(len(U), -1, U.shape[1])
    moves = np.einsum("imj,ij->im", own, U) * block.weights[:, None]
    return GroupedSums.of(block.clusters, (moves[:, :, None] * U[:, None, :]).reshape(len(U), -1))
