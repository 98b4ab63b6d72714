"""Wald statistics, and the constraints that say slopes are equal."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import pairwise

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.density import inner_bandwidth
from pqreg.core.equations import System
from pqreg.core.structure import Structure
from pqreg.errors import InferenceError, InferenceWarning, warn
from pqreg.inference.covariance import Covariance, check_joint

#: Singular values below this share of the largest are rounding.
_RANK_TOLERANCE = 1e-12


def combined(R: Floats, params: Floats) -> Floats:
    """``R @ params``, NaN only where a parameter that is not identified enters."""
    is_unknown = np.isnan(params)
    return np.where(R[:, is_unknown].any(axis=1), np.nan, R @ np.where(is_unknown, 0, params))


def wald_statistic(
    R: Floats, q: Floats, params: Floats, covariance: Covariance
) -> tuple[float, int]:
    """The chi-squared statistic for ``R params = q``, and the number of distinct constraints."""
    R, q = _independent(R, q, np.nan_to_num(covariance.standard_errors))
    root = covariance.root_of(R)
    if np.isnan(combined(R, params)).any():
        warn(
            "The Wald statistic is NaN: it takes in a quantile that the data do not identify. "
            "Fit again without that tau.",
            InferenceWarning,
        )
    if np.isnan(root).any():
        return np.nan, len(R)
    sd = np.linalg.norm(root, axis=1)
    sd[sd == 0] = 1.0
    directions, spreads, _ = np.linalg.svd(root / sd[:, None], full_matrices=False)
    rank = np.count_nonzero(spreads > _RANK_TOLERANCE)
    if min(rank, (covariance.n_clusters or np.inf) - 1) < len(R):
        warn(
            f"The Wald statistic is NaN: there are too few clusters, resamples or distinct "
            f"responses for the covariance to support {len(R)} constraints at once.",
            InferenceWarning,
        )
        return np.nan, len(R)
    return float(np.sum((directions.T @ ((combined(R, params) - q) / sd) / spreads) ** 2)), len(R)


def hotelling_df(R: Floats, count: int, covariance: Covariance) -> int:
    """What `count` constraints leave of the degrees of freedom that clusters or periods give.

    A covariance on df degrees of freedom has small eigenvalues by chance, which a joint test seeks
    out. With equal clusters, Hotelling's law leaves ``df - count + 1``, as Lazarus, Lewis,
    Stock and Watson (2018) use it for time. pqreg raises the share that is left to the power of the
    tested parameters' mean imbalance.
    """
    power = 1.0 if covariance.imbalance is None else covariance.imbalance[R.any(axis=0)].mean()
    return max(1, round(covariance.df * max(1 - (count - 1) / covariance.df, 0) ** power))


def noise_df(system: System, n_rows: float) -> float:
    """Degrees of freedom for the noise that a level's standard errors have in common.

    It scales all of that level's constraints alike, so a test of many does not average it away.
    An error that rests on m rows is about as noisy as one on m / 2 degrees of freedom. Those are
    the rows within a quantile's bandwidth, or beyond an expectile. The levels are pooled by
    Satterthwaite's rule.
    """
    taus = np.unique(system.taus)
    shares = np.minimum(taus, 1 - taus)
    if system.loss == "quantile":
        shares = np.array([2 * inner_bandwidth(tau, round(n_rows)) for tau in taus])
    return float(len(taus) ** 2 / np.sum(2 / (n_rows * shares)))


def _independent(R: Floats, q: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Equivalent constraints of which none follows from the others."""
    # Equilibration makes the rank independent of the parameters' units.
    scaled = R * np.where(sd > 0, sd, 1.0)
    sizes = np.linalg.norm(scaled, axis=1)
    scaled /= sizes[:, None]
    widths = np.abs(scaled).max(axis=0)
    directions, spreads, _ = np.linalg.svd(
        scaled[:, widths > 0] / widths[widths > 0], full_matrices=False
    )
    kept = directions[:, spreads > _RANK_TOLERANCE * spreads[0]]
    if kept.shape[1] == len(R):
        return R, q
    targets = q / sizes
    if np.linalg.norm(targets - kept @ (kept.T @ targets)) > 1e-8 * np.linalg.norm(targets):
        raise InferenceError("The constraints contradict each other.")
    return kept.T @ (R / sizes[:, None]), kept.T @ targets


def comparable_equations(system: System, across: str) -> list[list[int]]:
    """The sets of equations that differ only in their quantile, or only in their data."""
    if across == "quantiles":
        groups = system.data_sets()
    else:
        by_tau: dict[Hashable, list[int]] = {}
        for position, equation in enumerate(system.equations):
            by_tau.setdefault(equation.tau, []).append(position)
        groups = list(by_tau.values())
    return [group for group in groups if len(group) > 1]


def equal_slopes(
    system: System, structure: Structure, groups: list[list[int]], intercept: int | None
) -> tuple[Floats, Ints]:
    """Constraints that equate each slope within each group, and the design column of each.

    A coefficient that the structure sets to zero is a known zero.
    """
    pairs: list[tuple[frozenset[int], frozenset[int]]] = []
    columns: list[int] = []
    for column, labels in zip(structure.support, structure.labels.tolist(), strict=True):
        if column == intercept:
            continue
        for group in groups:
            # The labels whose parameters add up to each equation's slope.
            sums = (labels[(0 if system.coupled else e) : e + 1] for e in group)
            distinct = list(dict.fromkeys(frozenset(own) - {0} for own in sums))
            pairs += pairwise(distinct)
            columns += [column] * (len(distinct) - 1)
    check_joint(len(pairs), structure.n_params)
    R = np.zeros((len(pairs), structure.n_params + 1))
    for row, (first, second) in zip(R, pairs, strict=True):
        row[list(second)] += 1
        row[list(first)] -= 1
    return R[:, 1:], np.array(columns, dtype=np.intp)
