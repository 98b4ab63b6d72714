"""Unpenalized quantile regressions that share a design."""

from __future__ import annotations

from collections.abc import Sequence

from pqreg.core.arrays import Floats
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.solvers.conditioning import Basis
from pqreg.solvers.quantile import QuantileSolver, Solution


def solve_quantiles(
    basis: Basis,
    y: Floats,
    weights: Floats,
    taus: Sequence[Floats],
    starts: Sequence[Floats | None],
    workers: Workers = SERIAL,
) -> list[Solution]:
    """The exact fit on `basis.Z` at each tau, which has one entry or one per row."""

    def solve(k: int) -> Solution:
        return QuantileSolver(basis.Z, y, taus[k], weights, basis.norm).solve(start=starts[k])

    return workers.map(solve, range(len(taus)), "equations")
