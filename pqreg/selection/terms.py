"""What score tests select: a column or group in all equations, or in the mean or the scale."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Structure
from pqreg.selection.method import Method
from pqreg.solvers.blocks import GroupWeights

#: How many absent terms, the most promising by a rough statistic, get an exact test at a time.
SHORT_LIST = 10


class Terms:
    """Terms are numbered from 0. Columns whose `factors` are 0 or infinite belong to none."""

    def __init__(self, design: Design, system: System, factors: Floats, by_block: bool) -> None:
        self._columns = np.flatnonzero((factors > 0) & np.isfinite(factors))
        units = design.blocks[self._columns] if by_block else self._columns
        self._units = np.unique(units, return_inverse=True)[1]
        self._sizes = np.bincount(self._units)
        self._n_parts = len(system) if system.coupled else 1
        #: The term of each coefficient, or -1: columns x equations.
        self._codes = np.full((design.n_columns, len(system)), -1)
        parts = np.arange(len(system)) % self._n_parts
        self._codes[self._columns] = self._units[:, None] * self._n_parts + parts
        #: Each term's mean penalty factor.
        self.factors = np.repeat(
            np.bincount(self._units, factors[self._columns]) / self._sizes, self._n_parts
        )

    @classmethod
    def of(cls, design: Design, method: Method) -> Terms:
        factors = method.penalty_factors(design)
        return cls(design, method.system(design), factors, method.selects_blocks)

    def __len__(self) -> int:
        return len(self._sizes) * self._n_parts

    def columns(self, term: int) -> Ints:
        return self._columns[self._units == term // self._n_parts]

    def equations(self, term: int) -> list[int]:
        return list(range(term % self._n_parts, self._codes.shape[1], self._n_parts))

    def present(self, structure: Structure) -> list[int]:
        codes = self._codes[structure.support][structure.labels > 0]
        return np.unique(codes[codes >= 0]).tolist()

    def containing(self, columns: Ints, equation: int) -> list[int]:
        codes = self._codes[columns, equation]
        return codes[codes >= 0].tolist()

    def restricted(self, structure: Structure, terms: list[int]) -> Structure:
        """The structure with only these terms, and the columns that belong to none."""
        labels = structure.labels * np.isin(self._codes[structure.support], [-1, *terms])
        return Structure.from_labels(structure.n_columns, structure.support, labels)

    def ranked(self, statistics: Floats, level: float = 1.0) -> Ints:
        """The terms whose sum of these chi-squared values is significant, the most so first."""
        codes = self._codes[self._columns].ravel()
        sums, counts = np.bincount(codes, statistics[self._columns].ravel()), np.bincount(codes)
        p_values = chdtrc(counts, sums)
        return np.lexsort((-sums, p_values))[: np.count_nonzero(p_values <= level)]

    def short_list(self, statistics: Floats, given: Structure, level: float) -> list[int]:
        """The absent terms that are worth an exact test, by these rough chi-squared values."""
        ranked = self.ranked(statistics, level)
        return ranked[~np.isin(ranked, self.present(given))][:SHORT_LIST].tolist()

    def with_term(self, structure: Structure, term: int) -> Structure:
        """The structure with a parameter for each of the term's coefficients."""
        equations = self.equations(term)
        labels = structure.n_params + 1 + np.array(equations)
        return relabelled(structure, self.columns(term), equations, labels)


def relabelled(
    structure: Structure, columns: Ints, equations: list[int], labels: Ints | int
) -> Structure:
    """The structure with new labels, which need only be distinct within a column, in one block."""
    support = np.union1d(structure.support, columns)
    table = np.zeros((len(support), structure.labels.shape[1]), dtype=np.intp)
    table[np.searchsorted(support, structure.support)] = structure.labels
    table[np.ix_(np.searchsorted(support, columns), np.array(equations))] = labels
    return Structure.from_labels(structure.n_columns, support, table)


def group_factors(design: Design, group_weights: GroupWeights | None, share: float) -> Floats:
    """The penalty factors, of which a `share` is multiplied by the ratio of the user's group weight
    to the usual one."""
    factors = design.penalty_factor.copy()
    for name, weight in group_weights or ():
        members = (design.blocks == design.block_names.index(name)) & (factors > 0)
        members &= np.isfinite(factors)
        factors[members] *= 1 - share + share * weight / np.sqrt(max(members.sum(), 1))
    return factors
