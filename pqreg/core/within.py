"""Weighted least squares on the indicators of one or two factors, which are never formed.

The factor with more levels has a diagonal block in the normal equations. Eliminating it leaves the
Laplacian of a graph on the other factor's levels, which is factorized directly: unlike alternating
projections, that takes the same time and is as accurate however uneven the weights are.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pqreg._kernels import levels as kernel
from pqreg.core.arrays import Bools, Floats, Ints, row_chunks
from pqreg.core.design import AbsorbedFactor

#: A Laplacian of more levels than this is factorized as a sparse matrix.
_MOST_DENSE_LEVELS = 2000
#: Added to the Laplacian's diagonal, as a share of it, so that rounding cannot make it singular.
_RIDGE = 1e-14
#: A column whose variation within levels is below this share of its size has none but rounding.
_CONSTANT = 1e-12


class Indicators:
    """The matrix with a column for each level of each factor, the first factor's first."""

    def __init__(self, factors: Sequence[AbsorbedFactor]) -> None:
        self.sizes = [len(factor.labels) for factor in factors]
        self.codes = [np.ascontiguousarray(factor.codes, dtype=np.intp) for factor in factors]
        # The kernels do not check their bounds.
        for codes, size in zip(self.codes, self.sizes, strict=True):
            if len(codes) and not 0 <= codes.min() <= codes.max() < size:
                raise ValueError("A row's level is not among the factor's labels.")
        self.n_rows, self.n_levels = len(self.codes[0]), sum(self.sizes)
        #: Where each factor's levels lie in a vector of all effects.
        self.spans = [slice(0, self.sizes[0]), slice(self.sizes[0], None)][: len(factors)]
        #: The factor with more levels.
        self.large = int(np.argmax(self.sizes))

    def times(self, effects: Floats, rows: slice | Ints = slice(None)) -> Floats:
        """The sum of each row's effects. `effects` has a row for each level."""
        total = effects.take(self.codes[0][rows], axis=0)
        if len(self.codes) == 2:
            total += effects[self.spans[1]].take(self.codes[1][rows], axis=0)
        return total

    def add_effects(self, effects: Floats, values: Floats) -> None:
        """Add `times` of a vector to `values`, in place."""
        for codes, span in zip(self.codes, self.spans, strict=True):
            kernel.add_from_levels(codes, effects[span], values)

    def sums(self, values: Floats, weights: Floats | None = None) -> Floats:
        """The weighted sums of a vector, or of a matrix's columns, over each level's rows."""
        values = np.asarray(values, dtype=float)
        if len(values) != self.n_rows:
            raise ValueError(f"There are {len(values)} values for {self.n_rows} rows.")
        totals = np.zeros((self.n_levels, *values.shape[1:]))
        if values.ndim == 1:
            values = values if weights is None else values * weights
            for codes, span in zip(self.codes, self.spans, strict=True):
                kernel.add_to_levels(codes, values, totals[span])
        elif values.size:
            weights = np.broadcast_to(1.0, self.n_rows) if weights is None else weights
            for codes, span in zip(self.codes, self.spans, strict=True):
                kernel.add_rows_to_levels(codes, weights, values, totals[span])
        return totals

    def deviations(self, X: Floats, means: Floats, weights: Floats) -> Iterator[Floats]:
        """``X - times(means)`` multiplied by the weights' roots, some rows at a time."""
        for rows in row_chunks(len(X), min(X.shape[1], 64)) if X.size else ():
            rest, roots = np.empty_like(X[rows], order="F"), np.sqrt(weights[rows])
            kernel.weighted_deviations(self._levels[rows], means, roots, X[rows], rest)
            yield rest

    @cached_property
    def _levels(self) -> Ints:
        """Rows x factors: positions in a vector of all effects."""
        if len(self.codes) == 1:
            return self.codes[0][:, None]
        return np.column_stack([self.codes[0], self.sizes[0] + self.codes[1]])

    def matrix(self) -> sparse.csr_array:
        """The indicators themselves."""
        levels = self._levels.ravel()
        starts = len(self.codes) * np.arange(self.n_rows + 1)
        parts = (np.ones(len(levels)), levels.copy(), starts)
        return sparse.csr_array(parts, shape=(self.n_rows, self.n_levels))

    def cell_totals(self, weights: Floats) -> Floats | sparse.csr_array:
        """The weight in each pair of a `large` level and another: dense if most pairs occur."""
        shape = self.sizes[self.large], self.sizes[1 - self.large]
        if shape[0] * shape[1] > 3 * self.n_rows:
            places = self.codes[self.large], self.codes[1 - self.large]
            return sparse.csr_array((weights, places), shape=shape)
        totals = np.zeros(shape)
        kernel.add_to_levels(self._cells, weights, totals.ravel())
        return totals

    @cached_property
    def _cells(self) -> Ints:
        return self.codes[self.large] * self.sizes[1 - self.large] + self.codes[1 - self.large]

    @cached_property
    def counts(self) -> Ints:
        """The number of rows at each level."""
        return self.sums(np.ones(self.n_rows)).astype(np.intp)

    def linked(self, rows: Bools | slice = slice(None)) -> Ints:
        """A label for each level, shared by the levels that a chain of these rows joins."""
        if len(self.codes) == 1:
            return np.arange(self.n_levels)
        first, second = self.codes[0][rows], self.codes[1][rows] + self.sizes[0]
        edges = (np.ones(len(first), dtype=bool), (first, second))
        graph = sparse.coo_array(edges, shape=(self.n_levels, self.n_levels))
        return connected_components(graph, directed=False)[1]

    @cached_property
    def components(self) -> Ints:
        """`linked` by all rows. A sum of two effects is estimable only within a component."""
        return self.linked()

    @cached_property
    def references(self) -> Ints:
        """The second factor's first level in each component, whose effect is zero."""
        return self.sizes[0] + np.unique(self.components[self.sizes[0] :], return_index=True)[1]

    @cached_property
    def is_free(self) -> Bools:
        """The levels that have rows and are not `references`."""
        is_free = self.counts > 0
        is_free[self.references] = False
        return is_free

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.is_free))

    def shifts(self) -> Floats:
        """For each component of two factors, the change of effects that changes no sum of them."""
        if len(self.codes) == 1:
            return np.zeros((self.n_levels, 0))
        signs = np.repeat([1.0, -1.0], self.sizes)
        return signs[:, None] * (self.components[:, None] == np.unique(self.components))

    def unstacked(self, values: Floats) -> Floats:
        """Turn values by factor, then equation, then level, into levels x equations (x others)."""
        count, others = len(values) // self.n_levels, values.shape[1:]
        parts = zip(np.split(values, [count * self.sizes[0]]), self.sizes, strict=False)
        return np.concatenate([p.reshape(count, n, *others).swapaxes(0, 1) for p, n in parts])

    def normalized(self, effects: Floats) -> tuple[Floats, ...]:
        """Each factor's effects as they are reported: NaN for a level without rows, and zero for
        the `references`."""
        effects = effects.copy()
        if len(self.codes) == 2:
            first, second = self.spans
            shifts = np.zeros((self.n_levels, *effects.shape[1:]))
            shifts[self.components[self.references]] = effects[self.references]
            effects[first] += shifts[self.components[first]]
            effects[second] -= shifts[self.components[second]]
        effects[self.counts == 0] = np.nan
        return tuple(effects[span] for span in self.spans)


