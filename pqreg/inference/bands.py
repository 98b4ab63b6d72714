"""Bands that hold at all the quantiles of a coefficient at once.

A band is ``b +- c se``, where c is the ``1 - alpha`` quantile of the largest ``|t|`` along the
curve, under the joint covariance.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.special import fdtrc, stdtrit

from pqreg.core.arrays import Floats
from pqreg.core.density import inner_bandwidth
from pqreg.core.equations import System
from pqreg.core.structure import Estimate
from pqreg.inference.covariance import Covariance

#: Enough directions to give a 95% critical value to about 0.3%.
_DIRECTIONS = 20_000
#: Their extents are averaged in this many sorted batches, to save evaluations of the F law.
_BATCHES = 500


def simultaneous_limits(
    system: System,
    estimate: Estimate,
    covariance: Covariance,
    alpha: float,
    n_rows: float | None = None,
) -> Floats:
    """Each parameter's lower and upper limit. A curve is one column in one data set, and a
    parameter that several curves share takes the largest of their critical values. `n_rows`
    is the size of a regression, if the errors rest on the rows near each quantile."""
    noisy_df = covariance.df if n_rows is None else local_df(system.taus, n_rows, covariance.df)
    structure, errors = estimate.structure, covariance.standard_errors
    values, has_error = np.zeros(len(errors)), np.isfinite(errors)
    for members in system.data_sets():
        for labels in structure.labels[:, sorted(members, key=system.taus.__getitem__)].tolist():
            params = [k - 1 for k in dict.fromkeys(labels) if k and has_error[k - 1]]
            if params:
                picks = (np.array(params)[:, None] == np.arange(len(errors))).astype(float)
                df = noisy_df if len(params) > 1 else covariance.df
                critical = largest_t_quantile(covariance.root_of(picks), df, alpha)
                values[params] = np.maximum(values[params], critical)
    return estimate.params[:, None] + np.outer(values * errors, [-1, 1])


def local_df(taus: Floats, n_rows: float, df: float) -> float:
    """Degrees of freedom that allow for the noise in the standard errors.

    An error that rests on the 2 n h rows within a bandwidth h has a relative variance of about
    1 / (2 n h), as has one on n h degrees of freedom. One interval hardly feels that, but the
    largest of many ratios seeks out the errors that came out small.
    """
    windows = np.array([n_rows * inner_bandwidth(tau, round(n_rows)) for tau in np.unique(taus)])
    return float(1 / (1 / df + np.mean(1 / windows)))


def largest_t_quantile(root: Floats, df: float, alpha: float) -> float:
    """The ``1 - alpha`` quantile of the largest ``|t|`` of estimates with covariance root root'.

    A multivariate t is a direction times a radius. Only the direction is simulated: the squared
    radius follows an F law, which gives the chance that it passes c.
    """
    size = len(root)
    pointwise, bonferroni = -stdtrit(df, alpha / np.array([2, 2 * size]))
    if size == 1:
        return float(pointwise)
    unit = root / np.linalg.norm(root, axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(unit @ unit.T)
    # The symmetric root is unique, so the value depends on the correlations alone.
    symmetric = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    extents = np.sort(np.abs(symmetric @ _directions(size)).max(axis=0))
    extents = extents.reshape(_BATCHES, -1).mean(axis=1)

    def excess(critical: float) -> float:
        return float(fdtrc(size, df, (critical / extents) ** 2 / size).mean() - alpha)

    if excess(pointwise) <= 0:
        return float(pointwise)
    from scipy.optimize import brentq  # slow to import

    return float(bonferroni if excess(bonferroni) >= 0 else brentq(excess, pointwise, bonferroni))


@lru_cache(maxsize=1)
def _directions(size: int) -> Floats:
    """Uniform unit vectors, as columns. The seed is fixed, so that a band is repeatable."""
    normals = np.random.default_rng(0).standard_normal((size, _DIRECTIONS))
    return normals / np.linalg.norm(normals, axis=0)
