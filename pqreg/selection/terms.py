"""What score tests select: a column or group in all equations, or in the mean or the scale."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.hierarchy import Hierarchy, joint_pattern
from pqreg.core.structure import Structure
from pqreg.selection.method import Method
from pqreg.selection.projections import Span
from pqreg.solvers.blocks import GroupWeights

#: How many absent terms, the most promising by a rough statistic, get an exact test at a time.
SHORT_LIST = 10
#: A curve is also tested by so many of its first columns: the line, and that with two bends.
_SMOOTHEST = (1, 3)


class Terms:
    """Terms are numbered from 0. Columns whose penalty factors are 0 or infinite belong to none.

    With `whole`, they are the formula's terms in every model, and interactions bring their lower
    terms. Without it, only the group models have terms of several columns.
    """

    def __init__(self, design: Design, method: Method, whole: bool = False) -> None:
        design = design if whole else replace(design, coded_blocks=(), margins=())
        factors, system = method.penalty_factors(design), method.system(design)
        self._design, self._method, self.hierarchy = design, method, Hierarchy(design)
        self._columns = np.flatnonzero((factors > 0) & np.isfinite(factors))
        by_block = whole or method.selects_blocks
        units = _inseparable(design)[self._columns] if by_block else self._columns
        self._units = np.unique(units, return_inverse=True)[1]
        self._sizes = np.bincount(self._units)
        self._by_unit = self._columns[np.argsort(self._units, kind="stable")]
        self._ends = np.cumsum(self._sizes)
        self._n_parts = len(system) if system.coupled else 1
        #: The term of each coefficient, or -1: columns x equations.
        self._codes = np.full((design.n_columns, len(system)), -1)
        parts = np.arange(len(system)) % self._n_parts
        self._codes[self._columns] = self._units[:, None] * self._n_parts + parts
        #: Each term's mean penalty factor.
        self.factors = np.repeat(
            np.bincount(self._units, factors[self._columns]) / self._sizes, self._n_parts
        )
        #: Whether one column of a term may enter by a test of its own.
        self.members_enter_alone = whole and method.selects_members

    def __len__(self) -> int:
        return len(self._sizes) * self._n_parts

    def columns(self, term: int) -> Ints:
        unit = term // self._n_parts
        return self._by_unit[self._ends[unit] - self._sizes[unit] : self._ends[unit]]

    def equations(self, term: int) -> list[int]:
        return list(range(term % self._n_parts, self._codes.shape[1], self._n_parts))

    def members(self, term: int) -> list[Ints]:
        """The sets of its columns that are zero, or tied, together."""
        columns = self.columns(term)
        return list(columns[:, None]) if self._method.selects_members else [columns]

    def smoothest(self, term: int) -> list[Ints]:
        """For a smooth term, the lesser sets of its columns that are tested too."""
        if (smooths := self._design.smooths) is None:
            return []
        columns = self.columns(term)
        curves = smooths.curves[columns]
        places = np.where(curves < 0, 0, np.tril(curves[:, None] == curves, -1).sum(axis=1))
        return [columns[places < count] for count in _SMOOTHEST if count <= places.max()]

    def present(self, structure: Structure) -> list[int]:
        codes = self._codes[structure.support][structure.labels > 0]
        return np.unique(codes[codes >= 0]).tolist()

    def containing(self, columns: Ints, equation: int) -> list[int]:
        codes = self._codes[columns, equation]
        return codes[codes >= 0].tolist()

    def lower(self, term: int) -> set[int]:
        """The terms that this one brings."""
        below = self.hierarchy.below(self.columns(term))
        return set(self.containing(below, self.equations(term)[0])) - {term}

    def free_to_leave(self, present: list[int]) -> list[int]:
        """Those of a model's terms that no other one holds in."""
        held = set().union(*map(self.lower, present)) if self._design.margins else set()
        return [term for term in present if term not in held]

    @cached_property
    def spans(self) -> list[Span]:
        """The terms whose columns depend on baselines, bases or origins."""
        design, spans = self._design, []
        blocks = {block for block, _ in design.margins}
        blocks.update(() if self._method.selects_members else design.coded_blocks)
        for term in np.unique(
            self.containing(np.flatnonzero(np.isin(design.blocks, [*blocks])), 0)
        ):
            columns = self.columns(term)
            spans.append(Span(columns, np.setdiff1d(self.hierarchy.below(columns), columns)))
        return spans

    def restricted(self, structure: Structure, terms: list[int]) -> Structure:
        """The structure with only these terms, and the columns that belong to none."""
        labels = structure.labels * np.isin(self._codes[structure.support], [-1, *terms])
        return Structure.from_labels(structure.n_columns, structure.support, labels)

    def completed(self, structure: Structure) -> Structure:
        """A penalized solution's structure, with the rest of each term that it has a part of."""
        if not self._method.selects_members and len(self._sizes) < len(self._columns):
            for term in self.present(structure):
                columns, equations = self.columns(term), self.equations(term)
                if len(columns) > 1 and self._n_parts == 1:
                    pattern = joint_pattern(structure.labels[np.isin(structure.support, columns)])
                    structure = relabelled(structure, columns, equations, pattern)
        return self.hierarchy.closed(structure)

    def brought(self, structure: Structure) -> frozenset[int]:
        """The terms of the `completed` structure."""
        return frozenset(self.present(self.hierarchy.closed(structure)))

    def ranked(self, statistics: Floats, level: float = 1.0) -> Ints:
        """The terms whose sum of these chi-squared values is significant, the most so first."""
        codes = self._codes[self._columns].ravel()
        sums, counts = np.bincount(codes, statistics[self._columns].ravel()), np.bincount(codes)
        p_values = chdtrc(counts, sums)
        if self.members_enter_alone:
            alone = chdtrc(statistics.shape[1], statistics[self._columns].sum(axis=1))
            np.minimum.at(p_values, self._units, alone)
        return np.lexsort((-sums, p_values))[: np.count_nonzero(p_values <= level)]

    def short_list(self, statistics: Floats, given: Structure, level: float) -> list[int]:
        """The absent terms that are worth an exact test, by these rough chi-squared values."""
        ranked = self.ranked(statistics, level)
        return ranked[~np.isin(ranked, self.present(given))][:SHORT_LIST].tolist()

    def with_terms(self, structure: Structure, terms: Iterable[int]) -> Structure:
        """The structure with these terms and their lower ones, in all equations. They are tied
        there if the method has ties."""
        labels, apart = structure.matrix(), not self._method.ties_equations
        added = np.isin(self._codes, list(terms))
        labels[added] = structure.n_params + 1 + np.nonzero(added)[1] * apart
        larger = Structure.from_labels(len(labels), np.arange(len(labels)), labels)
        return self.hierarchy.closed(larger)


def _inseparable(design: Design) -> Ints:
    """Each column's group. Groups that bring each other, as group(...) allows, count as one."""
    lower, codes = dict(design.margins), np.arange(len(design.block_names))
    for block, own in lower.items():
        codes[block] = min([block, *(other for other in own if block in lower.get(other, ()))])
    return codes[design.blocks]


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
