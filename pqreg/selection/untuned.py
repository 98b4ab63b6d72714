"""Outcomes that need no search: the refit on all columns, or on a structure from elsewhere."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.scoring import Scorer, loss_multipliers
from pqreg.core.structure import Structure
from pqreg.errors import DataError, listing
from pqreg.runtime.parallel import Workers, one_blas_thread
from pqreg.selection.criteria import Dimensions
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.screening import usable_columns
from pqreg.solvers.path import Candidate
from pqreg.solvers.refit import Refit, refit


def fit_given(
    design: Design, system: System, structure: Structure, standardize: bool, workers: Workers
) -> Outcome:
    """The refit on a structure that no search chose."""
    with one_blas_thread():
        fit = refit(design, system, structure, workers=workers)
        multipliers = loss_multipliers(design, system, standardize)
        loss = Scorer(design, system, multipliers).total(fit.estimate)
    return outcome_of(fit, loss, Dimensions.of(design, system), design)


def outcome_of(fit: Refit, loss: float, dimensions: Dimensions, design: Design) -> Outcome:
    """A refit as an outcome. Of the design, only the column names are read."""
    notes = []
    if len(fit.aliased):
        names = listing(design.columns[j] for j in fit.aliased)
        text = f"Aliased columns, which are combinations of the others, were set to zero: {names}."
        notes.append((text, "DataWarning"))
    return Outcome(
        estimate=fit.estimate,
        candidates=(Candidate(0.0, fit.estimate, loss, fit.gap, fit.converged),),
        best=0,
        criterion=None,
        criterion_se=None,
        loss=loss,
        dimensions=dimensions,
        aliased=fit.aliased,
        gap=fit.gap,
        converged=fit.converged,
        notes=tuple(notes),
    )


def refit_elsewhere(
    outcome: Outcome, design: Design, system: System, standardize: bool, workers: Workers
) -> Outcome:
    """The outcome with its structure estimated on rows that had no part in choosing it."""
    fresh = fit_given(design, system, outcome.estimate.structure, standardize, workers)
    return with_refit(outcome, fresh)


def with_refit(outcome: Outcome, fresh: Outcome) -> Outcome:
    """The search of `outcome`, with the estimate of `fresh`."""
    return replace(
        outcome,
        estimate=fresh.estimate,
        loss=fresh.loss,
        dimensions=replace(fresh.dimensions, p=outcome.dimensions.p),
        aliased=np.union1d(outcome.aliased, fresh.aliased),
        gap=max(outcome.gap, fresh.gap),
        converged=outcome.converged and fresh.converged,
        notes=outcome.notes + fresh.notes,
    )


def fit_unpenalized(
    design: Design, system: System, method: Method, tuning: Tuning, workers: Workers
) -> Outcome:
    columns = usable_columns(design, system, tuning.screen, method.selects_blocks)
    if len(columns) > design.n_rows:
        raise DataError(
            f"An unpenalized fit cannot estimate {len(columns)} coefficients from "
            f"{design.n_rows} rows: at least {len(columns) - design.n_rows} columns are aliased "
            f"({listing(design.columns[j] for j in columns[design.n_rows :])}). "
            "Use a penalty, or fewer columns."
        )
    structure = method.full_structure(design, system, columns)
    return fit_given(design, system, structure, tuning.standardize, workers)
