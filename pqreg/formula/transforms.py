"""Transforms that learn from the model's rows and treat new rows alike.

They follow patsy's protocol, and see all rows in one chunk. Their attributes are stored with
a result, so the names are part of the file format.
"""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np
import patsy

from pqreg.core.arrays import Floats
from pqreg.errors import DataWarning, warn
from pqreg.runtime.memory import check_memory


def b_splines(knots: Floats, coefficients: Floats, degree: int) -> Any:
    from scipy.interpolate import BSpline  # slow to import

    return BSpline(knots, coefficients, degree)


def straight_beyond(splines: Any, x: Floats) -> Floats:
    """Their values, which go on along their tangents beyond the outer knots."""
    inside = np.clip(x, *splines.t[[0, -1]])
    values, beyond = splines(inside), np.flatnonzero(x != inside)
    values[beyond] += (x - inside)[beyond, None] * splines(inside[beyond], 1)
    return values


def natural_combinations(splines: Any) -> Floats:
    """Its columns span the combinations that have no curvature at either end."""
    return np.linalg.qr(splines(splines.t[[0, -1]], 2).T, mode="complete")[0][:, 2:]


class _Transform:
    def memorize_finish(self) -> None:
        """All was learned from the one chunk."""


def _vector(x: Any) -> Floats:
    values = np.asarray(x, dtype=float)
    if values.shape[1:] not in ((), (1,)):
        raise ValueError("it takes one column")
    return values.ravel()


def _check_width(x: Any, width: float, n_squares: int = 0) -> None:
    """Refuse a basis that cannot fit in memory, with so many square matrices beside it."""
    n_bytes = 8.0 * width * (2 * len(x) + n_squares * width)
    check_memory(n_bytes, f"A basis of {len(x):,} rows and {width:,.0f} columns")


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
        _check_width(x, degree)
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
        _check_width(values, df or fewest + np.size(knots), 1)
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
        spline = b_splines(knots[skipped:end], np.eye(count), self.degree)
        basis[:, skipped : skipped + count] = spline(values)
        return basis[:, self.first :]


class NaturalSpline(Spline):
    """R's ``ns``: the cubic B-splines that are straight beyond the outer knots."""

    def memorize_chunk(  # type: ignore[override]
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        values = _vector(x)
        lower = values.min() if lower_bound is None else lower_bound
        upper = values.max() if upper_bound is None else upper_bound
        fewest = 1 + bool(include_intercept)
        if df is not None and (df != int(df) or df < fewest):
            raise ValueError(f"df must be a whole number of at least {fewest}, not {df!r}")
        _check_width(values, df or 0, 3)
        if knots is None:
            shares = np.linspace(0, 1, int(df or fewest) - fewest + 2)[1:-1]
            knots = np.quantile(values[(lower <= values) & (values <= upper)], shares)
        elif df is not None and df != fewest + np.size(knots):
            raise ValueError(f"df={df} takes {df - fewest} knots, not {np.size(knots)}")
        super().memorize_chunk(x, None, np.ravel(knots), 3, include_intercept, lower, upper)
        if np.isin(knots, (lower, upper)).any():
            raise ValueError("a knot falls on an end of the range: lower df, or give knots")

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Floats:
        splines = b_splines(self.knots, np.eye(len(self.knots) - 4)[:, self.first :], 3)
        return straight_beyond(splines, _vector(x)) @ natural_combinations(splines)


class CubicRegression(_Transform):
    """patsy's ``cr``, at knots and constraints that we learn and keep."""

    is_cyclic = False

    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        constraints: Any = None,
    ) -> None:
        values = _vector(x)
        lower = values.min() if lower_bound is None else lower_bound
        upper = values.max() if upper_bound is None else upper_bound
        if df is None and knots is None:
            raise ValueError("it needs df or knots")
        _check_width(values, df or np.size(knots), 4)
        if df is not None:
            n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
            n_inner = df - 2 + n_constraints + self.is_cyclic
            if df != int(df) or df < 1 or n_inner < 1 - self.is_cyclic:
                raise ValueError(f"df={df!r} is too small, or not a whole number")
            if knots is None:
                inside = np.unique(values[(lower <= values) & (values <= upper)])
                knots = np.quantile(inside, np.linspace(0, 1, int(n_inner) + 2)[1:-1])
            elif len(np.unique(knots)) != n_inner:
                raise ValueError(f"df={df} takes {n_inner} knots, not {len(np.unique(knots))}")
        inner = np.unique(np.asarray(knots, dtype=float))
        self.knots = np.concatenate(([lower], inner, [upper])).astype(float)
        if (np.diff(self.knots) <= 0).any() or (df is not None and len(inner) != n_inner):
            raise ValueError(f"it needs distinct knots inside its range, {lower:g} to {upper:g}")
        self.constraints = None
        self.constraints = _read_constraints(constraints, self.transform(values))

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Floats:
        basis, (lower, *inner, upper) = patsy.cc if self.is_cyclic else patsy.cr, self.knots
        # patsy takes no empty list of knots, but a df that leaves room for none.
        n_constraints = 0 if self.constraints is None else len(self.constraints)
        df = None if inner else 2 - self.is_cyclic - n_constraints
        return basis(_vector(x), df, inner or None, lower, upper, self.constraints)


class CyclicCubic(CubicRegression):
    is_cyclic = True


class TensorProduct(_Transform):
    def memorize_chunk(self, *bases: Any, constraints: Any = None) -> None:
        width = prod(np.size(basis) / len(basis) for basis in bases)
        _check_width(bases[0], width, constraints is not None)
        self.constraints = _read_constraints(constraints, patsy.te(*bases))

    def transform(self, *bases: Any, constraints: Any = None) -> Floats:
        return patsy.te(*bases, constraints=self.constraints)


def _read_constraints(constraints: Any, basis: Floats) -> Floats | None:
    if constraints is None:
        return None
    if isinstance(constraints, str) and constraints == "center":
        return np.asarray(basis.mean(axis=0))[None]
    matrix = np.atleast_2d(constraints)
    if matrix.dtype.kind not in "biuf" or matrix.shape[1:] != basis.shape[1:]:
        raise ValueError(f"constraints must be 'center' or have {basis.shape[1]} columns")
    return matrix.astype(float)


TRANSFORMS = {
    "center": patsy.stateful_transform(Center),
    "standardize": patsy.stateful_transform(Standardize),
    "scale": patsy.stateful_transform(Standardize),
    "poly": patsy.stateful_transform(Poly),
    "bs": patsy.stateful_transform(Spline),
    "ns": patsy.stateful_transform(NaturalSpline),
    "cr": patsy.stateful_transform(CubicRegression),
    "cc": patsy.stateful_transform(CyclicCubic),
    "te": patsy.stateful_transform(TensorProduct),
}


def transform_class(function: Any) -> type | None:
    """The class behind a stateful transform, with ours in place of patsy's."""
    for name in ("center", "standardize", "bs", "cr", "cc", "te"):
        if function is getattr(patsy, name):
            function = TRANSFORMS[name]
    return getattr(function, "__patsy_stateful_transform__", None)


def current_state(state: dict[str, Any]) -> dict[str, Any]:
    """A stored state under our names. Format 1 held patsy's own for `cr`, `cc` and `te`."""
    if state.keys() == {"_name", "_cyclic", "_all_knots", "_constraints"}:
        return {"knots": state["_all_knots"], "constraints": state["_constraints"]}
    return {"constraints": state["_constraints"]} if state.keys() == {"_constraints"} else state
