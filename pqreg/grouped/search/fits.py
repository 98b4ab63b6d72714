"""Quick fits on a smoothed loss, and the curvature of the loss around them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pqreg._kernels.smoothed_groups import ProfiledLoss, SmoothedLoss
from pqreg.core.arrays import Floats, Ints
from pqreg.core.structure import Estimate, Structure
from pqreg.grouped.search.noise import ErrorScale, smoothed_slopes
from pqreg.grouped.search.terms import GroupedTerms, Ties, key_of

#: Keeps aliased parameters solvable, as a share of each one's curvature.
_RIDGE = 1e-10
#: A fit stops within this many noise units of its minimum.
_TOLERANCE = 0.005
_MOST_ITERATIONS = 200
_MOST_SETTLINGS = 30


@dataclass(frozen=True, eq=False)
class SmoothFit:
    """The minimum of the smoothed loss on one model, under one error scale."""

    ties: Ties
    scale: ErrorScale
    #: The columns in use, and for groups x those columns each parameter's number; 0 is a zero.
    columns: Ints
    numbers: Ints
    params: Floats
    intercepts: Floats
    loss: float
    #: From the response itself, not from the scale's.
    residuals: Floats
    hessian: Floats

    @cached_property
    def key(self) -> bytes:
        return key_of(self.ties)

    @property
    def coef(self) -> Floats:
        """Groups x the columns in use."""
        return np.concatenate(([0.0], self.params))[self.numbers]


class SmoothFitter:
    """Fits models that differ little from one another, at one quantile."""

    def __init__(self, data: GroupedTerms, tau: float) -> None:
        self.data, self.tau = data, tau
        self._gathered = (np.zeros(0, dtype=np.intp), np.empty((len(data.y), 0)))
        intercepts = np.zeros(data.n_groups)
        if data.has_intercepts:
            intercepts[data.sizes > 0] = pd.Series(data.y).groupby(data.group).quantile(tau)
        residuals = data.y - intercepts[data.group]
        self._floor = data.rounding(residuals)
        none, numbers = np.zeros(0), np.zeros((data.n_groups, 0), dtype=np.intp)
        scale = ErrorScale(data, tau, residuals, 0, self._floor)
        #: Each group's sample quantile, from which any fit can start.
        self.start = SmoothFit(
            {}, scale, self._gathered[0], numbers, none, intercepts, np.inf, residuals, np.eye(0)
        )

    def settle(self, fit: SmoothFit) -> SmoothFit:
        """The same model, fitted under the scale of its own residuals."""
        for _ in range(_MOST_SETTLINGS):
            scale = ErrorScale(self.data, self.tau, fit.residuals, len(fit.params), self._floor)
            before, fit = fit, self.fit(fit.ties, fit, scale)
            # Only a fit that moves by more than its bandwidth calls for another look.
            moved = np.abs(fit.residuals - before.residuals) / scale.bandwidth[self.data.group]
            if moved.mean() < 0.25:
                break
        return fit

    def fit(self, ties: Ties, near: SmoothFit, scale: ErrorScale | None = None) -> SmoothFit:
        """Fit a model, starting from its closest match to `near`, and by default at its scale."""
        data, scale = self.data, scale or near.scale
        columns, numbers = data.columns_of(ties), self._number(ties)
        count = int(numbers.max(initial=0)) + 1
        pairs = (numbers[:, :, None] * count + numbers[:, None, :]).ravel()
        curvature = self.curvature(columns, columns, scale).ravel()
        hessian = np.bincount(pairs, curvature, count**2).astype(float).reshape(count, -1)[1:, 1:]
        diagonal = np.einsum("aa->a", hessian)
        diagonal += _RIDGE * diagonal + (diagonal == 0)
        inverse = np.linalg.inv(hessian)
        pull = np.einsum("kij,kj->ki", self.curvature(columns, near.columns, scale), near.coef)
        params = inverse @ np.bincount(numbers.ravel(), pull.ravel(), count)[1:].astype(float)

        intercepts = near.intercepts.copy()
        rows = (self._columns(columns), scale.y, data.weights, data.group, numbers, self.tau)
        if data.has_intercepts:
            kernel: SmoothedLoss = ProfiledLoss(*rows, scale.bandwidth, intercepts)
        else:
            kernel = SmoothedLoss(*rows, scale.bandwidth)
        tolerance = _TOLERANCE * scale.variance / scale.density.max()
        loss, residuals, _, _ = kernel.minimize(params, inverse, tolerance, _MOST_ITERATIONS)
        residuals += data.y - scale.y
        return SmoothFit(
            ties, scale, columns, numbers, params, intercepts, loss, residuals, hessian
        )

    def slopes(self, fit: SmoothFit) -> Floats:
        """The derivative of each row's loss in its residual."""
        return smoothed_slopes(fit.residuals, self.tau, fit.scale.bandwidth[self.data.group])

    def curvature(self, columns: Ints, used: Ints, scale: ErrorScale) -> Floats:
        """The Hessian between any columns and some that are `used`: groups x `columns` x `used`."""
        products = np.empty((self.data.n_groups, len(columns), len(used)))
        for position, column in enumerate(used.tolist()):
            products[:, :, position] = self.data.products(column)[:, columns]
        return products * scale.density[:, None, None]

    def estimate(self, fit: SmoothFit) -> Estimate:
        """The fit on the design's columns."""
        data, design = self.data, self.data.design
        labels = np.zeros((design.n_columns, data.n_groups), dtype=np.intp)
        coef, own = np.zeros(labels.shape), fit.coef
        for t, term in enumerate(data.terms):
            if t in fit.ties:
                labels[term.columns] = fit.ties[t]
                coef[term.columns] = term.basis @ own[:, np.isin(fit.columns, term.span)].T
            elif term.factor == 0:
                labels[term.columns] = 1  # The refit will report it as aliased.
        if design.intercept is not None:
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

    def _columns(self, columns: Ints) -> Floats:
        if not np.array_equal(columns, self._gathered[0]):
            self._gathered = columns, self.data.X.take(columns, axis=1)
        return self._gathered[1]
