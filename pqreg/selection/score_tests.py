"""Score tests for coefficients that a refit leaves out, or ties together.

With ``a`` the rows' scores and ``w`` a column, both less their projection on the fit's columns, the
statistic is the standardized ``w'a`` (Gutenbrunner and Jureckova 1992). It needs no estimate of the
errors' density. Its p-value is that of a permutation test or, where the scores need not be
exchangeable, the larger of that and a sandwich test's. All p-values are returned as logs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import log, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate, Structure
from pqreg.selection.row_scores import RowScores, expectile_scores, normal_scores, quantile_scores
from pqreg.selection.saddlepoint import saddlepoint_deviance
from pqreg.selection.samples import SharedRows, orthonormal

#: A column and an equation.
Coefficient = tuple[int, int]


class Evidence(NamedTuple):
    """Log p-values for a term."""

    #: That it has no effect at the fitted levels.
    at_levels: float
    #: That it does not shift the response's distribution.
    shift: float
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

    def summed(self, groups: Sequence[Sequence[int]]) -> _Pair:
        """With the scores added up within each group of equations."""
        members = np.array([np.isin(self.equations, group) for group in groups]).T
        return replace(self, scores=self.scores @ members)

    def correlations(self) -> Floats:
        """Columns x equations, as absolute normal deviates."""
        lengths = np.outer(*(np.linalg.norm(each, axis=0) for each in (self.columns, self.scores)))
        products = np.abs(self.columns.T @ self.scores) * sqrt(max(self.residual_df, 0))
        return np.divide(products, lengths, out=0 * products, where=lengths > 0)


class ScoreTests:
    """What the tests at all the refits on one design share."""

    def __init__(self, design: Design, system: System, clusters: Ints | None) -> None:
        self.design, self.system = design, system
        self.samples = SharedRows.of(design, system)
        distances = np.abs(system.taus - 0.5)
        #: For each response or experiment, the equation that is nearest to its median.
        self.central = [members[distances[members].argmin()] for members in system.data_sets()]
        self._clusters = None if clusters is None else np.unique(clusters, return_inverse=True)[1]
        # An expectile's score grows with the errors' spread, and responses that are observed on
        # different but overlapping rows are dependent.
        overlap = len(self.samples) > 1 and design.experiment is None
        self._needs_sandwich = clusters is not None or system.loss == "expectile" or overlap

    def at(self, estimate: Estimate) -> FitScores:
        return FitScores(self, estimate)

    def log_p(self, pairs: list[_Pair], exchangeable: bool = True) -> float:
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
        if exchangeable and not self._needs_sandwich:
            return log_p
        return max(log_p, self._sandwich_log_p(pairs))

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
        if self._clusters is None:
            return deviance
        rows = pair.sample.rows
        clusters = self._clusters if rows is None else self._clusters[rows]
        return deviance / _design_effect(column, score, clusters)

    def _sandwich_log_p(self, pairs: list[_Pair]) -> float:
        """Hotelling's test, with the variance from each cluster's or row's share of ``w'a``."""
        units = np.arange(self.design.n_rows) if self._clusters is None else self._clusters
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
        self._tests, self._design, self._system = tests, tests.design, tests.system
        self._fitted = tests.system.effective(
            estimate.fitted(tests.design.X, tests.design.absorbed)
        )
        self._scores: dict[int, RowScores] = {}
        self._ranks: dict[int, Floats] = {}

    def term(
        self, given: Structure, columns: Ints, equations: Sequence[int], by_column: bool
    ) -> Evidence:
        """For these columns in these equations.

        A joint test alone is weak where there are many coefficients, so it is combined by
        Bonferroni's rule with that of the strongest equation or, with `by_column`, column.
        """
        pairs = self._pairs(given, columns, equations)
        joint, shift = self._tests.log_p(pairs), self._shift(pairs)
        count = len(equations) * (len(columns) if by_column else 1)
        if count == 1:
            return Evidence(joint, shift, None)
        pair, sizes = max(((p, p.correlations()) for p in pairs), key=lambda both: both[1].max())
        j, e = np.unravel_index(sizes.argmax(), sizes.shape)
        alone = replace(pair, columns=pair.columns[:, [j]], scores=pair.scores[:, [e]])
        single = self._tests.log_p([alone]) + log(count)
        if len(columns) > 1:
            shift = min(shift, self._shift([alone]) + log(count)) + log(2)
        strongest = (int(columns[j]), pair.equations[e]) if single < joint else None
        return Evidence(min(min(joint, single) + log(2), 0.0), shift, strongest)

    def _shift(self, pairs: list[_Pair]) -> float:
        """For a shift of each response's whole distribution, which a scale effect is not."""
        if self._system.coupled and pairs[0].equations == [1]:
            return 0.0
        shifts = []
        for pair in pairs:
            central = [e for e in self._tests.central if e in pair.equations]
            ranks = np.column_stack([self._normal_scores(e, pair.sample) for e in central])
            shifts.append(replace(pair, scores=pair.sample.unexplained(ranks, pair.basis)))
        return self._tests.log_p(shifts, exchangeable=False)

    def coefficient(
        self, given: Structure, column: int, equations: Sequence[int], others: Sequence[int] = ()
    ) -> float:
        """For one value of a column in these equations, against zero or its value in `others`."""
        (pair,) = self._pairs(given, np.array([column]), [*equations, *others])
        sums = pair.summed([equations, others]).scores
        if others:
            sample = pair.sample
            slopes = [sum(self._of(e, sample).slope for e in side) for side in (equations, others)]
            sums = sums / slopes
        return self._tests.log_p([replace(pair, scores=sums[:, :1] - sums[:, 1:])])

    def rough_statistics(self, given: Structure) -> Floats:
        """A chi-squared value for every column x equation, good only for making a short list."""
        statistics = np.zeros((self._design.n_columns, len(self._system)))
        for sample in self._tests.samples:
            own = sample.equations
            for equations in [[e] for e in own] if self._system.coupled else [own]:
                basis = sample.basis(_columns_in(given, equations))
                scores = sample.unexplained(self._matrix(equations, sample), basis)
                products = sample.products(np.hstack([scores, basis])) ** 2
                left = sample.squared_lengths - products[len(equations) :].sum(axis=0)
                left[left <= 1e-12 * sample.squared_lengths] = 0
                variances = np.outer(left, (scores**2).sum(axis=0))
                squares = products[: len(equations)].T * sample.residual_df(basis)
                statistics[:, equations] = squares / np.where(variances > 0, variances, np.inf)
        return statistics

    def _pairs(self, given: Structure, columns: Ints, equations: Sequence[int]) -> list[_Pair]:
        pairs = []
        for sample in self._tests.samples:
            if own := [e for e in equations if e in sample.equations]:
                basis = sample.basis(np.setdiff1d(_columns_in(given, own), columns, True))
                tested = sample.unexplained(sample.columns(columns), basis)
                scores = sample.unexplained(self._matrix(own, sample), basis)
                pairs.append(_Pair(sample, tested, scores, own, basis))
        return pairs

    def _matrix(self, equations: list[int], sample: SharedRows) -> Floats:
        if self._system.coupled and equations == [1]:
            # A scale effect is the difference of two expectiles' effects, whatever the mean's is.
            mean, upper = self._of(0, sample), self._of(1, sample)
            return (upper.values / upper.slope - mean.values / mean.slope)[:, None]
        return np.column_stack([self._of(e, sample).values for e in equations])

    def _of(self, position: int, sample: SharedRows) -> RowScores:
        if position not in self._scores:
            residuals, tau = self._residuals(position, sample), self._system.taus[position]
            self._scores[position] = (
                quantile_scores(residuals, tau)
                if self._system.loss == "quantile"
                else expectile_scores(residuals, tau, self._design.row_weights(sample.rows))
            )
        return self._scores[position]

    def _normal_scores(self, position: int, sample: SharedRows) -> Floats:
        if position not in self._ranks:
            self._ranks[position] = normal_scores(self._residuals(position, sample))
        return self._ranks[position]

    def _residuals(self, position: int, sample: SharedRows) -> Floats:
        """With those that differ by rounding alone made equal."""
        y = self._design.response(self._system.equations[position].response, sample.rows)
        fitted = self._fitted[slice(None) if sample.rows is None else sample.rows, position]
        step = 1e-9 * np.abs(fitted - fitted.mean()).mean() + 1e-14 * np.abs(fitted).max()
        return np.rint((y - fitted) / step) * step if step else y - fitted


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
