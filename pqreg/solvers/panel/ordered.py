"""The refit with fixed effects whose quantiles are ordered at every fitted row.

A constraint is one more row, whose loss is zero on one side and steep on the other. It joins a
level's effects at two quantiles, so all of a level's effects are eliminated as one block. In a
short panel most units cross somewhere, and a working set of constraints would save little.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import AbsorbedFactor, Design
from pqreg.core.equations import System
from pqreg.core.indicators import Indicators, indicators_by_equation, reported, unstacked
from pqreg.core.stacking import Component, Stack
from pqreg.core.structure import Estimate
from pqreg.runtime.memory import check_memory
from pqreg.solvers.noncrossing import OrderedFit
from pqreg.solvers.panel.regression import PanelRegression

#: Fitted values that differ by less than this share of the largest are equal.
_ROUNDING = 1e-12


def order_with_effects(design: Design, system: System, start: Estimate) -> OrderedFit:
    """The optimum on the structure of `start`, which is the unconstrained refit."""
    structure = start.structure
    terms = tuple(structure.in_equation(e) for e in range(len(system)))
    whole = Component(tuple(range(len(system))), np.arange(structure.n_params), terms)
    stack = Stack(design, system, whole)
    # Data sets x quantiles, increasing.
    ranked = np.array([sorted(own, key=system.taus.__getitem__) for own in system.data_sets()])
    equations = np.repeat(np.arange(len(system)), stack.counts)
    places = np.split(np.arange(len(equations)), np.cumsum(stack.counts)[:-1])
    lower, upper = (
        np.concatenate([places[e] for e in side.ravel()])
        for side in (ranked[:, :-1], ranked[:, 1:])
    )

    def slacks(estimate: Estimate) -> Floats:
        fitted = estimate.fitted(design.X, design.absorbed)[stack.rows, equations]
        rises = fitted[upper] - fitted[lower]
        return np.where(np.abs(rises) > _ROUNDING * np.abs(fitted).max(), rises, 0.0)

    if slacks(start).min() >= 0:
        return OrderedFit(start, 0, len(lower), 0.0, True)
    n_rows, n_taus = len(equations) + len(lower), ranked.shape[1]
    width = structure.n_params + n_taus * len(design.absorbed)
    check_memory(40.0 * n_rows * width, f"Ordering {n_taus} quantiles with fixed effects")

    data_sets, ranks = np.divmod(np.argsort(ranked.ravel())[equations], n_taus)
    own = [factor.in_copies(stack.rows, data_sets, len(ranked)) for factor in design.absorbed]
    # A level's intercepts bound its constraints' multipliers by the weight of all its rows.
    units = max(own, key=lambda factor: len(factor.labels)).codes
    weights = np.append(stack.weights, 2 * np.bincount(units, stack.weights)[units[lower]])
    X = np.asarray(stack.matrix())
    regression = PanelRegression(
        np.vstack([X, X[lower] - X[upper]]),
        np.append(stack.y, np.zeros(len(lower))),
        weights / weights.sum(),
        Indicators(by_quantile(own, ranks, lower, upper)),
    )
    solution = regression.solve_at(np.append(stack.tau * np.ones(len(X)), np.zeros(len(lower))))
    params, found = np.split(solution.coef, [structure.n_params])
    effects = unstacked(found, design.absorbed)[:, np.argsort(ranked.T.ravel())]
    effects_by_factor = reported(effects, indicators_by_equation(design, system))
    estimate = replace(start, params=params, effects=effects_by_factor)
    left = slacks(estimate)
    is_optimal = solution.converged and bool(left.min() >= 0)
    return OrderedFit(estimate, int(np.sum(left == 0)), len(lower), solution.gap, is_optimal)


def by_quantile(
    factors: Sequence[AbsorbedFactor], ranks: Ints, lower: Ints, upper: Ints
) -> list[AbsorbedFactor]:
    """Each factor once for each quantile, on the rows of the losses and then of the constraints."""
    count, rows = int(ranks.max()) + 1, np.append(np.arange(len(ranks)), lower)
    columns: list[AbsorbedFactor] = []
    for position, factor in enumerate(factors):
        base = count * (position if factor.base is None else factor.base)
        for rank in range(count):
            is_own = 1.0 * (ranks == rank)
            column = factor.take_rows(rows).times(np.append(is_own, is_own[lower] - is_own[upper]))
            columns.append(replace(column, base=None if len(columns) == base else base))
    return columns
