"""The grid of Zeng et al. (2024) over `lam` and `gamma`: coarse, then fine around the best."""

from __future__ import annotations

from itertools import product

import numpy as np

from pqreg.arrays import Floats
from pqreg.scoring import Scorer
from pqreg.selection.criteria import log_loss
from pqreg.selection.method import Search
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate

#: Coarse values per strength when both are tuned, and when one is.
_COARSE_OF_TWO, _COARSE_OF_ONE = 7, 15
#: The fine grid, in steps of the coarse one.
_FINE = np.array([2, 1, 0, -1, -2]) / 3


def search_grid(solver: FusionSolver, search: Search) -> list[Candidate]:
    """Candidates by decreasing `lam`, then `gamma`. A strength that was given keeps its values."""
    given = search.grid, None if solver.gammas is None else np.array(solver.gammas)
    found: dict[tuple[float, float], Candidate] = {}

    def fits(candidate: Candidate) -> bool:
        return solver.data.size(candidate.estimate.structure) <= search.max_size

    def cover(lams: Floats, gammas: Floats) -> None:
        # A smaller strength seldom gives a smaller model, and large ones are slow to solve.
        hopeless: list[tuple[float, float]] = []
        pairs = list(product(lams.tolist(), gammas.tolist()))
        for lam, gamma in search.workers.track(pairs, len(pairs), "grid"):
            if (lam, gamma) in found or any(lam <= a and gamma <= b for a, b in hopeless):
                continue
            found[lam, gamma] = solver.solve(lam, gamma)
            if is_tuned and not fits(found[lam, gamma]):
                hopeless.append((lam, gamma))

    is_tuned = any(values is None for values in given)
    count = _COARSE_OF_TWO if all(values is None for values in given) else _COARSE_OF_ONE
    coarse = np.geomspace(*solver.strength_range, count)
    cover(*(coarse if values is None else values for values in given))
    if is_tuned and (allowed := [pair for pair in found if fits(found[pair])]):
        scorer = Scorer(solver.problem.design, solver.problem.system)

        def criterion(pair: tuple[float, float]) -> float:
            estimate = found[pair].estimate
            loss = max(scorer.total(estimate), scorer.rounding())
            # Rounding must not decide among pairs that give one fit.
            return round(log_loss(loss / unit) + search.charge(estimate.structure), 9)

        unit = solver.problem.samples[0].y_scale
        fine = (coarse[0] / coarse[1]) ** _FINE
        best = min(allowed, key=criterion)
        cover(
            *(at * fine if v is None else np.array([at]) for at, v in zip(best, given, strict=True))
        )
    return [found[pair] for pair in sorted(found, reverse=True)]
