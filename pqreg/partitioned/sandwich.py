"""The covariance ``H^-1 J H^-1``, joint over the quantiles, from sums over the partitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.losses import score_covariance
from pqreg.inference.assembly import (
    DENSITY_TITLES,
    Labels,
    describe_clusters,
    sandwich_root,
)
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance
from pqreg.inference.heaps import WIDE_HEAPS, NearRows
from pqreg.inference.leverage import imbalance_of, judge_clusters
from pqreg.inference.notes import (
    FOR_MASSES,
    LEANS_ON,
    MANY_TIES,
    Notes,
    on_cluster_count,
    on_few_rows,
    on_heaps,
    on_ties,
)
from pqreg.inference.thin_tails import THIN_TAIL
from pqreg.partitioned.blocks import BlockPasses
from pqreg.partitioned.clusters import ClusterScores
from pqreg.partitioned.gather import Solved
from pqreg.partitioned.survey import RandomSample
from pqreg.partitioned.totals import Totals

#: A density from fewer rows than this is too rough to trust.
_FEW_ROWS = 5
#: A density under this share of the typical one is zero.
_NONE = 1e-8


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The parameters of equations that ties join, or of one equation, on the orthonormal columns.

    With the equations' rows one below another, their ``X @ back`` is ``diag(U, U, ...) @ link``.
    """

    members: list[int]
    taus: Floats
    link: Floats
    back: Floats
    #: Positions among all parameters.
    params: Ints

    def diagonal(self, by_quantile: Floats) -> Floats:
        return linalg.block_diag(*by_quantile[self.members])


def covariance(
    data: BlockPasses,
    clusters: ClusterScores,
    totals: Totals,
    blocks: Sequence[Coordinates],
    choice: CovarianceChoice,
    notes: Notes,
    df: int,
    may_refuse: Bools,
    on_a_heap: Bools,
) -> Covariance:
    effective_rows = (totals.weight**2 / totals.squared_weight).item()
    taus, width = np.zeros(len(totals.losses)), len(totals.squares)
    spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *(len(b.params) for b in blocks)]))]
    # From the columns of U, at one quantile after another, to the blocks' own.
    links = np.zeros((len(taus) * width, spans[-1].stop))
    for block, span in zip(blocks, spans, strict=True):
        taus[block.members] = block.taus
        rows = np.add.outer(np.multiply(block.members, width), range(width)).ravel()
        links[rows, span] = block.link
        n_params = len(block.params) // len(block.members)
        for position, tau in zip(block.members, block.taus, strict=True):
            notes.add(on_few_rows(data.n_rows, effective_rows, n_params, tau), [position])
    details = [f"{DENSITY_TITLES[choice.density]} density, summed over partitions"]
    n_clusters, imbalance, unknown = None, None, np.zeros(len(may_refuse), dtype=bool)
    if not clusters.tables:
        meat = links.T @ np.kron(score_covariance(taus), totals.squares) @ links
    else:
        spans = [span for span in spans if span.stop > span.start]
        meat, effective, thin = clusters.meat(data, links, spans, _influence(blocks, width))
        n_clusters = min(counts := clusters.counts)
        cells = " with rows as cells" * clusters.takes_rows_as_cells
        details.insert(0, describe_clusters(counts, choice.dependence) + cells)
        for count in counts:
            notes.add(on_cluster_count(count))
        for way, own in zip(clusters.ways, effective, strict=True):
            unknown |= n_clusters == 1 or judge_clusters(notes, own, counts[way], may_refuse)
        notes.add(THIN_TAIL if thin else None, thin)
        imbalance = imbalance_of(np.fmin.reduce(effective), n_clusters)
    root = sandwich_root(meat, _breads(totals, blocks, data.n_rows, notes, on_a_heap), len(meat))
    root[unknown] = np.nan
    labels = Labels.of(choice.cov_type, details, notes, df, n_clusters)
    return Covariance(root, *labels, imbalance=imbalance)


