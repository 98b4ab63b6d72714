"""The search's candidates: its best structure at each of a ladder of prices per parameter."""

from __future__ import annotations

import numpy as np

from pqreg.selection.criteria import log_loss
from pqreg.selection.method import Search
from pqreg.selection.structure_search.descent import Descent
from pqreg.selection.structure_search.fits import Fit
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate
from pqreg.structure import Structure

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
    """The distinct structures of the ladder, by size, of which the best has the lowest criterion.

    The best is judged on the exact loss with the search's own charge. A structure that beats it
    under the plain criterion does so only by the luck of a wide search, or because gross outliers
    swell every loss, and is left out.
    """
    data = solver.data
    price = search.charge(_one_effect(solver))
    descent = Descent(data, bic_price, search.max_size, search.workers)
    best = descent.best(price)
    fits = list(_distinct(_rungs(descent, best, price, _CHEAPER[:2])).values())
    fits.sort(key=lambda fit: fit.structure.n_params)
    solved = search.workers.map_in_place(solver.solve_on, [fit.estimate for fit in fits])
    losses = np.array([oracle if search.refit else penalized for _, penalized, oracle in solved])

    noise = best.noise
    outlying = data.loss(best.residuals) - noise.tamed_loss(data, best.residuals)
    guarded, plain = np.empty((2, len(fits)))
    for k, (fit, loss) in enumerate(zip(fits, losses, strict=True)):
        units = descent.charge.total(fit.structure, noise)
        guarded[k] = log_loss(max(loss - outlying, descent.fitter.rounding)) + price * units
        plain[k] = log_loss(max(loss, descent.fitter.rounding)) + search.charge(fit.structure)
    winner = np.argmax(guarded <= guarded.min() + _TIE)
    kept = (plain > plain[winner] + _TIE) | (np.arange(len(fits)) == winner)
    return [solved[k][0] for k in np.flatnonzero(kept)]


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
