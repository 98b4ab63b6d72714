"""The search's candidates: its best structure at each of a ladder of prices per parameter."""

from __future__ import annotations

from math import log

import numpy as np

from pqreg.selection.method import Search
from pqreg.selection.structure_search.descent import Descent
from pqreg.selection.structure_search.fits import Fit
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate
from pqreg.structure import Estimate, Structure

#: Prices as multiples of the criterion's own, going away from it.
_DEARER = (2**0.5, 2, 4, 8, 16)
_CHEAPER = (2**-0.5, 0.5, 2**-1.5, 0.25)
#: Criteria closer than this are equal.
_TIE = 1e-8


def candidates_to_validate(
    solver: FusionSolver, price: float, bic_price: float, max_size: float
) -> list[Candidate]:
    """One candidate for each rung, so that a position means the same in every fold."""
    descent = Descent(solver.data, bic_price, max_size)
    fits = _rungs(descent, descent.best(price), price, _CHEAPER)
    solved = {key: solver.solve_on(fit.estimate)[0] for key, fit in _distinct(fits).items()}
    return [solved[fit.structure.key] for fit in fits]


def candidates_to_score(solver: FusionSolver, search: Search, bic_price: float) -> list[Candidate]:
    """The best structure met at each of several sizes, the winner having the lowest criterion.

    The winner is judged on the exact loss with the search's own charge. A structure that beats it
    under the plain criterion does so only by the luck of a wide search, or because gross outliers
    swell every loss, and is left out.
    """
    data = solver.data
    price = search.charge(_one_effect(solver))
    descent = Descent(data, bic_price, search.max_size)
    best = descent.best(price, search.workers)
    rounding = descent.fitter.rounding
    outlying = data.loss(best.residuals) - best.noise.tamed_loss(data, best.residuals)

    def guarded(estimate: Estimate, loss: float) -> float:
        units = descent.charge.total(estimate.structure, best.noise)
        return log(max(loss - outlying, rounding)) + price * units

    by_size = {best.structure.n_params: best.estimate}
    for estimate, _ in sorted(descent.visited.values(), key=lambda pair: guarded(*pair)):
        by_size.setdefault(estimate.structure.n_params, estimate)
    estimates = [by_size[size] for size in _sizes_to_show(sorted(by_size), best.structure.n_params)]
    solved = search.workers.map_in_place(solver.solve_on, estimates)
    losses = [oracle if search.refit else penalized for _, penalized, oracle in solved]

    scores = np.array(list(map(guarded, estimates, losses)))
    # The exact loss is the noisier, so it may overrule the search only with a smaller model.
    scores[estimates.index(best.estimate) + 1 :] = np.inf
    winner = np.argmax(scores <= scores.min() + _TIE)
    plain = np.log(np.maximum(losses, rounding)) + [search.charge(e.structure) for e in estimates]
    kept = (plain > plain[winner] + _TIE) | (np.arange(len(plain)) == winner)
    return [solved[k][0] for k in np.flatnonzero(kept)]


def _sizes_to_show(sizes: list[int], best: int) -> list[int]:
    """The smallest size, the best, and others at growing distances from it."""
    at = sizes.index(best)
    positions = {0, *(at + step for step in (-32, -16, -8, -4, -3, -2, -1, 0, 1, 2, 4))}
    return [size for position, size in enumerate(sizes) if position in positions]


def _rungs(descent: Descent, best: Fit, price: float, cheaper: tuple[float, ...]) -> list[Fit]:
    """From the empty model to the largest, each found from its neighbour nearer to `best`."""
    fits = [best]
    for multiple in _DEARER:
        fits.insert(0, descent.descend(fits[0], price * multiple))
    for multiple in cheaper:
        fits.append(descent.descend(fits[-1], price * multiple, descent.reach(best)))
    return [descent.empty, *fits]


def _distinct(fits: list[Fit]) -> dict[bytes, Fit]:
    return {fit.structure.key: fit for fit in fits}


def _one_effect(solver: FusionSolver) -> Structure:
    """A structure with one predictor, shared by all groups."""
    design = solver.problem.design
    column = np.array([int(design.intercept == 0)])
    return Structure(design.n_columns, column, np.ones((1, solver.data.n_groups), dtype=np.intp))
