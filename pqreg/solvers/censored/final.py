"""What only the reported fit of a censored response needs: a deeper search for Powell's minimum,
and which of its quantiles the rows identify."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pqreg.core.arrays import Bools, Floats, Ints, dense_block
from pqreg.core.censoring import ON_THE_LIMIT, Limits
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate
from pqreg.solvers.censored.powell import Powell
from pqreg.solvers.conditioning import find_basis


class Reach(NamedTuple):
    """How far the rows identify one equation."""

    #: Its tau, or else the nearest level that they identify; NaN if there is none.
    level: float
    #: The rows that inform the fit: those that it puts inside the limits, or the events above it.
    n_rows: int
    #: If only some columns are at fault, those.
    columns: Ints


def settle(design: Design, system: System, refitted: Estimate) -> tuple[Estimate, list[Reach]]:
    """The estimate to report, and each equation's reach."""
    params, reaches = refitted.params.copy(), []
    for position, tau in enumerate(system.taus.tolist()):
        columns, own = refitted.structure.in_equation(position)
        if not len(columns):
            reaches.append(Reach(np.nan, 0, columns))
        elif refitted.process:
            level = float(refitted.process.levels[position])
            reaches.append(_of_times(design, columns, params[own], level))
        else:
            params[own], reach = _AtLimits(design, columns).settle(params[own], tau)
            reaches.append(reach)
    return replace(refitted, params=params), reaches


def _undetermined(design: Design, is_used: Bools, columns: Ints) -> Ints:
    """The columns that are combinations of the others on some rows, unless those are too few."""
    if len(rows := np.flatnonzero(is_used)) < len(columns):
        return columns
    X, first = dense_block(design.X, rows, columns), np.flatnonzero(columns == design.intercept)
    return np.delete(columns, find_basis(X, np.full(len(rows), 1 / len(rows)), first).kept)


def _of_times(design: Design, columns: Ints, coef: Floats, level: float) -> Reach:
    assert design.censoring is not None
    is_event = design.censoring.sides == 0
    residuals = design.y[:, 0] - dense_block(design.X, columns=columns) @ coef
    is_above = is_event & (residuals > ON_THE_LIMIT * np.abs(design.y).max())
    at_fault = _undetermined(design, is_above if level else is_event, columns)
    return Reach(level or np.nan, int(is_above.sum()), at_fault[: len(at_fault) % len(columns)])


class _AtLimits:
    """Powell's fit is identified if the rows that it puts inside the limits determine it."""

    def __init__(self, design: Design, columns: Ints) -> None:
        assert isinstance(design.censoring, Limits)
        self._design, self._columns, self._limits = design, columns, design.censoring
        self._weights = weights = design.row_weights(None) / design.row_weights(None).sum()
        first = np.flatnonzero(columns == design.intercept)
        self._basis = find_basis(dense_block(design.X, columns=columns), weights, first)
        limits = self._limits.lower, self._limits.upper
        self._powell = Powell(self._basis.Z, design.y[:, 0], weights, *limits)

    def settle(self, coef: Floats, tau: float) -> tuple[Floats, Reach]:
        coef = self._powell.search_around(self._basis.from_original(coef), tau).coef
        inside = self._inside(coef)
        at_fault = _undetermined(self._design, inside, self._columns)
        level = self._nearest_level(tau) if len(at_fault) else tau
        at_fault = at_fault[: len(at_fault) % len(self._columns)]
        return self._basis.to_original(coef), Reach(level, int(inside.sum()), at_fault)

    def _inside(self, coef: Floats) -> Bools:
        return self._limits.inside(self._design.y, self._basis.Z @ coef[:, None])[:, 0]

    def _nearest_level(self, tau: float) -> float:
        """By bisection over whole percentages, between tau and the middle of the seen rows."""

        def is_identified(percent: int) -> bool:
            level = percent / 100
            fit = self._powell.search_around(self._powell.solve(level).coef, level)
            return not len(_undetermined(self._design, self._inside(fit.coef), self._columns))

        good = int(np.clip(round(100 * self._limits.middle(self._weights)), 1, 99))
        bad = round(100 * tau)
        if not is_identified(good):
            return np.nan
        while abs(good - bad) > 1:
            half = (good + bad) // 2
            good, bad = (half, bad) if is_identified(half) else (good, half)
        return good / 100 if good / 100 != tau else np.nan
