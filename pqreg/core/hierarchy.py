"""Strong hierarchy: an interaction brings its lower terms.

Moving the origin of ``z`` adds a multiple of the coefficient of ``x:z`` to that of ``x``. So a
structure means the same at every origin and baseline only if ``x`` is free wherever ``x:z`` is not
zero, and is tied only where ``x:z`` is.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pqreg.core.arrays import Ints
from pqreg.core.design import Design
from pqreg.core.structure import Structure


def joint_pattern(labels: Ints) -> Ints:
    """Labels that tie two equations only if every row does, and are zero only where all are."""
    columns = list(map(tuple, labels.T.tolist()))
    numbers = {column: k + 1 for k, column in enumerate(dict.fromkeys(columns))}
    return np.array([numbers[column] * any(column) for column in columns], dtype=np.intp)


class Hierarchy:
    """That of a design's predictor groups. An excluded column is never brought in."""

    def __init__(self, design: Design) -> None:
        self._blocks, self._lower = design.blocks, dict(design.margins)
        self._is_usable = np.isfinite(design.penalty_factor)

    def below(self, columns: Ints) -> Ints:
        """The columns of the terms that these columns' terms bring."""
        return self._columns_of(
            lower
            for block in self._blocks[columns].tolist()
            for lower in self._lower.get(block, ())
        )

    def above(self, columns: Ints) -> Ints:
        """The columns of the other terms that bring these columns' terms."""
        own = set(self._blocks[columns].tolist())
        return self._columns_of(b for b, lower in self._lower.items() if own & {*lower} - {b})

    def closed(self, structure: Structure) -> Structure:
        """The structure, with its lower terms as free as its interactions need."""
        blocks = self._lower.keys() & set(self._blocks[structure.support].tolist())
        if not blocks:
            return structure
        labels = structure.matrix()
        for block in sorted(blocks):
            pattern = joint_pattern(labels[self._blocks == block])
            for j in self._columns_of(self._lower[block]):
                labels[j] = joint_pattern(np.array([labels[j], pattern]))
        return Structure.from_labels(len(labels), np.arange(len(labels)), labels)

    def _columns_of(self, blocks: Iterable[int]) -> Ints:
        if not (wanted := list(blocks)):
            return np.zeros(0, dtype=np.intp)
        return np.flatnonzero(np.isin(self._blocks, wanted) & self._is_usable)


def with_margins_kept(design: Design) -> Design:
    """The design in which the lower terms of a kept interaction are kept too."""
    brought = Hierarchy(design).below(np.flatnonzero(design.penalty_factor == 0))
    if not design.penalty_factor[brought].any():
        return design
    factors = design.penalty_factor.copy()
    factors[brought] = 0.0
    return replace(design, penalty_factor=factors)
