"""The path of a penalty that equations share, with a step that pools their evidence."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pqreg.arrays import Floats, Ints, dense_block
from pqreg.problem import Sample
from pqreg.solvers.path import Candidate
from pqreg.solvers.reweighting import ReweightedPath


def _unexplained_variances(sample: Sample, support: Ints) -> Floats:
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

    def neighbour(self, candidate: Candidate) -> Candidate | None:
        """The unpenalized fit with one more column: that whose score statistics sum highest."""
        problem, support = self._problem, candidate.estimate.structure.support
        weights = np.full(self._rule.unit_weights.shape, np.inf)
        weights[:, support] = 0
        self._later.solve(weights)
        scores, taus = self._later.scores(), problem.system.taus
        statistics = np.zeros(problem.design.n_columns)
        for members in problem.system.data_sets():
            sample = problem.samples[members[0]]
            variances = _unexplained_variances(sample, support) / len(sample.y)
            squares = 1 / (taus[members] * (1 - taus[members])) @ scores[members] ** 2
            statistics += np.divide(squares, variances, out=0 * squares, where=variances > 0)
        if not statistics.any():
            return None
        weights[:, statistics.argmax()] = 0
        return self._candidate(candidate.lam, self._later.solve(weights))
