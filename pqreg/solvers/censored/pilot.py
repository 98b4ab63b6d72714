"""The first fit of a censored response, which turns it into ordinary data for a penalized path.

It is the fit on all columns if the rows allow one. Otherwise lassos add columns to it in a few
rounds, each on the data that the last fit gave. Either way, it does not depend on the penalty.
"""

from __future__ import annotations

from dataclasses import replace
from math import log, sqrt

import numpy as np

from pqreg.core.arrays import Ints
from pqreg.core.design import Design
from pqreg.core.equations import System, one_per_tau
from pqreg.core.problem import Problem
from pqreg.core.structure import Estimate, Structure
from pqreg.errors import OptionError
from pqreg.runtime.parallel import Workers
from pqreg.solvers.refit import refit
from pqreg.solvers.reweighting import Lassos, noise_scores

#: The uncensored rows that the pilot needs for each column: the usual rule for survival models.
_ROWS_PER_COLUMN = 10
#: The first lasso ignores the censoring, and the others mend that.
_ROUNDS = 3


def with_pilot(design: Design, system: System, workers: Workers) -> Design:
    """The design, with a pilot if it is censored and lacks one."""
    if design.censoring is None or design.censoring.has_pilot:
        return design
    return piloted_by(pilot_fit(design, system, workers), design, system)


def pilot_fit(design: Design, system: System, workers: Workers) -> Estimate:
    assert design.censoring is not None
    columns = np.flatnonzero(design.penalty_factor == 0)
    if not len(columns):
        raise OptionError("A penalized fit of a censored response needs an intercept.")
    usable = np.flatnonzero(np.isfinite(design.penalty_factor))
    most = design.censoring.n_uncensored // _ROWS_PER_COLUMN
    if len(usable) <= most and _reach(full := _fit(design, system, usable), system) == 1:
        return full

    best = _fit(design, system, columns)
    middle = design.censoring.middle(design.row_weights(None))
    problem = Problem(replace(design, censoring=None), one_per_tau((middle,)), True)
    for count in range(_ROUNDS):
        added = _beyond_noise(problem, columns, workers)[: max(most - len(columns), 1)]
        if len(added):
            columns = np.union1d(columns, added)
            larger = _fit(design, system, columns)
            best = larger if _reach(larger, system) >= _reach(best, system) else best
        elif count:
            break
        problem = Problem(piloted_by(best, design, system), system, True)
    return best


def piloted_by(refitted: Estimate, design: Design, system: System) -> Design:
    assert design.censoring is not None
    fitted, process = refitted.linear_predictor(design.X), refitted.process
    censoring = design.censoring.with_pilot(design.y, fitted, system.taus, process)
    return replace(design, censoring=censoring)


def _fit(design: Design, system: System, columns: Ints) -> Estimate:
    free = np.ones((len(columns), len(system)), dtype=bool)
    return refit(design, system, Structure.untied(design.n_columns, columns, free)).estimate


def _reach(estimate: Estimate, system: System) -> float:
    """How far its process came towards the quantiles: 1 if it reached them all."""
    return float(np.mean(estimate.process.levels / system.taus)) if estimate.process else 1.0


def _beyond_noise(problem: Problem, free: Ints, workers: Workers) -> Ints:
    """The other columns that enter a lasso at the largest score of noise, the strongest first."""
    design = problem.design
    weights = sqrt(2 * log(max(design.n_predictors, 2))) * noise_scores(problem)
    weights[:, free], weights[:, np.isinf(design.penalty_factor)] = 0, np.inf
    sizes = np.abs(Lassos(problem, workers).solve(weights).coef).sum(axis=0)
    sizes[free] = 0
    return np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
