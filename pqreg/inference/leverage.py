"""Which parameters rest on few clusters, however their columns are coded.

In weighted least squares, a parameter is a sum ``a'y`` over the rows, where ``a`` is proportional
to what the other columns and the effects leave of its own. A cluster's share of ``a'a`` is its
partial leverage. One over the sum of the squared shares is the effective number of clusters of
Carter, Schnepel and Steigerwald (2017), for uncorrelated rows.

`effective_clusters` and `judge_clusters` need only sums by cluster, so a Dask fit can use them too.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse, special

from pqreg.core.arrays import Bools, Floats, Ints, Matrix
from pqreg.core.design import Design
from pqreg.core.structure import Structure
from pqreg.inference.columns import tall_chunks
from pqreg.inference.fit import JoinedRegressions, Regression, StackedFit, by_sample
from pqreg.inference.notes import Notes, on_confined
from pqreg.inference.scores import cluster_batches, sums_by

#: Clusters x parameters: the sums of ``a**2``, ``abs(a)`` and ``a``. A column may have any scale.
ClusterSums = tuple[Matrix, Matrix, Matrix]

#: A parameter is named if a 95% interval would cover less than this, were its t ratio to have the
#: effective number less one as degrees of freedom. Measured coverage is then about 92%: the cluster
#: sandwich gains from its correction for leverage, which the bootstrap and HAC lack.
_LEAST_COVERAGE, _LEAST_UNCORRECTED = 0.91, 0.935
#: With this share of the clusters, a parameter is no worse off than is usual: a trend has 5/9.
_USUAL_SHARE = 0.4
#: Below this effective number, one cluster has over four fifths of the leverage. The fit absorbs
#: that cluster's score, so most of the variance cannot be seen.
_ONE_CLUSTER = 1.5
#: Up to five controls cover under 92%, if they are at most a fifth of the clusters. Other columns
#: may take a little from the half that they hold. Each holds several times what another does.
_HANDFUL, _HALF, _APART = 5, 0.49, 2
#: A comparison between clusters of unequal size covers under 92% with fewer than this on one side,
#: in effect. A side of such a comparison holds half of ``abs(a)``, and at least the second number.
_FEW_ON_A_SIDE, _SIDE = 6.5, 0.4


def effective_clusters(batches: Iterable[ClusterSums]) -> Floats:
    """Each parameter's effective number of clusters, from batches of whole clusters.

    Partial leverage takes a very large cluster's noise to average out, which shared shocks do not.
    So the shares of ``abs(a)`` count too, of which a treatment's controls hold half whatever their
    size: the number is at most that from these shares, or that of the few controls.
    """
    moments, sides, count = 0, 0, 0
    largest: list[Floats] = []
    for squares, sizes, signed in batches:
        moments += np.array([_moments(squares), _moments(sizes)])
        if not sparse.issparse(sizes):
            largest = [-np.sort(-np.vstack([*largest, sizes]), axis=0)[: _HANDFUL + 1]]
            sides += np.array([_moments(np.maximum(sign * signed, 0)) for sign in (1, -1)])
            count += len(sizes)
    totals, squares = np.swapaxes(moments, 0, 1)
    effective = np.min(totals**2 / squares, axis=0)
    if count < _HANDFUL:
        return effective
    few = np.minimum(_handful(largest[0], totals[1], count), _few_a_side(sides, totals[1], count))
    return np.where(effective > _HANDFUL, np.clip(few, _ONE_CLUSTER, effective), effective)


def _handful(largest: Floats, total: Floats, count: int) -> Floats:
    """How many clusters hold half of ``abs(a)``, if a handful that stand well apart do."""
    top = largest[: min(_HANDFUL, count // _HANDFUL) + 1]
    stand_out = (top[:-1].cumsum(axis=0) >= _HALF * total) & (top[:-1] > _APART * top[1:])
    return np.where(stand_out.any(axis=0), 1 + np.argmax(stand_out, axis=0), np.inf)


def _few_a_side(sides: Matrix, total: Floats, count: int) -> Floats:
    """Kish's count of the clusters on the smaller side of a comparison, if they are few."""
    sums, squares = np.swapaxes(sides, 0, 1)
    is_side = sums > _SIDE * total
    counts = np.divide(sums**2, squares, out=np.full(sums.shape, np.inf), where=is_side).min(axis=0)
    return np.where(counts < min(_FEW_ON_A_SIDE, count / _HANDFUL), counts, np.inf)


def _moments(sums: Matrix) -> list[Floats]:
    return [np.ravel(each.sum(axis=0)) for each in (sums, sums * sums)]


def imbalance_of(effective: Floats, n_clusters: int) -> Floats:
    """The clusters over each parameter's effective number of them; 1 if it has none."""
    return np.fmax(n_clusters / effective, 1.0)


