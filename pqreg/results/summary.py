"""What a summary says about a fit."""

from __future__ import annotations

import numpy as np

from pqreg.inference.double import confounding_note, validity_note
from pqreg.results.group_tables import heterogeneity_tables, notes_by_group, tables_by_group
from pqreg.results.hierarchy import orphaned_interactions, term_name
from pqreg.results.panels import panel_facts
from pqreg.results.pooling_tables import pooling_notes, pooling_tables
from pqreg.results.record import Record
from pqreg.results.report import Cell, Summary, show
from pqreg.results.state import FitState
from pqreg.results.statistics import Statistics, name_list
from pqreg.results.summary_tables import tables_for
from pqreg.selection.outcome import Tuning

_PENALTIES = {"scad": "SCAD", "mcp": "MCP", "alasso": "adaptive lasso"}


def summarize(state: FitState, alpha: float) -> Summary:
    record = state.record
    facts = _data_facts(state) + panel_facts(state) + _tuning_facts(record) + _fit_facts(state)
    notes = _structure_notes(record) + _hierarchy_notes(record)
    if record.tuning.refit:
        header = ("coef", "std err", "t", "P>|t|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
        statistics = Statistics(state.names, header, state.statistics(alpha).to_numpy())
        facts.append(("Std. errors", state.covariance.description))
        notes += _selection_notes(record) + _constraint_notes(record)
        notes += list(state.covariance.notes)
    else:
        statistics = Statistics(state.names, ("coef",), record.outcome.estimate.params[:, None])
        notes.append("These are penalized estimates (refit=False), which have no standard errors.")
    notes += [text for text, category in record.outcome.notes if category == "SelectionWarning"]
    if not record.system.pooled:
        return Summary(record.method.title, facts, tables_for(record, statistics), notes)
    # A result that an earlier release saved prints what it did then.
    evidence = state.evidence if record.system.numbers_clusters else None
    notes += notes_by_group(record, evidence)
    if record.pooling is None:
        tables = tables_by_group(record, statistics.without("t"), evidence)
    else:
        notes = pooling_notes(state.choice.clusters is not None) + notes
        tables = pooling_tables(record, record.pooling, statistics)
        tables += heterogeneity_tables(record, evidence)
    return Summary(record.method.title, facts, tables, notes)


def _data_facts(state: FitState) -> list[tuple[str, Cell]]:
    design, system = state.record.design, state.record.system
    used = state.facts.nobs + state.record.n_selection_rows
    left_out = {
        "dropped as missing": design.n_missing,
        "left out by subset or zero weight": design.n_given - design.n_missing - used,
    }
    causes = ", ".join(f"{count:,} {cause}" for cause, count in left_out.items() if count)
    rows = f"{state.facts.nobs:,}" + ("" if design.weights is None else ", weighted")
    facts: list[tuple[str, Cell]] = [
        ("Response", name_list(design.responses)),
        ("Rows", f"{rows} ({causes})" if causes else rows),
    ]
    if state.record.n_passes:
        facts.append(("Passes", f"{state.record.n_passes} over a Dask DataFrame"))
    counts = [state.facts.equation_rows[members[0]] for members in system.data_sets()]
    if len(counts) > 1:
        sizes = f"{min(counts):,}" + (f" to {max(counts):,}" if min(counts) < max(counts) else "")
        by = f" by {design.experiment_name}" if design.experiment_name else ""
        facts.append(
            ("Groups" if system.pooled else "Experiments", f"{len(counts)}{by}, {sizes} rows")
        )
    taus = [f"{tau:g}" for tau in state.record.method.tau]
    many = f"{len(taus)} from {min(taus, key=float)} to {max(taus, key=float)}"
    level = system.loss.capitalize() + "s" * (len(taus) > 1)
    return [*facts, (level, ", ".join(taus) if len(taus) <= 6 else many)]


def _tuning_facts(record: Record) -> list[tuple[str, Cell]]:
    method, tuning, chosen = record.method, record.tuning, record.outcome.chosen
    if record.selection == "given":
        return [("Structure", "given")]
    if record.pooling is not None:
        return [("Penalty", "ridge, towards the mean slopes"), ("Tuned by", "variance components")]
    facts: list[tuple[str, Cell]] = []
    if tuning.screen is not None:
        facts.append(("Screen", f"top {tuning.screen:,} by correlation"))
    if method.penalty is None or method.is_unpenalized(tuning.grid):
        return [("Penalty", "none"), *facts]
    if "Structure" in method.settings():
        return [*facts, *method.settings().items(), ("Tuned by", _tuning_rule(tuning, False))]
    penalty = _PENALTIES.get(method.penalty, method.penalty)
    strengths = {"lam": chosen.lam, **chosen.other_strengths}
    facts += [("Penalty", penalty if method.a is None else f"{penalty}, a = {method.a:g}")]
    facts += [*method.settings().items(), *strengths.items()]
    return facts if tuning.select is None else [*facts, ("Tuned by", _tuning_rule(tuning))]


def _tuning_rule(tuning: Tuning, steps: bool = True) -> str:
    has_clusters = tuning.clusters is not None
    if tuning.select == "ebic":
        return "EBIC" + ", then stepwise" * (steps and tuning.refit) + ", clustered" * has_clusters
    if not tuning.cross_validates:
        return str(tuning.select).upper()
    count = tuning.cv if isinstance(tuning.cv, int) else len(tuning.cv)
    rule = {0: "cross-validation", 1: "a validation set"}.get(
        count, f"{count}-fold cross-validation"
    )
    rule += ", one-standard-error rule" * (tuning.select == "cv1se")
    return rule + ", clusters kept whole" * (has_clusters and isinstance(tuning.cv, int))


def _fit_facts(state: FitState) -> list[tuple[str, Cell]]:
    record, outcome = state.record, state.record.outcome
    name = "mqbic" if record.tuning.select == "mqbic" or record.method.name == "mqr" else "bic"
    solver = "converged" if outcome.converged else "STOPPED EARLY"
    ordered = "{:,} of {:,} constraints bind".format(*record.binding) if record.binding else None
    return [
        *([("Non-crossing", ordered)] if ordered else []),
        ("Predictors", f"{len(state.selected):,} of {record.design.n_predictors:,}"),
        ("Parameters", f"{record.n_params:,.0f}" + " effective" * (record.pooling is not None)),
        ("Loss", show(outcome.loss)),
        ("Pseudo R2", state.facts.prsquared),
        (name.upper(), state.criterion(name)),
        ("Solver", f"{solver}, gap {outcome.gap:.0e}" if outcome.gap > 1e-12 else solver),
    ]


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
    if "Fusion" in record.method.settings() and not record.system.pooled:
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
