"""The rows' scores, whose sum's covariance is the meat of the sandwich."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints
from pqreg.core.dependence import varies_within
from pqreg.core.indicators import Indicators
from pqreg.core.losses import expectile_weights, score_covariance
from pqreg.core.within import Within
from pqreg.inference.assembly import jackknife_meat
from pqreg.inference.columns import Columns, tall_chunks
from pqreg.inference.fit import JoinedRegressions, Regression, StackedFit

#: A residual is taken to keep at least this share of its variance, since one of zero shows none.
_LEAST_LEFT = 0.01


def loss_slopes(loss: str, regression: Regression, residuals: Floats) -> Floats:
    """The slope of the loss at each row. At a quantile's kink it is whatever makes each level's
    slopes add up to zero, as they do at the optimum, and without levels zero."""
    tau, sample = regression.tau, regression.sample
    if loss == "expectile":
        return expectile_weights(residuals, tau) * residuals
    on_fit = residuals == 0
    slopes = np.where(on_fit, 0.0, tau - (residuals < 0))
    if sample.levels is not None:
        within = Within(sample.levels, sample.weights * on_fit)
        balance = sample.levels.times(within.solve(-sample.levels.sums(slopes, sample.weights)))
        slopes[on_fit] = np.clip(balance[on_fit], tau - 1, tau)
    return slopes


def _left_by_effects(levels: Indicators, curvature: Floats, clusterings: list[Ints]) -> Floats:
    """The share of its variance that the effects leave to each row's score. The sum of a cluster
    that holds whole levels loses nothing to theirs."""

    def is_split(base: int) -> bool:
        return all(varies_within(clusters, levels.codes[base]) for clusters in clusterings)

    own = curvature * np.sum(np.square(levels.large_basis(curvature)), axis=0)
    split = [base for base in levels.blocks if base != levels.large and is_split(base)]
    others = sum(levels.is_free[levels.columns_of(base).places].sum() for base in split)
    left = (1 - own * is_split(levels.large)) * (1 - others / max(len(own) - own.sum(), 1))
    return np.maximum(left, _LEAST_LEFT)


class Scores:
    """The scores of some blocks, whose orthonormal coordinates stand side by side."""

    def __init__(
        self,
        fit: StackedFit,
        blocks: list[JoinedRegressions],
        columns: Mapping[Regression, Columns],
        clusterings: tuple[Ints, ...] = (),
    ) -> None:
        self._clusterings = clusterings
        self.n_rows, self.loss = fit.design.n_rows, fit.system.loss
        ends = np.cumsum([len(block.params) for block in blocks]).tolist()
        self.size: int = ends[-1]
        #: Each block's coordinates, and each regression's.
        self.spans = {
            b: slice(end - len(b.params), end) for b, end in zip(blocks, ends, strict=True)
        }
        self.places = {own: span for block, span in self.spans.items() for own in block.regressions}
        self.columns = {own: columns.get(own, own.sample.columns) for own in self.places}

    def data_sets(self) -> list[list[Regression]]:
        """The regressions, grouped by the rows and the response that they share."""
        groups: dict[tuple[int | None, int], list[Regression]] = {}
        for own in self.places:
            groups.setdefault(own.data_set, []).append(own)
        return list(groups.values())

    def coordinates(self, regressions: list[Regression]) -> Ints:
        return np.concatenate([np.arange(self.size)[self.places[own]] for own in regressions])

    @cached_property
    def slopes(self) -> dict[Regression, Floats]:
        """Each row's weight times its `loss_slopes`."""
        return {own: self._slopes_of(own) for own in self.places}

    def _slopes_of(self, regression: Regression) -> Floats:
        sample, residuals = regression.sample, regression.residuals()
        slopes = sample.weights * loss_slopes(self.loss, regression, residuals)
        if (levels := sample.levels) is None:
            return slopes
        if self.loss == "expectile":
            curvature = sample.weights * expectile_weights(residuals, regression.tau)
        elif self._clusterings and not levels.is_plain:
            curvature = sample.weights
        else:
            return slopes
        clusterings = [sample.pick(clusters) for clusters in self._clusterings]
        return slopes / np.sqrt(_left_by_effects(levels, curvature, clusterings))

    def quantile_meat(self, factors: Mapping[Regression, float]) -> Floats:
        """The meat of independent rows, where one row's slopes at two quantiles have covariance
        ``min(tau, tau') - tau tau'``. Each regression's scores are multiplied by its factor."""
        meat = np.zeros((self.size, self.size))
        for members in self.data_sets():
            sample, first = members[0].sample, members[0]
            if first.influence:
                size, span = first.share * factors.get(first, 1.0), self.places[first]
                meat[span, span] = size**2 * first.influence.variance
                continue
            links = [own.share * factors.get(own, 1.0) * own.link for own in members]
            columns = [self.columns[own] for own in members]
            if all(own is columns[0] for own in columns):
                joined = np.hstack(links)
                gram = joined.T @ sample.weighted_gram(columns[0], 2) @ joined
            else:
                gram = np.zeros((sum(link.shape[1] for link in links),) * 2)
                for chunk in tall_chunks(len(sample), len(gram)):
                    pairs = zip(columns, links, strict=True)
                    Z = np.hstack([own.block(chunk) @ link for own, link in pairs])
                    gram += (Z.T * sample.weights[chunk] ** 2) @ Z
            taus = np.repeat([own.tau for own in members], [len(own.params) for own in members])
            gram *= score_covariance(taus)
            at = self.coordinates(members)
            if len(np.unique(at)) == len(at):
                meat[np.ix_(at, at)] += gram
            else:
                np.add.at(meat, (at[:, None], at), gram)
        return meat

    def row_meat(self) -> Floats:
        """The outer products of the scores, summed first over each row's regressions."""
        rows, meat = np.arange(self.n_rows), np.zeros((self.size, self.size))
        for chunk in tall_chunks(len(rows), self.size):
            sums = self._of_rows(rows[chunk])
            meat += sums.T @ sums
        return meat

    def cluster_meat(self, clusters: Ints) -> Floats:
        return jackknife_meat(self.cluster_sums(clusters), self.size)

    def cluster_sums(self, clusters: Ints) -> Iterator[Floats]:
        """The summed scores of the clusters that have rows, in batches and in order.

        A fit absorbs part of each cluster's score, which a first-order jackknife restores: the
        score s becomes ``s + A_g inverse(A) s``, where A is the Hessian and A_g the cluster's part.
        """
        for rows, members in cluster_batches(clusters, self.size):
            sums = self._of_clusters(rows, members)
            along = np.hstack([sums[:, span] @ inverse for span, inverse in self._rough_inverses])
            yield sums + self._of_clusters(rows, members, along)

    @cached_property
    def _rough_curvatures(self) -> dict[Regression, Floats]:
        """Exact for an expectile. A quantile's densities are too noisy, and are taken as equal."""
        if self.loss == "quantile":
            return {own: own.sample.weights for own in self.places}
        return {
            own: own.sample.weights * expectile_weights(own.residuals(), own.tau)
            for own in self.places
        }

    @cached_property
    def _rough_inverses(self) -> list[tuple[slice, Floats]]:
        inverses = []
        for block, span in self.spans.items():
            terms = [
                own.share * own.link.T @ self._rough_gram(own) @ own.link
                for own in block.regressions
            ]
            inverses.append((span, np.linalg.inv(np.sum(terms, axis=0))))
        return inverses

    def _rough_gram(self, regression: Regression) -> Floats:
        columns = self.columns[regression]
        if self.loss == "quantile":
            return regression.sample.weighted_gram(columns, 1)
        return columns.gram(self._rough_curvatures[regression])

    def _of_clusters(self, rows: Ints, members: Ints, along: Floats | None = None) -> Floats:
        """Add up `_of_rows` by cluster; `members` numbers the rows' clusters in order."""
        if members[-1] + 1 == len(rows):
            return self._of_rows(rows, along)
        sums = np.zeros((members[-1] + 1, self.size))
        for chunk in tall_chunks(len(rows), self.size):
            own = members[chunk]
            terms = self._of_rows(rows[chunk], None if along is None else along[own])
            sums[own[0] : own[-1] + 1] += sums_by(own - own[0]) @ terms
        return sums

    def _of_rows(self, rows: Ints, along: Floats | None = None) -> Floats:
        """For some of the design's rows, the sum over regressions of the score, or else of the
        row's part of the rough Hessian times its vector in `along`."""
        sums = np.zeros((len(rows), self.size))
        for members in self.data_sets():
            inside, positions = members[0].sample.locate(rows)
            blocks = {own: own.block(positions) for own in {self.columns[own] for own in members}}
            for own in members:
                Z = blocks[self.columns[own]] @ own.link
                cells = (slice(None) if len(inside) == len(rows) else inside, self.places[own])
                if along is None and own.influence:
                    Z, factors = own.influence.scores[positions], np.ones(len(positions))
                elif along is None:
                    factors = self.slopes[own][positions]
                else:
                    factors = np.einsum("ij,ij->i", Z, along[cells])
                    factors *= self._rough_curvatures[own][positions]
                Z *= (own.share * factors)[:, None]
                sums[cells] += Z
        return sums


