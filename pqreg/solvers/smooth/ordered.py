"""The smoothed refit whose quantiles are ordered at every row. Each keeps its own strengths."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from pqreg.core.arrays import Floats, Ints, dense_block
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.indicators import Indicators, indicators_by_equation, reported
from pqreg.core.structure import Estimate
from pqreg.solvers.block_regression import EquationBlock
from pqreg.solvers.noncrossing import OrderedFit
from pqreg.solvers.panel.ordered import by_quantile
from pqreg.solvers.smooth.program import STEEP, RidgeProgram
from pqreg.solvers.smooth.regression import SmoothRegression, without_effects


class _Quantile:
    """One equation, whose parameters follow the `first` ones in the program."""

    def __init__(self, design: Design, start: Estimate, equation: int, first: int) -> None:
        self.equation, (self.columns, self.params) = equation, start.structure.in_equation(equation)
        self.regression = SmoothRegression(design, self.columns)
        self.at = first + np.arange(len(self.params))
        self.coef = self.regression.triangle @ start.params[self.params]

    def on_rows_of(self, design: Design) -> Floats:
        if design.absorbed:
            return self.regression.Z
        return self.regression.in_coordinates(dense_block(design.X, columns=self.columns))


def order_smooths(
    design: Design, system: System, start: Estimate, ordered_on: Design
) -> OrderedFit:
    """As `order_quantiles`. With fixed effects, `ordered_on` must be the design itself."""
    ranked = np.argsort(system.taus).tolist()
    rises = np.diff(start.fitted(ordered_on.X, ordered_on.absorbed)[:, ranked], axis=1)
    if rises.min() >= 0:
        return OrderedFit(start, 0, rises.size, 0.0, True)
    assert start.smoothing is not None
    quantiles: list[_Quantile] = []
    for equation in ranked:
        quantiles.append(_Quantile(design, start, equation, sum(len(q.at) for q in quantiles)))
    residuals, taus = design.y - start.fitted(design.X, design.absorbed), system.taus
    losses, shapes = zip(
        *(
            q.regression.blocks(q.at, q.coef, residuals[:, q.equation].copy(), taus[q.equation])
            for q in quantiles
        ),
        strict=True,
    )
    orders = [
        EquationBlock(
            np.append(lower.at, upper.at),
            np.hstack([lower.on_rows_of(ordered_on), -upper.on_rows_of(ordered_on)]),
            rise,
            0.0,
            np.full(len(rise), STEEP),
        )
        for (lower, upper), rise in zip(pairwise(quantiles), rises.T, strict=True)
    ]
    order = np.concatenate([q.params for q in quantiles])
    step = RidgeProgram(
        [*losses, *orders, *shapes],
        np.concatenate([q.coef for q in quantiles]),
        start.smoothing.ridge[order],
        _levels(design, len(ranked), sum(len(block.y) for block in shapes)),
    ).solve()

    params, effects = np.empty(len(order)), []
    for q, left in zip(quantiles, step.residuals, strict=False):
        found = q.regression.in_user_units(step.coef[q.at], left)
        params[q.params] = found[: len(q.at)]
        effects.append(found[len(q.at) :])
    estimate = replace(start, params=params)
    if design.absorbed:
        table = np.column_stack(effects)[:, np.argsort(ranked)]
        estimate = replace(
            estimate, effects=reported(table, indicators_by_equation(design, system))
        )
    n_binding = sum(int(own.sum()) for own in step.binding[len(losses) :][: len(orders)])
    return OrderedFit(estimate, n_binding, rises.size, step.gap, step.converged)


def _levels(design: Design, n_taus: int, n_shapes: int) -> Indicators | None:
    if not design.absorbed:
        return None
    n = design.n_rows
    places: Ints = np.arange(n * n_taus)
    factors = [factor.take_rows(places % n) for factor in design.absorbed]
    factors = by_quantile(factors, places // n, places[:-n], places[n:])
    return Indicators(without_effects(factors, n_shapes))
