"""Powell's (1986) estimator for a response that is censored at known limits.

It minimizes ``sum_i w_i rho_tau(y_i - clip(x_i'b, lower_i, upper_i))``. That is not convex, as an
uncensored row's loss levels off once the fit passes a limit. Two moves lower it until neither can.

- Holding such rows' loss level on that side gives a convex bound that touches the objective. It is
  a quantile regression in which they, and the censored rows, have a level of 0 or 1.
- From its vertex, each edge is followed along its whole length, over any ridges, to its lowest
  point (compare Fitzenberger and Winker 2007).

The end is a local minimum, and the lowest from several starts is kept.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from pqreg.core.arrays import Floats, Ints, row_chunks
from pqreg.core.censoring import one_sided, rounding_of
from pqreg.core.losses import check_loss
from pqreg.solvers.quantile import QuantileSolver, Solution

#: A move must lower the objective by this share, so that rounding makes none.
_LEAST_GAIN = 1e-11
#: A row that an edge moves by under this share of the most that it moves any stays where it is.
_STILL = 1e-9
#: The further starts: depths inside the limits in units of the mean absolute residual, and changes
#: of level. On simulated data either set alone finds a lower minimum in one fit of six.
_MARGINS, _SHIFTS = (-0.5, -0.2, 0.2, 0.5, 1, 2), (-0.2, -0.1, -0.05, 0.05, 0.1, 0.2)
#: The weight of a row that a start leaves out. It matters only where no other row does.
_TRACE_WEIGHT = 1e-6


class Powell:
    """One response on columns that are not aliased. The weights sum to 1."""

    def __init__(self, Z: Floats, y: Floats, weights: Floats, lower: Floats, upper: Floats) -> None:
        self._Z, self._y, self._weights, self._lower, self._upper = Z, y, weights, lower, upper
        self._sides = (y == upper) * 1 - (y == lower)
        self._norm, self._slack = np.sqrt(weights @ Z**2), rounding_of(y)

    def objective(self, coef: Floats, tau: float) -> float:
        fitted = np.clip(self._Z @ coef, self._lower, self._upper)
        return float(self._weights @ check_loss(self._y - fitted, tau))

    def solve(self, tau: float) -> Solution:
        """From the ordinary fit, and from that of the uncensored rows."""
        shares = (1.0, np.where(self._sides, _TRACE_WEIGHT, 1.0))
        return self._lowest((self._ordinary(tau, share) for share in shares), tau)

    def search_around(self, coef: Floats, tau: float) -> Solution:
        """From a local minimum, from the fits of the rows that it puts more or less far inside the
        limits, and from the minima at nearby levels."""
        fitted = self._Z @ coef
        depths = np.minimum(fitted - self._lower, self._upper - fitted)
        inside = depths > -self._slack
        unit = np.abs(self._y - fitted)[inside].mean() if inside.any() else 0.0
        shares = (np.where(depths > margin * unit, 1.0, _TRACE_WEIGHT) for margin in _MARGINS)
        starts = [coef, *(self._ordinary(tau, share, coef) for share in shares)]
        starts += [self._descend(coef, tau + by)[0].coef for by in _SHIFTS if 0 < tau + by < 1]
        return self._lowest(starts, tau)

    def _ordinary(self, tau: float, shares: Floats | float, start: Floats | None = None) -> Floats:
        solver = QuantileSolver(self._Z, self._y, tau, self._weights * shares / np.max(shares))
        return solver.solve(start=start).coef

    def _lowest(self, starts: Iterable[Floats], tau: float) -> Solution:
        seen: set[bytes] = set()
        best, *others = (self._search(start, tau, seen) for start in starts)
        for fit in others:
            best = fit if _is_lower(fit.loss, best.loss) else best
        return best

    def _search(self, start: Floats, tau: float, seen: set[bytes]) -> Solution:
        """It stops at a vertex from which another start has gone on."""
        fit, on_fit = self._descend(start, tau)
        while on_fit.tobytes() not in seen:
            seen.add(on_fit.tobytes())
            start = self._lowest_on_edges(fit.coef, on_fit, tau)
            if _is_lower(self.objective(start, tau), fit.loss):
                fit, on_fit = self._descend(start, tau)
        return fit

    def _descend(self, coef: Floats, tau: float) -> tuple[Solution, Ints]:
        """Minimize convex bounds until one is the objective. Also gives the rows on the fit."""
        outside, loss = self._outside(coef), np.inf
        while True:
            # A censored row whose fit is past the other limit has its greatest loss already.
            shares = np.where(outside * self._sides < 0, _TRACE_WEIGHT**2, self._bends(tau))
            levels = one_sided(np.where(self._sides, self._sides, outside), tau)[1]
            solver = QuantileSolver(self._Z, self._y, levels, self._weights * shares, self._norm)
            fit = solver.solve(start=coef)
            coef, before, earlier = fit.coef, outside, loss
            outside, loss = self._outside(coef), self.objective(coef, tau)
            if (outside == before).all() or not _is_lower(loss, earlier):
                return fit._replace(loss=loss), np.flatnonzero(solver.residuals() == 0)

    def _bends(self, tau: float) -> Floats:
        """The change of slope at each row's response."""
        return one_sided(self._sides, tau)[0]

    def _outside(self, coef: Floats) -> Ints:
        """-1 or 1 where the fit is past the lower or the upper limit, and the row is not on it."""
        fitted = self._Z @ coef
        sides = (fitted > self._upper + self._slack) * 1 - (fitted < self._lower - self._slack)
        return sides * (sides != self._sides)

    def _lowest_on_edges(self, coef: Floats, on_fit: Ints, tau: float) -> Floats:
        edges = _edges(self._Z[on_fit] / self._norm) / self._norm[:, None]
        rows, knots, bends, drift = self._kinks(tau)
        gaps, steps, values = knots - (self._Z @ coef)[rows], [], []
        for chunk in row_chunks(len(coef), len(rows)):
            moves = edges[:, chunk].T @ self._Z.T
            moves[np.abs(moves) < _STILL * np.abs(moves).max(axis=1, keepdims=True)] = 0
            slopes, moves = moves @ drift, moves[:, rows]
            at = np.divide(gaps, moves, out=np.zeros(moves.shape), where=moves != 0)
            order = np.argsort(at, axis=1)
            at = np.take_along_axis(at, order, 1)
            sizes = np.take_along_axis(np.abs(moves) * bends, order, 1)
            # The change in sum(sizes |t - at|) / 2 + slopes t, from 0 to each kink.
            passed, moment = sizes.cumsum(axis=1), (sizes * at).cumsum(axis=1)
            change = at * (passed - passed[:, -1:] / 2 + slopes[:, None])
            change -= moment - (sizes * np.minimum(at, 0)).sum(axis=1, keepdims=True)
            lowest = change.argmin(axis=1)[:, None]
            steps.append(np.take_along_axis(at, lowest, 1))
            values.append(np.take_along_axis(change, lowest, 1))
        best = np.vstack(values).argmin()
        return coef + np.vstack(steps)[best] * edges[:, best]

    def _kinks(self, tau: float) -> tuple[Ints, Floats, Floats, Floats]:
        """The row, the fitted value and the change of slope at each kink of the rows' losses; and
        the mean of each row's two outermost slopes."""
        has_lower, has_upper = np.isfinite(self._lower), np.isfinite(self._upper)
        low = np.flatnonzero(has_lower & (self._sides >= 0))
        high = np.flatnonzero(has_upper & (self._sides <= 0))
        rows = np.r_[np.arange(len(self._y)), low, high]
        bends = np.r_[self._bends(tau), np.full(len(low), -tau), np.full(len(high), tau - 1)]
        drift = self._weights * ((1 - tau) * ~has_upper - tau * ~has_lower) / 2
        knots = np.r_[self._y, self._lower[low], self._upper[high]]
        return rows, knots, bends * self._weights[rows], drift


def _is_lower(loss: float, other: float) -> bool:
    return loss < other * (1 - _LEAST_GAIN)


def _edges(on_fit: Floats) -> Floats:
    """Directions, as columns, that each free one of these rows, or move none of them."""
    size = on_fit.shape[1]
    if not len(on_fit):
        return np.eye(size)
    Q, R, pivots = linalg.qr(on_fit.T, pivoting=True, check_finite=False)
    rank = np.count_nonzero(np.abs(R.diagonal()) > _STILL * abs(R[0, 0]))
    return np.linalg.inv(np.vstack([on_fit[pivots[:rank]], Q[:, rank:].T]))
