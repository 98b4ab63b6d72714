"""Whether the rows identify a censored quantile, judged by the uncensored ones beyond its fit.

Where censoring hides a quantile, everywhere or in one group, a plane can still tilt until it solves
the estimator's equations. It then leaves few or no rows seen between it and the censoring. The rule
is pqreg's own, and its numbers are set on simulations with such hidden quantiles.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pqreg.core.arrays import Bools, Floats

#: The fit needs one such row for each parameter, and one in every group that should have this many.
#: A smaller group without one gets a warning, so that it does not cost the others their estimates.
_LARGE_GROUP = 30
#: It is doubtful with fewer in all, or for each parameter. Powell's intervals then cover under 90%.
_FEW, _FEW_PER_PARAMETER = 10, 3
#: So it is with two or fewer in a group that should have twice as many.
_FEW_IN_A_GROUP = 2.5
#: A direction with under this share of the mean support is singled out as the cause.
_STANDS_OUT = 0.5
#: A direction with under this share of the rows has none but for rounding.
_NONE = 1e-10


class Support(NamedTuple):
    is_enough: bool
    is_thin: bool
    #: As columns, the changes of the coefficients that these rows hardly feel, if some stand out.
    weak: Floats


def seen_beyond(excess: Floats, is_uncensored: Bools, slack: float, n_params: int) -> Bools:
    """The uncensored rows that exceed the fit. Those on it count too if they are a heap, and not
    just one for each parameter."""
    is_on = is_uncensored & (np.abs(excess) <= slack)
    return (is_uncensored & (excess > slack)) | (is_on & (is_on.sum() > n_params))


def support_of(Z: Floats, is_seen_beyond: Bools, share: float) -> Support:
    """Without censoring, `share` of the rows would lie beyond the fit, less some that are on it.
    An extreme tau thus leaves few rows by itself, which is no matter of censoring."""
    (n, p), count = Z.shape, int(is_seen_beyond.sum())
    half = (share * n - p) / 2
    is_thin = bool(count < min(max(_FEW, _FEW_PER_PARAMETER * p), half))
    if p == 1:  # It cannot tilt.
        return Support(True, is_thin, np.zeros((1, 0)))
    whitening = np.linalg.inv(np.linalg.cholesky(Z.T @ Z)).T
    seen = Z[is_seen_beyond] @ whitening
    shares, directions = np.linalg.eigh(seen.T @ seen)
    n_seen = _effective_rows(np.square(seen @ directions)) * (shares >= _NONE)
    directions = whitening @ directions
    # On the rows of a group of m, the squares of its direction are 1 / m.
    squares = np.square(Z @ directions)
    unseen, n_expected = squares[:, shares < _NONE].sum(axis=1), share * _effective_rows(squares)
    lacks_a_group = unseen[unseen <= share / _LARGE_GROUP].sum() > 0.5
    is_weak = (
        (n_seen < _FEW_IN_A_GROUP) & (n_expected >= 2 * _FEW_IN_A_GROUP) & (shares < share / 2)
    )
    stands_out = is_weak & (shares < _STANDS_OUT * shares.mean()) & (count >= p)
    is_enough = count >= min(p, half) and not lacks_a_group
    return Support(is_enough, is_thin or bool(is_weak.any()), directions[:, stands_out])


def _effective_rows(squares: Floats) -> Floats:
    """Kish's count of the rows that carry each direction."""
    return squares.sum(axis=0) ** 2 / np.maximum(np.square(squares).sum(axis=0), _NONE**2)
