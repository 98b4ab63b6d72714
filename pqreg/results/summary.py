"""Putting a summary together from the sections that its kind of estimate supplies."""

from __future__ import annotations

from pqreg.results.limit_check import OPENING
from pqreg.results.report import Summary, show
from pqreg.results.state import FitState
from pqreg.results.statistics import Statistics
from pqreg.results.summary_facts import Facts
from pqreg.results.summary_notes import on_hierarchy, on_lack_of_errors, on_split_terms


def summarize(state: FitState, alpha: float) -> Summary:
    record = state.record
    facts = state.rows_section() + state.model_section() + state.tuning_section()
    facts += state.size_section() + _fit_section(state)
    notes = state.structure_notes() + on_split_terms(record) + on_hierarchy(record)
    if record.tuning.refit:
        errors = state.covariance.description
        # Saved results print what they did.
        facts.append(("Std. errors", errors if record.version else errors.replace("modified ", "")))
        notes += [*state.estimate_notes(), *state.covariance.notes]
        header = ("coef", "std err", "t", "P>|t|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
        statistics = Statistics(state.names, header, state.statistics(alpha).to_numpy())
    else:
        notes.append(on_lack_of_errors(record))
        statistics = Statistics(state.names, ("coef",), state.params[:, None])
    notes += [text for text, category in record.outcome.notes if category == "SelectionWarning"]
    notes += [text for text, _ in record.outcome.notes if text.startswith(OPENING)]
    notes += state.closing_notes()
    return Summary(record.method.title, facts, state.tables(statistics), notes)


def _fit_section(state: FitState) -> Facts:
    record, outcome = state.record, state.record.outcome
    name = "mqbic" if record.tuning.select == "mqbic" else record.method.shown_criterion
    solver = "converged" if outcome.converged else "STOPPED EARLY"
    return [
        ("Loss", show(outcome.loss)),
        ("Pseudo R2", state.facts.prsquared),
        (name.upper(), state.criterion(name)),
        ("Solver", f"{solver}, gap {outcome.gap:.0e}" if outcome.gap > 1e-12 else solver),
    ]
