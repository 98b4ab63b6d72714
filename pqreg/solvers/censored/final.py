"""What only the reported fit of a censored response needs: a deeper search for Powell's minimum,
and how well the rows identify each quantile."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pqreg.core.arrays import Bools, Floats, Ints, dense_block
from pqreg.core.censoring import ON_THE_LIMIT, Limits, least_beyond
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate
from pqreg.solvers.censored.powell import Powell
from pqreg.solvers.conditioning import find_basis

#: With fewer rows seen beyond the fit, in all or for each parameter, Powell's intervals covered
#: under 90% in simulations.
_FEW_BEYOND, _BEYOND_PER_PARAMETER = 10, 3


class Reach(NamedTuple):
    """How far the rows identify one equation."""

    #: Its tau, or else the nearest level that they identify; NaN if there is none.
    level: float
    #: The rows that inform the fit: those that it puts inside the limits, or the events.
    n_informative: int
    #: Whether few of them are seen beyond the fit, on a side where others are censored.
    is_thin: bool = False
    #: If only some columns are not determined, those.
    at_fault: Ints = np.zeros(0, dtype=np.intp)


def settle(design: Design, system: System, refitted: Estimate) -> tuple[Estimate, list[Reach]]:
    """The estimate to report, and each equation's reach."""
    params, reaches = refitted.params.copy(), []
    for position, tau in enumerate(system.taus.tolist()):
        columns, own = refitted.structure.in_equation(position)
        if not len(columns):
            reach = Reach(np.nan, 0)
        elif refitted.process:
            reach = _of_times(design, columns, params[own], refitted.process.levels[position])
        else:
            params[own], reach = _AtLimits(design, columns).settle(params[own], tau)
        reaches.append(reach)
    return replace(refitted, params=params), reaches


def _undetermined(design: Design, is_used: Bools, columns: Ints) -> Ints:
    """The columns that are combinations of the others on some rows; none if those are too few."""
    if len(rows := np.flatnonzero(is_used)) <= len(columns):
        return columns[:0]
    X, first = dense_block(design.X, rows, columns), np.flatnonzero(columns == design.intercept)
    return np.delete(columns, find_basis(X, np.full(len(rows), 1 / len(rows)), first).kept)


def _is_seen_beyond(design: Design, fitted: Floats, side: int) -> Bools:
    assert design.censoring is not None
    slack = ON_THE_LIMIT * np.abs(design.y).max()
    return (design.censoring.sides == 0) & (side * (design.y[:, 0] - fitted) > slack)


def _is_thin(n_beyond: int, n_expected: float, n_params: int) -> bool:
    """Where no more are expected without censoring, the usual notes on few rows say so."""
    few = max(_FEW_BEYOND, _BEYOND_PER_PARAMETER * n_params)
    return n_beyond < min(few, (n_expected - n_params) / 2)


def _of_times(design: Design, columns: Ints, coef: Floats, level: float) -> Reach:
    assert design.censoring is not None
    is_event, fitted = design.censoring.sides == 0, dense_block(design.X, columns=columns) @ coef
    is_above = _is_seen_beyond(design, fitted, 1) if level else is_event
    n_expected = 0 if is_event.all() else (1 - level) * design.n_rows
    is_thin = _is_thin(int(is_above.sum()), n_expected, len(columns))
    at_fault = _undetermined(design, is_above, columns)
    return Reach(float(level) or np.nan, int(is_event.sum()), is_thin, at_fault)


class _AtLimits:
    """Powell's fit is identified if the rows that it puts inside the limits determine it, and
    enough of them are seen between it and each limit."""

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
        if (reach := self._reach(coef, tau)).level != tau:
            reach = reach._replace(level=self._nearest_level(tau))
        return self._basis.to_original(coef), reach

    def _reach(self, coef: Floats, tau: float) -> Reach:
        design, fitted = self._design, self._basis.Z @ coef
        inside = self._limits.inside(design.y, fitted[:, None])[:, 0]
        at_fault, is_thin = _undetermined(design, inside, self._columns), False
        is_identified = inside.sum() > len(coef) and not len(at_fault)
        for side, share in ((-1, tau), (1, 1 - tau)):
            if side in self._limits.sides:
                count = int(np.count_nonzero(inside & _is_seen_beyond(design, fitted, side)))
                is_identified &= count >= least_beyond(len(fitted), share, len(coef))
                is_thin |= _is_thin(count, share * len(fitted), len(coef))
        return Reach(tau if is_identified else np.nan, int(inside.sum()), is_thin, at_fault)

    def _nearest_level(self, tau: float) -> float:
        """By bisection over whole percentages, between tau and the middle of the seen rows."""

        def is_identified(percent: int) -> bool:
            level = percent / 100
            fit = self._powell.search_around(self._powell.solve(level).coef, level)
            return self._reach(fit.coef, level).level == level

        good = int(np.clip(round(100 * self._limits.middle(self._weights)), 1, 99))
        bad = round(100 * tau)
        if good == bad or not is_identified(good):
            return np.nan
        while abs(good - bad) > 1:
            half = (good + bad) // 2
            good, bad = (half, bad) if is_identified(half) else (good, half)
        return good / 100
