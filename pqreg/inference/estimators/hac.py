"""Newey and West's (1987) estimator for rows that are dependent over time.

Rows of one period are summed first, so in a panel it is that of Driscoll and Kraay (1998). A long
truncation keeps the bias small. The noise that it adds is met by a t distribution with few degrees
of freedom, which stands in for the fixed-b law (Lazarus, Lewis, Stock and Watson 2018).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import ceil, sqrt
from numbers import Integral

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints, Matrix
from pqreg.core.dependence import Dependence
from pqreg.errors import DataError, OptionError
from pqreg.inference.assembly import semidefinite_root
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.columns import tall_chunks
from pqreg.inference.covariance import Covariance, check_joint
from pqreg.inference.effects import DependentSums
from pqreg.inference.estimators.base import Estimator, Request, read_density
from pqreg.inference.fit import StackedFit
from pqreg.inference.leverage import count_effective, imbalance_of, judge_periods, refusable
from pqreg.inference.persistence import FEW_PERIODS, has_few_stretches, period_sums, score_memory
from pqreg.inference.sandwich import Meat, Sandwich
from pqreg.inference.scores import Scores, sums_by
from pqreg.runtime.parallel import Workers

#: The truncation is at least this times the root of the series' length, as Lazarus et al. advise.
_WIDTH_PER_ROOT = 1.3
#: The share of the long-run variance that the truncation may lose, and that is worth a warning.
#: They make an interval about 3.5% and 16% too short.
_SMALL_BIAS, _LARGE_BIAS = 0.07, 0.3
#: A memory of this share of the series leaves too few independent stretches, unless it is under the
#: second, which is that of an autocorrelation of 0.75.
_LONG_MEMORY, _SHORT_MEMORY = 0.015, 3.5
#: Scores that add up to zero within this many times the lags cancel in the meat. A stretch of over
#: the second share of the series is not called short.
_SHORT_STRETCH, _LONGEST_STRETCH = 3, 0.25
#: The levels' sums by period are made dense in pieces of this many entries.
_DENSE_ENTRIES = 2**20


def _read(choice: CovarianceChoice, request: Request) -> CovarianceChoice:
    time, lags = request.keywords.get("time"), request.keywords.get("maxlags")
    periods, name = request.source.time(time, "cov_kwds['time']", request.design)
    seen = np.unique(periods[periods >= 0])
    if len(seen) < 2:
        raise DataError(f"cov_type='hac' needs at least two periods, but got {len(seen)}.")
    span, settings = int(seen[-1] - seen[0]) + 1, {}
    if lags is not None:
        if isinstance(lags, bool) or not isinstance(lags, Integral) or not 0 <= int(lags) < span:
            raise OptionError(
                f"cov_kwds['maxlags'] must be a whole number from 0 to {span - 1}, the periods "
                f"less one, not {lags!r}."
            )
        settings["maxlags"] = int(lags)
    choice = replace(choice, dependence=Dependence.over_time(periods, name), settings=settings)
    return read_density(choice, request)


def _estimate(fit: StackedFit, choice: CovarianceChoice, workers: Workers) -> Covariance:
    periods = choice.dependence.periods
    assert periods is not None
    sandwich, periods = Sandwich(fit, choice), periods - periods.min()
    span, n_periods = int(periods.max()) + 1, int(np.count_nonzero(np.bincount(periods)))
    memory = score_memory(sandwich, periods)
    # The weight of lag j is 1 - j / width.
    width = min(ceil(max(_WIDTH_PER_ROOT * sqrt(span), memory / _SMALL_BIAS)), max(1, span // 2))
    width = choice.settings.get("maxlags", width - 1) + 1
    if n_periods < FEW_PERIODS:
        fit.notes.add(
            f"HAC standard errors are unreliable with only {n_periods} periods. In a short panel, "
            "cluster by unit."
        )
    elif memory > _LARGE_BIAS * width or memory > max(_SHORT_MEMORY, _LONG_MEMORY * span):
        advice = "Leave maxlags out" if choice.settings else "Model the trend or take differences"
        fit.notes.add(
            f"The scores are too persistent for {width - 1} lags over {n_periods} periods, so HAC "
            f"standard errors are too small. {advice}."
        )
    elif has_few_stretches(sandwich, periods):
        fit.notes.add(
            f"The residuals are too persistent for {n_periods} periods, which hold few independent "
            "stretches beyond tau, so HAC standard errors may be too small. Add lags of the "
            "response, model the trend or take differences."
        )
    reach = min(_SHORT_STRETCH * (width - 1), int(_LONGEST_STRETCH * span))

    share = width / span
    # Estimation centres the scores, which takes this share from the weighted sum of their products.
    scale = 1 / (width * (1 - share + share**2 / 3))
    # The length over the sum of the squared weights.
    df = min(n_periods - 1, round(span / (2 * width / 3 + 1 / (3 * width))))
    runs = periods * (df + 1) // span
    effective = count_effective(fit, sandwich.blocks, runs)
    judge_periods(fit.notes, effective, df + 1, refusable(fit.design, fit.estimate.structure))

    terms = partial(_level_terms, periods=periods, width=width, scale=scale)
    meat = partial(_meat, periods=periods, width=width, scale=scale)
    detail = f"Bartlett, {width - 1} lags, {n_periods} periods by {choice.dependence.name}"
    sums, imbalance = DependentSums(terms, (periods,), reach), imbalance_of(effective, df + 1)
    return sandwich.covariance(Meat(meat, detail, sums=sums, df=df, imbalance=imbalance))


def _moving_sums(sums: Floats, width: int) -> Iterator[Floats]:
    """The sums over each window of `width` periods that meets the series, in batches."""
    span = len(sums)
    totals = np.zeros((span + 1, sums.shape[1]))
    np.cumsum(sums, axis=0, out=totals[1:])
    ends = np.arange(1, span + width)
    for chunk in tall_chunks(len(ends), sums.shape[1]):
        yield totals[np.minimum(ends[chunk], span)] - totals[np.maximum(ends[chunk] - width, 0)]


def _meat(scores: Scores, periods: Ints, width: int, scale: float) -> Floats:
    """Bartlett's weights arise from the outer products of moving sums."""
    batches = _moving_sums(period_sums(scores, periods), width)
    return scale * np.asarray(sum(moving.T @ moving for moving in batches))


