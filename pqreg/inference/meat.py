"""The meat of the sandwich: the covariance of the summed scores, in orthonormal coordinates."""

from __future__ import annotations

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.losses import expectile_weights
from pqreg.inference.fit import StackedFit
from pqreg.inference.stacked import tall_chunks


def row_scores(fit: StackedFit, equation: int, residuals: Floats) -> Floats:
    """The slope of an equation's loss at these residuals; zero for a row that is fitted exactly."""
    tau = fit.system.equations[equation].tau
    if fit.system.loss == "expectile":
        return expectile_weights(residuals, tau) * residuals
    return np.where(residuals == 0, 0.0, tau - (residuals < 0))


def quantile_meat(fit: StackedFit) -> Floats:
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


def row_meat(fit: StackedFit) -> Floats:
    """The outer products of the scores, summed first over each row's equations."""
    rows, meat = np.arange(fit.design.n_rows), np.zeros((len(fit.estimate.params),) * 2)
    for chunk in tall_chunks(len(rows), len(meat)):
        scores = _row_sums(fit, rows[chunk])
        meat += scores.T @ scores
    return meat


def cluster_meat(fit: StackedFit, clusters: Ints) -> Floats:
    """The outer products of the scores, summed first within clusters.

    A fit absorbs part of each cluster's score, which a first-order jackknife restores: the score
    s becomes ``s + A_g inverse(A) s``, where A is the Hessian and A_g the cluster's part of it.
    """
    inverse = np.linalg.inv(_rough_hessian(fit))
    meat, n_clusters = np.zeros(inverse.shape), 0
    order = np.argsort(clusters, kind="stable")
    codes = clusters[order]
    # Batches of whole clusters. Only one with a very large cluster takes several chunks.
    starts = [chunk.start for chunk in tall_chunks(len(order), len(meat))]
    cuts = np.unique(np.searchsorted(codes, codes[starts]))[1:]
    for rows in np.split(order, cuts):
        members = np.unique(clusters[rows], return_inverse=True)[1]
        sums = _cluster_sums(fit, rows, members)
        sums += _cluster_sums(fit, rows, members, along=sums @ inverse)
        meat += sums.T @ sums
        n_clusters += len(sums)
    return meat * (1 - 1 / n_clusters)


def _rough_curvature(fit: StackedFit, equation: int, residuals: Floats) -> Floats | float:
    """Exact for an expectile. A quantile's densities are too noisy, and are taken as equal."""
    if fit.system.loss == "quantile":
        return 1.0
    return expectile_weights(residuals, fit.system.equations[equation].tau)


def _rough_hessian(fit: StackedFit) -> Floats:
    hessian = np.zeros((len(fit.estimate.params),) * 2)
    for e, part in enumerate(fit.parts):
        weights = fit.shares[e] * fit.weights(e) * _rough_curvature(fit, e, fit.residuals(e))
        gram = part.panel.gram(part.basis, weights)
        hessian[np.ix_(part.params, part.params)] += part.link.T @ gram @ part.link
    return hessian


def _cluster_sums(fit: StackedFit, rows: Ints, members: Ints, along: Floats | None = None) -> Floats:
    """Add up `_row_sums` by cluster; `members` numbers the rows' clusters in increasing order."""
    sums = np.zeros((members[-1] + 1, len(fit.estimate.params)))
    for chunk in tall_chunks(len(rows), sums.shape[1]):
        own = members[chunk]
        firsts = np.flatnonzero(np.diff(own, prepend=-1))
        terms = _row_sums(fit, rows[chunk], None if along is None else along[own])
        sums[own[firsts]] += np.add.reduceat(terms, firsts)
    return sums


def _row_sums(fit: StackedFit, rows: Ints, along: Floats | None = None) -> Floats:
    """For some of the design's rows, the sum over equations of the score, or else of the row's
    part of the rough Hessian times its vector in `along`."""
    design = fit.design
    sums = np.zeros((len(rows), len(fit.estimate.params)))
    for members in fit.system.data_sets():
        first = fit.parts[members[0]]
        inside, positions = first.panel.locate(rows)
        block = first.panel.block(positions)
        U = block @ first.basis
        y = design.response(fit.system.equations[members[0]].response, rows[inside])
        weights = design.row_weights(rows[inside])
        for e in members:
            Z = U @ fit.parts[e].link
            cells = ... if Z.shape == sums.shape else np.ix_(inside, fit.parts[e].params)
            residuals = fit.snap(e, y - block @ fit.coef(e))
            if along is None:
                factors = row_scores(fit, e, residuals)
            else:
                factors = _rough_curvature(fit, e, residuals) * (Z * along[cells]).sum(axis=1)
            sums[cells] += (fit.shares[e] * weights * factors)[:, None] * Z
    return sums


def joint_quantile_meat(fit: StackedFit) -> Floats:
    """The meat for several responses on the same rows.

    The scores summed within rows give the correlation between responses. Each response keeps the
    covariance that it would have alone, and the whole stays positive semi-definite.
    """
    known, observed = quantile_meat(fit), row_meat(fit)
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
