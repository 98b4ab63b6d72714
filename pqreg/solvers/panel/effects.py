"""The fixed effects that go with given slopes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate
from pqreg.core.within import Indicators
from pqreg.solvers.panel.solver import PanelSolver


def with_effects(estimate: Estimate, design: Design, system: System) -> Estimate:
    """The estimate with the effects that minimize each equation's loss at its slopes."""
    if not design.absorbed:
        return estimate
    indicators, weights = Indicators(design.absorbed), design.row_weights(None)
    residuals, no_columns = (
        design.y - estimate.linear_predictor(design.X),
        np.empty((len(weights), 0)),
    )
    effects = np.empty((indicators.n_levels, len(system)))
    for position, tau in enumerate(system.taus):
        solver = PanelSolver(no_columns, residuals[:, position], tau, weights, indicators)
        solver.solve()
        effects[:, position] = solver.effects
    return replace(estimate, effects=indicators.normalized(effects))
