"""The path of a penalty that equations share, with a step that pools their evidence."""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from pqreg.core.arrays import Floats, Ints, dense_block
from pqreg.core.problem import ScaledSample
from pqreg.core.structure import Estimate, Structure
from pqreg.solvers.path import ENTRY_LEVEL
from pqreg.solvers.quantile import QuantileSolver
from pqreg.solvers.reweighting import ReweightedPath


def _unexplained_variances(sample: ScaledSample, support: Ints) -> Floats:
    """Each column's mean square, less the part that the columns of `support` explain."""
    root = np.sqrt(sample.weights)[:, None]
    squares = sample.columns.norm**2
    if not len(support):
        return squares
    basis = linalg.orth(dense_block(sample.X, columns=support) * root)
    rest = squares - np.square((basis * root).T @ sample.X).sum(axis=0)
    return np.where(rest > 1e-9 * squares, rest, 0.0)


class PooledEntryPath(ReweightedPath):
    """Along the path a column enters only when its score passes `lam` in a single equation, so
    one with a modest effect in all of them comes in late, after columns with none."""

    def with_missed_term(self, estimate: Estimate) -> Structure | None:
        """Add the column with the highest joint score statistic.

        The best of many columns can beat a complexity penalty by chance, so it must also pass a
        Bonferroni test.
        """
        support = estimate.structure.support
        weights = np.full(self._rule.unit_weights.shape, np.inf)
        weights[:, support] = 0
        self._later.solve(weights)
        statistics, df = self._score_statistics(support)
        if not statistics.any() or chdtrc(df, statistics.max()) * len(statistics) > ENTRY_LEVEL:
            return None
        weights[:, statistics.argmax()] = 0
        return Structure.untied(len(statistics), np.arange(len(statistics)), weights.T == 0)

    def _score_statistics(self, support: Ints) -> tuple[Floats, int]:
        """Each column's chi-squared statistic over all equations, and its degrees of freedom."""
        # mqr absorbs no effects, so these are all simplex solvers.
        samples, solvers = self._problem.samples, cast(list[QuantileSolver], self._later.solvers)
        statistics, df = np.zeros(self._problem.design.n_columns), 0
        for columns in dict.fromkeys(sample.columns for sample in samples):
            # Equations on the same rows have correlated scores.
            members = [e for e, sample in enumerate(samples) if sample.columns is columns]
            duals = np.array([solvers[e].duals() for e in members])
            spreads, directions = np.linalg.eigh(duals @ duals.T)
            kept = spreads > 1e-9 * spreads.max() + np.finfo(float).eps ** 2
            scores = directions[:, kept].T @ np.array([solvers[e].scores() for e in members])
            squares = 1 / spreads[kept] @ scores**2
            variances = _unexplained_variances(samples[members[0]], support)
            statistics += np.divide(squares, variances, out=0 * squares, where=variances > 0)
            df += int(kept.sum())
        return statistics, df
