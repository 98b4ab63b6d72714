"""The meat of the sandwich: the covariance of the summed scores, in orthonormal coordinates."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pqreg.arrays import Floats, Ints
from pqreg.inference.fit import OracleFit
from pqreg.inference.stacked import tall_chunks
from pqreg.losses import expectile_weights


def row_scores(fit: OracleFit, equation: int, residuals: Floats) -> Floats:
    """The slope of an equation's loss at these residuals; zero for a row that is fitted exactly."""
    tau = fit.system.equations[equation].tau
    if fit.system.loss == "expectile":
        return expectile_weights(residuals, tau) * residuals
    return np.where(residuals == 0, 0.0, tau - (residuals < 0))


def quantile_meat(fit: OracleFit) -> Floats:
    """Scores of one row at two quantiles have covariance ``min(tau, tau') - tau tau'``."""
    meat = np.zeros((len(fit.estimate.params),) * 2)
    for members in fit.system.data_sets():
        first = fit.parts[members[0]]
        gram = first.panel.gram(first.basis, fit.weights(members[0]) ** 2)
        links = np.hstack([fit.shares[e] * fit.parts[e].link for e in members])
        params = np.concatenate([fit.parts[e].params for e in members])
        taus = np.repeat(fit.system.taus[members], [len(fit.parts[e].params) for e in members])
        kernel = np.minimum.outer(taus, taus) - np.outer(taus, taus)
        np.add.at(meat, (params[:, None], params), kernel * (links.T @ gram @ links))
    return meat


def empirical_meat(fit: OracleFit, clusters: Ints | None) -> Floats:
    """The outer products of the scores, summed first within each row or cluster."""
    meat = np.zeros((len(fit.estimate.params),) * 2)
    order = (
        np.arange(fit.design.n_rows) if clusters is None else np.argsort(clusters, kind="stable")
    )
    # The last cluster of a chunk may go on in the next.
    open_sum, open_cluster = np.zeros(len(meat)), None
    for rows, scores in _scores(fit, order):
        if clusters is not None:
            codes = clusters[rows]
            scores = np.add.reduceat(scores, np.flatnonzero(np.diff(codes, prepend=-1)))
            if codes[0] == open_cluster:
                scores[0] += open_sum
            else:
                meat += np.outer(open_sum, open_sum)
            scores, open_sum, open_cluster = scores[:-1], scores[-1], codes[-1]
        meat += scores.T @ scores
    return meat + np.outer(open_sum, open_sum)


def _scores(fit: OracleFit, order: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Chunks of the design's rows in this order, and their scores (rows x parameters)."""
    design, n_params = fit.design, len(fit.estimate.params)
    coefs = [fit.coef(e) for e in range(len(fit.system))]
    data_sets = fit.system.data_sets()
    for chunk in tall_chunks(len(order), n_params):
        rows = order[chunk]
        scores = np.zeros((len(rows), n_params))
        for members in data_sets:
            first = fit.parts[members[0]]
            inside, positions = first.panel.locate(rows)
            block = first.panel.block(positions)
            U = block @ first.basis
            if design.weights is not None:
                U *= design.weights[rows[inside], None]
            y = design.y[rows[inside], fit.system.equations[members[0]].response]
            for e in members:
                slopes = fit.shares[e] * row_scores(fit, e, fit.snap(e, y - block @ coefs[e]))
                own = slopes[:, None] * (U @ fit.parts[e].link)
                if own.shape == scores.shape:
                    scores += own
                else:
                    scores[np.ix_(inside, fit.parts[e].params)] += own
        yield rows, scores


def joint_quantile_meat(fit: OracleFit) -> Floats:
    """The meat for several responses on the same rows.

    The scores summed within rows give the correlation between responses. Each response keeps the
    covariance that it would have alone, and the whole stays positive semi-definite.
    """
    known, observed = quantile_meat(fit), empirical_meat(fit, None)
    blocks = [
        np.unique(np.concatenate([fit.parts[e].params for e in members]))
        for members in fit.system.data_sets()
    ]
    if sum(map(len, blocks)) > len(known):
        return observed  # A parameter that responses share leaves none a covariance of its own.
    for params in blocks:
        own = np.ix_(params, params)
        root, inverse_root = _square_roots(known[own])
        rescale = (
            root @ _square_roots(inverse_root @ observed[own] @ inverse_root)[1] @ inverse_root
        )
        observed[params] = rescale @ observed[params]
        observed[:, params] = observed[:, params] @ rescale.T
        observed[own] = known[own]
    return observed


def _square_roots(matrix: Floats) -> tuple[Floats, Floats]:
    """The symmetric square root of a positive semi-definite matrix, and its pseudo-inverse."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values.max(initial=0)
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T
