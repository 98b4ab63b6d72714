"""Checks for data on which standard errors cannot be had or trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.inference.bread import ALONE
from pqreg.inference.fit import StackedFit
from pqreg.inference.meat import row_scores
from pqreg.inference.stacked import Component, tall_chunks

_FEW_ROWS = 10
_FEW_ROWS_IN_TAIL = 5
_FEW_CLUSTERS = 15
_MANY_TIES = 0.1


@dataclass(frozen=True, eq=False)
class Findings:
    #: Parameters whose regression has no residual variation.
    unknown: Ints
    #: Parameters that rest on a single row, which is then fitted exactly and shows no noise.
    on_one_row: Ints
    #: Stand-ins for those rows' scores, of the other rows' size: parameters x such rows.
    borrowed_scores: Floats


def examine_rows(fit: StackedFit) -> Findings:
    """Record doubts about each regression's rows."""
    n_params = len(fit.estimate.params)
    components = {e: component for component in fit.stacked.components for e in component.equations}
    unknown, on_one_row = np.zeros(n_params, dtype=bool), np.zeros(n_params, dtype=bool)
    borrowed = [np.zeros((n_params, 0))]
    for regression in fit.regressions:
        residuals = {e: fit.residuals(e) for e in regression}
        n_exact = sum(int(np.count_nonzero(own == 0)) for own in residuals.values())
        if not _has_variation(fit, regression, n_exact):
            for e in regression:
                unknown[fit.parts[e].params] = True
            continue
        lone = {e: _lone_rows(fit, e, components[e], residuals[e]) for e in regression}
        if not any(rows.size for rows in lone.values()):
            continue
        scores = [fit.weights(e) * row_scores(fit, e, residuals[e]) for e in regression]
        typical = np.sqrt(np.mean(np.concatenate(scores) ** 2))
        for e, rows in lone.items():
            if rows.size:
                on_one_row[components[e].params_along(np.linalg.qr(rows.T)[0])] = True
                borrowed.append(np.zeros((n_params, len(rows))))
                borrowed[-1][fit.parts[e].params] = fit.shares[e] * typical * rows.T
    return Findings(np.flatnonzero(unknown), np.flatnonzero(on_one_row), np.hstack(borrowed))


def _has_variation(fit: StackedFit, regression: list[int], n_exact: int) -> bool:
    n_rows, n_params = fit.n_rows(regression), fit.n_params(regression)
    tau = fit.system.equations[regression[0]].tau
    if n_rows <= n_params or n_exact == n_rows:
        cause = (
            "there are too few rows, no more than parameters"
            if n_rows <= n_params
            else "every residual is zero, as with a constant response"
        )
        fit.add_note(f"Standard errors are NaN: {cause}.", regression)
        return False
    if n_rows < max(_FEW_ROWS, 2 * n_params):
        fit.add_note(
            f"Standard errors are unreliable with so few rows: under {_FEW_ROWS}, or under two "
            "per parameter.",
            regression,
        )
    elif n_rows * min(tau, 1 - tau) < _FEW_ROWS_IN_TAIL * (1 - 1e-9):
        fit.add_note(
            f"Standard errors are unreliable at so extreme a tau: under {_FEW_ROWS_IN_TAIL} rows "
            "are expected beyond it.",
            regression,
        )
    if fit.system.loss == "quantile" and n_exact - n_params > _MANY_TIES * n_rows:
        fit.add_note(
            "Over a tenth of the rows are tied at the fitted quantile. Standard errors assume a "
            "continuous response and are unreliable.",
            regression,
        )
    return True


def _lone_rows(fit: StackedFit, equation: int, component: Component, residuals: Floats) -> Floats:
    """The stacked design's rows of leverage 1 in this equation."""
    part = fit.parts[equation]
    loading = hat = part.basis @ part.link
    rows = np.flatnonzero(residuals == 0)
    if len(component.equations) > 1 and not fit.system.pooled and loading.size:
        # Equations that share a row share its leverage, and none need fit it exactly.
        hat, rows = loading @ np.linalg.pinv(part.R @ loading, 1e-6), np.arange(len(residuals))
    lone = [np.zeros((0, loading.shape[1]))]
    for chunk in tall_chunks(len(rows), len(loading)):
        block = part.panel.block(rows[chunk])
        lone.append(block[np.sum((block @ hat) ** 2, axis=1) > 1 - ALONE] @ loading)
    return np.vstack(lone)


def examine_clusters(fit: StackedFit, clusters: Ints) -> int:
    """Record doubts about the clusters, and count them."""
    n_clusters = int(np.count_nonzero(np.bincount(clusters)))
    if n_clusters == 1:
        fit.add_note("Standard errors are NaN: all rows are in one cluster.")
        return n_clusters
    if n_clusters < _FEW_CLUSTERS:
        fit.add_note(
            f"Standard errors are unreliable with only {n_clusters} clusters, and tend to be too "
            "small."
        )
    confined = _in_one_cluster(fit, clusters)
    if len(confined):
        fit.add_note(
            f"The rows that determine {fit.names(confined)} lie in a single cluster, so these "
            "clustered standard errors are too small."
        )
    return n_clusters


def _in_one_cluster(fit: StackedFit, clusters: Ints) -> Ints:
    """The parameters whose stacked column is zero outside one cluster."""
    n_params, top = len(fit.estimate.params), clusters.max()
    first, last = np.full(n_params, top), np.zeros(n_params, dtype=np.intp)
    for part in fit.parts:
        columns, params = np.nonzero(part.expand)
        codes = part.panel.pick(clusters)
        for chunk, block in part.panel.blocks():
            used, own = block != 0, codes[chunk, None]
            np.minimum.at(first, part.params[params], np.where(used, own, top).min(axis=0)[columns])
            np.maximum.at(last, part.params[params], np.where(used, own, 0).max(axis=0)[columns])
    return np.flatnonzero(first == last)
