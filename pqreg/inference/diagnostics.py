"""Checks for data on which standard errors cannot be had or trusted. Each leaves a note."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.density import inner_bandwidth
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.columns import tall_chunks
from pqreg.inference.fit import JoinedRegressions, Regression, StackedFit, with_residuals
from pqreg.inference.heaps import WIDE_HEAPS, NearRows
from pqreg.inference.leverage import count_effective, imbalance_of, judge_clusters, refusable
from pqreg.inference.notes import (
    FOR_MASSES,
    mass_size,
    on_cluster_count,
    on_few_rows,
    on_heaps,
    on_short_levels,
    on_ties,
    tail_share,
)
from pqreg.inference.samples import Sample
from pqreg.inference.scores import loss_slopes
from pqreg.inference.spread import fit_spread
from pqreg.inference.thin_tails import examine_tails

#: Rows that carry all but this share of a direction are alone in determining it.
ALONE = 1e-8
#: The fit is on a mass if nearly all of the rows nearest it have one and the same response, and
#: beside one if most have.
_ON_A_MASS, _BESIDE_A_MASS = 0.9, 0.5
#: Pairs of equal responses come by chance, and are not worth a search for heaps.
_LEAST_HEAP = 3
#: Below these numbers of rows within a bandwidth of the quantile, 95% intervals cover under 90%.
_NEAR_ROWS_PER_PARAMETER, _FEW_NEAR_ROWS = 10, {"kernel": 20, "iid": 40}
#: The same for the rows of one indicator that are expected beyond tau.
_FEW_OWN_ROWS_IN_TAIL = {"quantile": 1, "expectile": 2}
#: "nid" is doubtful if this share of its densities are not positive, or if they are so unequal that
#: their effective number is under the second share of the rows.
_MANY_CROSSINGS, _FEW_EFFECTIVE = 0.1, 0.1
#: "iid" takes rows to be alike. They count as such while the weights leave this effective share of
#: them, and the fitted log spread has a standard deviation under the second, as chance gives it.
_EQUAL_WEIGHTS, _EQUAL_SPREADS = 0.95, 0.15


@dataclass(frozen=True, eq=False)
class Findings:
    #: Parameters whose regression has no residual variation, or lies on a mass point.
    unknown: Bools
    #: A row that alone determines a parameter is fitted exactly, and shows no noise. This is the
    #: meat that such rows would add to a block's, if their scores had the other rows' size.
    borrowed_meat: dict[JoinedRegressions, Floats]


def examine_rows(fit: StackedFit, blocks: list[JoinedRegressions], refuse_masses: bool) -> Findings:
    unknown, on_one_row, is_rare, on_a_heap = np.zeros((4, len(fit.estimate.params)), dtype=bool)
    block_of = {own: block for block in blocks for own in block.regressions}
    borrowed: dict[JoinedRegressions, Floats] = {}
    for own, residuals in with_residuals(block_of):
        block, sample = block_of[own], own.sample
        if not _has_errors(fit, own, residuals):
            unknown[block.all_params] = True
            continue
        if fit.system.loss == "quantile" and not _is_off_masses(
            fit, block, own, residuals, refuse_masses, on_a_heap
        ):
            unknown[block.all_params] = True
            continue
        if own.effects and sample.levels is not None:
            on_one_row[own.effect_params[sample.levels.counts == 1]] = True
        least = _FEW_OWN_ROWS_IN_TAIL[fit.system.loss] / tail_share(own.tau)
        if len(sample) > 2 * least:
            is_rare[own.params[(sample.nonzero_counts < least) @ own.expand > 0]] = True
        lone = _lone_rows(own, residuals, is_joined=len(block.regressions) > 1)
        if lone.size:
            on_one_row[block.params_along(np.linalg.qr(lone.T)[0])] = True
            scores = sample.weights * loss_slopes(fit.system.loss, own, residuals)
            stand_ins = own.share * np.sqrt(np.mean(scores**2)) * lone.T
            borrowed[block] = borrowed.get(block, 0.0) + stand_ins @ stand_ins.T
    if (on_one_row := on_one_row & ~fit.is_smoothed_away).any():
        fit.notes.add(
            f"A single row determines {fit.notes.names(np.flatnonzero(on_one_row))}, as with a "
            "level seen once. One row shows no noise, so these standard errors are unreliable."
        )
    if (is_rare := is_rare & ~on_one_row).any():
        fit.notes.add(
            f"The standard errors of {fit.notes.names(np.flatnonzero(is_rare))} are unreliable: "
            "their columns are zero on all but a few rows, too few to reach beyond tau."
        )
    if (on_a_heap := (on_a_heap & ~(unknown | on_one_row | is_rare))[: fit.n_reported]).any():
        fit.notes.add(on_heaps(fit.notes.names(np.flatnonzero(on_a_heap))))
    return Findings(unknown, borrowed)


def _has_errors(fit: StackedFit, regression: Regression, residuals: Floats) -> bool:
    sample, n_params, tau = regression.sample, regression.n_params, regression.tau
    n_rows, n_effects = len(sample), sample.n_effects
    if n_rows <= n_params or not residuals.any():
        cause = (
            "there are too few rows, no more than parameters"
            if n_rows <= n_params
            else "every residual is zero, as with a constant response"
        )
        fit.notes.add(f"Standard errors are NaN: {cause}.", regression.equations)
        return False
    effective_rows = n_rows * sample.effective_share
    if note := on_few_rows(n_rows - n_effects, effective_rows, n_params - n_effects, tau):
        fit.notes.add(note, regression.equations)
    # A fit with absorbed effects has said so already.
    if sample.levels is not None and not fit.design.absorbed:
        note = on_short_levels(sample.levels.typical_rows(), [tau], "unit or group")
        fit.notes.add(note, regression.equations)
    return True


def _is_off_masses(
    fit: StackedFit,
    block: JoinedRegressions,
    regression: Regression,
    residuals: Floats,
    refuse: bool,
    on_a_heap: Bools,
) -> bool:
    """A fit on a mass of equal responses, or just beside one, has no normal law. The parameters
    that only smaller heaps disturb are marked in `on_a_heap`."""
    sample, tau, n_params = regression.sample, regression.tau, regression.n_params
    n_tied = int(np.count_nonzero(residuals == 0)) - n_params
    mass, near, crowding = mass_size(len(sample), tau), None, 0.0
    if sample.largest_heap >= _LEAST_HEAP:
        near = NearRows(sample.y, residuals, tau, n_params, regression.rounding)
        crowding = near.crowding() if sample.largest_heap > mass else 0.0
    if refuse and (n_tied > mass or crowding > _ON_A_MASS):
        fit.notes.add(
            "Standard errors are NaN: the fitted quantile lies on a mass point, where over a tenth "
            f"of the rows are tied, and an interval needs a continuous response. {FOR_MASSES}",
            regression.equations,
        )
        return False
    if note := on_ties(n_tied, len(sample), tau, crowding > _BESIDE_A_MASS):
        fit.notes.add(note, regression.equations)
    elif near is not None:
        on_a_heap[_on_heaps(block, regression, near)] = True
    return True


def _on_heaps(block: JoinedRegressions, regression: Regression, near: NearRows) -> Ints:
    """The parameters for which heaps are wide. Influence is taken as in least squares."""
    sample, rows = regression.sample, near.rows
    weights = sample.weights[rows] * sample.effective_share**0.5 * len(sample) / sample.total_weight
    directions = regression.link @ block.back.T / np.linalg.norm(block.back, axis=1)
    influence = weights[:, None] * (sample.columns.block(rows) @ directions)
    heaped = block.params[near.heap_widths(influence) > WIDE_HEAPS]
    if regression.effects is None:
        return heaped
    codes = sample.level_codes
    own = weights / np.sqrt(np.bincount(codes)[codes[rows]])
    shape = len(rows), len(regression.effect_params)
    of_levels = sparse.csr_array((own, (np.arange(len(rows)), codes[rows])), shape=shape)
    return np.r_[heaped, regression.effect_params[near.heap_widths(of_levels) > WIDE_HEAPS]]


def _lone_rows(regression: Regression, residuals: Floats, is_joined: bool) -> Floats:
    """The stacked design's rows of leverage 1 in this regression, in its block's coordinates."""
    sample, hat = regression.sample, regression.link
    rows = np.flatnonzero(residuals == 0)
    if is_joined and hat.size:
        # Regressions that share a row share its leverage, and none need fit it exactly.
        gram = hat.T @ sample.weighted_gram(sample.columns, 0) @ hat
        values, vectors = np.linalg.eigh(gram)
        kept = values > 1e-12 * values.max()
        hat, rows = hat @ (vectors[:, kept] / np.sqrt(values[kept])), np.arange(len(sample))
    lone = [np.zeros((0, len(regression.params)))]
    if sample.levels is not None:
        of_levels = sample.levels.leverage(sample.levels.large) * ~sample.levels.is_alone
    for chunk in tall_chunks(len(rows), len(hat)):
        block = sample.columns.block(rows[chunk])
        leverage = np.sum((block @ hat) ** 2, axis=1)
        if sample.levels is not None:
            leverage += of_levels[rows[chunk]]
        lone.append(block[leverage > 1 - ALONE] @ regression.link)
    return np.vstack(lone)


def singletons(regression: Regression) -> Bools:
    """The rows that a parameter or an effect of their own fits exactly, whatever their response."""
    sample, rows = regression.sample, np.flatnonzero(regression.residuals() == 0)
    found = np.zeros(len(sample), bool) if sample.levels is None else sample.levels.is_alone.copy()
    for own in (rows[chunk] for chunk in tall_chunks(len(rows), len(regression.link))):
        found[own] |= np.sum((sample.columns.block(own) @ regression.link) ** 2, axis=1) > 1 - ALONE
    return found


def examine_density(
    fit: StackedFit, regression: Regression, method: str, rows: Floats, counted: Bools
) -> None:
    """Say where a classical estimate, which gave the `rows` their curvatures, covers too rarely."""
    sample, reasons, rows = regression.sample, [], rows[counted]
    n_rows = len(rows) * sample.effective_share
    n_params = regression.n_params - np.count_nonzero(~counted)
    n_near = 2 * n_rows * inner_bandwidth(regression.tau, n_rows)
    if method == "nid":
        densities = rows / sample.weights[counted]
        if np.mean(rows == 0) > _MANY_CROSSINGS:
            reasons.append(
                "over a tenth of the densities are non-positive, as nearby quantiles cross"
            )
        if n_near < _NEAR_ROWS_PER_PARAMETER * n_params:
            reasons.append("too few rows lie near the quantile for so many parameters")
        elif densities.sum() ** 2 < _FEW_EFFECTIVE * len(rows) * (densities @ densities):
            reasons.append("a few enormous densities outweigh the rest")
    elif n_near < _FEW_NEAR_ROWS[method]:
        reasons.append("too few rows lie near the quantile")
    if method == "iid":
        if sample.effective_share < _EQUAL_WEIGHTS:
            reasons.append("the weights are unequal")
        if _is_heteroscedastic(sample):
            reasons.append("the noise's spread varies between rows")
    if reasons:
        fit.notes.add(
            f"Standard errors from the {method!r} density are unreliable, and may be far too "
            f"small: {'; '.join(reasons)}. The default density allows for this.",
            regression.equations,
        )


def _is_heteroscedastic(sample: Sample) -> bool:
    spread = fit_spread(sample, by_level=True)
    return bool(np.log(spread.relative * spread.of_levels).std() > _EQUAL_SPREADS)


def examine_clusters(
    fit: StackedFit, blocks: list[JoinedRegressions], choice: CovarianceChoice, is_corrected: bool
) -> tuple[list[int], Bools, Floats]:
    """Leave notes on the clusters. Give the count of each clustering, the parameters that rest on
    one cluster and get no error, and `Covariance.imbalance`."""
    is_counted = np.ones(fit.design.n_rows, dtype=bool)
    for factor in fit.design.absorbed:  # A level's only row says nothing about the slopes.
        is_counted &= np.bincount(factor.codes)[factor.codes] > 1

    def count(clusters: Ints) -> int:
        return max(1, int(np.count_nonzero(np.bincount(clusters[is_counted]))))

    counts = [count(clusters) for clusters in choice.dependence.clusterings]
    for n_clusters in counts:
        fit.notes.add(on_cluster_count(n_clusters))
    may_refuse = refusable(fit.design, fit.estimate.structure) & choice.refuses_one_cluster
    unknown, fewest = np.zeros(len(may_refuse), dtype=bool), np.full(len(may_refuse), np.inf)
    for clusters in choice.dependence.ways if min(counts) > 1 else ():
        effective = count_effective(fit, blocks, clusters)
        unknown |= judge_clusters(fit.notes, effective, count(clusters), may_refuse, is_corrected)
        fewest = np.fmin(fewest, effective)
    examine_tails(fit, blocks, choice.dependence.ways)
    return counts, unknown, imbalance_of(fewest, min(counts))


def zero_errors(fit: StackedFit, blocks: list[JoinedRegressions], errors: Floats) -> Ints:
    """The parameters whose errors are zero but for rounding, which would look like certainty."""
    floor = np.zeros(len(errors))
    for block in blocks:
        rounding = min(own.rounding for own in block.regressions)
        floor[block.params] = rounding * np.linalg.norm(block.back, axis=1)
    zero = np.flatnonzero((errors <= floor) & ~fit.is_smoothed_away)
    if len(zero):
        fit.notes.add(
            f"The standard errors of {fit.notes.names(zero)} are NaN: their estimated variance is "
            "zero, because the responses that determine them are tied or too few."
        )
    return zero
