"""The default density estimate: Powell's (1991) uniform kernel, made steady for small samples.

A row's density is one over the width of a window about the fitted quantile if its residual lies
in the window, and else zero. Four things change that, and all fade as the rows grow many:

- The window spans about ``n h`` residuals on either side, so it suits skewed and heaped data.
- Residuals are measured in units of each row's fitted spread.
- A row of high leverage leans on the share of all rows that lie in the window, since a few noisy
  densities would otherwise decide an error.
- The level comes from the rows that the fit does not pass through. Those that it does, one for
  each parameter, lie at zero by construction.
"""

from __future__ import annotations

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.inference.density import hall_sheather
from pqreg.inference.fit import Regression
from pqreg.inference.spread import Spread
from pqreg.panel.within import Indicators

#: The window takes at most this share of the rows on one side.
_MOST_OF_A_SIDE = 0.6
#: A row leans halfway on the others when the window holds this many rows per parameter.
_ROWS_PER_PARAMETER = 4.0
_LEAST_LEANING = 0.01


def window_edges(residuals: Floats, tau: float, n_rows: float) -> tuple[float, float]:
    """The window for `n_rows` rows, from their residuals or a random sample of them."""
    below, above = -residuals[residuals < 0], residuals[residuals > 0]
    wanted = hall_sheather(tau, n_rows) * (len(below) + len(above))
    edges = []
    for side in (below, above):
        rank = max(1, round(min(wanted, _MOST_OF_A_SIDE * len(side)))) - 1
        edges.append(float(np.partition(side, rank)[rank]) if len(side) else 0.0)
    return -edges[0], edges[1]


def window_curvature(
    regression: Regression, residuals: Floats, spread: Spread
) -> tuple[Floats, Floats]:
    """Each row's weight times its density, and the same if the spread alone set the densities."""
    sample, n_params = regression.sample, regression.n_params
    standardized, weights = residuals / spread.relative, sample.weights / spread.relative
    on_fit = np.flatnonzero(residuals == 0)
    if len(on_fit) == len(sample) or len(sample) <= n_params:
        return np.zeros(len(sample)), np.zeros(len(sample))
    low, high = window_edges(standardized, regression.tau, regression.free_rows)

    # Rows at an edge count half. The slack keeps a heap there together in spite of rounding.
    distance, half = np.abs(standardized - (low + high) / 2), (high - low) / 2
    inside = 0.5 * (distance < half * (1 - 1e-7)) + 0.5 * (distance < half * (1 + 1e-7))
    inside[on_fit] = 1.0
    total, within = weights.sum(), weights @ inside
    forced = weights[on_fit].sum() * min(1.0, n_params / max(len(on_fit), 1))
    density = (within - forced) / (total - forced) / (high - low)

    share = within / total
    leaning = _ROWS_PER_PARAMETER * spread.leverage
    leaning = np.maximum(leaning / (leaning + share), _LEAST_LEANING)
    curvature = weights * (inside + leaning * (share - inside))
    curvature *= density * _information(weights, regression) / _information(curvature, regression)
    if sample.levels is not None and len(sample.levels.codes) == 1:
        curvature *= _one_sided_factors(regression, sample.levels, residuals, low, high)
    smooth = weights / spread.of_levels
    return curvature, smooth * (density * total / smooth.sum())


def _information(curvature: Floats, regression: Regression) -> float:
    """What is left of the summed curvature for a column of noise, once the others are fitted."""
    total, squares = float(curvature.sum()), float(curvature @ curvature)
    levels, n_others = regression.sample.levels, regression.n_params - 1
    left = total
    if levels is not None:
        codes = regression.sample.level_codes
        sums = np.bincount(codes, curvature)
        left -= np.sum(np.bincount(codes, curvature**2)[sums > 0] / sums[sums > 0])
        n_others -= np.count_nonzero(sums)
    return max(left - max(n_others, 0) * squares / total, 0.2 * left)


def _one_sided_factors(
    regression: Regression, levels: Indicators, residuals: Floats, low: float, high: float
) -> Floats:
    """Corrects units whose effect lies at their lowest or highest row, as in a panel of two.

    A row that passes the unit's fitted row changes its score by the gap between the two scores.
    That gap is a half on average over both sides, but such a unit has only one.
    """
    weights, tau = regression.sample.weights, regression.tau
    below, on, above = (levels.sums(1.0 * (np.sign(residuals) == s), weights) for s in (-1, 0, 1))
    factors = np.ones(len(on))
    for side, other, score, edge in ((above, below, tau, high), (below, above, 1 - tau, -low)):
        units = (other == 0) & (side > 0) & (on > 0)
        factors[units] = score * (1 + side[units] / on[units]) * (high - low) / (edge or 1.0)
    return levels.times(factors)
