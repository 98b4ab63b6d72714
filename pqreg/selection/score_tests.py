"""Score tests for coefficients that a refit leaves out, or ties together.

With ``a`` the rows' scores and ``w`` a column, both less their projection on the fit's columns, the
statistic is the standardized ``w'a`` (Gutenbrunner and Jureckova 1992). It needs no estimate of the
errors' density. Its p-value is the larger of two. A permutation test's is right for skewed and rare
columns, but takes the scores to be exchangeable. A sandwich test's allows for heteroscedasticity, a
curved quantile and clusters, but needs many rows to share the work. P-values are returned as logs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf, log, prod, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from pqreg._kernels.signals import check_interrupt
from pqreg._kernels.smoothed_groups import group_sums
from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate, Structure
from pqreg.selection.censored_scores import row_scores
from pqreg.selection.projections import Projection, Projector, Span
from pqreg.selection.row_scores import Feature
from pqreg.selection.saddlepoint import saddlepoint_deviance
from pqreg.selection.samples import SharedRows, orthonormal

#: The best combination of more columns than this follows the scores even without an effect. Its
#: deviance then outgrows the chi-squared law, which only the squared deviate keeps to.
_FEW_COLUMNS = 20
#: A fitted spread is a divisor, so it is kept over this share of the mean.
_LEAST_SPREAD = 0.2


class Member(NamedTuple):
    """A part of a term: one of its columns or all of them, in one equation."""

    columns: Ints
    equation: int


class Evidence(NamedTuple):
    """Log p-values for a term."""

    #: That it has no effect at the fitted levels.
    at_levels: float
    #: The lesser of those for no effect on the whole distribution's location, and on its spread.
    anywhere: Callable[[], float]
    #: The part that shows the effect best, and whether it does so better than all together.
    strongest: Member | None = None
    stands_out: bool = False


@dataclass(frozen=True, eq=False)
class _Pair:
    """Columns and scores on the same rows, each less its projection on the fit's columns."""

    sample: SharedRows
    columns: Floats
    scores: Floats
    equations: list[int]
    projection: Projection
    #: The fit's residuals, where the scores grow with them.
    residuals: Floats | None = None

    @property
    def residual_df(self) -> int:
        return self.projection.residual_df

    def correlations(self, by_column: bool) -> Floats:
        """Columns x equations as absolute normal deviates, or one row for all the columns."""
        columns = self.columns if by_column else orthonormal(self.columns)
        lengths = np.outer(*(np.linalg.norm(each, axis=0) for each in (columns, self.scores)))
        products = np.abs(columns.T @ self.scores) * sqrt(max(self.residual_df, 0))
        sizes = np.divide(products, lengths, out=0 * products, where=lengths > 0)
        return sizes if by_column else np.linalg.norm(sizes, axis=0, keepdims=True)


