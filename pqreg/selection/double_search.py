"""Forward selection of the controls that predict some columns, by weighted least squares.

A term enters while a test that allows for unequal variances, weights and clusters finds that it
adds to those before it. Whole terms are tested against whole terms, so the choice does not depend
on units, origins or baseline levels.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, chdtri

from pqreg.core.arrays import Floats, Ints
from pqreg.core.dependence import joint_variance
from pqreg.core.design import Design
from pqreg.core.hierarchy import Hierarchy
from pqreg.selection.samples import SharedRows, orthonormal

#: A column of which less than this share of the sum of squares is left lies in the span.
_IN_SPAN = 1e-12
#: A term with more columns than this share of the rows is offered a column at a time.
_WIDE_TERM = 0.1
#: No test is more lenient than this, however few the terms.
_HIGHEST_LEVEL = 0.1
#: A term is weakly related if it passes at this level, about that at which AIC admits a column.
_WEAK_LEVEL = 0.15


def terms_of(design: Design, columns: Ints) -> list[Ints]:
    """These columns, grouped by the term or predictor group that they belong to."""
    ordered = columns[np.argsort(design.blocks[columns], kind="stable")]
    starts = np.flatnonzero(np.diff(design.blocks[ordered])) + 1
    return np.split(ordered, starts) if len(columns) else []


class ControlSearch:
    """The design's penalized terms as candidates, under one set of row weights.

    With `hierarchy`, an interaction is tested and enters together with its lower terms.
    """

    def __init__(self, design: Design, weights: Floats, hierarchy: bool = False) -> None:
        self.rows = SharedRows(replace(design, weights=weights), None, [])
        self._ways = design.dependence.ways
        lengths = np.sqrt(self.rows.squared_lengths)
        self._unit = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
        offered = (design.penalty_factor > 0) & np.isfinite(design.penalty_factor)
        self._terms: list[Ints] = []
        for term in terms_of(design, np.flatnonzero(offered)):
            is_wide = len(term) > _WIDE_TERM * design.n_rows
            lower = Hierarchy(design).below(term) if hierarchy else term[:0]
            parts = list(term[:, None]) if is_wide else [term]
            self._terms += [np.union1d(part, lower) for part in parts]
        self._first_columns = np.array([term[0] for term in self._terms], dtype=np.intp)
        self._correlations = {}
        for k, term in enumerate(self._terms):
            if len(term) > 1:
                own = self.rows.unexplained(self.rows.columns(term), np.zeros((design.n_rows, 0)))
                self._correlations[k] = own.T @ own * np.outer(self._unit[term], self._unit[term])

    def _beyond(self, values: Floats, span: Floats) -> Floats:
        """An orthonormal basis of what `values` add to the orthonormal `span`."""
        return orthonormal(self.rows.unexplained(values, span))

    def _products(self, basis: Floats) -> Floats:
        """The inner products of a basis with every design column, scaled to unit length."""
        return np.asarray((basis * self.rows.root).T @ self.rows.design.X) * self._unit

    def rank(self, targets: Floats, given: Ints) -> int:
        """How many dimensions the `targets` add to the `given` design columns."""
        return self._beyond(targets, self.rows.basis(given)).shape[1]

    def weakly_related(self, targets: Floats, given: Ints) -> set[int]:
        """The terms that predict `targets` beyond the `given`, by a lenient test."""
        span = self.rows.basis(given)
        along, df = self._products(span), self.rows.residual_df(span)
        return set(self._promising(self._beyond(targets, span), along, df, _WEAK_LEVEL))

    def select(
        self, targets: Floats, given: Ints, n_false: float, most: int, among: set[int] | None = None
    ) -> Ints:
        """The columns that predict `targets` beyond the `given` ones.

        About `n_false` useless terms enter by chance. The search ends at `most` columns. It is over
        all terms, or those `among` the `weakly_related`.
        """
        among = set(range(len(self._terms))) if among is None else among
        level = min(_HIGHEST_LEVEL, n_false / max(1, len(among)))
        span = self.rows.basis(given)
        along = self._products(span)
        chosen = np.zeros(0, dtype=np.intp)
        while len(chosen) < most:
            unexplained, df = self._beyond(targets, span), self.rows.residual_df(span)
            for k in self._promising(unexplained, along, df, level):
                if k not in among:
                    continue
                added = self._beyond(self.rows.columns(self._terms[k]), span)
                if added.size and self._pvalue(unexplained, added, df) < level:
                    break
            else:
                break
            chosen, span = np.union1d(chosen, self._terms[k]), np.hstack([span, added])
            along = np.vstack([along, self._products(added)])
        return chosen

    def _promising(self, unexplained: Floats, along: Floats, df: int, level: float) -> list[int]:
        """The terms that pass the test for equal, independent rows, the strongest first.

        `along` holds the products of the span's basis with every unit column.
        """
        if not unexplained.size:
            return []
        products = self._products(unexplained)
        left = 1 - np.sum(along**2, axis=0)
        gains = np.sum(products**2, axis=0) / np.where(left > _IN_SPAN, left, np.inf)
        gains, counts = gains[self._first_columns], np.full(len(self._terms), len(products))
        for k, own in self._correlations.items():
            term = self._terms[k]
            values, vectors = np.linalg.eigh(own - along[:, term].T @ along[:, term])
            is_new = values > _IN_SPAN
            gains[k] = np.sum((products[:, term] @ vectors[:, is_new]) ** 2 / values[is_new])
            counts[k] *= max(1, np.count_nonzero(is_new))
        sizes, size_of = np.unique(counts, return_inverse=True)
        margins = gains * df - chdtri(sizes, level)[size_of]
        return np.argsort(-margins, kind="stable")[: np.count_nonzero(margins > 0)].tolist()

    def _pvalue(self, unexplained: Floats, added: Floats, df: int) -> float:
        """Wald's test that two orthonormal bases are uncorrelated, with the statistic divided by
        the mean sandwich variance of their products."""
        products = added.T @ unexplained
        residuals = unexplained - added @ products
        variance = np.sum(added**2, axis=1) @ np.sum(residuals**2, axis=1)

        def within(clusters: Ints) -> float:
            sums = (np.bincount(clusters, a * r) for a in added.T for r in residuals.T)
            return float(np.sum([own @ own for own in sums]))

        if self._ways:
            variance = joint_variance(list(map(within, self._ways)), variance)
        variance *= len(added) / max(1, df - added.shape[1]) / products.size
        statistic = np.sum(products**2) / variance if variance > 0 else np.inf
        return float(chdtrc(products.size, statistic))
