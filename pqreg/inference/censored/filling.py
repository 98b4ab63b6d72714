"""Stand-ins for the censored responses, from which the usual window can take a density.

It would otherwise take a limit for a peak of the density, and a censored time for a gap. Each
censored residual is replaced by a value beyond it, from the hazard of the other rows' residuals.
No estimate or score depends on these values.
"""

from __future__ import annotations

import numpy as np

from pqreg.core.arrays import Bools, Floats
from pqreg.core.censoring import Censoring, Limits
from pqreg.inference.fit import Regression
from pqreg.inference.spread import fit_spread

#: Filling in and fitting the spread alternate. Each round leaves the censored share of the error.
_ROUNDS = 3
#: Its multiples spread more evenly over (0, 1) than any others, and take the place of random draws.
_GOLDEN_RATIO = (1 + 5**0.5) / 2
#: Values within this share of each other are equal but for rounding.
_ROUNDING = 1e-9


def fill_in(regression: Regression, censoring: Censoring) -> Floats:
    """Replace the censored responses of a regression's own sample, and give each row's spread."""
    sample = regression.sample
    seen, residuals, sides = sample.y, regression.residuals(), sample.pick(censoring.sides)
    spread, leverage = np.ones(len(seen)), _tied(sample.columns.row_squares(regression.link))
    for _ in range(_ROUNDS if sides.any() else 0):
        sample.y = seen.copy()
        for side in np.unique(sides[sides != 0]):
            # A row that the fit passes through would look like a peak of the density.
            is_used = (residuals != 0) | (sides != 0)
            if isinstance(censoring, Limits):
                is_used &= side * residuals > 0
            values = _tied((side * residuals / spread)[is_used])
            is_censored, weights = sides[is_used] != 0, sample.weights[is_used]
            excess = _excess(values, is_censored, weights, leverage[is_used])
            sample.y[is_used] += side * excess * spread[is_used]
        spread = fit_spread(sample, by_level=False).relative
    return spread


def _tied(values: Floats) -> Floats:
    """With those that differ by rounding alone made equal."""
    distinct, places = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _ROUNDING * np.abs(distinct)
    return distinct[is_new][np.cumsum(is_new) - 1][places]


def _excess(values: Floats, is_censored: Bools, weights: Floats, leverage: Floats) -> Floats:
    """For each censored value, a draw of how far the true one lies beyond it; else zero.

    The cumulative hazard is Nelson and Aalen's, with straight lines between its steps. Beyond the
    last, it goes on at the rate of the last few. Equal values take their draws in the order of
    their rows' `leverage`, which neither the order of the rows nor a coding changes.
    """
    order, excess = np.lexsort((leverage, weights, is_censored, values)), np.zeros(len(values))
    if not is_censored.any():
        return excess
    values, weights, is_censored = values[order], weights[order], is_censored[order]
    steps = (weights / np.cumsum(weights[::-1])[::-1])[~is_censored]
    if not len(steps) or not (span := np.ptp(values)):
        excess[order[is_censored]] = np.abs(values).mean()
        return excess
    times, hazards = np.r_[values[0], values[~is_censored]], np.r_[0, steps.cumsum()]
    start = len(times) - 1 - int(np.ceil(np.sqrt(len(steps))))
    rate = (hazards[-1] - hazards[start]) / (values[-1] - times[start] or span)
    bounds = values[is_censored]
    targets = np.interp(bounds, times, hazards) + rate * np.maximum(bounds - times[-1], 0)
    targets -= np.log(np.arange(1, len(bounds) + 1) * _GOLDEN_RATIO % 1)
    drawn = np.interp(targets, hazards, times) + np.maximum(targets - hazards[-1], 0) / rate
    excess[order[is_censored]] = drawn - bounds
    return excess