class Within:
    """The projection on some indicators under row weights, which may be zero."""

    def __init__(self, indicators: Indicators, weights: Floats) -> None:
        self.indicators = indicators
        self.weights = weights = np.asarray(weights, dtype=float)
        large = indicators.large
        self._large = indicators.spans[large]
        totals = np.zeros(indicators.sizes[large])
        kernel.add_to_levels(indicators.codes[large], weights, totals)
        self._inverse = np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)
        #: Whether the rows with weight link the smaller factor's levels as all rows do.
        self.is_connected = True
        if len(indicators.codes) == 2:
            self._small = indicators.spans[1 - large]
            cells = indicators.cell_totals(weights)
            #: Large levels x small levels: each cell's share of its large level's weight.
            self._shares = (
                sparse.diags(self._inverse) @ cells
                if sparse.issparse(cells)
                else self._inverse[:, None] * cells
            )
            linked = indicators.components
            if not weights.min() > 0:
                linked = indicators.linked(weights > 0)
                pieces = (np.unique(each[self._small]) for each in (linked, indicators.components))
                self.is_connected = len(set(map(len, pieces))) == 1
            self._solve_small = _laplacian_solver(cells.T @ self._shares, linked[self._small])

    def solve(self, sums: Floats) -> Floats:
        """Effects that solve the normal equations whose right-hand side is `sums`."""
        means = (sums[self._large].T * self._inverse).T
        if len(self.indicators.codes) == 1:
            return means
        effects = np.empty(sums.shape)
        small = self._solve_small(sums[self._small] - self._shares.T @ sums[self._large])
        effects[self._small], effects[self._large] = small, means - self._shares @ small
        return effects

    def effects(self, values: Floats) -> Floats:
        """The coefficients of the regression of a vector, or of each column, on the indicators."""
        return self.solve(self.indicators.sums(values, self.weights))

    def demean(self, values: Floats) -> Floats:
        """The residuals of that regression, as a new array. A column that the effects explain
        becomes exactly zero."""
        rest = np.array(values, dtype=float, order="F")
        if not rest.size:
            return rest
        # The second pass removes the rounding that a large mean leaves in the first.
        for _ in range(2):
            effects = np.ascontiguousarray(-self.effects(rest).T)
            for own, column in zip(np.atleast_2d(effects), np.atleast_2d(rest.T), strict=True):
                self.indicators.add_effects(own, column)
        left, whole = (np.einsum("i...,i...->...", each, each) for each in (rest, values))
        rest *= left > _CONSTANT**2 * whole
        return rest


