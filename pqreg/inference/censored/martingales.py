"""The rows' scores in Peng and Huang's estimator, by linearizing its equations.

Without censoring, a row's usual score is its martingale, weighted at level s by
``(1 - tau) / (1 - s)``. With it, each step is also divided by the share of the rows that censoring
has left by then, as in Greenwood's formula. That share is a matrix, since it differs by predictor.
This is exact in large samples if the predictors move only the times' location and scale.
"""

from __future__ import annotations

import numpy as np

from pqreg.core.arrays import Bools, Floats
from pqreg.inference.fit import Influence, Regression

#: The levels below tau are taken in this many stretches. Five times as many shrink errors by 1%.
_STRETCHES = 20
#: Below this share, a level's distance from tau, or a direction's rows, are rounding.
_ROUNDING = 1e-9


def influence(regression: Regression, is_event: Bools, exits: Floats, spread: Floats) -> Influence:
    """`exits` are those of a `Process`. A row's density is inversely as its `spread`."""
    tau, weights = regression.tau, regression.sample.weights
    Z = regression.sample.columns.block(slice(None)) @ regression.link
    edges = np.linspace(0, tau, _STRETCHES + 1)
    stretches = np.clip(np.searchsorted(edges, exits) - 1, 0, _STRETCHES - 1)
    has_ended = is_event * (1 - np.sign(regression.residuals())) / 2
    is_lost, density = ~is_event & (exits < tau * (1 - _ROUNDING)), weights / spread

    def gram(rows: Bools, shares: Floats) -> Floats:
        return (Z[rows].T * shares[rows]) @ Z[rows]

    scores, variance = np.zeros(Z.shape), np.zeros((Z.shape[1],) * 2)
    inflation = np.eye(Z.shape[1])
    for k in range(_STRETCHES):
        at_risk, ends = stretches >= k, (stretches == k) * has_ended
        lost = gram((stretches == k) & is_lost, density)
        left = gram(at_risk, density * (1 - ends / 2)) - lost
        inflation += inflation @ lost @ np.linalg.pinv(left, _ROUNDING, hermitian=True)
        first, last = (1 - tau) / (1 - edges[k]), (1 - tau) / (1 - exits.clip(*edges[k : k + 2]))
        steps = weights * (last - first - ends * last)
        scores[at_risk] += (Z[at_risk] * steps[at_risk, None]) @ inflation.T
        expected_squares = weights**2 * (last**2 - first**2) / 2
        variance += inflation @ gram(at_risk, expected_squares) @ inflation.T
    return Influence(scores, variance)
