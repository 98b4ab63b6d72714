"""The head of a summary: the data, and how the model was chosen."""

from __future__ import annotations

from pqreg.results.facts import RowFacts
from pqreg.results.record import Record
from pqreg.results.report import Cell
from pqreg.results.statistics import name_list

Facts = list[tuple[str, Cell]]

_PENALTIES = {"scad": "SCAD", "mcp": "MCP", "alasso": "adaptive lasso", "elasticnet": "elastic net"}


def of_rows(record: Record, facts: RowFacts) -> Facts:
    design = record.design
    offered = facts.nobs + record.n_selection_rows + record.n_between_rows
    left_out = {
        "dropped as missing": design.n_missing,
        "left out by subset or zero weight": design.n_given - design.n_missing - offered,
    }
    causes = ", ".join(f"{count:,} {cause}" for cause, count in left_out.items() if count)
    rows = f"{facts.nobs:,}" + ("" if design.weights is None else ", weighted")
    return [
        ("Response", name_list(design.responses)),
        ("Rows", f"{rows} ({causes})" if causes else rows),
    ]


def of_equations(record: Record, facts: RowFacts, data_sets: str) -> Facts:
    """`data_sets` is what the model calls them."""
    design, system = record.design, record.system
    lines: Facts = []
    counts = [facts.equation_rows[members[0]] for members in system.data_sets()]
    if len(counts) > 1:
        sizes = f"{min(counts):,}" + (f" to {max(counts):,}" if min(counts) < max(counts) else "")
        by = f" by {design.experiment_name}" if design.experiment_name else ""
        lines.append((data_sets, f"{len(counts)}{by}, {sizes} rows"))
    taus = [f"{tau:g}" for tau in record.method.tau]
    many = f"{len(taus)} from {min(taus, key=float)} to {max(taus, key=float)}"
    level = system.loss.capitalize() + "s" * (len(taus) > 1)
    return [*lines, (level, ", ".join(taus) if len(taus) <= 6 else many)]


def of_tuning(record: Record) -> Facts:
    method, tuning, chosen = record.method, record.tuning, record.outcome.chosen
    if record.selection == "given":
        return [("Structure", "given")]
    facts: Facts = []
    if tuning.screen is not None:
        facts.append(("Screen", f"top {tuning.screen:,} by correlation"))
    if method.penalty is None or method.is_unpenalized(tuning.grid):
        return [("Penalty", "none"), *facts]
    # A search that an earlier release saved has no settings, and prints its strengths as it did.
    if not method.follows_strengths and method.settings():
        return [*facts, *method.settings().items(), *_of_the_rule(record, is_path=False)]
    penalty = _PENALTIES.get(method.penalty, method.penalty)
    penalty += "" if method.a is None else f", a = {method.a:g}"
    strengths = {"lam": chosen.lam, **chosen.other_strengths}
    if tuning.select == "stepwise" and tuning.refit and record.version:
        # The tests chose the model, so the penalty must not stand first.
        path = [("Path", penalty), *method.settings().items()]
        at = [(f"Path's {name}", value) for name, value in strengths.items()]
        return [*facts, *_of_the_rule(record), *path, *at, *_of_steps(record)]
    facts += [("Penalty", penalty), *method.settings().items(), *strengths.items()]
    if tuning.select is None:
        return facts
    has_steps = method.runs_forward_test(tuning) and record.version
    return facts + _of_the_rule(record) + (_of_steps(record, "Forward test") if has_steps else [])


def _of_the_rule(record: Record, is_path: bool = True) -> Facts:
    tuning = record.tuning
    if tuning.select != "stepwise":
        rule = name_of_folds(record) if tuning.cross_validates else str(tuning.select).upper()
        return [*[("Procedure", record.method.paper_procedure)] * tuning.paper, ("Tuned by", rule)]
    clustered = ", clustered" * bool(record.design.dependence)
    if not record.version:  # Saved results print what they did.
        return [("Tuned by", "EBIC" + ", then stepwise" * (is_path and tuning.refit) + clustered)]
    if is_path and not tuning.refit:
        return [("Tuned by", "the stepwise criterion" + clustered)]
    return [("Selection", ("stepwise score tests" if is_path else "stepwise search") + clustered)]


def _of_steps(record: Record, title: str = "Steps") -> Facts:
    """Double selection adds columns too, and the record does not tell the two apart."""
    return [] if record.selection == "double" else [(title, record.changes_to_the_path())]


def name_of_folds(record: Record) -> str:
    tuning, dependence = record.tuning, record.design.dependence
    if record.n_validation_rows:
        return f"{record.n_validation_rows:,} validation rows, not fitted"
    count = tuning.cv if isinstance(tuning.cv, int) else len(tuning.cv)
    rule = {0: "cross-validation", 1: "a validation set"}.get(
        count, f"{count}-fold cross-validation"
    )
    rule += ", one-standard-error rule" * (tuning.select == "cv1se")
    if not dependence or not isinstance(tuning.cv, int):
        return rule
    ways = " in both ways" if dependence.undivided is None else " in the way that cuts each group"
    return rule + ", clusters kept whole" + ways * dependence.is_crossed