def demean(values: Floats, factors: Sequence[AbsorbedFactor], weights: Floats) -> Floats:
    """A vector, or each column of a dense matrix, less its weighted fit on the factors."""
    return Within(Indicators(factors), weights).demean(values)


def count_effects(factors: Sequence[AbsorbedFactor]) -> int:
    """The free parameters that the factors stand for in one equation."""
    return Indicators(factors).rank if factors else 0


def _laplacian_solver(links: Floats | sparse.csr_array, linked: Ints) -> Callable[[Floats], Floats]:
    """Solves with the Laplacian of a weighted graph, holding a node of each component at zero.

    Its diagonal is summed from the links, since the usual difference would cancel.
    """
    if sparse.issparse(links) and len(linked) <= _MOST_DENSE_LEVELS:
        links = sparse.csr_array(links).toarray()
    diagonal = sparse.diags if sparse.issparse(links) else np.diag
    links = links - diagonal(links.diagonal())
    degrees = np.asarray(links.sum(axis=1)).ravel()
    heaviest_first = np.argsort(-degrees)
    is_free = degrees > 0
    is_free[heaviest_first[np.unique(linked[heaviest_first], return_index=True)[1]]] = False
    free = np.flatnonzero(is_free)
    laplacian = (diagonal(degrees * (1 + _RIDGE)) - links)[free][:, free]
    if sparse.issparse(laplacian):
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        factor = splu(sparse.csc_matrix(laplacian), "MMD_AT_PLUS_A", **options)
    elif len(free):
        factor = linalg.cho_factor(laplacian, check_finite=False)

    def solve(sums: Floats) -> Floats:
        effects = np.zeros(sums.shape)
        if sparse.issparse(laplacian):
            effects[free] = factor.solve(sums[free])
        elif effects[free].size:
            effects[free] = linalg.cho_solve(factor, sums[free], check_finite=False)
        return effects

    return solve
