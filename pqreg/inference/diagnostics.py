"""Checks for data on which standard errors cannot be had or trusted. Each leaves a note."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.inference.columns import tall_chunks
from pqreg.inference.fit import Block, Regression, StackedFit, by_sample
from pqreg.inference.samples import Sample
from pqreg.inference.scores import loss_slopes


#: Rows that carry all but this share of a direction are alone in determining it.
ALONE = 1e-8
_FEW_ROWS = 10
_FEW_ROWS_IN_TAIL = 5
_FEW_CLUSTERS = 15
_MANY_TIES = 0.1
_TRY_DEFAULT = "Leave cov_type out for an estimator that allows for this."


@dataclass(frozen=True, eq=False)
class Findings:
    #: Parameters whose regression has no residual variation, or lies on a mass point.
    unknown: Bools
    #: A row that alone determines a parameter is fitted exactly, and shows no noise. These stand
    #: in for such rows' scores, at the other rows' size: a block's coordinates x such rows.
    borrowed_scores: dict[Block, Floats]


def examine_rows(fit: StackedFit, blocks: list[Block], refuse_masses: bool) -> Findings:
    unknown, on_one_row = np.zeros((2, len(fit.estimate.params)), dtype=bool)
    borrowed = {}
    for block in blocks:
        stand_ins = []
        for own in block.regressions:
            residuals, sample = own.residuals(), own.sample
            if not _has_errors(fit, own, int(np.count_nonzero(residuals == 0)), refuse_masses):
                unknown[block.all_params] = True
                continue
            if own.effects and sample.levels is not None:
                on_one_row[own.effect_params[sample.levels.counts == 1]] = True
            lone = _lone_rows(own, residuals, is_joined=len(block.regressions) > 1)
            if lone.size:
                on_one_row[block.params_along(np.linalg.qr(lone.T)[0])] = True
                scores = sample.weights * loss_slopes(fit.system.loss, own, residuals)
                stand_ins.append(own.share * np.sqrt(np.mean(scores**2)) * lone.T)
        if stand_ins:
            borrowed[block] = np.hstack(stand_ins)
    if on_one_row.any():
        fit.add_note(
            f"A single row determines {fit.names(np.flatnonzero(on_one_row))}, as with a level "
            "seen once. One row shows no noise, so these standard errors are unreliable."
        )
    return Findings(unknown, borrowed)


def _has_errors(fit: StackedFit, regression: Regression, n_exact: int, refuse_masses: bool) -> bool:
    sample, n_params, tau = regression.sample, regression.n_params, regression.tau
    n_rows, n_effects = len(sample), sample.n_effects
    if n_rows <= n_params or n_exact == n_rows:
        cause = (
            "there are too few rows, no more than parameters"
            if n_rows <= n_params
            else "every residual is zero, as with a constant response"
        )
        fit.add_note(f"Standard errors are NaN: {cause}.", regression)
        return False
    if n_rows - n_effects < max(_FEW_ROWS, 2 * (n_params - n_effects)):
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
    return fit.system.loss != "quantile" or _is_off_masses(fit, regression, n_exact, refuse_masses)


def _is_off_masses(fit: StackedFit, regression: Regression, n_exact: int, refuse: bool) -> bool:
    n_rows, n_tied = len(regression.sample), n_exact - regression.n_params
    # Sampling moves the quantile's rank by about this many rows. A larger heap holds it fast.
    rank_error = np.sqrt(n_rows * regression.tau * (1 - regression.tau))
    if refuse and n_tied > max(_MANY_TIES * n_rows, 3 * rank_error):
        fit.add_note(
            "Standard errors are NaN: the fitted quantile lies on a mass point, with over a tenth "
            "of the rows tied at it, and an interval needs a continuous response. Choose a tau "
            "away from the mass.",
            regression,
        )
        return False
    if n_tied > _MANY_TIES * n_rows:
        fit.add_note(
            "Over a tenth of the rows are tied at the fitted quantile. Standard errors assume a "
            "continuous response and are unreliable.",
            regression,
        )
    return True


def _lone_rows(regression: Regression, residuals: Floats, is_joined: bool) -> Floats:
    """The stacked design's rows of leverage 1 in this regression, in its block's coordinates."""
    sample, hat = regression.sample, regression.link
    rows = np.flatnonzero(residuals == 0)
    if is_joined and hat.size:
        # Regressions that share a row share its leverage, and none need fit it exactly.
        gram = hat.T @ sample.columns.gram(np.ones(len(sample))) @ hat
        values, vectors = np.linalg.eigh(gram)
        kept = values > 1e-12 * values.max()
        hat, rows = hat @ (vectors[:, kept] / np.sqrt(values[kept])), np.arange(len(sample))
    lone = [np.zeros((0, len(regression.params)))]
    for chunk in tall_chunks(len(rows), len(hat)):
        block = sample.columns.block(rows[chunk])
        leverage = np.sum((block @ hat) ** 2, axis=1)
        if sample.levels is not None:
            counts = np.bincount(sample.level_codes)[sample.level_codes[rows[chunk]]]
            leverage += (counts > 1) / counts
        lone.append(block[leverage > 1 - ALONE] @ regression.link)
    return np.vstack(lone)


def examine_nid(fit: StackedFit, regression: Regression, curvature: Floats) -> None:
    if 0.1 < np.mean(curvature == 0) < 1:
        fit.add_note(
            "Over a tenth of the 'nid' density estimates are non-positive, because nearby "
            f"quantiles cross or coincide, so standard errors are unreliable. {_TRY_DEFAULT}",
            regression,
        )


def examine_iid(fit: StackedFit, regression: Regression) -> None:
    pass


def examine_clusters(fit: StackedFit, blocks: list[Block], clusters: Ints) -> int:
    """Leave notes on the clusters, and count them."""
    is_counted = np.ones(len(clusters), dtype=bool)
    for factor in fit.design.absorbed:  # A level's only row says nothing about the slopes.
        is_counted &= np.bincount(factor.codes)[factor.codes] > 1
    n_clusters = max(1, int(np.count_nonzero(np.bincount(clusters[is_counted]))))
    if n_clusters == 1:
        fit.add_note("Standard errors are NaN: all rows are in one cluster.")
        return n_clusters
    if n_clusters < _FEW_CLUSTERS:
        fit.add_note(
            f"Standard errors are unreliable with only {n_clusters} clusters, and tend to be too "
            "small."
        )
    examine_confined(fit, blocks, clusters, "cluster")
    return n_clusters


def examine_confined(fit: StackedFit, blocks: list[Block], codes: Ints, unit: str) -> None:
    """Name the parameters whose stacked column is zero outside one `unit` of dependent rows."""
    n_params, top = len(fit.estimate.params), codes.max()
    first, last = np.full(n_params, top), np.zeros(n_params, dtype=np.intp)
    regressions = (own for block in blocks for own in block.regressions)
    for sample, members in by_sample(regressions).items():
        lowest, highest = np.full(sample.raw.width, top), np.zeros(sample.raw.width, dtype=np.intp)
        own_codes = sample.pick(codes)
        for chunk, block in sample.raw.blocks():
            used, there = block != 0, own_codes[chunk, None]
            lowest = np.minimum(lowest, np.where(used, there, top).min(axis=0))
            highest = np.maximum(highest, np.where(used, there, 0).max(axis=0))
        for own in members:
            columns, at = np.nonzero(own.expand)
            np.minimum.at(first, own.params[at], lowest[columns])
            np.maximum.at(last, own.params[at], highest[columns])
        if with_effects := [own for own in members if own.effects]:
            is_confined = confined_levels(sample, (codes,))
            for own in with_effects:
                last[own.effect_params[is_confined]] = top
    if len(confined := np.flatnonzero(first == last)):
        fit.add_note(
            f"The rows that determine {fit.names(confined)} lie in a single {unit}, so these "
            "standard errors cannot allow for their dependence, and may be too small. The other "
            "parameters' are not affected."
        )


def confined_levels(sample: Sample, groupings: tuple[Ints, ...]) -> Bools:
    """Whether each level's rows all have one code, in any of the groupings."""
    levels, confined = sample.level_codes, np.zeros(sample.n_effects, dtype=bool)
    for codes in map(sample.pick, groupings):
        some = np.empty(len(confined), dtype=codes.dtype)
        some[levels] = codes
        confined |= np.bincount(levels, codes != some[levels]) == 0
    return confined


def zero_errors(fit: StackedFit, blocks: list[Block], errors: Floats) -> Ints:
    """The parameters whose errors are zero but for rounding, which would look like certainty."""
    floor = np.zeros(len(errors))
    for block in blocks:
        rounding = min(own.rounding for own in block.regressions)
        floor[block.params] = rounding * np.linalg.norm(block.back, axis=1)
    zero = np.flatnonzero(errors <= floor)
    if len(zero):
        fit.add_note(
            f"The standard errors of {fit.names(zero)} are NaN: their estimated variance is zero, "
            "because the responses that determine them are tied or too few."
        )
    return zero