def _level_terms(values: Matrix, periods: Ints, width: int, scale: float) -> Matrix:
    """`DependentSums.terms`: the moving sums or, if smaller, a root of their cross product."""
    sums = sparse.csc_array(sums_by(periods) @ values)
    span, used = sums.shape[0], np.flatnonzero(abs(sums).sum(axis=0))
    if not len(used):
        return sparse.csr_array((1, sums.shape[1]))
    sums, places = sums[:, used], sparse.identity(sums.shape[1], format="csr")[used]

    def moving(series: Floats) -> Floats:
        return np.vstack(list(_moving_sums(series, width)))

    step = max(1, _DENSE_ENTRIES // span)
    pieces = (moving(sums[:, k : k + step].toarray()) for k in range(0, len(used), step))
    if len(used) ** 2 >= min(sums.nnz * width, len(used) * span):
        return sqrt(scale) * sparse.hstack([sparse.csc_array(piece) for piece in pieces]) @ places
    check_joint(len(used), len(used))
    # A second moving sum weights each period's neighbours as Bartlett does.
    meat = np.hstack([sums.T @ moving(piece)[width - 1 : width - 1 + span] for piece in pieces])
    return sparse.csr_array(semidefinite_root(scale * meat).T) @ places


def _describe(choice: CovarianceChoice) -> str:
    periods = choice.dependence.periods
    is_panel = periods is not None and len(np.unique(periods)) < len(periods)
    summed = ", on scores summed by period (Driscoll and Kraay 1998)" * is_panel
    lags = (
        "our choice" if choice.settings else "a rule after Lazarus, Lewis, Stock and Watson (2018)"
    )
    return (
        f"Standard errors allow for dependence over time (Newey and West 1987){summed}, with lags "
        f"by {lags} and pqreg's own correction for their number."
    )


HAC = Estimator(_estimate, _describe, _read, ("maxlags", "time", "density"))