class ScoreTests:
    """What the tests at all the refits on one design share."""

    def __init__(
        self, design: Design, system: System, spans: Sequence[Span] = (), rescales: bool = False
    ) -> None:
        """With `rescales`, an expectile's permutation test is also run on scores that are
        divided by their spread along the tested column, and the less significant counts."""
        self.design, self.system, self.spans = design, system, spans
        self.rescales = rescales and system.loss == "expectile"
        self.samples = SharedRows.of(design, system)
        self.projectors = {sample: Projector(sample) for sample in self.samples}
        clusterings = design.dependence.clusterings
        self._clusterings = [np.unique(codes, return_inverse=True)[1] for codes in clusterings]
        #: The independent units: each clustering, or else the rows.
        self.units = self._clusterings or [np.arange(design.n_rows)]

    def at(self, estimate: Estimate) -> FitScores:
        return FitScores(self, estimate)

    def log_p(self, pairs: list[_Pair]) -> float:
        """For the hypothesis that no column is related to any of its pair's scores."""
        pairs = [
            replace(pair, columns=orthonormal(pair.columns), scores=orthonormal(pair.scores))
            for pair in pairs
        ]
        pairs = [p for p in pairs if p.columns.size and p.scores.size and p.residual_df > 0]
        if not pairs:
            return 0.0
        df = sum(pair.columns.shape[1] * pair.scores.shape[1] for pair in pairs)
        deviance = sum(map(self._permutation_deviance, pairs))
        log_p = _log_or(chdtrc(df, deviance), -deviance / 2)
        return max(log_p, *(self._sandwich_log_p(pairs, units) for units in self.units))

    def _permutation_deviance(self, pair: _Pair) -> float:
        columns, scores, root = pair.columns, pair.scores, pair.sample.root
        if self.design.weights is not None:
            # Rank scores are exchangeable whatever the weights. An expectile's may be so only once
            # weighted, as weights often reflect the errors' spread.
            root = root if self.system.loss == "quantile" else 1 / root
            columns, scores = orthonormal(columns * root), orthonormal(scores / root)
        left, correlations, right = np.linalg.svd(columns.T @ scores, full_matrices=False)
        rows, total = slice(None) if pair.sample.rows is None else pair.sample.rows, 0.0
        for k, z in enumerate(correlations * sqrt(pair.residual_df)):
            column, score = columns @ left[:, k], scores @ right[k]
            deviance = saddlepoint_deviance(column, score, z)
            if pair.residuals is not None and z > 1:
                # Without the effect under test, which would otherwise pass for spread.
                rest = pair.residuals - columns @ (columns.T @ pair.residuals)
                sizes = np.abs(rest - np.median(rest)) * pair.sample.weights
                deviance = min(deviance, _rescaled_deviance(column, score, sizes, z))
            if len(left) > _FEW_COLUMNS:
                deviance = min(deviance, z * z)
            effects = (_design_effect(column, score, codes[rows]) for codes in self._clusterings)
            total += deviance / (1 + sum(effect - 1 for effect in effects))
        return total

    def _sandwich_log_p(self, pairs: list[_Pair], units: Ints) -> float:
        """Hotelling's test, with the variance from each cluster's or row's share of ``w'a``."""
        df = sum(pair.columns.shape[1] * pair.scores.shape[1] for pair in pairs)
        count, totals, first = units.max() + 1, [], 0
        by_unit = np.empty((df, count))
        for pair in pairs:
            own = units if pair.sample.rows is None else units[pair.sample.rows]
            is_by_row = pair.sample.rows is None and not self._clusterings
            columns = pair.columns if is_by_row else np.ascontiguousarray(pair.columns)
            products = columns.T @ pair.scores
            totals.append(products.T.ravel())
            for score, explained in zip(pair.scores.T, products.T, strict=True):
                # Without the effect under test, which would otherwise inflate its own variance.
                rest, shares = score - columns @ explained, by_unit[first : first + len(explained)]
                if is_by_row:
                    np.multiply(columns.T, rest, out=shares)
                else:
                    shares[:] = group_sums(columns, own, rest, count).T
                first += len(explained)
        total = np.concatenate(totals)
        if count <= df:
            return 0.0
        variance = by_unit @ by_unit.T + 1e-12 / self.design.n_rows * np.eye(df)
        ratio = float(total @ np.linalg.solve(variance, total))
        return _log_or(
            fdtrc(df, count - df, ratio * (count - df) / (count * df)),
            -(count - df) / 2 * np.log1p(ratio / count),
        )


