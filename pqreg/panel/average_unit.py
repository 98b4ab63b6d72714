"""Intervals for the prediction of the average unit, where the units' effects are absorbed.

One unit's effect rests on a few rows, and has no useful error. The mean of all has: that of a mean
over units drawn from a population, plus what it inherits from the slopes. The effects of the other
factors count as slopes here. The construction is pqreg's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pqreg.core.arrays import Floats, Ints, dense_block, row_chunks
from pqreg.core.design import AbsorbedFactor, Design
from pqreg.core.equations import System
from pqreg.core.indicators import Indicators
from pqreg.core.rank import qr_triangle
from pqreg.core.structure import Estimate, Structure
from pqreg.core.within import Within
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance
from pqreg.inference.estimators import estimate_covariance
from pqreg.inference.fit import StackedFit
from pqreg.inference.scores import sums_by
from pqreg.results.names import equation_names, parameter_names
from pqreg.results.prediction import PredictionRows
from pqreg.runtime.memory import check_memory
from pqreg.runtime.parallel import Workers
from pqreg.solvers.panel.effects import fit_effects
from pqreg.solvers.refit import refit

#: A quantile of T rows moves in steps of 1 / T. Its mean over these shifts of tau, in steps, is
#: close to the interpolated quantile (Hazen's), which has far less bias than either neighbour.
_SHIFTS = np.array([-3, -1, 1, 3]) / 8
#: The share of one such step, or of an expectile's correction, that is allowed for as further bias.
_BIAS_LEFT = 0.25
#: Shifted quantiles stay this far inside (0, 1).
_MARGIN = 1e-3


@dataclass(frozen=True, eq=False)
class _MeanEffects:
    """Of one equation: the units' mean intercept and trends, which a row's own values multiply."""

    #: Effects x parameters' columns: how the means move with the slopes.
    on_slopes: Floats
    #: Anything x effects: a root of their covariance, were the slopes known.
    root: Floats
    correction: Floats
    n_draws: int


class AverageUnit:
    """`unit` is the position of the factor whose effects are averaged."""

    def __init__(
        self,
        design: Design,
        system: System,
        estimate: Estimate,
        unit: int,
        choice: CovarianceChoice,
        workers: Workers,
    ) -> None:
        self._own = [k for k, f in enumerate(design.absorbed) if unit in (k, f.base)]
        self._support = estimate.structure.support
        self._design = design = self._with_other_effects(design)
        n_others = design.n_columns - len(self._support)
        others = np.broadcast_to(np.arange(len(system)) + 1, (n_others, len(system)))
        labels = np.vstack([estimate.structure.labels, others])
        structure = Structure.from_labels(len(labels), np.arange(len(labels)), labels)
        self._estimate = refit(design, system, structure, workers=workers).estimate
        names = parameter_names(design.columns, system, self._estimate.structure)
        fit = StackedFit(design, system, self._estimate, names, equation_names(system))
        self.covariance: Covariance = estimate_covariance(fit, choice, workers)
        (clusters,) = choice.dependence.ways or (design.absorbed[0].codes,)
        self._means = [self._mean_effects(system, e, clusters) for e in range(len(system))]
        self.df = max(1, min(self.covariance.df, *(own.n_draws - 1 for own in self._means)))

    def _others(self, factors: tuple[AbsorbedFactor, ...]) -> list[AbsorbedFactor]:
        return [factor for k, factor in enumerate(factors) if k not in self._own]

    def _with_other_effects(self, design: Design) -> Design:
        """The design with a column for each effect that is not the units'."""
        others, (units, *trends) = self._others(design.absorbed), self._own
        names = [f"{factor.name}[{label}]" for factor in others for label in factor.labels]
        names = [design.columns[j] for j in self._support] + names
        check_memory(48.0 * design.n_rows * len(names), "Intervals with the other absorbed effects")
        self._is_fitted = [np.bincount(f.codes, minlength=len(f.labels)) > 0 for f in others]
        return replace(
            design,
            X=self._columns(dense_block(design.X, columns=self._support), design.absorbed),
            columns=tuple(names),
            blocks=np.arange(len(names)),
            block_names=tuple(names),
            coded_blocks=(),
            margins=(),
            smooths=design.smooths
            and design.smooths.take_columns(self._support).padded(len(names)),
            penalty_factor=np.zeros(len(names)),
            absorbed=(
                design.absorbed[units],
                *(replace(design.absorbed[k], base=0) for k in trends),
            ),
        )

    def _columns(self, X: Floats, factors: tuple[AbsorbedFactor, ...]) -> Floats:
        """A level that was not fitted, with code -1, is the mean of those that were."""
        parts = [X]
        for factor, is_fitted in zip(self._others(factors), self._is_fitted, strict=True):
            parts.append(
                factor.on_rows(np.vstack([np.eye(len(is_fitted)), is_fitted / is_fitted.sum()]))
            )
        return np.hstack(parts)

    def _mean_effects(self, system: System, position: int, clusters: Ints) -> _MeanEffects:
        design, equation = self._design, system.equations[position]
        rows = equation.rows(design)
        factors, weights = design.absorbed_on(rows), design.row_weights(rows)
        indicators = Indicators(factors)
        present, first_rows = np.unique(factors[0].codes, return_index=True)

        def by_unit(effects: Floats) -> Floats:
            """Units x effects (x others)."""
            return effects[indicators.columns_of(0).places[present]]

        columns = self._estimate.structure.in_equation(position)[0]
        X = dense_block(design.X, rows, columns)
        rest = (
            design.response(equation.response, rows) - X @ self._estimate.coef()[columns, position]
        )
        means = indicators.in_user_units(Within(indicators, weights).effects(X))
        if system.loss == "quantile":
            unbiased = _unbiased_quantiles(rest, equation.tau, weights, indicators)
        else:
            unbiased = _unbiased_expectiles(rest, equation.tau, weights, factors)
        effects, doubt = map(by_unit, unbiased)
        reported = np.concatenate([own[:, position] for own in self._estimate.effects])

        of_units = (clusters if rows is None else clusters[rows])[first_rows]
        sums = sums_by(np.unique(of_units, return_inverse=True)[1]) @ (
            effects - effects.mean(axis=0)
        )
        sums *= np.sqrt(len(sums) / (len(sums) - 1)) / len(present) if len(sums) > 1 else np.nan
        return _MeanEffects(
            -by_unit(means).mean(axis=0),
            np.vstack([sums, _BIAS_LEFT * doubt.mean(axis=0)]),
            (effects - by_unit(reported)).mean(axis=0),
            len(sums),
        )

    def intervals(self, rows: PredictionRows) -> tuple[Floats, Floats]:
        """Rows x outputs: the intervals' centres, and the standard errors."""
        centres, errors = np.zeros((2, len(rows.index), len(rows.outputs)))
        for chunk in row_chunks(len(centres), max(rows.X.shape[1], self._design.n_columns) + 64):
            centres[chunk], errors[chunk] = self._on_piece(rows.take(chunk))
        return centres, errors

    def _on_piece(self, rows: PredictionRows) -> tuple[Floats, Floats]:
        X = self._columns(dense_block(rows.X, columns=self._support), rows.absorbed)
        own = tuple(rows.absorbed[k] for k in self._own)
        values = np.hstack([f.on_rows(np.ones((len(f.labels), 1))) for f in own])
        centres = replace(rows, X=X, absorbed=own).predict(self._estimate)
        errors = np.zeros(centres.shape)
        for equation, (picked, output) in enumerate(rows.placements()):
            means, at = self._means[equation], values[picked]
            columns, params = self._estimate.structure.in_equation(equation)
            contrasts = X[np.ix_(picked, columns)] + at @ means.on_slopes
            of_units = np.linalg.norm(at @ qr_triangle(means.root).T, axis=1)
            errors[picked, output] = np.hypot(
                self.covariance.errors_of(contrasts, params), of_units
            )
            centres[picked, output] += at @ means.correction
        return centres, np.where(np.isnan(centres), np.nan, errors)


