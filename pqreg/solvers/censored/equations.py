"""The unpenalized fits of a censored response on one set of columns."""

from __future__ import annotations

from collections.abc import Sequence

from pqreg.core.arrays import Floats
from pqreg.core.censoring import Censoring, Limits
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.solvers.censored.peng_huang import solve_peng_huang
from pqreg.solvers.censored.powell import Powell
from pqreg.solvers.conditioning import Basis
from pqreg.solvers.quantile import QuantileSolver, Solution


class CensoredEquations:
    """For the design's response less `origin`."""

    def __init__(self, design: Design, system: System, origin: float = 0.0) -> None:
        assert design.censoring is not None
        self._censoring: Censoring = design.censoring
        self._y, self._origin, self._taus = design.y, origin, system.taus.tolist()
        self._weights = design.row_weights(None) / design.row_weights(None).sum()

    def solve(self, basis: Basis, taus: Sequence[float]) -> list[Solution]:
        """No start is taken, so that a structure has one fit however a search came to it."""
        if isinstance(self._censoring, Limits):
            return list(map(self._powell(basis.Z).solve, taus))
        y, is_event = self._y[:, 0] - self._origin, self._censoring.sides == 0
        fits = solve_peng_huang(basis.Z, y, self._weights, is_event, taus)
        return [self._for_a_search(*each, basis) for each in zip(fits, taus, strict=True)]

    def _powell(self, Z: Floats) -> Powell:
        limits, origin = self._censoring, self._origin
        assert isinstance(limits, Limits)
        y, lower, upper = self._y[:, 0] - origin, limits.lower - origin, limits.upper - origin
        return Powell(Z, y, self._weights, lower, upper)

    def _for_a_search(self, fit: Solution, tau: float, basis: Basis) -> Solution:
        """A fit that stopped short of tau has no loss there, and would lose to any model that
        leaves out what stopped it. So the least loss on the pilot's data stands in for it."""
        process = fit.process
        if not (self._censoring.has_pilot and process and process.levels[0] < tau):
            return fit
        rows, y, shares, _ = self._censoring.ordinary_rows(self._y, self._taus.index(tau), tau)
        weights = self._weights[rows] * shares
        solver = QuantileSolver(basis.Z[rows], y - self._origin, tau, weights, basis.norm)
        return solver.solve()._replace(process=process)
