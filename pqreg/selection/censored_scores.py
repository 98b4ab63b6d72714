"""The rows' scores at a fit of a censored response, as the score tests take them.

They are the terms of the estimator's own equations, and add up to zero against the fit's columns.
The tests project a column on all rows, not on the informative ones alone, which errs on the safe
side: a column that only predicts the censoring is not selected.
"""

from __future__ import annotations

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.censoring import Limits
from pqreg.core.density import density_by_nearest
from pqreg.core.equations import System
from pqreg.core.structure import Estimate
from pqreg.selection.row_scores import Feature, RowScores, quantile_scores
from pqreg.selection.samples import SharedRows, beyond, orthonormal


def row_scores(sample: SharedRows, system: System, estimate: Estimate) -> RowScores:
    kind = RowScores if sample.design.censoring is None else _CensoredScores
    return kind(sample, system, estimate)


class _CensoredScores(RowScores):
    def of(self, feature: Feature) -> Floats:
        """The whole distribution is not seen, so nothing eases the test at the fitted level."""
        return np.zeros((len(self._sample.weights), 1))

    def variance(self, equation: int) -> float:
        influences = self.influences(equation)
        return float(self._sample.weights @ self._sample.weights * np.mean(influences**2))

    def _scores(self, equation: int) -> tuple[Floats, float]:
        if equation not in self._known:
            self._known[equation] = self._values(equation), self._density(equation)
        return self._known[equation]

    def _values(self, equation: int) -> Floats:
        design, estimate = self._sample.design, self._estimate
        if process := estimate.process:
            return process.levels[equation] - process.below[:, equation]
        limits, tau = design.censoring, self._system.equations[equation].tau
        assert isinstance(limits, Limits)
        # A fit that lies on a limit can only move inwards, so its rows count.
        inside = limits.inside(design.y, estimate.linear_predictor(design.X), strictly=False)
        rows, values = np.flatnonzero(inside[:, equation]), np.zeros(design.n_rows)
        if len(rows):
            own, sides = quantile_scores(self.residuals(equation)[rows], tau)[0], limits.sides[rows]
            own = np.where(sides, tau - (sides < 0), own)
            root, columns = self._sample.root[rows], estimate.structure.in_equation(equation)[0]
            basis = orthonormal(self._centred(self._sample.columns(columns)[rows]) * root)
            values[rows] = (beyond(own[:, None] * root, basis) / root)[:, 0]
        return values

    def _centred(self, columns: Floats) -> Floats:
        """Columns far from their origin would be nearly aliased with the intercept."""
        if self._sample.design.intercept is None:
            return columns
        return np.column_stack([np.ones(len(columns)), columns - columns[0]])

    def _density(self, equation: int) -> float:
        """That of an uncensored residual at zero, among all rows."""
        censoring, residuals = self._sample.design.censoring, self.residuals(equation)
        assert censoring is not None
        sizes = np.abs(residuals[(censoring.sides == 0) & (residuals != 0)])
        if len(sizes) < 2:
            return np.inf
        tau = self._system.equations[equation].tau
        return density_by_nearest(sizes, np.ones(len(sizes)), tau, 0) * len(sizes) / len(residuals)