def find_heaps(
    sample: RandomSample, basis: Floats, solved: Sequence[Solved], blocks: Sequence[Coordinates]
) -> Bools:
    """The parameters for which heaps are wide, as the sample shows them."""
    found = np.zeros(sum(len(block.params) for block in blocks), dtype=bool)
    if len(np.unique(sample.y)) == len(sample.y):
        return found
    # The columns of U have a mean square of 1, and a row's influence a sum of squares of 1.
    weights = sample.weights / np.sqrt(np.sum(sample.weights**2 / sample.counts))
    for block in blocks:
        directions = block.link @ block.back.T / np.linalg.norm(block.back, axis=1)
        by_member = np.vsplit(directions, len(block.members))
        for fit, own in zip((solved[k] for k in block.members), by_member, strict=True):
            residuals = fit.residuals(sample.X, sample.y)
            near = NearRows(sample.y, residuals, fit.trial.tau, 0, fit.rounding)
            influence = weights[near.rows, None] * (sample.X[near.rows] @ (basis @ own))
            found[block.params] |= near.heap_widths(influence) > WIDE_HEAPS
    return found


def _influence(blocks: Sequence[Coordinates], width: int) -> Floats:
    """For each parameter, the unit direction among the columns of U that least squares takes."""
    influence = np.zeros((width, sum(len(block.params) for block in blocks)))
    for block in blocks:
        influence[:, block.params] = sum(np.vsplit(block.link, len(block.members))) @ block.back.T
    return influence / np.linalg.norm(influence, axis=0)


def _breads(
    totals: Totals, blocks: Sequence[Coordinates], n_rows: int, notes: Notes, on_a_heap: Bools
) -> list[tuple[Ints, Floats]]:
    """The sums cannot show which responses are equal, or which rows stand alone. So masses and
    thin data are judged for each parameter, by the rows that weigh on it."""
    on_mass, rough, on_ties_too = np.zeros((3, sum(len(one.params) for one in blocks)), dtype=bool)
    breads = []
    for block in blocks:
        link, back, params = block.link, block.back, block.params
        if not len(params):
            continue
        hessian = block.diagonal(totals.hessians)
        densities, directions = np.linalg.eigh(link.T @ hessian @ link)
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
        noise = _along(influence, block.diagonal(totals.hessian_noise))
        rough[params] = _FEW_ROWS * noise > _along(influence, hessian) ** 2
        rough[params] |= (
            np.sum((influence @ link @ directions[:, is_blind]) ** 2, axis=1) > LEANS_ON
        )
        if (n_tied := totals.n_tied[block.members].sum() - len(params)) > _FEW_ROWS:
            tied = _along(influence, block.diagonal(totals.tied))
            on_mass[params] = tied > MANY_TIES * totals.weight
        bread[on_mass[params]] = np.nan
        for position, tau in zip(block.members, block.taus, strict=True):
            if not on_mass[params].any():
                n_tied = totals.n_tied[position] - len(params) / len(block.members)
                notes.add(note := on_ties(n_tied, n_rows, tau), [position])
                on_ties_too[params] |= note is not None
    if len(unknown := np.flatnonzero(on_mass)):
        notes.add(
            f"The standard errors of {notes.names(unknown)} are NaN: many of the rows that "
            "determine them are tied at the fitted quantile, a mass point, and an interval needs a "
            f"continuous response. {FOR_MASSES}"
        )
    if len(thin := np.flatnonzero(rough & ~on_mass)):
        notes.add(
            f"Too few rows lie near the fit to estimate the density of {notes.names(thin)}, as "
            "with a rare level or an extreme tau, so these standard errors are unreliable."
        )
    if len(heaped := np.flatnonzero(on_a_heap & ~(on_mass | rough | on_ties_too))):
        notes.add(on_heaps(notes.names(heaped)))
    return breads


def _along(directions: Floats, matrix: Floats) -> Floats:
    return np.sum((directions @ matrix) * directions, axis=1)
