"""The meat of a sandwich clustered in one way or two, from sums over the partitions.

Two ways count the rows of a cell, which share both clusters, twice, so the cells' meat is taken
off. Where the cells are too many to hold, each row stands for its cell. That is exact if cells are
single rows, as a panel's are, and otherwise takes off too little.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats
from pqreg.errors import DataError
from pqreg.inference.assembly import jackknife_meat
from pqreg.inference.estimators.cluster import two_way_meat
from pqreg.inference.leverage import effective_clusters
from pqreg.inference.thin_tails import is_thin, score_moments
from pqreg.partitioned.blocks import BlockPasses, RowBlock
from pqreg.partitioned.gather import Solved
from pqreg.partitioned.grouped_sums import GroupedSums
from pqreg.partitioned.keys import combined

#: The most numbers in a table of the clusters' scores, which every worker must hold.
MOST_CLUSTER_SUMS = 2**24

#: Sums for each clustering, and with two for their cells, unless those are too many.
Tables: TypeAlias = list[GroupedSums]


def _labels(block: RowBlock) -> list[pd.Index]:
    cells = [combined(block.clusters)] if len(block.clusters) == 2 else []
    return [pd.Index(keys) for keys in (*block.clusters, *cells)]


def _side_by_side(U: Floats, factors: Floats) -> Floats:
    """Each row of `U` times its factor at one quantile after another."""
    return (factors[:, :, None] * U[:, None, :]).reshape(len(U), -1)


def cluster_scores(block: RowBlock, U: Floats, scores: Sequence[Floats]) -> Tables:
    if not block.clusters:
        return []
    terms = _side_by_side(U, np.column_stack(scores))
    return [GroupedSums.of(labels, terms) for labels in _labels(block)]


def merge_tables(parts: Sequence[Tables]) -> Tables:
    tables = []
    # Cells that one part has dropped are dropped from all.
    for way, own in enumerate(zip(*parts, strict=False)):
        merged = GroupedSums.merge(own)
        if merged.sums.size <= MOST_CLUSTER_SUMS:
            tables.append(merged)
        elif way < 2:
            raise DataError(
                f"Over {MOST_CLUSTER_SUMS // merged.sums.shape[1]:,} clusters are too many to hold "
                "their scores in memory. Fit fewer quantiles at once, or use coarser clusters, "
                "such as the present number modulo 100,000, which are as valid."
            )
    return tables


@dataclass(frozen=True, eq=False)
class ClusterScores:
    """Each cluster's sum of weight x score x u, where ``U = X @ basis`` is orthonormal."""

    tables: Tables
    basis: Floats
    solved: Sequence[Solved]
    #: The weight of all rows.
    weight: float
    #: The `class_limits` of each quantile's residuals.
    limits: Sequence[Floats]

    @property
    def counts(self) -> list[int]:
        """The clusters of each clustering."""
        return [len(table.labels) for table in self.tables[:2]]

    @property
    def is_nested(self) -> bool:
        return len(self.tables) == 3 and len(self.tables[2].labels) in self.counts

    @property
    def takes_rows_as_cells(self) -> bool:
        return len(self.tables) == 2

    @property
    def ways(self) -> list[int]:
        """The clusterings, less one that is nested in the other."""
        return [int(np.argmin(self.counts))] if self.is_nested else list(range(len(self.counts)))

    def meat(
        self, data: BlockPasses, links: Floats, spans: list[slice], influence: Floats
    ) -> tuple[Floats, list[Floats], list[int]]:
        """The outer products of the clusters' scores, each with the part restored that the fit
        absorbed, as in memory. That takes a pass of its own, which also gives each parameter's
        effective number of clusters in each of the `ways`, and the quantiles whose tails are thin.

        `links` maps a table's columns to the equations' own, which lie in these `spans`. A row's
        weight in each least squares parameter is proportional to ``weight u' influence``.
        """
        step = partial(self._second_sums, links @ links.T / self.weight, influence)
        found = data.run(step, _SecondSums.merge)
        effective = [
            effective_clusters([(squares.sums, sizes.sums, signed.sums)])
            for squares, sizes, signed in zip(*found.leverages, strict=True)
        ]
        thin = [
            k
            for k, one in enumerate(self.solved)
            if any(is_thin(own.sums, one.trial.tau) for own in found.moments[k])
        ]
        meats = [
            jackknife_meat([(own.sums + more.at(own.labels)) @ links], links.shape[1])
            for own, more in zip(self.tables, found.absorbed, strict=True)
        ]
        if len(self.ways) == 1:
            return meats[self.ways[0]], effective, thin
        if self.takes_rows_as_cells:
            meats.append((1 - 1 / data.n_rows) * links.T @ found.row_meat @ links)
        return two_way_meat(meats[0] + meats[1], meats[2], spans), effective, thin

    def _second_sums(self, to_shifts: Floats, influence: Floats, block: RowBlock) -> _SecondSums:
        U, labels = block.X @ self.basis, _labels(block)

        def absorbed(shifts: Floats) -> Floats:
            """``weight u u'``, times the shift in the coefficients that a row's cluster causes."""
            moves = np.einsum("imj,ij->im", shifts.reshape(len(U), -1, U.shape[1]), U)
            return _side_by_side(U, moves * block.weights[:, None])

        tables, row_meat = [], np.zeros(0)
        residuals = [one.residuals(block.X, block.y) for one in self.solved]
        for table, own in zip(self.tables, labels, strict=False):
            codes, distinct = own.factorize()
            tables.append(GroupedSums.of(own, absorbed((table.at(distinct) @ to_shifts)[codes])))
        if self.takes_rows_as_cells:
            scores = [one.scores(block, r) for one, r in zip(self.solved, residuals, strict=True)]
            terms = _side_by_side(U, np.column_stack(scores))
            terms += absorbed(terms @ to_shifts)
            row_meat = terms.T @ terms
        a = U @ influence * (block.weights / self.weight)[:, None]
        moments = map(partial(score_moments, weights=block.weights), residuals, self.limits)

        def by_way(terms: Floats) -> Tables:
            return [GroupedSums.of(labels[k], terms) for k in self.ways]

        leverages = [by_way(own) for own in (a**2, abs(a), a)]
        return _SecondSums(tables, row_meat, leverages, [by_way(own) for own in moments])


@dataclass(frozen=True, eq=False)
class _SecondSums:
    #: The part of each cluster's score that the fit absorbed.
    absorbed: Tables
    row_meat: Floats
    #: See `pqreg.inference.leverage.ClusterSums`.
    leverages: list[Tables]
    #: Each quantile's `score_moments`.
    moments: list[Tables]

    @classmethod
    def merge(cls, parts: Sequence[_SecondSums]) -> _SecondSums:
        return cls(
            merge_tables([part.absorbed for part in parts]),
            np.sum([part.row_meat for part in parts], axis=0),
            [merge_tables(own) for own in zip(*(part.leverages for part in parts), strict=True)],
            [merge_tables(own) for own in zip(*(part.moments for part in parts), strict=True)],
        )
