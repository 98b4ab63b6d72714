"""The random rows that are set aside to select a structure on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pqreg.core.arrays import Bools
from pqreg.core.design import Design
from pqreg.errors import DataError
from pqreg.partitioned.blocks import BlockPasses, RowBlock
from pqreg.partitioned.survey import MOST_ENTRIES, Survey

_MOST_ROWS = 100_000
#: Clusters that a selection should see, even if it then takes only some of the rows of each.
_ENOUGH_CLUSTERS = 500


@dataclass(frozen=True)
class Split:
    #: The share of the rows that the sample takes, and of the clusters that it takes them from.
    rate: float
    cluster_rate: float
    seed: int

    @classmethod
    def of(cls, survey: Survey, seed: int) -> Split:
        size = min(_MOST_ROWS, MOST_ENTRIES / survey.dataset.design.n_columns)
        rate = cluster_rate = min(0.5, size / survey.tally.n_rows)
        if (name := survey.reader.roles.clusters) is not None:
            n_seen = survey.dataset.rows.table.column(name).nunique()
            cluster_rate = min(0.5, max(rate, _ENOUGH_CLUSTERS / n_seen))
        return cls(rate, cluster_rate, seed)

    def estimates(self, block: RowBlock) -> Bools:
        """Whether each row is left for the refit. A cluster goes one way in every partition."""
        if block.clusters is None:
            return block.uniforms(1, self.seed) >= self.rate
        labels = block.clusters
        is_number = pd.api.types.is_numeric_dtype(labels.dtype)
        hashes = pd.util.hash_pandas_object(labels.astype(float) if is_number else labels)
        draws = pd.util.hash_array(hashes.to_numpy() + np.uint64(self.seed % 2**64))
        return draws / 2.0**64 >= self.cluster_rate

    def _draw(self, block: RowBlock) -> tuple[int, list[RowBlock]]:
        aside = ~self.estimates(block)
        taken = aside & (block.uniforms(2, self.seed) < self.rate / self.cluster_rate)
        return int(aside.sum()), [block.take(taken)]

    def draw(self, data: BlockPasses, design: Design) -> tuple[Design, int]:
        """The sample as a design like the one given, and the rows set aside."""
        n_aside, blocks = data.run(self._draw, _merge)
        y = np.concatenate([block.y for block in blocks])
        if not len(y) or n_aside == data.n_rows:
            raise DataError("The rows cannot be split: their clusters are too few.")
        weights = np.concatenate([block.weights for block in blocks])
        labels = [block.clusters for block in blocks if block.clusters is not None]
        clusterings = (labels[0].append(labels[1:]).factorize()[0],) if labels else ()
        design = replace(
            design,
            X=np.vstack([block.X for block in blocks]),
            y=y[:, None],
            weights=None if design.weights is None else weights,
            rows=np.arange(len(y)),
            index=pd.RangeIndex(len(y)),
            dependence=replace(design.dependence, clusterings=clusterings),
        )
        return design, n_aside


def _merge(parts: Sequence[tuple[int, list[RowBlock]]]) -> tuple[int, list[RowBlock]]:
    return sum(count for count, _ in parts), [block for _, blocks in parts for block in blocks]
