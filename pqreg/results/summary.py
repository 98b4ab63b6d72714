"""What a summary says about a fit."""

from __future__ import annotations

from pqreg.results.group_tables import heterogeneity_tables, notes_by_group, tables_by_group
from pqreg.results.pooling_tables import pooling_notes, pooling_tables
from pqreg.results.report import Summary
from pqreg.results.state import FitState
from pqreg.results.statistics import Statistics
from pqreg.results.summary_facts import facts_of
from pqreg.results.summary_notes import notes_of
from pqreg.results.summary_tables import tables_for


def summarize(state: FitState, alpha: float) -> Summary:
    record = state.record
    facts, notes = facts_of(state), notes_of(state)
    if record.tuning.refit:
        header = ("coef", "std err", "t", "P>|t|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
        statistics = Statistics(state.names, header, state.statistics(alpha).to_numpy())
    else:
        statistics = Statistics(state.names, ("coef",), state.params[:, None])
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
