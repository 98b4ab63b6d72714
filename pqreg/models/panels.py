"""What a fit with absorbed factors checks beforehand, and adds afterwards."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pqreg.core.arrays import Ints, dense_block, row_chunks
from pqreg.core.design import Design
from pqreg.core.scoring import Scorer
from pqreg.errors import DataError, OptionError, listing
from pqreg.models.options import read_flag
from pqreg.panel.jackknife import corrected
from pqreg.panel.within import Indicators, Within
from pqreg.results.record import Record
from pqreg.runtime.parallel import Workers, one_blas_thread


def check_panel(design: Design, jackknife: bool, refit: bool) -> None:
    if read_flag("jackknife", jackknife) and not design.absorbed:
        raise OptionError("jackknife has no effect without fixed effects, as from absorb(firm).")
    if jackknife and not refit:
        raise OptionError("jackknife corrects the refit, so it has no effect with refit=False.")
    if design.absorbed and Indicators(design.absorbed).rank >= design.n_rows:
        names = listing(factor.name for factor in design.absorbed)
        raise DataError(
            f"The effects of {names} fit all {design.n_rows:,} rows exactly, so nothing is left to "
            "estimate from. Absorb a factor whose levels have several rows each."
        )


def finish_panel(record: Record, jackknife: bool, workers: Workers) -> Record:
    """The record with the columns that the effects explain named, and any bias correction."""
    design, system, outcome = record.design, record.system, record.outcome
    if not design.absorbed:
        return record
    with one_blas_thread():
        if len(explained := _explained_columns(design, outcome.estimate.structure.support)):
            within = " and ".join(factor.name for factor in design.absorbed)
            how = "constant within" if len(design.absorbed) == 1 else "determined by"
            note = (
                f"Columns that are {how} {within} cannot be told from the fixed effects, and "
                f"were set to zero: {listing(design.columns[j] for j in explained)}."
            )
            # This says more than the note that they are aliased, if that names no others.
            is_all = np.isin(outcome.aliased, explained).all()
            notes = [n for n in outcome.notes if not (is_all and n[0].startswith("Aliased"))]
            aliased = np.union1d(outcome.aliased, explained)
            outcome = replace(outcome, aliased=aliased, notes=(*notes, (note, "DataWarning")))
        if jackknife:
            fit = corrected(design, system, outcome.estimate, workers)
            outcome = replace(
                outcome,
                estimate=fit.estimate,
                loss=Scorer(design, system).total(fit.estimate),
                gap=max(outcome.gap, fit.gap),
                converged=outcome.converged and fit.converged,
            )
    n_effects = len(system) * Indicators(design.absorbed).rank
    return replace(record, outcome=outcome, n_effects=n_effects, jackknife=bool(jackknife))


def _explained_columns(design: Design, support: Ints) -> Ints:
    """The columns that the effects leave nothing of."""
    within = Within(Indicators(design.absorbed), design.row_weights(None))
    left_out = np.setdiff1d(np.arange(design.n_columns), support)
    is_explained = np.zeros(len(left_out), dtype=bool)
    for some in row_chunks(len(left_out), design.n_rows):
        rest = within.demean(dense_block(design.X, columns=left_out[some]))
        is_explained[some] = ~rest.any(axis=0)
    return left_out[is_explained]
