"""Outcomes that need no search: the refit on all columns, or on a structure from elsewhere."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pqreg.core.design import Design
from pqreg.core.scoring import Scorer, loss_multipliers
from pqreg.core.structure import Structure
from pqreg.errors import DataError, listing
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Dimensions
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.screening import usable_columns
from pqreg.selection.selector import Origin, Selector
from pqreg.solvers.path import Candidate
from pqreg.solvers.refit import Refit, refit


@dataclass(frozen=True)
class AllColumns(Selector):
    """The plain fit, on the columns that pass any screen."""

    method: Method

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        method, system = self.method, self.method.system(design)
        columns = usable_columns(design, method, tuning)
        if len(columns) > design.n_rows:
            raise DataError(
                f"An unpenalized fit cannot estimate {len(columns)} coefficients from "
                f"{design.n_rows} rows: at least {len(columns) - design.n_rows} columns are "
                f"aliased ({listing(design.columns[j] for j in columns[design.n_rows :])}). "
                "Use a penalty, or fewer columns."
            )
        structure = method.full_structure(design, system, columns)
        return GivenStructure(method, structure).select(design, tuning, workers)

    def origin(self, tuning: Tuning) -> Origin:
        return "none" if tuning.screen is None else "selected"


@dataclass(frozen=True)
class GivenStructure(Selector):
    """The refit on a structure that these rows did not choose."""

    method: Method
    structure: Structure

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        system = self.method.system(design)
        fit = refit(design, system, self.structure, workers=workers)
        multipliers = loss_multipliers(design, system, tuning.standardize)
        loss = Scorer(design, system, multipliers).total(fit.estimate)
        return outcome_of(fit, loss, Dimensions.of(design, system), design)

    def origin(self, tuning: Tuning) -> Origin:
        return "given"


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


def with_refit(outcome: Outcome, fresh: Outcome) -> Outcome:
    """The search of `outcome`, with the estimate of `fresh`."""
    return replace(
        outcome.with_estimate(fresh.estimate, fresh.loss, fresh.gap, fresh.converged),
        dimensions=replace(fresh.dimensions, p=outcome.dimensions.p),
        aliased=np.union1d(outcome.aliased, fresh.aliased),
        notes=outcome.notes + fresh.notes,
    )