class FitScores:
    """The tests at one refit. Each takes the structure whose columns are projected out, which is
    the refit's own or a larger one."""

    def __init__(self, tests: ScoreTests, estimate: Estimate) -> None:
        self._tests, self._system, self.estimate = tests, tests.system, estimate
        self._rows = {own: row_scores(own, tests.system, estimate) for own in tests.samples}

    def joint(self, given: Structure, columns: Ints, equations: Sequence[int]) -> float:
        """For all the coefficients of these columns in these equations at once."""
        return self._tests.log_p(self._pairs(given, columns, equations))

    def robust(self, given: Structure, columns: Ints, equation: int) -> float:
        """Wooldridge's robust Lagrange multiplier test alone, in one equation. It has more power
        than `joint` for a column that moves the spread, which the permutation test takes for
        noise."""
        (pair,) = self._pairs(given, columns, [equation])
        shares = np.ascontiguousarray(orthonormal(pair.columns) * pair.scores)
        log_p = -inf
        for units in self._tests.units:
            by_unit = orthonormal(group_sums(shares, units, np.ones(len(units)), units.max() + 1))
            statistic, df = np.square(by_unit.sum(axis=0)).sum(), by_unit.shape[1]
            log_p = max(log_p, _log_or(chdtrc(df, statistic), -statistic / 2) if df else 0.0)
        return log_p

    def term(
        self, given: Structure, columns: Ints, equations: Sequence[int], by_column: bool
    ) -> Evidence:
        """For these columns in these equations.

        A joint test alone is weak where there are many coefficients, so it is combined by
        Bonferroni's rule with that of the strongest equation or, with `by_column`, column.
        """
        pairs = self._pairs(given, columns, equations)
        joint = self._tests.log_p(list(map(self._pooled, pairs)))
        count = len(equations) * (len(columns) if by_column else 1)
        if count == 1:
            return Evidence(joint, lambda: self._anywhere(pairs))
        each = ((pair, pair.correlations(by_column)) for pair in pairs)
        pair, sizes = max(each, key=lambda both: both[1].max())
        j, e = np.unravel_index(sizes.argmax(), sizes.shape)
        own = slice(j, j + 1) if by_column else slice(None)
        alone = replace(pair, columns=pair.columns[:, own], scores=pair.scores[:, [e]])
        single = self._tests.log_p([alone]) + log(count)

        def anywhere() -> float:
            if len(columns) == 1 or not by_column:
                return self._anywhere(pairs)
            return min(self._anywhere(pairs), self._anywhere([alone]) + log(count)) + log(2)

        at_levels = min(min(joint, single) + log(2), 0.0)
        return Evidence(
            at_levels, anywhere, Member(columns[own], pair.equations[e]), single < joint
        )

    def coefficient(
        self, given: Structure, columns: Ints, equations: Sequence[int], others: Sequence[int]
    ) -> float:
        """For one value of each column in these equations, against zero or that in `others`."""
        (pair,) = self._pairs(given, columns, [*equations, *others])
        sums = pair.scores @ np.array([np.isin(pair.equations, s) for s in (equations, others)]).T
        if others:
            sums /= [sum(map(self._rows[pair.sample].slope, side)) for side in (equations, others)]
        return self._tests.log_p([replace(pair, scores=sums[:, :1] - sums[:, 1:])])

    def rough_statistics(self, given: Structure) -> Floats:
        """A chi-squared value for every column x equation, good only for making a short list."""
        statistics = np.zeros((given.n_columns, len(self._system)))
        for sample, rows in self._rows.items():
            for own in (
                [[e] for e in sample.equations] if self._system.coupled else [sample.equations]
            ):
                projection = self._tests.projectors[sample].off(_columns_in(given, own))
                statistics[:, own] = projection.chi_squares(rows.at_levels(own), self._tests.spans)
        return statistics

    def rough_anywhere(self, given: Structure, equations: Sequence[int]) -> Floats:
        """Each column's rough p-value, not its log, for an effect anywhere in the distribution."""
        used, spans, p_values = _columns_in(given, equations), self._tests.spans, []
        pairs = [(self._tests.projectors[one].off(used), rows) for one, rows in self._rows.items()]
        for feature in self._features(equations):
            squares = np.hstack([off.chi_squares(rows.of(feature), spans) for off, rows in pairs])
            p_values.append(chdtrc(squares.shape[1], squares.sum(axis=1)))
        return np.min(p_values, axis=0)

    def _pooled(self, pair: _Pair) -> _Pair:
        """For several columns, each response's scores summed over its levels. That is the test of a
        shift; a degree of freedom for every column at every level would leave little power."""
        if pair.columns.shape[1] == 1 or len(pair.equations) == 1:
            return pair
        responses = np.array([self._system.equations[e].response for e in pair.equations])
        lengths = np.linalg.norm(pair.scores, axis=0)
        shares = (responses[:, None] == np.unique(responses)) / np.where(lengths, lengths, 1)[
            :, None
        ]
        return replace(pair, scores=pair.scores @ shares)

    def _features(self, equations: Sequence[int]) -> list[Feature]:
        """What can give a term an effect in these equations. Spread does not move the centre."""
        if self._system.coupled:
            return ["spread" if equations[0] else "location"]
        return ["location"] if (self._system.taus == 0.5).all() else ["location", "spread"]

    def _anywhere(self, pairs: list[_Pair]) -> float:
        def log_p(feature: Feature) -> float:
            ranks = (p.projection.of_values(self._rows[p.sample].of(feature)) for p in pairs)
            both = zip(pairs, ranks, strict=True)
            return self._tests.log_p([replace(p, scores=own, residuals=None) for p, own in both])

        return min(map(log_p, self._features(pairs[0].equations)))

    def _pairs(self, given: Structure, columns: Ints, equations: Sequence[int]) -> list[_Pair]:
        check_interrupt()
        pairs = []
        for sample, rows in self._rows.items():
            if own := [e for e in equations if e in sample.equations]:
                others = np.setdiff1d(_columns_in(given, own), columns, True)
                off = self._tests.projectors[sample].off(others)
                tested, scores = off.of_columns(columns), off.of_values(rows.at_levels(own))
                # Without a scale effect, which is then what is tested, the spread is constant.
                is_scale = self._system.coupled and own == [1]
                residuals = (
                    rows.residuals(own[0]) if self._tests.rescales and not is_scale else None
                )
                pairs.append(_Pair(sample, tested, scores, own, off, residuals))
        return pairs