def _unbiased_quantiles(
    y: Floats, tau: float, weights: Floats, indicators: Indicators
) -> tuple[Floats, Floats]:
    """The effects with less bias, and the size of one step."""
    step = 1 / indicators.counts[indicators.codes[0]]
    taus = (np.clip(tau + shift * step, _MARGIN, 1 - _MARGIN) for shift in (*_SHIFTS, -0.5, 0.5))
    *inner, low, high = (fit_effects(y, own, weights, indicators, "quantile") for own in taus)
    return np.mean(inner, axis=0), high - low


def _unbiased_expectiles(
    y: Floats, tau: float, weights: Floats, factors: tuple[AbsorbedFactor, ...]
) -> tuple[Floats, Floats]:
    """The effects after a jackknife on alternate rows, and the size of its correction."""

    def fit(rows: Ints) -> Floats:
        indicators = Indicators([factor.take_rows(rows) for factor in factors])
        return fit_effects(y[rows], np.array([tau]), weights[rows], indicators, "expectile")

    by_unit = np.argsort(factors[0].codes, kind="stable")
    whole, halves = fit(np.arange(len(y))), [fit(np.sort(by_unit[k::2])) for k in (1, 0)]
    # Each half must have more rows than effects.
    is_long = Indicators(factors).counts >= 2 * (len(factors) + 1)
    correction = (whole - np.mean(halves, axis=0)) * is_long
    return whole + correction, correction
