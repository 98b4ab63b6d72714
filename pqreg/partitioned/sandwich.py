"""The covariance ``H^-1 J H^-1``, joint over the quantiles, from sums over the partitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.errors import listing
from pqreg.partitioned.blocks import BlockPasses
from pqreg.partitioned.grouped_sums import GroupedSums
from pqreg.partitioned.totals import Totals, absorbed_scores, merge_clusters

_FEW_CLUSTERS = 15
#: The share of tied rows from which the quantile counts as lying on a mass.
_MANY_TIES = 0.1
#: A density from fewer rows than this is too rough to trust.
_FEW_ROWS = 5
#: A density or a score under this share of the typical one is zero.
_NONE = 1e-8


@dataclass(frozen=True, eq=False)
class Coordinates:
    """An equation's columns among the orthonormal ones: ``X[:, own] @ back = U @ link``."""

    link: Floats
    back: Floats
    #: The equation's parameters, as positions among all.
    params: Ints


def independent_meat(totals: Totals, taus: Floats, equations: Sequence[Coordinates]) -> Floats:
    """Scores of one row at two quantiles have covariance ``min(tau, tau') - tau tau'``."""
    links = np.hstack([equation.link for equation in equations])
    own = np.repeat(taus, [len(equation.params) for equation in equations])
    return (np.minimum.outer(own, own) - np.outer(own, own)) * (links.T @ totals.squares @ links)


def cluster_meat(
    data: BlockPasses, basis: Floats, totals: Totals, equations: Sequence[Coordinates]
) -> Floats:
    """The outer products of the clusters' scores, each with the part restored that the fit
    absorbed, as in memory. That takes a pass of its own."""
    assert totals.clusters is not None
    labels, scores = totals.clusters.labels, totals.clusters.sums
    links = linalg.block_diag(*(equation.link for equation in equations))
    shifts = GroupedSums(labels, scores @ (links @ links.T / totals.weight))
    absorbed = data.run(partial(absorbed_scores, basis, shifts), merge_clusters)
    scores = (scores + absorbed.sums[absorbed.labels.get_indexer(labels)]) @ links
    return scores.T @ scores * (1 - 1 / len(labels))


def cluster_notes(
    totals: Totals, equations: Sequence[Coordinates], names: Sequence[str]
) -> list[str]:
    assert totals.clusters is not None
    n_clusters = len(totals.clusters.labels)
    if n_clusters == 1:
        return ["Standard errors are NaN: all rows are in one cluster."]
    notes = []
    if n_clusters < _FEW_CLUSTERS:
        notes.append(
            f"Standard errors are unreliable with only {n_clusters} clusters, and tend to be too "
            "small."
        )
    is_confined = np.zeros(len(names), dtype=bool)
    by_quantile = np.hsplit(totals.clusters.sums, len(equations))
    for equation, scores in zip(equations, by_quantile, strict=True):
        columns = equation.link @ np.linalg.inv(equation.back)
        sizes = np.sqrt(_along(columns.T, totals.squares))
        n_using = np.count_nonzero(np.abs(scores @ columns) > _NONE * sizes, axis=0)
        is_confined[equation.params] = n_using <= 1
    if is_confined.any():
        notes.append(
            f"The rows that determine {_listed(names, is_confined)} lie in a single cluster, so "
            "these standard errors cannot allow for their dependence, and may be too small."
        )
    return notes


def covariance_root(
    meat: Floats,
    totals: Totals,
    equations: Sequence[Coordinates],
    names: Sequence[str],
) -> tuple[Floats, list[str]]:
    """A root of the covariance, with NaN for a parameter that has no error, and the reasons."""
    values, vectors = np.linalg.eigh(meat)
    scores = vectors * np.sqrt(np.maximum(values, 0))
    root = np.full((len(names), max(1, len(names))), np.nan)
    on_mass, rough = np.zeros(len(names), dtype=bool), np.zeros(len(names), dtype=bool)
    first = 0
    for position, equation in enumerate(equations):
        link, back, params = equation.link, equation.back, equation.params
        own, first = scores[first : first + len(params)], first + len(params)
        if not len(params):
            continue
        densities, directions = np.linalg.eigh(link.T @ totals.hessians[position] @ link)
        if densities[-1] <= 0:
            on_mass[params] = True
            continue
        is_blind = densities < _NONE * densities[-1]
        densities[is_blind] = np.median(densities[~is_blind])
        bread = back @ (directions / densities) @ directions.T
        root[params] = bread @ own

        # A parameter's error is a sum over rows, of which these are the weights, to unit length.
        influence = bread / np.linalg.norm(bread, axis=1)[:, None] @ link.T
        noise = _along(influence, totals.hessian_noise[position])
        rough[params] = _FEW_ROWS * noise > _along(influence, totals.hessians[position]) ** 2
        rough[params] |= np.sum((influence @ link @ directions[:, is_blind]) ** 2, axis=1) > 0.3
        if totals.n_tied[position] > len(params) + _FEW_ROWS:
            on_mass[params] = _along(influence, totals.tied[position]) > _MANY_TIES * totals.weight
    root[on_mass] = np.nan

    notes = []
    if on_mass.any():
        notes.append(
            f"The standard errors of {_listed(names, on_mass)} are NaN: many of the rows that "
            "determine them are tied at the fitted quantile, a mass point, and an interval needs a "
            "continuous response. Choose a tau away from the mass."
        )
    if (rough := rough & ~on_mass).any():
        notes.append(
            f"Too few rows lie near the fit to estimate the density of {_listed(names, rough)}, "
            "as with a rare level or an extreme tau, so these standard errors are unreliable."
        )
    return root, notes


def _along(directions: Floats, matrix: Floats) -> Floats:
    return np.sum((directions @ matrix) * directions, axis=1)


def _listed(names: Sequence[str], flags: Bools) -> str:
    return listing((names[k] for k in np.flatnonzero(flags).tolist()), most=6)
