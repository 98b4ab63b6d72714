"""The notes under a summary: what was left out, and how far the errors can be trusted."""

from __future__ import annotations

import numpy as np

from pqreg.results.freed import is_restricted, split_terms
from pqreg.results.hierarchy import orphaned_interactions, term_name
from pqreg.results.record import Record
from pqreg.results.statistics import name_list
from pqreg.selection.double import confounding_note, validity_note


def on_lack_of_errors(record: Record) -> str:
    if not record.method.selects:
        return (
            "Ridge selects nothing. These are its penalized estimates, which are shrunk towards "
            "zero and have no standard errors."
        )
    if record.method.follows_strengths:
        return "These are penalized estimates (refit=False), which have no standard errors."
    return "With refit=False, the search's estimates come without standard errors."


def on_structure(record: Record, most: int = 30) -> list[str]:
    """Lists of columns, each cut short at `most` names."""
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
    return [
        f"{what} ({len(columns):,}): {name_list((design.columns[j] for j in columns), most)}."
        for what, columns in lists.items()
        if len(columns)
    ]


def on_hierarchy(record: Record) -> list[str]:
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


def on_split_terms(record: Record) -> list[str]:
    parts = [
        f"{record.design.block_names[block]} ("
        + (f"{used} of {offered} columns)" if used < offered else "in some equations)")
        for block, (used, offered) in split_terms(record).items()
    ]
    note = (
        f"Selected only in part: {name_list(parts, 10)}. A part of a factor or spline depends on "
        "its baseline or basis, and its rows above do not describe the term."
    )
    return [note] if parts and record.version else []


def on_freeing(record: Record) -> list[str]:
    note = (
        "A zero or tie within a selected predictor means that no effect or difference showed, not "
        "that there is none. Tests of terms and of equal slopes, bands and get_prediction "
        "do not take it as known."
    )
    return [note] if record.version and not record.system.pooled and is_restricted(record) else []


def on_selection(record: Record) -> list[str]:
    if record.selection == "double":
        return [validity_note(record.design)]
    confounding = confounding_note(record.design, record.method)
    if record.selection == "split":
        note = (
            f"The structure was selected on {record.n_selection_rows:,} other rows, so these "
            "errors do not suffer from the selection."
        )
        if record.n_between_rows:
            note += f" The {record.n_between_rows:,} rows that share clusters with both are unused."
        return [note, *confounding]
    if record.selection == "selected":
        on_paper = (
            "The paper's own estimate is the penalized one, in coef_penalized. This tuning is not "
            "a test, and may keep predictors that have no effect."
        )
        return [
            *[on_paper] * record.tuning.paper,
            f"Estimates are the {record.refit_title}. Standard errors take the selected structure "
            "as given, so they are too small for weak effects: see inference='split' and "
            "stability().",
            *confounding,
        ]
    return []