def _columns_in(structure: Structure, equations: Sequence[int]) -> Ints:
    return structure.support[structure.labels[:, equations].any(axis=1)]


def _rescaled_deviance(column: Floats, scores: Floats, sizes: Floats, z: float) -> float:
    """The same inner product, with the spread moved from the scores into the column.

    A skewed column that drives the spread defeats both other tests: its few large rows make the
    scores far from exchangeable, and are too few for a sandwich. The spread is fitted as linear
    in the column within one standard deviation, and as level beyond.
    """
    bounded = np.clip(column * sqrt(len(column)), -1, 1)
    bounded -= bounded.mean()
    if not (unit := sizes.mean() * (bounded @ bounded)):
        return inf
    spread = np.maximum(1 + bounded * (bounded @ sizes) / unit, _LEAST_SPREAD)
    column, scores = column * spread, scores / spread
    lengths = (np.linalg.norm(each - each.mean()) for each in (column, scores))
    return saddlepoint_deviance(column, scores, z / max(prod(lengths), _LEAST_SPREAD))


def _design_effect(column: Floats, scores: Floats, clusters: Ints) -> float:
    """Moulton's factor on the variance of the inner product of two vectors of length 1."""
    sizes = np.bincount(clusters)
    n_pairs = sizes @ (sizes - 1)
    if not n_pairs:
        return 1.0
    column_pairs, score_pairs = (
        np.square(np.bincount(clusters, values)).sum() - 1 for values in (column, scores)
    )
    correlation = np.clip(score_pairs * len(scores) / n_pairs, 0, 1)
    return float(max(1 + correlation * column_pairs, 1))


def _log_or(p_value: float, leading_term: float) -> float:
    """The log of a p-value or, if that has underflowed, its leading term."""
    return log(p_value) if p_value > 1e-300 else float(leading_term)
