"""Rows that equations share, and least squares projections on them, for the score tests."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pqreg.core.arrays import Floats, Ints, dense_block, row_chunks
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.scaling import column_moments
from pqreg.panel.within import count_effects, demean

#: A combination of vectors whose length is below this share of theirs is rounding.
_ROUNDING = 1e-6


def orthonormal(vectors: Floats) -> Floats:
    """A basis for the columns, without directions that are rounding."""
    gram = vectors.T @ vectors
    lengths = np.sqrt(gram.diagonal())
    units = np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    if len(units) == 1 and units[0]:
        return vectors * units
    squares, directions = np.linalg.eigh(gram * np.outer(units, units))
    kept = squares > _ROUNDING**2
    return vectors @ (directions[:, kept] * units[:, None] / np.sqrt(squares[kept]))


class SharedRows:
    """Vectors come back multiplied by the root of the row weights, so that plain inner products
    are weighted ones, and with the intercept or the absorbed effects projected out."""

    def __init__(self, design: Design, rows: Ints | None, equations: list[int]) -> None:
        self.rows, self.equations, self._design = rows, equations, design
        weights = design.row_weights(rows)
        self._weights = weights / weights.sum()
        self.root = np.sqrt(self._weights)[:, None]
        self._n_effects = (
            count_effects(design.absorbed) if design.absorbed else int(design.intercept is not None)
        )
        self._last_basis: tuple[bytes, Floats] | None = None

    @classmethod
    def of(cls, design: Design, system: System) -> list[SharedRows]:
        found: dict[bytes | None, SharedRows] = {}
        for equation, rows in enumerate(system.rows_by_equation(design)):
            key = None if rows is None else rows.tobytes()
            if key not in found:
                found[key] = cls(design, rows, [])
            found[key].equations.append(equation)
        return list(found.values())

    def _centred(self, values: Floats) -> Floats:
        if self._design.absorbed:
            return demean(values, self._design.absorbed, self._weights) * self.root
        if self._design.intercept is not None:
            # From the first row, so that a constant comes out as exactly zero.
            values = values - values[0]
            values -= self._weights @ values
        return values * self.root

    def columns(self, columns: Ints) -> Floats:
        return dense_block(self._design.X, self.rows, columns)

    def basis(self, columns: Ints) -> Floats:
        if self._last_basis is None or self._last_basis[0] != columns.tobytes():
            self._last_basis = columns.tobytes(), orthonormal(self._centred(self.columns(columns)))
        return self._last_basis[1]

    def unexplained(self, values: Floats, basis: Floats) -> Floats:
        """The residuals of `values` on `basis`; exactly zero where only rounding is left."""
        centred = self._centred(values)
        rest = centred - basis @ (basis.T @ centred)
        before, after = (np.einsum("ij,ij->j", each, each) for each in (centred, rest))
        return rest * (after > _ROUNDING**2 * before)

    def residual_df(self, basis: Floats) -> int:
        return len(self._weights) - self._n_effects - basis.shape[1]

    def products(self, vectors: Floats) -> Floats:
        """The inner products of such vectors with every design column: vectors x columns."""
        return self._on_all_rows(vectors * self.root).T @ self._design.X

    @cached_property
    def squared_lengths(self) -> Floats:
        """Of every design column."""
        design = self._design
        if design.absorbed:
            columns = np.arange(design.n_columns)
            chunks = (columns[chunk] for chunk in row_chunks(design.n_columns, design.n_rows))
            return np.concatenate([(self._centred(self.columns(c)) ** 2).sum(0) for c in chunks])
        mean, spread = column_moments(design.X, self._on_all_rows(self._weights))
        return spread**2 + (mean**2 if design.intercept is None else 0)

    def _on_all_rows(self, values: Floats) -> Floats:
        if self.rows is None:
            return values
        padded = np.zeros((self._design.n_rows, *values.shape[1:]))
        padded[self.rows] = values
        return padded
