"""A fit's companions on the structures of `pqreg.results.freed`: the same kind of estimate, on the
same rows and with the same kind of errors."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from pqreg.core.structure import Structure
from pqreg.errors import InferenceWarning, warn
from pqreg.results.freed import OtherRefit, freed_structure, is_restricted
from pqreg.runtime.parallel import one_blas_thread
from pqreg.solvers.refit import refit

if TYPE_CHECKING:
    from pqreg.results.state import FitState


def freed_fit(state: FitState) -> FitState:
    state.require_refit()
    if not is_restricted(state.record):
        return state
    if state.record.version:
        return fit_on(state, freed_structure(state.record))
    warn(
        "This result was saved by a pqreg before 0.3, whose tests, bands and intervals took a "
        "selected zero or tie as known, and so found differences where there are none. Fit it "
        "again.",
        InferenceWarning,
    )
    return state


def can_fit_on(state: FitState, structure: Structure) -> bool:
    """Whether there are the rows for a structure that holds the freed one."""
    if structure.key == state.estimate.asked.key or _kept(state, structure):
        return True
    is_small = 2 * len(structure.support) <= min(state.facts.equation_rows)
    return bool(state.record.design.n_rows) and (
        is_small or structure.key == freed_structure(state.record).key
    )


def fit_on(state: FitState, structure: Structure) -> FitState:
    state.require_refit()
    if structure.key == state.estimate.asked.key:
        return state
    if structure.key not in state.companions:
        state.companions[structure.key] = _refitted(state, structure)
    return state.companions[structure.key]


def keep_other_refits(state: FitState) -> None:
    """Fit now what a test may ask for once the rows are gone."""
    record = state.record
    if not (record.version and record.design.n_rows):
        return
    for whole_terms in (False, True):
        structure = freed_structure(record, whole_terms)
        if _kept(state, structure) or not can_fit_on(state, structure):
            continue
        if (other := fit_on(state, structure)) is not state:
            with one_blas_thread():
                covariance = other.estimate_covariance(record.design).for_storage(True)
            assert covariance is not None
            state.known_refits += (OtherRefit(other.estimate, covariance),)


def _kept(state: FitState, structure: Structure) -> OtherRefit | None:
    return next((k for k in state.known_refits if k.estimate.asked.key == structure.key), None)


def _refitted(state: FitState, structure: Structure) -> FitState:
    record, kept = state.record, _kept(state, structure)
    if kept is None:
        design = state.design_for("a test or band")
        with one_blas_thread():
            estimate = refit(design, record.system, structure, workers=state.workers).estimate
    else:
        estimate = kept.estimate
    other = replace(
        state,
        record=replace(record, outcome=replace(record.outcome, estimate=estimate)),
        known_facts=state.facts,
        known_covariance=kept.covariance if kept else None,
    )
    return other if kept else other.finished()
