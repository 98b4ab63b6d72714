"""What only the reported fit of a censored response needs: a deeper search for Powell's minimum,
and how well the rows identify each quantile."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pqreg.core.arrays import Bools, Floats, Ints, dense_block
from pqreg.core.censoring import Limits, rounding_of
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.rank import qr_triangle
from pqreg.core.structure import Estimate
from pqreg.solvers.censored.powell import Powell
from pqreg.solvers.censored.support import Support, seen_beyond, support_of
from pqreg.solvers.conditioning import find_basis

#: A column is named as a cause if it makes up this share of the largest part of a weak direction.
_NAMED = 0.3
#: A direction that the rows inside feel by under this share of the most is free but for rounding.
_ALIASED = 1e-9


class Reach(NamedTuple):
    """How far the rows identify one equation."""

    #: Its tau, or else the nearest level that they identify; NaN if there is none.
    level: float
    #: The rows that inform the fit: those that it puts inside the limits, or the events.
    n_informative: int
    #: Whether few of them are seen beyond the fit; see `pqreg.solvers.censored.support`.
    is_thin: bool = False
    #: The columns that are at fault, if only some are.
    at_fault: Ints = np.zeros(0, dtype=np.intp)


def settle(design: Design, system: System, refitted: Estimate) -> tuple[Estimate, list[Reach]]:
    """The estimate to report, and each equation's reach."""
    params, reaches = refitted.params.copy(), []
    for position, tau in enumerate(system.taus.tolist()):
        columns, own = refitted.structure.in_equation(position)
        if not len(columns):
            reach = Reach(np.nan, 0)
        elif process := refitted.process:
            reach = _Equation(design, columns).of_times(params[own], process.levels[position])
        else:
            params[own], reach = _Equation(design, columns).at_limits(params[own], tau)
        reaches.append(reach)
    return replace(refitted, params=params), reaches


class _Equation:
    def __init__(self, design: Design, columns: Ints) -> None:
        assert design.censoring is not None
        self._design, self._columns, self._censoring = design, columns, design.censoring
        self._weights = design.row_weights(None) / design.row_weights(None).sum()
        X = dense_block(design.X, columns=columns)
        self._basis = find_basis(X, self._weights, np.flatnonzero(columns == design.intercept))
        self._spreads = X.std(axis=0)[:, None]

    def of_times(self, coef: Floats, level: float) -> Reach:
        if (is_event := self._censoring.sides == 0).all():
            return Reach(float(level), len(is_event))
        fitted = self._basis.Z @ self._basis.from_original(coef)
        is_above = self._is_seen_beyond(fitted, 1) if level else is_event
        support = support_of(self._basis.Z, is_above, 1 - level)
        return self._reach(float(level) or np.nan, is_event, [support])

    def at_limits(self, coef: Floats, tau: float) -> tuple[Floats, Reach]:
        limits = self._censoring
        assert isinstance(limits, Limits)
        y = self._design.y[:, 0]
        powell = Powell(self._basis.Z, y, self._weights, limits.lower, limits.upper)
        coef = powell.search_around(self._basis.from_original(coef), tau).coef
        if (reach := self._of_powell(coef, tau)).level != tau:
            reach = reach._replace(level=self._nearest_level(powell, tau))
        return self._basis.to_original(coef), reach

    def _of_powell(self, coef: Floats, tau: float) -> Reach:
        """The rows inside the limits must determine the fit, and support it against each limit."""
        limits = self._censoring
        assert isinstance(limits, Limits)
        Z = self._basis.Z
        inside = limits.inside(self._design.y, Z @ coef[:, None])[:, 0]
        supports = [
            support_of(Z, inside & self._is_seen_beyond(Z @ coef, side), share)
            for side, share in ((-1, tau), (1, 1 - tau))
            if side in limits.sides
        ]
        if inside.sum() <= len(coef):
            return self._reach(np.nan, inside, [])
        aliased = linalg.null_space(qr_triangle(Z[inside] / self._basis.norm), _ALIASED)
        supports.append(Support(not aliased.size, False, aliased / self._basis.norm[:, None]))
        level = tau if all(one.is_enough for one in supports) else np.nan
        return self._reach(level, inside, supports)

    def _nearest_level(self, powell: Powell, tau: float) -> float:
        """By bisection over whole percentages, between tau and the middle of the seen rows."""

        def is_identified(percent: int) -> bool:
            fit = powell.search_around(powell.solve(level := percent / 100).coef, level)
            return self._of_powell(fit.coef, level).level == level

        bad, middle = round(100 * tau), 100 * self._censoring.middle(self._weights)
        # A group that is censored more than the rest may need a level nearer to the free end.
        end = 100 * (middle > 50)
        tried = (round(end + (middle - end) / 2**k) for k in range(3))
        good = next((k for k in tried if 0 < k < 100 and k != bad and is_identified(k)), 0)
        if not good:
            return np.nan
        while abs(good - bad) > 1:
            half = (good + bad) // 2
            good, bad = (half, bad) if is_identified(half) else (good, half)
        return good / 100

    def _is_seen_beyond(self, fitted: Floats, side: int) -> Bools:
        y = self._design.y[:, 0]
        slack, is_uncensored = rounding_of(y), self._censoring.sides == 0
        return seen_beyond(side * (y - fitted), is_uncensored, slack, len(self._columns))

    def _reach(self, level: float, informs: Bools, supports: list[Support]) -> Reach:
        weak = np.hstack([np.zeros((len(self._columns), 0)), *(one.weak for one in supports)])
        parts = np.abs(self._basis.to_original(weak) if weak.size else weak) * self._spreads
        at_fault = self._columns[(parts > _NAMED * parts.max(axis=0)).any(axis=1)]
        return Reach(level, int(informs.sum()), any(one.is_thin for one in supports), at_fault)
