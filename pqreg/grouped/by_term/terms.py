"""A design in coordinates that have no origins, units or baseline levels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pqreg._kernels.smoothed_groups import group_sums
from pqreg.core.arrays import Bools, Floats, Ints, dense_block
from pqreg.core.dependence import cells_of
from pqreg.core.design import Design
from pqreg.core.hierarchy import Hierarchy, joint_pattern
from pqreg.selection.samples import beyond, orthonormal

#: Variation below this share of a column's size, or of a term's, is rounding.
_ROUNDING = 1e-12
#: The same for a combination of a term's columns, and for a term's sum of squares in one group.
_ALIASED, _NO_INFORMATION = 1e-10, 1e-18
#: A response is coarse if one value is on this share of the rows, beyond a chance pair.
_HEAP = 0.02

#: For each term in a model, its pattern, with the ties numbered as they are first met.
Ties = dict[int, Ints]


@dataclass(frozen=True, eq=False)
class SearchedTerm:
    #: Its columns in the design, and in `GroupedTerms.X`, where there may be fewer or none.
    columns: Ints
    span: Ints
    #: Maps coefficients on the span to those on the design's columns, and back.
    basis: Floats
    coordinates: Floats
    #: Multiplies the penalty for its entry; a term with 0 is always in the model.
    factor: float

    @property
    def width(self) -> int:
        return len(self.span)


class ClusterCells(NamedTuple):
    """The parts into which the groups cut the clusters of one clustering."""

    of_row: Ints
    #: Each cell's group and cluster.
    group: Ints
    cluster: Ints

    @classmethod
    def of(cls, groups: Ints, clusters: Ints) -> ClusterCells:
        clusters = np.unique(clusters, return_inverse=True)[1]
        cell = cells_of(groups, clusters)
        first_rows = np.unique(cell, return_index=True)[1]
        return cls(cell, groups[first_rows], clusters[first_rows])


class GroupedTerms:
    """Rows sorted by group, and each term's columns centred within groups and made orthonormal.

    A model without an intercept is not centred. Weights have mean 1. With `hierarchy`, an
    interaction brings its lower terms, and its columns are taken less their projection on those.
    Coefficients then map back only roughly, which is enough to start a refit.
    """

    def __init__(self, design: Design, hierarchy: bool = False) -> None:
        assert design.experiment is not None
        self.order = order = np.argsort(design.experiment, kind="stable")
        self.design, self.n_groups = design, len(design.experiment_labels)
        self.has_intercepts = design.intercept is not None
        self.group, self.y = design.experiment[order], design.y[order, 0]
        self.weights = design.row_weights(order) / design.row_weights(None).mean()
        self.sizes = np.bincount(self.group, minlength=self.n_groups)
        self.totals = self.by_group(self.weights)
        X = np.ascontiguousarray(dense_block(design.X, order), dtype=float)
        magnitudes = self._norms(X)
        #: What was taken from each design column: groups x columns.
        self.means = (
            self._center(X) if self.has_intercepts else np.zeros((self.n_groups, X.shape[1]))
        )
        by_term = _columns_by_term(design)
        #: For each interaction, the terms that it brings.
        self.lower = self._take_out_lower_terms(X, by_term) if hierarchy else {}
        norms = self._norms(X)
        units = np.divide(1, norms, out=np.zeros(len(norms)), where=norms > _ROUNDING * magnitudes)
        X *= units
        self.terms: list[SearchedTerm] = []
        width, sources = 0, []
        for columns in by_term:
            basis = self._orthonormalize(X, columns[units[columns] > 0])
            placed = np.zeros((len(columns), basis.shape[1]))
            placed[units[columns] > 0] = basis
            span = width + np.arange(basis.shape[1])
            factor = float(design.penalty_factor[columns].mean())
            back = np.linalg.pinv(placed) if placed.size > 1 else placed.T
            maps = units[columns, None] * placed, back * norms[columns]
            self.terms.append(SearchedTerm(columns, span, *maps, factor))
            sources += columns[units[columns] > 0][: len(span)].tolist()
            width += len(span)
        self.X = X.take(np.array(sources, dtype=np.intp), axis=1)
        self.widths = np.array([term.width for term in self.terms], dtype=np.intp)
        self.factors = np.array([term.factor for term in self.terms])
        self._grams: dict[int, Floats] = {}

    def _norms(self, X: Floats) -> Floats:
        return np.sqrt(np.einsum("i,ij,ij->j", self.weights, X, X))

    def _center(self, X: Floats) -> Floats:
        """Centre in place. Taking off a row first leaves a constant exactly zero."""
        firsts = X[np.minimum(np.cumsum(self.sizes) - self.sizes, len(X) - 1)]
        X -= firsts[self.group]
        sums = group_sums(X, self.group, self.weights, self.n_groups)
        means = sums / np.where(self.sizes, self.totals, 1)[:, None]
        X -= means[self.group]
        return firsts + means

    def _take_out_lower_terms(self, X: Floats, by_term: list[Ints]) -> dict[int, set[int]]:
        hierarchy, root = Hierarchy(self.design), np.sqrt(self.weights)[:, None]
        term_of = {j: term for term, columns in enumerate(by_term) for j in columns.tolist()}
        lower, rests = {}, {}
        for term, columns in enumerate(by_term):
            if len(below := np.setdiff1d(hierarchy.below(columns), columns)):
                lower[term] = {term_of[j] for j in below.tolist() if j in term_of}
                basis = orthonormal(X[:, below] * root)
                rests[term] = beyond(X[:, columns] * root, basis) / root
        for term, rest in rests.items():
            X[:, by_term[term]] = rest
        return lower

    def _orthonormalize(self, X: Floats, columns: Ints) -> Floats:
        """Overwrite the first of some unit columns with a basis of all, and return its recipe."""
        if len(columns) < 2:
            return np.eye(len(columns))
        triangle = np.linalg.qr(X[:, columns] * np.sqrt(self.weights)[:, None], mode="r")
        _, singular, directions = linalg.svd(triangle, full_matrices=False)
        is_real = singular > _ALIASED * singular[0]
        basis = directions[is_real].T / singular[is_real]
        X[:, columns[: basis.shape[1]]] = X[:, columns] @ basis
        return basis

    def rounding(self, residuals: Floats) -> float:
        """A size of residual below which a fit counts as exact, given those of a rough one."""
        typical, level = np.median(np.abs([residuals, self.y]), axis=1)
        return float(max(1e-9 * typical, 1e-12 * level, 1e-13 * np.abs(self.y).mean())) or 1.0

    def by_group(self, values: Floats) -> Floats:
        return np.bincount(self.group, values, self.n_groups).astype(float)

    def by_term(self, values: Floats) -> Floats:
        """Sum the last axis, which runs over the columns of `X`, within terms."""
        sums = np.zeros((*values.shape[:-1], len(self.terms)))
        if (present := self.widths > 0).any():
            starts = (np.cumsum(self.widths) - self.widths)[present]
            sums[..., present] = np.add.reduceat(values, starts, axis=-1)
        return sums

    def scores(self, values: Floats) -> Floats:
        """The weighted sum of ``values * X`` within each group: groups x columns."""
        return group_sums(self.X, self.group, self.weights * values, self.n_groups)

    def gram(self, term: int) -> Floats:
        """The cross products of one term's columns: groups x columns x columns."""
        if term not in self._grams:
            X = self.X.take(self.terms[term].span, axis=1)
            rows = [group_sums(X, self.group, self.weights * x, self.n_groups) for x in X.T]
            self._grams[term] = np.stack(rows, axis=1)
        return self._grams[term]

    def squares(self, row_weights: Floats) -> Floats:
        """Each term's sum of squares under some weights: groups x terms."""
        return self.by_term(group_sums(self._squared, self.group, row_weights, self.n_groups))

    @cached_property
    def _squared(self) -> Floats:
        return self.X**2

    @cached_property
    def information(self) -> Floats:
        """The `squares` under the weights."""
        return self.squares(self.weights)

    @cached_property
    def variability(self) -> Floats:
        """The `squares` under the squared weights, to which a score's variance is proportional."""
        return self.information if self.design.weights is None else self.squares(self.weights**2)

    @cached_property
    def varies(self) -> Bools:
        """Whether a term varies within a group: groups x terms."""
        return self.information > _NO_INFORMATION

    @cached_property
    def is_coarse(self) -> bool:
        """Whether one value of the response is on many rows."""
        return bool(np.unique(self.y, return_counts=True)[1].max() > 2 + _HEAP * len(self.y))

    @cached_property
    def ways(self) -> list[ClusterCells]:
        """The cells of each clustering; none for independent rows."""
        return [
            ClusterCells.of(self.group, codes[self.order]) for codes in self.design.dependence.ways
        ]

    def columns_of(self, ties: Ties) -> Ints:
        """The columns of `X` that a model uses."""
        return np.concatenate([np.zeros(0, np.intp), *(self.terms[t].span for t in ties)])

    def size(self, ties: Ties, penalized: bool = False) -> int:
        """The number of distinct slopes, or of those that belong to penalized terms."""
        counted = (t for t in ties if self.factors[t] > 0 or not penalized)
        return sum(int(self.widths[t] * ties[t].max()) for t in counted)

    def tied(self, ties: Ties, term: int, labels: Ints) -> Ties:
        """The model with one term tied anew, and lower terms as free as their interactions."""
        ties = self._retied(ties, term, labels)
        for higher in [t for t in ties if t in self.lower]:
            for lower in (t for t in self.lower[higher] if self.widths[t]):
                both = np.array([ties.get(lower, 0 * labels), ties[higher]])
                ties = self._retied(ties, lower, joint_pattern(both))
        return ties

    def is_held(self, ties: Ties, term: int) -> bool:
        """Whether a term must stay: it is kept, or an interaction in the model brings it."""
        return self.factors[term] == 0 or any(term in self.lower.get(t, ()) for t in ties)

    def _retied(self, ties: Ties, term: int, labels: Ints) -> Ties:
        """A group in which the term does not vary says nothing, and joins the best informed tie."""
        if not (varies := self.varies[:, term]).all():
            fullest = np.bincount(labels, self.information[:, term] * varies).argmax()
            labels = np.where(varies, labels, fullest)
        others = {t: own for t, own in ties.items() if t != term}
        if not labels.any():
            return others
        values, first = np.unique(labels[labels > 0], return_index=True)
        numbers = np.zeros(values[-1] + 1, dtype=np.intp)
        numbers[values[np.argsort(first)]] = np.arange(len(values)) + 1
        return dict(sorted({**others, term: numbers[labels]}.items()))


def key_of(ties: Ties) -> bytes:
    """Equal for equal models."""
    return np.array(list(ties)).tobytes() + b"".join(own.tobytes() for own in ties.values())


def _columns_by_term(design: Design) -> list[Ints]:
    """The columns of each predictor group, whose kept columns are a term of their own."""
    terms: dict[tuple[int, bool], list[int]] = {}
    for j, key in enumerate(zip(design.blocks.tolist(), design.penalty_factor > 0, strict=True)):
        if j != design.intercept:
            terms.setdefault(key, []).append(j)
    return [np.array(columns, dtype=np.intp) for columns in terms.values()]