def judge_clusters(
    notes: Notes, effective: Floats, n_clusters: int, may_refuse: Bools, is_corrected: bool = True
) -> Bools:
    """Name the parameters that rest on few clusters, and give those that get no error."""
    is_refused = may_refuse & (effective < _ONE_CLUSTER)
    if is_refused.any():
        notes.add(
            f"The standard errors of {notes.names(np.flatnonzero(is_refused))} are NaN: the rows "
            "that determine them lie in a single cluster, as with one treated or one control "
            "unit, and one cluster cannot show its own noise."
        )
    least = _LEAST_COVERAGE if is_corrected else _LEAST_UNCORRECTED
    few = np.flatnonzero(_are_few(effective, n_clusters, least) & ~is_refused)
    if len(few):
        low, high = (f"{count:.1f}" for count in (effective[few].min(), effective[few].max()))
        counts = low if low == high else f"{low} to {high}"
        place = f"a few clusters (in effect {counts} of {n_clusters})"
        notes.add(on_confined(_names(notes, few, may_refuse), place))
    return is_refused


def judge_periods(notes: Notes, effective: Floats, n_runs: int, is_slope: Bools) -> None:
    """The same for HAC errors, which are as noisy as if these runs of periods were clusters."""
    if len(few := np.flatnonzero(_are_few(effective, n_runs, _LEAST_UNCORRECTED))):
        names = _names(notes, few, is_slope)
        notes.add(on_confined(names, "a few periods or a short stretch of time"))


def _names(notes: Notes, params: Ints, is_slope: Bools) -> str:
    """A long list is cut short, and a factor's levels must not push a treatment out of it."""
    return notes.names(params[np.argsort(~is_slope[params], kind="stable")])


def _are_few(effective: Floats, count: int, least_coverage: float) -> Bools:
    df = np.maximum(effective, _ONE_CLUSTER) - 1
    coverage = 2 * special.stdtr(df, special.stdtrit(count - 1, 0.975)) - 1
    return (coverage < least_coverage) & (effective < max(_USUAL_SHARE * count, _ONE_CLUSTER))


def refusable(design: Design, structure: Structure) -> Bools:
    """The parameters other than the intercept and those of a factor or basis of several columns.

    Those are mostly controls, and NaN would spread from them to predictions and joint tests.
    """
    distinct = np.unique(design.columns, return_index=True)[1]
    is_wide = np.bincount(design.blocks[distinct])[design.blocks] > 1
    is_spared = is_wide & np.isin(design.blocks, design.coded_blocks)
    return ~is_spared[structure.param_columns] & (structure.param_columns != design.intercept)


def count_effective(fit: StackedFit, blocks: list[JoinedRegressions], clusters: Ints) -> Floats:
    """`effective_clusters` for all of a fit's parameters."""
    counts = np.empty(len(fit.estimate.params))
    # Quantiles that have the same columns have the same leverages.
    known: dict[tuple[object, ...], Floats] = {}
    for block in blocks:
        key = tuple((own.sample, own.expand.tobytes()) for own in block.regressions)
        if len(block.params):
            if key not in known:
                known[key] = effective_clusters(_slope_sums(block, clusters))
            counts[block.params] = known[key]
        for own in block.regressions:
            if own.effects:
                counts[own.effect_params] = effective_clusters([_effect_sums(own, clusters)])
    counts[fit.n_reported :] = counts[fit.is_smoothed_away] = np.inf
    return counts


def _slope_sums(block: JoinedRegressions, clusters: Ints) -> Iterator[ClusterSums]:
    size, samples = len(block.params), by_sample(block.regressions)
    columns = {sample: sample.columns.centred(sample.weights) for sample in samples}
    grams = {sample: columns[sample].gram(sample.weights) for sample in samples}
    terms = [own.share * own.link.T @ grams[own.sample] @ own.link for own in block.regressions]
    # Without the user's units, fourth powers cannot overflow.
    inverse = np.linalg.solve(np.sum(terms, axis=0), block.back.T / np.abs(block.back).max(axis=1))
    # Each regression counts by itself, since the two that make a scale effect would cancel.
    maps = {s: [own.share * own.link @ inverse for own in samples[s]] for s in samples}
    for rows, members in cluster_batches(clusters, size):
        sums = np.zeros((3, members[-1] + 1, size))
        for chunk in tall_chunks(len(rows), size):
            own, (squares, signed) = members[chunk], np.zeros((2, len(rows[chunk]), size))
            for sample in samples:
                inside, at = sample.locate(rows[chunk])
                Z = sample.weights[at, None] * columns[sample].block(at)
                for a in (Z @ one for one in maps[sample]):
                    squares[inside] += a**2
                    signed[inside] += a
            add_up = sums_by(own - own[0])
            sums[:, own[0] : own[-1] + 1] += [add_up @ a for a in (squares, squares**0.5, signed)]
        yield sums[0], sums[1], sums[2]


def _effect_sums(regression: Regression, clusters: Ints) -> ClusterSums:
    """An effect is a contrast of levels' means. What it inherits from the slopes is left out."""
    sample, effects = regression.sample, regression.effects
    assert effects is not None
    codes, weights = sample.level_codes, sample.weights
    shares = weights / np.bincount(codes, weights)[codes]
    cells, signs = (sample.pick(clusters), codes), abs(effects.contrasts.T).sign()
    squares, sizes = (sparse.csr_array((a, cells)) @ signs for a in (shares**2, shares))
    return squares, sizes, sizes
