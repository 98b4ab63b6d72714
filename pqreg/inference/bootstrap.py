"""The pairs bootstrap of the oracle fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pqreg.arrays import Floats
from pqreg.design import Design
from pqreg.equations import System
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.fit import OracleFit, params_on
from pqreg.inference.splitting import Units, absent_data_sets
from pqreg.inference.stacked import triangle
from pqreg.parallel import Workers
from pqreg.solvers.refit import refit
from pqreg.structure import Estimate

#: The weight of rows that were not drawn, in a resample that would be singular without them.
_TRACE_WEIGHT = 1e-6
_MOST_TASKS = 20


@dataclass(frozen=True, eq=False)
class _Resampler:
    """Refits the structure on resamples, each of which depends on its number alone."""

    design: Design
    system: System
    estimate: Estimate
    units: Units
    seed: int

    def __call__(self, numbers: range) -> list[tuple[Floats, bool]]:
        return [self._draw(number) for number in numbers]

    def _draw(self, number: int) -> tuple[Floats, bool]:
        design, structure = self.design, self.estimate.structure
        counts = self.units.resample(np.random.default_rng([self.seed, number]))
        weights = 1.0 if design.weights is None else design.weights
        if not absent_data_sets(design, counts > 0):
            drawn = replace(design, weights=counts * weights).take_rows(np.flatnonzero(counts))
            fit = refit(drawn, self.system, structure, self.estimate)
            if fit.estimate.structure.n_params == structure.n_params:
                return fit.estimate.params, fit.converged
        # Dropping an aliased parameter would change the meaning of the others.
        padded = replace(design, weights=np.maximum(counts, _TRACE_WEIGHT) * weights)
        fit = refit(padded, self.system, structure, self.estimate)
        return params_on(structure, fit.estimate), fit.converged


def bootstrap_root(fit: OracleFit, choice: CovarianceChoice, workers: Workers) -> Floats:
    """A square root of the covariance of the parameters over resamples."""
    structure = fit.estimate.structure
    design = fit.design.take_columns(structure.support)
    narrow = replace(structure, n_columns=design.n_columns, support=np.arange(design.n_columns))
    estimate = Estimate(narrow, fit.estimate.params)
    units = Units.of(design, choice.clusters, choice.seed)
    resampler = _Resampler(design, fit.system, estimate, units, choice.seed)
    numbers, step = range(choice.reps), -(-choice.reps // _MOST_TASKS)
    tasks = [numbers[start : start + step] for start in numbers[::step]]
    draws = [draw for batch in workers.map(resampler, tasks, "bootstrap") for draw in batch]
    stopped = sum(not converged for _, converged in draws)
    if stopped:
        fit.doubt(f"The solver stopped early on {stopped} of {choice.reps} resamples.")
    params = np.array([params for params, _ in draws])
    return triangle(params - params.mean(axis=0)).T / np.sqrt(choice.reps - 1)
