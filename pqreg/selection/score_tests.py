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
from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from pqreg._kernels.signals import check_interrupt
from pqreg._kernels.smoothed_groups import group_sums
from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate, Structure
from pqreg.selection.row_scores import Feature, RowScores
from pqreg.selection.saddlepoint import saddlepoint_deviance
from pqreg.selection.samples import SharedRows, orthonormal

#: A column and an equation.
Coefficient = tuple[int, int]


class Evidence(NamedTuple):
    """Log p-values for a term."""

    #: That it has no effect at the fitted levels.
    at_levels: float
    #: The lesser of those for no effect on the whole distribution's location, and on its spread.
    anywhere: Callable[[], float]
    #: The coefficient that shows the effect better than all of them together, if one does.
    strongest: Coefficient | None


@dataclass(frozen=True, eq=False)
class _Pair:
    """Columns and scores on the same rows, each less its projection on the fit's columns. Only
    one of the two is ever more than a single vector."""

    sample: SharedRows
    columns: Floats
    scores: Floats
    equations: list[int]
    basis: Floats

    @property
    def residual_df(self) -> int:
        return self.sample.residual_df(self.basis)

    def correlations(self) -> Floats:
        """Columns x equations, as absolute normal deviates."""
        lengths = np.outer(*(np.linalg.norm(each, axis=0) for each in (self.columns, self.scores)))
        products = np.abs(self.columns.T @ self.scores) * sqrt(max(self.residual_df, 0))
        return np.divide(products, lengths, out=0 * products, where=lengths > 0)


class ScoreTests:
    """What the tests at all the refits on one design share."""

    def __init__(self, design: Design, system: System) -> None:
        self.design, self.system = design, system
        self.samples = SharedRows.of(design, system)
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
        column, score = columns @ left[:, 0], scores @ right[0]
        deviance = saddlepoint_deviance(column, score, correlations[0] * sqrt(pair.residual_df))
        rows = slice(None) if pair.sample.rows is None else pair.sample.rows
        excess = sum(_design_effect(column, score, codes[rows]) - 1 for codes in self._clusterings)
        return deviance / (1 + excess)

    def _sandwich_log_p(self, pairs: list[_Pair], units: Ints) -> float:
        """Hotelling's test, with the variance from each cluster's or row's share of ``w'a``."""
        totals, shares = [], []
        for pair in pairs:
            own = units if pair.sample.rows is None else units[pair.sample.rows]
            products = pair.columns.T @ pair.scores
            # Without the effect under test, which would otherwise inflate its own variance.
            rest = pair.scores - pair.columns @ products
            totals.append(products.ravel())
            shares += [np.bincount(own, row, units.max() + 1) for row in (pair.columns * rest).T]
        by_unit, total = np.array(shares), np.concatenate(totals)
        df, count = len(total), by_unit.shape[1]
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
        self._tests, self._system = tests, tests.system
        self._rows = {sample: RowScores(sample, tests.system, estimate) for sample in tests.samples}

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
        joint = self._tests.log_p(pairs)
        count = len(equations) * (len(columns) if by_column else 1)
        if count == 1:
            return Evidence(joint, lambda: self._anywhere(pairs), None)
        pair, sizes = max(((p, p.correlations()) for p in pairs), key=lambda both: both[1].max())
        j, e = np.unravel_index(sizes.argmax(), sizes.shape)
        alone = replace(pair, columns=pair.columns[:, [j]], scores=pair.scores[:, [e]])
        single = self._tests.log_p([alone]) + log(count)

        def anywhere() -> float:
            if len(columns) == 1:
                return self._anywhere(pairs)
            return min(self._anywhere(pairs), self._anywhere([alone]) + log(count)) + log(2)

        strongest = (int(columns[j]), pair.equations[e]) if single < joint else None
        return Evidence(min(min(joint, single) + log(2), 0.0), anywhere, strongest)

    def coefficient(
        self, given: Structure, column: int, equations: Sequence[int], others: Sequence[int]
    ) -> float:
        """For one value of a column in these equations, against zero or its value in `others`."""
        (pair,) = self._pairs(given, np.array([column]), [*equations, *others])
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
                statistics[:, own] = sample.chi_squares(
                    rows.at_levels(own), _columns_in(given, own)
                )
        return statistics

    def rough_anywhere(self, given: Structure, equations: Sequence[int]) -> Floats:
        """Each column's rough p-value, not its log, for an effect anywhere in the distribution."""
        used, p_values = _columns_in(given, equations), []
        for feature in self._features(equations):
            squares = np.hstack(
                [sample.chi_squares(rows.of(feature), used) for sample, rows in self._rows.items()]
            )
            p_values.append(chdtrc(squares.shape[1], squares.sum(axis=1)))
        return np.min(p_values, axis=0)

    def _features(self, equations: Sequence[int]) -> list[Feature]:
        """What can give a term an effect in these equations. Spread does not move the centre."""
        if self._system.coupled:
            return ["spread" if equations[0] else "location"]
        return ["location"] if (self._system.taus == 0.5).all() else ["location", "spread"]

    def _anywhere(self, pairs: list[_Pair]) -> float:
        def log_p(feature: Feature) -> float:
            ranked = [
                replace(p, scores=p.sample.unexplained(self._rows[p.sample].of(feature), p.basis))
                for p in pairs
            ]
            return self._tests.log_p(ranked)

        return min(map(log_p, self._features(pairs[0].equations)))

    def _pairs(self, given: Structure, columns: Ints, equations: Sequence[int]) -> list[_Pair]:
        check_interrupt()
        pairs = []
        for sample, rows in self._rows.items():
            if own := [e for e in equations if e in sample.equations]:
                basis = sample.basis(np.setdiff1d(_columns_in(given, own), columns, True))
                tested = sample.unexplained(sample.columns(columns), basis)
                scores = sample.unexplained(rows.at_levels(own), basis)
                pairs.append(_Pair(sample, tested, scores, own, basis))
        return pairs


def _columns_in(structure: Structure, equations: Sequence[int]) -> Ints:
    return structure.support[structure.labels[:, equations].any(axis=1)]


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
