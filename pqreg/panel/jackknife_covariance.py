"""The covariance of slopes that the half-panel jackknife has corrected."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Structure
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance, residual_df
from pqreg.inference.estimators import estimate_covariance
from pqreg.inference.fit import StackedFit
from pqreg.panel.jackknife import side_by_side
from pqreg.runtime.parallel import Workers
from pqreg.solvers.refit import refit

#: With fewer units, errors clustered by unit are too erratic to be a default.
_ENOUGH_UNITS = 30


def jackknife_default(choice: CovarianceChoice, design: Design) -> CovarianceChoice:
    """Errors clustered by unit, unless the user chose. Halves of a unit differ by far more than
    independent rows would let them where its errors persist, as they do in most panels."""
    if not choice.is_default or len(np.unique(design.absorbed[0].codes)) < _ENOUGH_UNITS:
        return choice
    return replace(_by_unit(choice, design), cov_type="cluster")


def _by_unit(choice: CovarianceChoice, design: Design) -> CovarianceChoice:
    units = design.absorbed[0]
    return replace(choice, clusters=units.codes, cluster_name=units.name)


def half_panel_covariance(
    design: Design,
    system: System,
    structure: Structure,
    names: tuple[Sequence[str], Sequence[str]],
    choice: CovarianceChoice,
    workers: Workers,
) -> Covariance:
    """By the chosen estimator on the panel's pieces. `names` are the parameters' and equations'."""
    if choice.cov_type == "boot" and choice.clusters is None:
        choice = _by_unit(choice, design)
    rows_are_independent = choice.cov_type in ("sandwich", "nid", "kernel", "iid")
    pieces = side_by_side(design, structure, rows_are_independent)
    estimate = refit(pieces.design, system, pieces.structure, workers=workers).estimate
    repeated = list(names[0]) * (len(estimate.params) // max(structure.n_params, 1))
    fit = StackedFit(pieces.design, system, estimate, repeated, names[1])
    found = estimate_covariance(fit, choice.take_rows(pieces.rows), workers)
    return Covariance(
        found.root_of(pieces.combination),
        min(found.df, residual_df(design, system, structure)),
        found.description + ", on the half-panels",
        found.notes,
        found.n_clusters,
    )
