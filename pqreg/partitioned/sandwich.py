"""The covariance ``H^-1 J H^-1``, joint over the quantiles, from sums over the partitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from pqreg.core.arrays import Floats, Ints
from pqreg.core.losses import score_covariance
from pqreg.inference.assembly import (
    DENSITY_TITLES,
    Labels,
    describe_clusters,
    jackknife_meat,
    sandwich_root,
)
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance
from pqreg.inference.notes import (
    LEANS_ON,
    MANY_TIES,
    Notes,
    on_cluster_count,
    on_confined,
    on_few_rows,
    on_ties,
)
from pqreg.partitioned.blocks import BlockPasses
from pqreg.partitioned.grouped_sums import GroupedSums
from pqreg.partitioned.totals import Totals, absorbed_scores, merge_clusters

#: A density from fewer rows than this is too rough to trust.
_FEW_ROWS = 5
#: A density or a score under this share of the typical one is zero.
_NONE = 1e-8


@dataclass(frozen=True, eq=False)
class Coordinates:
    """An equation's columns among the orthonormal ones: ``X[:, own] @ back = U @ link``."""

    tau: float
    link: Floats
    back: Floats
    #: The equation's parameters, as positions among all.
    params: Ints


def covariance(
    data: BlockPasses,
    basis: Floats,
    totals: Totals,
    equations: Sequence[Coordinates],
    choice: CovarianceChoice,
    notes: Notes,
    df: int,
) -> Covariance:
    effective_rows = (totals.weight**2 / totals.squared_weight).item()
    for position, equation in enumerate(equations):
        n_params, tau = len(equation.params), equation.tau
        notes.add(on_few_rows(data.n_rows, effective_rows, n_params, tau), [position])
    details = [f"{DENSITY_TITLES[choice.density]} density, summed over partitions"]
    n_clusters = None
    if totals.clusters is None:
        meat = _independent_meat(totals, equations)
    else:
        meat = _cluster_meat(data, basis, totals, equations)
        n_clusters = len(totals.clusters.labels)
        details.insert(0, describe_clusters([n_clusters], choice.dependence))
        notes.add(on_cluster_count(n_clusters))
        if n_clusters > 1 and len(confined := _confined(totals, equations)):
            notes.add(on_confined(notes.names(confined), "a single cluster"))
    root = sandwich_root(meat, _breads(totals, equations, data.n_rows, notes), len(meat))
    if n_clusters == 1:
        root[:] = np.nan
    return Covariance(root, *Labels.of(choice.cov_type, details, notes, df, n_clusters))


def _independent_meat(totals: Totals, equations: Sequence[Coordinates]) -> Floats:
    links = np.hstack([equation.link for equation in equations])
    taus = np.array([equation.tau for equation in equations for _ in equation.params])
    return score_covariance(taus) * (links.T @ totals.squares @ links)


def _cluster_meat(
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
    return jackknife_meat([scores], links.shape[1])


def _confined(totals: Totals, equations: Sequence[Coordinates]) -> Ints:
    """The parameters whose column has a score in one cluster at most."""
    assert totals.clusters is not None
    confined = []
    by_quantile = np.hsplit(totals.clusters.sums, len(equations))
    for equation, scores in zip(equations, by_quantile, strict=True):
        columns = equation.link @ np.linalg.inv(equation.back)
        sizes = np.sqrt(_along(columns.T, totals.squares))
        n_using = np.count_nonzero(np.abs(scores @ columns) > _NONE * sizes, axis=0)
        confined.append(equation.params[n_using <= 1])
    return np.sort(np.concatenate(confined))


def _breads(
    totals: Totals, equations: Sequence[Coordinates], n_rows: int, notes: Notes
) -> list[tuple[Ints, Floats]]:
    """The sums cannot show which responses are equal, or which rows stand alone. So masses and
    thin data are judged for each parameter, by the rows that weigh on it."""
    on_mass, rough = np.zeros((2, sum(len(one.params) for one in equations)), dtype=bool)
    breads = []
    for position, equation in enumerate(equations):
        link, back, params = equation.link, equation.back, equation.params
        if not len(params):
            continue
        densities, directions = np.linalg.eigh(link.T @ totals.hessians[position] @ link)
        if densities[-1] <= 0:
            on_mass[params] = True
            breads.append((params, np.full(back.shape, np.nan)))
            continue
        is_blind = densities < _NONE * densities[-1]
        densities[is_blind] = np.median(densities[~is_blind])
        bread = back @ (directions / densities) @ directions.T
        breads.append((params, bread))

        # A parameter's error is a sum over rows, of which these are the weights, to unit length.
        influence = bread / np.linalg.norm(bread, axis=1)[:, None] @ link.T
        noise = _along(influence, totals.hessian_noise[position])
        rough[params] = _FEW_ROWS * noise > _along(influence, totals.hessians[position]) ** 2
        rough[params] |= (
            np.sum((influence @ link @ directions[:, is_blind]) ** 2, axis=1) > LEANS_ON
        )
        if (n_tied := totals.n_tied[position] - len(params)) > _FEW_ROWS:
            on_mass[params] = _along(influence, totals.tied[position]) > MANY_TIES * totals.weight
        bread[on_mass[params]] = np.nan
        if not on_mass[params].any():
            notes.add(on_ties(n_tied, n_rows, equation.tau), [position])
    if len(unknown := np.flatnonzero(on_mass)):
        notes.add(
            f"The standard errors of {notes.names(unknown)} are NaN: many of the rows that "
            "determine them are tied at the fitted quantile, a mass point, and an interval needs a "
            "continuous response. Choose a tau away from the mass."
        )
    if len(thin := np.flatnonzero(rough & ~on_mass)):
        notes.add(
            f"Too few rows lie near the fit to estimate the density of {notes.names(thin)}, as "
            "with a rare level or an extreme tau, so these standard errors are unreliable."
        )
    return breads


def _along(directions: Floats, matrix: Floats) -> Floats:
    return np.sum((directions @ matrix) * directions, axis=1)
