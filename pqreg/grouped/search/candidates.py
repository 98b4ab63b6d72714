"""Turns the search's structures into the candidates that tuning chooses among."""

from __future__ import annotations

from math import log

import numpy as np

from pqreg.core.structure import Estimate, Structure
from pqreg.grouped.search.charge import Charge
from pqreg.grouped.search.descent import Descent
from pqreg.grouped.search.noise import fenced_loss
from pqreg.selection.method import Search
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate

#: The prices that cross-validation compares, as multiples of the BIC's, going away from it.
_DEARER = (2**0.5, 2, 4, 8, 16)
_CHEAPER = (2**-0.5, 0.5, 2**-1.5, 0.25)
#: Criteria closer than this are equal.
_TIE = 1e-8


def candidates_to_validate(
    solver: FusionSolver, price: float, bic_price: float, max_size: float
) -> list[Candidate]:
    """The best structure at each of a ladder of prices, which is the same in every fold."""
    descent = Descent(solver.data, Charge(solver.data, bic_price), max_size)
    best = descent.best(price)
    fits = [best]
    for multiple in _DEARER:
        fits.insert(0, descent.descend(fits[0], price * multiple))
    for multiple in _CHEAPER:
        fits.append(descent.descend(fits[-1], price * multiple, descent.reach(best)))
    fits.insert(0, descent.empty)
    distinct = {fit.structure.key: fit.estimate for fit in fits}
    solved = {key: solver.solve_on(estimate)[0] for key, estimate in distinct.items()}
    return [solved[fit.structure.key] for fit in fits]


def candidates_to_score(solver: FusionSolver, search: Search, bic_price: float) -> list[Candidate]:
    """The best structure met at each of several sizes, the winner having the lowest criterion.

    The winner is judged on the exact loss with the search's own charge. A structure that beats it
    under the plain criterion does so only by the luck of a wide search, or because gross outliers
    swell every loss, and is left out.
    """
    data = solver.data
    first, second = (search.charge(_one_predictor(solver, values)) for values in (1, 2))
    # MQBIC charges for predictors alone, so under it further values pay the BIC's price.
    price = second - first or bic_price
    descent = Descent(data, Charge(data, bic_price, first / price), search.max_size)
    best = descent.best(price, search.workers)
    rounding = data.rounding
    outlying = data.loss(best.residuals) - fenced_loss(data, best.residuals, best.noise.fence)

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


def _one_predictor(solver: FusionSolver, values: int) -> Structure:
    design = solver.problem.design
    labels = np.minimum(np.arange(solver.data.n_groups) + 1, values)
    return Structure(design.n_columns, np.array([int(design.intercept == 0)]), labels[None])
