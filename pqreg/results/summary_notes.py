"""The notes under a summary: what was left out, and how far the errors can be trusted."""

from __future__ import annotations

import numpy as np

from pqreg.inference.double import confounding_note, validity_note
from pqreg.results.hierarchy import orphaned_interactions, term_name
from pqreg.results.record import Record
from pqreg.results.state import FitState
from pqreg.results.statistics import name_list


def notes_of(state: FitState) -> list[str]:
    record = state.record
    notes = _structure_notes(record) + _hierarchy_notes(record)
    if record.tuning.refit:
        notes += _selection_notes(record) + _constraint_notes(record) + list(state.covariance.notes)
    elif record.method.follows_strengths:
        notes.append("These are penalized estimates (refit=False), which have no standard errors.")
    else:
        notes.append("With refit=False, the search's estimates come without standard errors.")
    return notes + [text for text, kind in record.outcome.notes if kind == "SelectionWarning"]


def _structure_notes(record: Record) -> list[str]:
    design, outcome = record.design, record.outcome
    everything = np.arange(design.n_columns)
    dropped = np.setdiff1d(
        everything, np.union1d(outcome.estimate.structure.support, outcome.aliased)
    )
    final, penalized = (one.estimate.structure.matrix() > 0 for one in (outcome, outcome.chosen))
    added = np.flatnonzero((final > penalized).any(axis=1))
    removed = np.setdiff1d(np.flatnonzero((penalized > final).any(axis=1)), outcome.aliased)
    step = "double selection" if record.selection == "double" else "score tests"
    step += ", in some or all equations" * (len(record.system) > 1)
    lists = {
        "Dropped": dropped,
        "Aliased with other columns, so set to zero": outcome.aliased,
        f"Added to the penalized solution by {step}": added,
        f"Removed from the penalized solution by {step}": removed,
    }
    if record.method.ties_equations:
        structure = outcome.estimate.structure
        is_slope = design.penalty_factor[structure.support] > 0
        varies = np.ptp(structure.labels, axis=1) > 0
        lists["One slope at all quantiles"] = structure.support[is_slope & ~varies]
        lists["Slope changes with the quantile"] = structure.support[is_slope & varies]
    most = 100 if record.system.pooled and not record.system.numbers_clusters else 30
    return [
        f"{what} ({len(columns):,}): {name_list((design.columns[j] for j in columns), most)}."
        for what, columns in lists.items()
        if len(columns)
    ]


def _hierarchy_notes(record: Record) -> list[str]:
    design, structure = record.design, record.outcome.estimate.structure
    pairs = dict.fromkeys(
        "{} beside {}".format(*(term_name(design.columns[j]) for j in pair))
        for pair in orphaned_interactions(design.columns, structure)
    )
    where = " in some equation" * (len(record.system) > 1)
    note = (
        f"A main effect is absent{where} beside its interaction: {name_list(pairs, 10)}. That "
        "variable still matters, and the fit depends on origins and baselines. Write keep(...) "
        "around the main effect to hold it in."
    )
    return [note] if pairs else []


def _constraint_notes(record: Record) -> list[str]:
    if not record.binding or not record.binding[0]:
        return []
    return [
        "Estimates are constrained not to cross. Standard errors leave the constraints out, "
        "which is right in large samples if the true quantiles are linear and strictly ordered."
    ]


def _selection_notes(record: Record) -> list[str]:
    if record.selection == "double":
        return [validity_note(record.design)]
    confounding = confounding_note(record.design, record.method)
    if record.selection == "split" and record.n_passes:
        return [
            f"The structure was selected on a random sample. The {record.n_selection_rows:,} rows "
            "set aside for it took no part in this exact refit, so it has the errors of a split.",
            *confounding,
        ]
    if record.selection == "split":
        return [
            f"The structure was selected on {record.n_selection_rows:,} other rows, so these "
            "errors do not suffer from the selection.",
            *confounding,
        ]
    if record.selection == "selected":
        return [
            "Estimates are the unpenalized refit. Standard errors take the selected structure as "
            "given, so they are too small for weak effects: see inference='split' and stability().",
            *confounding,
        ]
    return []
