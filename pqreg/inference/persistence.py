"""How long a fit's scores remember their past, which sets HAC's lags and its warnings.

The *memory* of an autoregression with autocorrelation r is ``2 r / (1 - r^2)``. That is the share
of the long-run variance that a truncation loses, times the truncation's width.
"""

from __future__ import annotations

from math import ceil, sqrt

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pqreg.core.arrays import Floats, Ints
from pqreg.inference.covariance import check_joint
from pqreg.inference.fit import JoinedRegressions, Regression
from pqreg.inference.notes import tail_share
from pqreg.inference.sandwich import Sandwich
from pqreg.inference.scores import Scores, square_roots

#: With fewer, neither the long-run variance nor the persistence can be estimated.
FEW_PERIODS = 40
#: Periods are merged in pairs until their autocorrelation is below this, where the later lags add
#: little. It is never taken to exceed the second, which keeps the memory finite.
_MERGED_CORRELATION, _MOST_CORRELATION = 0.35, 0.99
#: The persistence is measured on at most this many blocks of equations.
_BLOCKS_MEASURED = 9
#: Intervals cover about 91% with 10 to 25 stretches of one memory beyond tau. The limit is twice
#: that, since the samples whose intervals miss are those that understate their memory.
_FEW_STRETCHES = 50
#: The memory of an autocorrelation of 0.62. The lags deal with a shorter one in any series.
_BRIEF_MEMORY = 2.0


def period_sums(scores: Scores, periods: Ints) -> Floats:
    counts = np.bincount(periods)
    check_joint(scores.size, len(counts))
    sums = np.zeros((len(counts), scores.size))
    left = np.flatnonzero(counts)
    for batch in scores.cluster_sums(periods):
        sums[left[: len(batch)]], left = batch, left[len(batch) :]
    return sums


def score_memory(sandwich: Sandwich, periods: Ints) -> float:
    """The memory of the most persistent combination of the scores."""
    series = (period_sums(sandwich.scores([block]), periods) for block in _measured(sandwich))
    return max(map(_merged_memory, series), default=0.0)


def has_few_stretches(sandwich: Sandwich, periods: Ints) -> bool:
    """Whether the periods beyond some tau span only a few memories.

    A quantile's scores are signs, whose memory a sample shows poorly, and least of all in a tail.
    So this takes the memory of the residuals' normal scores.
    """
    n_periods = np.count_nonzero(np.bincount(periods))
    for block in _measured(sandwich):
        series, chance = _most_persistent(period_sums(sandwich.scores([block], _Normal), periods))
        r = _autocorrelation(series)
        # An estimated autocorrelation is the less noisy, the nearer it is to 1.
        memory, share = _memory(r - chance * (1 - r**2)), 0.5
        if sandwich.fit.system.loss == "quantile":
            beyond = min(len(own.sample) * tail_share(own.tau) for own in block.regressions)
            share = min(share, beyond / n_periods)
        if memory > max(_BRIEF_MEMORY, share * n_periods / _FEW_STRETCHES):
            return True
    return False


class _Normal(Scores):
    """The normal quantile of each residual's rank stands for the slope of its loss."""

    def _slopes_of(self, regression: Regression) -> Floats:
        ranks = pd.Series(regression.residuals()).rank().to_numpy()
        weights, normal = regression.sample.weights, ndtri(ranks / (len(ranks) + 1))
        return weights * (normal - np.average(normal, weights=weights))


def _measured(sandwich: Sandwich) -> list[JoinedRegressions]:
    blocks = [block for block in sandwich.blocks if sandwich.has_errors(block)]
    return blocks[:: ceil(len(blocks) / _BLOCKS_MEASURED) or 1]


def _most_persistent(sums: Floats) -> tuple[Floats, float]:
    """That combination of the columns, and about how much autocorrelation it has by chance."""
    inverse_root = square_roots(sums.T @ sums)[1]
    lagged = inverse_root @ (sums[1:].T @ sums[:-1]) @ inverse_root
    series = sums @ (inverse_root @ np.linalg.eigh(lagged + lagged.T)[1][:, -1])
    return series, sqrt((len(lagged) - 1) / len(sums))


def _autocorrelation(series: Floats) -> float:
    return float(series[1:] @ series[:-1] / (series @ series or 1.0))


def _memory(r: float) -> float:
    r = min(max(r, 0.0), _MOST_CORRELATION)
    return 2 * r / (1 - r**2)


def _merged_memory(sums: Floats) -> float:
    """The signs of an autoregression decay more slowly than their first autocorrelation says, so
    neighbouring periods are merged until little of it is left."""
    (series, chance), merged = _most_persistent(sums), 1
    while True:
        r = _autocorrelation(series) - chance / merged
        if r < _MERGED_CORRELATION or len(series) < FEW_PERIODS:
            return merged * _memory(r)
        series, merged = np.add.reduceat(series, np.arange(0, len(series), 2)), 2 * merged
