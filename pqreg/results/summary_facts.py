"""The head of a summary: the data, how the model was chosen, and how well it fits."""

from __future__ import annotations

from pqreg.results.panels import panel_facts
from pqreg.results.record import Record
from pqreg.results.report import Cell, show
from pqreg.results.state import FitState
from pqreg.results.statistics import name_list
from pqreg.selection.outcome import Tuning

_PENALTIES = {"scad": "SCAD", "mcp": "MCP", "alasso": "adaptive lasso"}


def facts_of(state: FitState) -> list[tuple[str, Cell]]:
    facts = (
        _data_facts(state) + panel_facts(state) + _tuning_facts(state.record) + _fit_facts(state)
    )
    if state.record.tuning.refit:
        facts.append(("Std. errors", state.covariance.description))
    return facts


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
    # A search that an earlier release saved has no settings, and prints its strengths as it did.
    if not method.follows_strengths and method.settings():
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
    name = "mqbic" if record.tuning.select == "mqbic" else record.method.shown_criterion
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
