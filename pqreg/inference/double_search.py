"""Forward selection of the controls that predict some columns, by weighted least squares.

A term enters while a test that allows for unequal variances, weights and clusters finds that it
adds to those before it. Whole terms are tested against whole terms, so the choice
does not depend on units, origins or baseline levels.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import linalg, sparse
from scipy.special import chdtrc, chdtri

from pqreg.core.arrays import Floats, Ints, dense_block
from pqreg.core.design import Design
from pqreg.core.scaling import ScaledColumns
from pqreg.panel.within import count_effects, demean
from pqreg.solvers.conditioning import gram

#: A unit column that leaves less than this length outside a span lies in it.
_IN_SPAN = 1e-6
#: A term with more columns than this share of the rows is offered a column at a time.
_WIDE_TERM = 0.1
#: No test is more lenient than this, however few the terms.
_HIGHEST_LEVEL = 0.1


def terms_of(design: Design, columns: Ints) -> list[Ints]:
    """These columns, grouped by the term or predictor group that they belong to."""
    ordered = columns[np.argsort(design.blocks[columns], kind="stable")]
    starts = np.flatnonzero(np.diff(design.blocks[ordered])) + 1
    return np.split(ordered, starts) if len(columns) else []


def _orthonormal(A: Floats, span: Floats) -> Floats:
    """An orthonormal basis of what the unit columns of `A` add to the orthonormal `span`."""
    for _ in range(2):  # Once leaves rounding along the span.
        A = A - span @ (span.T @ A)
    if not A.size:
        return A
    vectors, lengths, _ = linalg.svd(A, full_matrices=False, check_finite=False)
    return vectors[:, lengths > _IN_SPAN]


class ControlSearch:
    """The design's penalized terms as candidates, under one set of row weights."""

    def __init__(self, design: Design, weights: Floats, clusters: Ints | None) -> None:
        weights = weights / weights.sum()
        has_intercept = design.intercept is not None or bool(design.absorbed)
        scaled = ScaledColumns(design.X, None, weights, design.intercept, has_intercept, True)
        self._X = scaled.X.tocsc() if sparse.issparse(scaled.X) else scaled.X
        self._unit = np.divide(
            1, scaled.norm, out=np.zeros(design.n_columns), where=scaled.norm > 0
        )
        self._weights, self._root_weights = weights, np.sqrt(weights)
        self._clusters, self._absorbed = clusters, design.absorbed
        self._n_free_rows = design.n_rows - count_effects(design.absorbed)
        #: The share of each column that absorbed effects leave.
        self._squares = np.ones(design.n_columns)
        if design.absorbed:
            self._X = demean(dense_block(self._X), design.absorbed, weights)
            self._squares = weights @ self._X**2 * self._unit**2

        offered = (design.penalty_factor > 0) & np.isfinite(design.penalty_factor)
        self.terms: list[Ints] = []
        for term in terms_of(design, np.flatnonzero(offered)):
            is_wide = len(term) > _WIDE_TERM * design.n_rows
            self.terms += list(term[:, None]) if is_wide else [term]
        self._first_columns = np.array([term[0] for term in self.terms], dtype=np.intp)
        self._grams = {
            k: gram(self._X[:, term], weights) * np.outer(self._unit[term], self._unit[term])
            for k, term in enumerate(self.terms)
            if len(term) > 1
        }

    def columns(self, columns: Ints) -> Floats:
        """Some increasing design columns: weighted, and of unit length."""
        block = dense_block(self._X, columns=columns)
        return block * self._root_weights[:, None] * self._unit[columns]

    def weighted(self, values: Floats) -> Floats:
        """Any vector over the rows, as such a column."""
        column = values[:, None]
        if self._absorbed:
            column = demean(column, self._absorbed, self._weights)
        column = column * self._root_weights[:, None]
        return column / (np.linalg.norm(column) or 1.0)

    def span(self, columns: Ints) -> Floats:
        return _orthonormal(self.columns(columns), np.zeros((len(self._root_weights), 0)))

    def rank(self, targets: Floats, given: Ints) -> int:
        """How many dimensions the `targets` add to the `given` design columns."""
        return _orthonormal(targets, self.span(given)).shape[1]

    def select(self, targets: Floats, given: Ints, n_false: float, most: int) -> Ints:
        """The columns that predict `targets` beyond the `given` ones.

        About `n_false` useless terms enter by chance. The search ends at `most` columns.
        """
        level = min(_HIGHEST_LEVEL, n_false / max(1, len(self.terms)))
        span = self.span(given)
        along = self._products(span)
        chosen = np.zeros(0, dtype=np.intp)
        while len(chosen) < most:
            unexplained = _orthonormal(targets, span)
            for k in self._promising(unexplained, along, level):
                added = _orthonormal(self.columns(self.terms[k]), span)
                if added.size and self._pvalue(unexplained, added, span.shape[1]) < level:
                    break
            else:
                break
            chosen = np.union1d(chosen, self.terms[k])
            span, along = np.hstack([span, added]), np.vstack([along, self._products(added)])
        return chosen

    def _products(self, basis: Floats) -> Floats:
        """Inner products of the basis with every weighted unit column of the design."""
        return np.asarray((basis.T * self._root_weights) @ self._X) * self._unit

    def _promising(self, unexplained: Floats, along: Floats, level: float) -> Iterable[int]:
        """The terms that pass the test for equal, independent rows, the strongest first."""
        n_targets, products = unexplained.shape[1], self._products(unexplained)
        if not n_targets:
            return []
        left = self._squares - np.sum(along**2, axis=0)
        gains = np.sum(products**2, axis=0) / np.where(left > _IN_SPAN**2, left, np.inf)
        gains, df = gains[self._first_columns], np.full(len(self.terms), n_targets)
        for k, own in self._grams.items():
            term = self.terms[k]
            values, vectors = np.linalg.eigh(own - along[:, term].T @ along[:, term])
            is_new = values > _IN_SPAN**2
            gains[k] = np.sum((products[:, term] @ vectors[:, is_new]) ** 2 / values[is_new])
            df[k] *= max(1, np.count_nonzero(is_new))
        statistics = gains * (self._n_free_rows - len(along))
        passing = np.flatnonzero(chdtrc(df, statistics) < level)
        margins = statistics[passing] - chdtri(df[passing], level)
        return passing[np.argsort(-margins, kind="stable")].tolist()

    def _pvalue(self, unexplained: Floats, added: Floats, n_given: int) -> float:
        """Wald's test that two orthonormal bases are uncorrelated, with the statistic divided by
        the mean sandwich variance of their products."""
        products = added.T @ unexplained
        residuals = unexplained - added @ products
        if self._clusters is None:
            variance = np.sum(added**2, axis=1) @ np.sum(residuals**2, axis=1)
        else:
            sums = (np.bincount(self._clusters, a * r) for a in added.T for r in residuals.T)
            variance = sum(own @ own for own in sums)
        df = max(1, self._n_free_rows - n_given - added.shape[1])
        variance *= len(added) / df / products.size
        statistic = np.sum(products**2) / variance if variance > 0 else np.inf
        return float(chdtrc(products.size, statistic))
