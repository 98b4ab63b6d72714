"""The columns of one smooth curve: a natural cubic spline, which is straight beyond the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.stored import stored_as
from pqreg.formula.transforms import b_splines, natural_combinations, straight_beyond

#: Each shape's derivative, and the sign that it keeps.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
#: At 0 the curve of a skewed column is stiff just where its rows are, and its bands miss. At 3 all
#: gaps count as equally long. This did best on real tables, of the powers whose bands cover.
_GAP_POWER = 2
#: The columns are made orthonormal on this many points. That changes the time, and not the fit.
_BINS_PER_KNOT = 100


@stored_as("smooth_basis")
@dataclass(frozen=True, eq=False)
class SmoothBasis:
    """See `pqreg.core.smooths` for what its columns are."""

    knots: Floats
    #: Cubic B-splines x columns.
    coef: Floats
    roughness: Floats

    @classmethod
    def learn(cls, x: Floats, most_knots: int) -> SmoothBasis:
        """`x` has two distinct values or more."""
        values, counts = np.unique(x, return_counts=True)
        knots = _place_knots(values, most_knots)
        at, counts = _binned(_on_unit_range(values, knots), counts, _BINS_PER_KNOT * len(knots))
        roots = np.sqrt(counts / len(x))[:, None]
        splines = _spline(knots, np.eye(len(knots) + 2))
        natural = natural_combinations(splines)
        Q, R = np.linalg.qr(roots * (splines(at) @ natural))
        to_splines = natural @ np.linalg.inv(R)
        bends = np.linalg.qr(Q.T @ (roots * np.vander(at, 2)), mode="complete")[0][:, 2:]
        bends = to_splines @ bends
        _, sizes, waves = np.linalg.svd(_roughness_root(splines) @ bends, full_matrices=False)
        waves = bends @ waves[::-1].T
        # A line's coefficients are its values at the means of three successive knots.
        centres = np.convolve(splines.t[1:-1], np.ones(3) / 3, "valid")
        mean = np.average(at, weights=counts)
        line = (centres - mean) / np.sqrt(np.average((at - mean) ** 2, weights=counts))
        coef = np.column_stack([line, waves * np.where(waves[-1] < 0, -1, 1)])
        return cls(knots, coef, np.r_[0, (sizes[::-1] / sizes.min(initial=np.inf)) ** 2])

    def columns(self, x: Floats) -> Floats:
        return straight_beyond(_spline(self.knots, self.coef), _on_unit_range(x, self.knots))

    def constraints(self, shape: str | None) -> Floats:
        """Rows of unit length, whose products with the coefficients must not be negative.

        A spline is convex just if it is so at its knots. It rises if its B-splines' coefficients
        do, which leaves out only curves that nearly stop rising between two knots.
        """
        if shape is None:
            return np.zeros((0, len(self.roughness)))
        (order, sign), spline = SHAPES[shape], _spline(self.knots, self.coef)
        # The ends have no curvature, so the outer two differences have one sign.
        rows = spline(spline.t[4:-4], 2) if order == 2 else np.diff(self.coef, axis=0)[1:-1]
        return sign * rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _on_unit_range(x: Floats, knots: Floats) -> Floats:
    return (x - knots[0]) / (knots[-1] - knots[0])


def _spline(knots: Floats, coef: Floats) -> Any:
    return b_splines(np.r_[0, 0, 0, _on_unit_range(knots, knots), 1, 1, 1], coef, 3)


def _place_knots(values: Floats, count: int) -> Floats:
    """At evenly spaced quantiles of the distinct values, or at all of them."""
    places = np.linspace(0, len(values) - 1, min(count, len(values)))
    return np.interp(places, np.arange(len(values)), values)


def _binned(values: Floats, counts: Ints, n_bins: int) -> tuple[Floats, Ints]:
    """The means and counts of runs of the distinct values, of which the outermost stand alone."""
    if len(values) <= n_bins:
        return values, counts
    starts = np.r_[0, np.linspace(1, len(values) - 1, n_bins - 1).astype(np.intp)]
    sums, sizes = (np.add.reduceat(own, starts) for own in (values * counts, counts))
    return sums / sizes, sizes


def _roughness_root(splines: Any) -> Floats:
    """Its rows' squared products with a spline's coefficients add up to the roughness: the
    integral of the squared second derivative, weighted by a power of the gap between knots."""
    knots = splines.t[3:-3]
    widths, curvature = np.diff(knots)[:, None], splines(knots, 2)
    # The second derivative is linear between knots: its mean, and its spread about that.
    means, rises = (curvature[1:] + curvature[:-1]) / 2, np.diff(curvature, axis=0)
    scale = widths ** ((1 + _GAP_POWER) / 2)
    return np.vstack([scale * means, scale * rises / np.sqrt(12)])
