"""Smoothed fits of models that tie whole terms, with each group's intercept profiled out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints
from pqreg.core.density import smoothed_slopes
from pqreg.core.structure import Estimate, Structure
from pqreg.grouped.by_term.noise import TermNoise
from pqreg.grouped.by_term.terms import GroupedTerms, Ties, key_of
from pqreg.grouped.smoothing import TOLERANCE, SmoothedFit, Smoother

#: A fit whose residuals moved by less than this share of a bandwidth keeps its noise estimate.
_SETTLED = 0.25


@dataclass(frozen=True, eq=False)
class TermFit(SmoothedFit):
    """Its residuals are those of the response itself, not of the noise's winsorized one."""

    ties: Ties
    noise: TermNoise

    @cached_property
    def key(self) -> bytes:
        return key_of(self.ties)


class TermFitter(Smoother[Ties, TermNoise, TermFit]):
    def __init__(self, data: GroupedTerms, tau: float) -> None:
        super().__init__(data.X, data.weights, data.group, data.n_groups, tau)
        self.data, intercepts, residuals = data, None, data.y
        if data.has_intercepts:
            intercepts = np.zeros(data.n_groups)
            intercepts[data.sizes > 0] = pd.Series(data.y).groupby(data.group).quantile(tau)
            residuals = data.y - intercepts[data.group]
        self._floor = data.rounding(residuals)
        self.start = SmoothedFit.without_slopes(data.n_groups, intercepts, residuals)

    def noise_of(self, fit: SmoothedFit) -> TermNoise:
        return TermNoise(self.data, self.tau, fit.residuals, len(fit.params), self._floor)

    def _is_settled(self, fit: TermFit, before: SmoothedFit) -> bool:
        moved = np.abs(fit.residuals - before.residuals) / fit.noise.bandwidth[self.data.group]
        return bool(moved.mean() < _SETTLED)

    def fit(self, model: Ties, near: SmoothedFit, noise: TermNoise) -> TermFit:
        columns, numbers = self.data.columns_of(model), self._number(model)
        tolerance = TOLERANCE * noise.variance / noise.density.max()
        found = self._minimize(
            columns, numbers, near, noise.y, noise.bandwidth, noise.density, tolerance
        )
        found.residuals[:] += self.data.y - noise.y
        return TermFit(**vars(found), ties=model, noise=noise)

    def slopes(self, fit: TermFit) -> Floats:
        """The derivative of each row's loss in its residual."""
        return smoothed_slopes(fit.residuals, self.tau, fit.noise.bandwidth[self.data.group])

    def estimate(self, fit: TermFit) -> Estimate:
        """The fit on the design's columns."""
        data, design = self.data, self.data.design
        labels = np.zeros((design.n_columns, data.n_groups), dtype=np.intp)
        coef, own = np.zeros(labels.shape), fit.values
        for t, term in enumerate(data.terms):
            if t in fit.ties:
                labels[term.columns] = fit.ties[t]
                coef[term.columns] = term.basis @ own[:, np.isin(fit.columns, term.span)].T
            elif term.factor == 0:
                labels[term.columns] = 1  # The refit will report it as aliased.
        if fit.intercepts is not None:
            levels = fit.intercepts - (data.means.T * coef).sum(axis=0)
            labels[design.intercept] = np.arange(data.n_groups) + 1
            coef[design.intercept] = levels / design.X[0, design.intercept]
        structure = Structure.from_labels(len(labels), np.arange(len(labels)), labels)
        return Estimate.from_values(structure, coef[structure.support])

    def _number(self, ties: Ties) -> Ints:
        parts, count = [np.zeros((self.data.n_groups, 0), dtype=np.intp)], 0
        for term, labels in ties.items():
            width = self.data.widths[term]
            numbers = count + (labels[:, None] - 1) * width + np.arange(width) + 1
            parts.append(numbers * (labels[:, None] > 0))
            count += width * labels.max()
        return np.hstack(parts)