def cluster_batches(clusters: Ints, width: int) -> Iterator[tuple[Ints, Ints]]:
    """Batches of whole clusters in order: their rows, and each row's cluster, numbered from zero.

    Only a batch with a very large cluster is more than a chunk of rows of this `width`.
    """
    order = np.argsort(clusters, kind="stable")
    codes = clusters[order]
    starts = [chunk.start for chunk in tall_chunks(len(order), width)]
    for rows in np.split(order, np.unique(np.searchsorted(codes, codes[starts]))[1:]):
        yield rows, np.r_[0, np.cumsum(np.diff(clusters[rows]) > 0)]


def sums_by(codes: Ints) -> sparse.csc_array:
    """The matrix that adds up the rows of each code."""
    return sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def with_blocks(joint: Floats, blocks: list[tuple[Ints, Floats]]) -> Floats:
    """`joint`, rescaled so that it has these diagonal blocks and stays positive semi-definite."""
    for at, wanted in blocks:
        own = np.ix_(at, at)
        root, inverse_root = square_roots(wanted)
        rescale = root @ square_roots(inverse_root @ joint[own] @ inverse_root)[1] @ inverse_root
        joint[at] = rescale @ joint[at]
        joint[:, at] = joint[:, at] @ rescale.T
        joint[own] = wanted
    return joint


def square_roots(matrix: Floats) -> tuple[Floats, Floats]:
    """The symmetric square root of a positive semi-definite matrix, and its pseudo-inverse."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values.max(initial=0)
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T
