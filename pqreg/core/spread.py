"""How the errors' spread varies with the columns, or between groups.

A row's density is inversely proportional to its spread, so these give the rows relative densities.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pqreg.core.arrays import Floats, Ints

#: Directions in which columns of like size vary less than this share of the most are aliased.
_ALIASED = 1e-10
#: The share of the residuals that are taken to hold no gross outlier.
BULK = 0.95


def log_spread_slopes(X: Floats, sizes: Floats, ridge: float = 0.0) -> Floats:
    """The regression of the log of the residuals' sizes on centred columns."""
    logs = np.log(sizes)
    logs -= logs.mean()
    if ridge:
        return linalg.solve(X.T @ X + ridge * np.eye(X.shape[1]), logs @ X, assume_a="pos")
    return np.asarray(np.linalg.lstsq(X, logs, rcond=_ALIASED)[0], dtype=float)


def group_spreads(sums: Floats, totals: Floats | Ints, typical: float, prior: float) -> Floats:
    """Each group's mean residual size, from their `sums` over rows of weight `totals`, as if the
    group had a further weight `prior` of typical rows."""
    return (sums + prior * typical) / (totals + prior)
