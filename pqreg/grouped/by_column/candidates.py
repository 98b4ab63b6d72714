"""Turns the search's structures into the candidates that tuning chooses among."""

from __future__ import annotations

from math import log

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.problem import Problem
from pqreg.core.structure import Estimate, Structure
from pqreg.grouped.by_column.complexity import Complexity, parameter_weight
from pqreg.grouped.by_column.descent import ColumnDescent
from pqreg.grouped.by_column.noise import fenced_loss
from pqreg.grouped.descent import sizes_to_show
from pqreg.selection.criteria import Dimensions
from pqreg.selection.method import Search
from pqreg.solvers.fusion.grouped import Grouped
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate

#: The sizes that get an exact fit beside the best. Most are smaller, since only those can win.
_NEARBY = (-32, -16, -8, -4, -3, -2, -1, 1, 2, 4)


def candidates_to_validate(solver: FusionSolver, c: float, max_size: float) -> list[Candidate]:
    """The best structure at each of a ladder of weights, which is the same in every fold."""
    bic_weight = _bic_weight(solver.problem)
    weight = c * bic_weight
    descent = ColumnDescent(solver.data, Complexity(solver.data, bic_weight), max_size)
    fits = descent.ladder(descent.best(weight), weight)
    distinct = {fit.structure.key: fit.estimate for fit in fits}
    solved = {key: solver.solve_on(estimate)[0] for key, estimate in distinct.items()}
    return [solved[fit.structure.key] for fit in fits]


def candidates_to_score(
    solver: FusionSolver, search: Search
) -> tuple[list[Candidate], Floats, int]:
    """The best structure met at each of several sizes, their criteria, and how many of the first
    may be chosen.

    The criterion is the log of the exact loss, less what lies beyond the outliers' fence, plus a
    weight times the structure's `Complexity`.
    """
    data, bic_weight = solver.data, _bic_weight(solver.problem)
    first, second = (search.complexity(_one_predictor(solver, values)) for values in (1, 2))
    # MQBIC counts predictors alone, so under it further values have the BIC's weight.
    weight = second - first or bic_weight
    descent = ColumnDescent(data, Complexity(data, bic_weight, first / weight), search.max_size)
    best = descent.best(weight, search.workers)
    rounding = data.rounding
    outlying = data.loss(best.residuals) - fenced_loss(data, best.residuals, best.noise.fence)

    def guarded(estimate: Estimate, loss: float) -> float:
        units = descent.complexity.total(estimate.structure, best.noise)
        return log(max(loss - outlying, rounding)) + weight * units

    by_size = {best.structure.n_params: best.estimate}
    for estimate, _ in sorted(descent.visited.values(), key=lambda pair: guarded(*pair)):
        by_size.setdefault(estimate.structure.n_params, estimate)
    estimates = [by_size[size] for size in sizes_to_show(by_size, best.structure.n_params, _NEARBY)]
    solved = search.workers.map_in_place(solver.solve_on, estimates)
    losses = [refit if search.refit else penalized for _, penalized, refit in solved]

    scores = np.array(list(map(guarded, estimates, losses)))
    # The exact loss is the noisier, so it may overrule the search only with a smaller model.
    return [one[0] for one in solved], scores, estimates.index(best.estimate) + 1


def structures_met(problem: Problem, data: Grouped, max_size: float) -> list[Estimate]:
    """The search's best structure, and the best-fitting one of each size near it."""
    weight = _bic_weight(problem)
    descent = ColumnDescent(data, Complexity(data, weight), max_size)
    best = descent.best(weight).estimate
    by_size: dict[int, Estimate] = {}
    for estimate, _ in sorted(descent.visited.values(), key=lambda pair: pair[1]):
        by_size.setdefault(estimate.structure.n_params, estimate)
    return [best, *(by_size[n] for n in sizes_to_show(by_size, best.structure.n_params, _NEARBY))]


def _bic_weight(problem: Problem) -> float:
    return parameter_weight(Dimensions.of(problem.design, problem.system))


def _one_predictor(solver: FusionSolver, values: int) -> Structure:
    design = solver.problem.design
    labels = np.minimum(np.arange(solver.data.n_groups) + 1, values)
    return Structure(design.n_columns, np.array([int(design.intercept == 0)]), labels[None])
