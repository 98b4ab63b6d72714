"""Smooth terms as the pipeline sees them: columns whose refit carries a penalty on roughness.

A *curve* is one ``s(x)``, or one level's part of ``s(x, by=g)``. Its columns are orthonormal on the
rows that were read, and run from the straight line to the roughest wave, so its roughness is a
weighted sum of its squared coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.dependence import cells_of
from pqreg.core.stored import stored_as


@stored_as("smooths")
@dataclass(frozen=True, eq=False)
class Smooths:
    """The curves of a design."""

    names: tuple[str, ...]
    #: Whether each has more distinct values than knots.
    has_more_values: tuple[bool, ...]
    #: Each column's curve, as a position in `names`, or -1.
    curves: Ints
    #: Each column's weight in its curve's roughness: 0 for the line, and outside the curves.
    roughness: Floats
    #: Constraints x columns. The curves have their shapes if ``shapes @ coef >= 0``.
    shapes: Floats

    def take_columns(self, columns: Ints) -> Smooths:
        shapes = self.shapes[:, columns]
        return replace(
            self,
            curves=self.curves[columns],
            roughness=self.roughness[columns],
            shapes=shapes[shapes.any(axis=1)],
        )

    def levels(self, X: Floats) -> Ints | None:
        """A code for each row, equal where the same curves act; None if all act everywhere."""
        codes: Ints = np.zeros(len(X), dtype=np.intp)
        for curve in np.unique(self.curves[self.curves >= 0]):
            codes = cells_of(codes, np.where(X[:, self.curves == curve].any(axis=1), 1, 0))
        return codes if codes.any() else None

    def padded(self, n_columns: int) -> Smooths:
        """For a design in which linear columns follow these."""
        more = (0, n_columns - len(self.curves))
        curves, shapes = np.pad(self.curves + 1, more) - 1, np.pad(self.shapes, ((0, 0), more))
        return replace(self, curves=curves, roughness=np.pad(self.roughness, more), shapes=shapes)


@stored_as("smoothing")
@dataclass(frozen=True, eq=False)
class Smoothing:
    """How a refit was smoothed. Each array has an entry per parameter."""

    #: The refit adds ``ridge * coef**2 / 2`` to the weighted mean loss.
    ridge: Floats
    #: The variance of ``ridge * coef`` over curves as rough as the fitted one: that of the bias.
    pull: Floats
    #: Its share of the effective degrees of freedom; 1 without a penalty.
    edf: Floats
    #: Whether a constraint on its curve's shape binds.
    is_held: Floats

    @classmethod
    def none(cls, n_params: int) -> Smoothing:
        return cls(*np.outer([0.0, 0.0, 1.0, 0.0], np.ones(n_params)))

    def unshrinking(self) -> Floats:
        """A factor for each parameter that undoes the penalty's shrinkage, to first order."""
        return np.where(self.ridge > 0, 2 - np.clip(self.edf, 0, 1), 1.0)

    def take(self, params: Ints) -> Smoothing:
        return Smoothing(*(getattr(self, own.name)[params] for own in fields(self)))

    def put(self, params: Ints, part: Smoothing) -> None:
        for own in fields(self):
            getattr(self, own.name)[params] = getattr(part, own.name)
