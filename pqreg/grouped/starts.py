"""Structures from which the penalized solver starts: those that the two searches meet."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pqreg.core.arrays import Bools
from pqreg.core.dependence import INDEPENDENT
from pqreg.core.design import Design
from pqreg.core.problem import Problem
from pqreg.core.structure import Estimate, Structure
from pqreg.grouped.by_column.candidates import structures_met
from pqreg.grouped.by_term.candidates import StructureSearch
from pqreg.runtime.parallel import SERIAL
from pqreg.selection.stage import default_max_size
from pqreg.solvers.fusion.grouped import Grouped


def searched_starts(problem: Problem, data: Grouped) -> list[Estimate]:
    """Estimates on the problem's scale. They depend on the objective's data alone: not on the
    strengths, on how the fit is tuned, or on the clusters that its errors allow for."""
    design = _as_solved(problem.design, data)
    most = default_max_size(design, design.n_rows)
    by_column = structures_met(problem, replace(data, dependence=INDEPENDENT), most)
    by_term, _ = StructureSearch(design, most, 1.0, SERIAL).scored(data.tau)
    pooled = [_tied(by_column[0], data.fusion > 0)]
    if design.intercept is None:
        return by_column + by_term + pooled
    # The search by terms never ties intercepts, and no descent ties those that are far apart.
    apart = [] if np.isinf(data.fusion[design.intercept]) else by_term
    tied = [] if data.fusion[design.intercept] == 0 else by_term
    is_intercept = np.arange(design.n_columns) == design.intercept
    return by_column + apart + [_tied(one, is_intercept) for one in tied] + pooled


def _as_solved(design: Design, data: Grouped) -> Design:
    """The scaled design, in which each column is a term by itself."""
    return replace(
        design,
        X=data.X,
        y=data.y[:, None],
        blocks=np.arange(design.n_columns),
        block_names=design.columns,
        dependence=INDEPENDENT,
    )


def _tied(estimate: Estimate, is_shared: Bools) -> Estimate:
    """The estimate with one value for all groups in some of its columns."""
    structure = estimate.structure
    labels = np.where(is_shared[structure.support, None], 1, structure.labels)
    tied = Structure.from_labels(structure.n_columns, structure.support, labels)
    return Estimate.from_values(tied, estimate.values)
