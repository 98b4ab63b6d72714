"""Transforms that learn from the model's rows and treat new rows alike.

They follow patsy's protocol, and see all rows in one chunk. Their attributes are stored with
a result, so the names are part of the file format.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy
from scipy.interpolate import BSpline

from pqreg.core.arrays import Floats
from pqreg.errors import DataWarning, warn


class _Transform:
    def memorize_finish(self) -> None:
        """All was learned from the one chunk."""


def _vector(x: Any) -> Floats:
    values = np.asarray(x, dtype=float)
    if values.shape[1:] not in ((), (1,)):
        raise ValueError("it takes one column")
    return values.ravel()


class Standardize(_Transform):
    def memorize_chunk(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> None:
        values = np.asarray(x, dtype=float)
        if rescale and (np.ptp(values, axis=0) == 0).any():
            raise ValueError("a constant column cannot be scaled")
        self.mean = np.asarray(values.mean(axis=0) if center else 0.0)
        self.scale = np.asarray(values.std(axis=0, ddof=ddof) if rescale else 1.0)

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Floats:
        return (np.asarray(x, dtype=float) - self.mean) / self.scale


class Center(_Transform):
    def memorize_chunk(self, x: Any) -> None:
        self.mean = np.asarray(np.asarray(x, dtype=float).mean(axis=0))

    def transform(self, x: Any) -> Floats:
        return np.asarray(x, dtype=float) - self.mean


class Poly(_Transform):
    """R's orthonormal polynomials, by their three-term recurrence (Kennedy and Gentle, 1980)."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        if degree != int(degree) or degree < 1:
            raise ValueError(f"the degree must be a positive whole number, not {degree!r}")
        if raw:
            return
        values = _vector(x)
        if (distinct := len(np.unique(values))) <= degree:
            raise ValueError(f"the degree must be below the {distinct} distinct values")
        self.mean, self.n_rows = float(values.mean()), len(values)
        self.shifts, self.norms = np.zeros(int(degree)), np.zeros(int(degree))
        self._basis(values, learn=True)

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Floats:
        if raw:
            return _vector(x)[:, None] ** np.arange(1, degree + 1)
        return self._basis(_vector(x), learn=False)

    def _basis(self, x: Floats, learn: bool) -> Floats:
        x = x - self.mean
        basis = np.empty((len(x), len(self.norms)))
        previous, current, norm = np.zeros_like(x), np.full_like(x, self.n_rows**-0.5), 0.0
        for k in range(len(self.norms)):
            if learn:
                self.shifts[k] = x @ current**2
            following = (x - self.shifts[k]) * current - norm * previous
            if learn:
                self.norms[k] = np.linalg.norm(following)
            norm = self.norms[k]
            previous, current = current, following / norm
            basis[:, k] = current
        return basis


class Spline(_Transform):
    """patsy's B-splines, continued beyond the outer knots as R's are, where patsy's fail."""

    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        values = _vector(x)
        if degree != int(degree) or degree < 0:
            raise ValueError(f"the degree must be a whole number, not {degree!r}")
        self.degree, self.first = int(degree), 0 if include_intercept else 1
        fewest = self.degree + 1 - self.first
        if knots is None:
            if df is None or df < fewest:
                raise ValueError(f"it needs knots, or df of at least {fewest}")
            knots = np.quantile(values, np.linspace(0, 1, df - fewest + 2)[1:-1])
        inner = np.sort(_vector(knots))
        if df is not None and df != fewest + len(inner):
            raise ValueError(f"df={df} takes {df - fewest} knots, not {len(inner)}")
        lower = values.min() if lower_bound is None else lower_bound
        upper = values.max() if upper_bound is None else upper_bound
        if lower >= upper or (inner < lower).any() or (inner > upper).any():
            raise ValueError(f"its knots must lie in a range, here from {lower:g} to {upper:g}")
        ends = np.ones(self.degree + 1)
        self.knots = np.concatenate((lower * ends, inner, upper * ends))

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Floats:
        values, knots, order = _vector(x), self.knots, self.degree + 1
        if outside := np.count_nonzero((values < knots[0]) | (values > knots[-1])):
            warn(
                f"bs() is extrapolated on {outside} of {len(values)} rows, which lie outside its "
                f"range of {knots[0]:g} to {knots[-1]:g}.",
                DataWarning,
            )
        # Inner knots that fall on a bound, as with tied data, give functions that are zero.
        skipped = np.count_nonzero(knots == knots[0]) - order
        end = len(knots) - (np.count_nonzero(knots == knots[-1]) - order)
        count = int(end - skipped - order)
        basis = np.zeros((len(values), len(knots) - order))
        spline = BSpline(knots[skipped:end], np.eye(count), self.degree)
        basis[:, skipped : skipped + count] = spline(values)
        return basis[:, self.first :]


TRANSFORMS = {
    "center": patsy.stateful_transform(Center),
    "standardize": patsy.stateful_transform(Standardize),
    "scale": patsy.stateful_transform(Standardize),
    "poly": patsy.stateful_transform(Poly),
    "bs": patsy.stateful_transform(Spline),
}


def transform_class(function: Any) -> type | None:
    """The class behind a stateful transform, with ours in place of patsy's."""
    for name in ("center", "standardize", "bs"):
        if function is getattr(patsy, name):
            function = TRANSFORMS[name]
    return getattr(function, "__patsy_stateful_transform__", None)
