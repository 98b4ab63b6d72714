"""The tables of a summary, laid out to suit the model's equations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from pqreg.core.arrays import Bools
from pqreg.core.structure import Estimate
from pqreg.results.facts import RowFacts
from pqreg.results.hierarchy import orphaned_interactions, term_name
from pqreg.results.names import equation_names, regression_names
from pqreg.results.record import Record
from pqreg.results.report import WIDTH, ReportTable, show
from pqreg.results.statistics import Statistics, name_list

#: With more equations than this, a row for every parameter is too long to read.
_FEW_EQUATIONS = 6
_FEW_GROUPS = 60


def tables_for(record: Record, statistics: Statistics, is_control: Bools) -> list[ReportTable]:
    if is_control.any():
        return _kept_and_controls(record, statistics, is_control)
    parameters = _parameters(record, statistics)
    if record.system.coupled:
        return [_mean_or_scale(record), parameters]
    if len(record.system) > _FEW_EQUATIONS:
        return [replace(parameters, compact=tuple(_by_quantile(record, statistics)))]
    return [parameters]


def tables_without(record: Record, statistics: Statistics, is_left: Bools) -> list[ReportTable]:
    """The tables of all parameters but these, which are shown in another way."""
    estimate, names = record.outcome.estimate, np.array(statistics.names, dtype=object)
    rest = Estimate(estimate.structure.without(np.flatnonzero(is_left)), estimate.params[~is_left])
    of_rest = Statistics(list(names[~is_left]), statistics.header, statistics.values[~is_left])
    record = replace(record, outcome=replace(record.outcome, estimate=rest))
    return tables_for(record, of_rest, is_left[~is_left])


def _kept_and_controls(
    record: Record, statistics: Statistics, is_control: Bools
) -> list[ReportTable]:
    estimate, names = record.outcome.estimate, np.array(statistics.names, dtype=object)
    rows = zip(names[is_control], statistics.values[is_control, 0].tolist(), strict=True)
    controls = ReportTable("Controls, which are not to be interpreted", ("", "coef"), list(rows))
    if len(record.system) > 1:
        columns = np.unique(estimate.structure.param_columns[is_control])
        listed = [(name_list(record.design.columns[j] for j in columns),)]
        controls = replace(controls, compact=(ReportTable(controls.title, ("",), list(listed)),))
    return [*tables_without(record, statistics, is_control), controls]


def fit_by_quantile(record: Record, facts: RowFacts) -> list[ReportTable]:
    """Where there are a few quantiles. Saved results print what they did."""
    fits = facts.regression_fits
    if not record.version or len(record.method.tau) == 1 or len(fits) > _FEW_EQUATIONS:
        return []
    rows = ((name, *fit) for name, fit in zip(regression_names(record.system), fits, strict=True))
    return [ReportTable("Each quantile's fit", ("", "Loss", "Pseudo R2"), list(rows))]


def _parameters(record: Record, statistics: Statistics) -> ReportTable:
    """A row per parameter, and one for each quantile at which a selected column is zero."""
    structure, equations = record.outcome.estimate.structure, equation_names(record.system)
    rows, is_unknown = [], record.outcome.estimate.is_unknown
    for column, labels in zip(structure.support, structure.labels.tolist(), strict=True):
        for position, label in enumerate(labels):
            if label and label not in labels[:position]:
                rows.append((statistics.names[label - 1], *statistics.of(label)))
            elif not (label or record.system.coupled or is_unknown[position]):
                name = f"{record.design.columns[column]}[{equations[position]}]"
                rows.append((name, *statistics.of(0)))
    return ReportTable("", ("", *statistics.header), rows)


def _by_quantile(record: Record, statistics: Statistics) -> Iterable[ReportTable]:
    """For each experiment, quantiles against columns: whichever are fewer run across."""
    structure, system = record.outcome.estimate.structure, record.system
    columns = [record.design.columns[j] for j in structure.support]
    is_unknown = record.outcome.estimate.is_unknown
    holds = "Estimates (standard errors)" if len(statistics.header) > 1 else "Estimates"
    for members in system.data_sets():
        label = system.equations[members[0]].label
        title = f"{holds} for {label[0]}" if isinstance(label, tuple) else holds
        taus = [f"{tau:g}" for tau in system.taus[members]]
        cells = [
            [show(np.nan) if is_unknown[e] else statistics.brief(row[e]) for e in members]
            for row in structure.labels.tolist()
        ]
        if len(columns) < len(taus) and max(map(len, columns)) <= 40:
            yield from _in_panels(
                title, "tau", taus, columns, [*map(list, zip(*cells, strict=True))]
            )
        else:
            yield from _in_panels(title, "", columns, [f"tau={tau}" for tau in taus], cells)


def _in_panels(
    title: str, corner: str, down: list[str], across: list[str], cells: list[list[str]]
) -> Iterable[ReportTable]:
    """Split a wide table into as few even panels as fit the page."""
    room = WIDTH - min(36, max(map(len, [corner, *down])))
    widths = [2 + max(len(name), *(len(row[k]) for row in cells)) for k, name in enumerate(across)]
    for count in range(1, len(across) + 1):
        panels = [part.tolist() for part in np.array_split(np.arange(len(across)), count)]
        if all(sum(widths[k] for k in panel) <= room for panel in panels):
            break
    for number, panel in enumerate(panels):
        rows = [(name, *(row[k] for k in panel)) for name, row in zip(down, cells, strict=True)]
        heading = f"{title}, continued" if number else title
        yield ReportTable(heading, (corner, *(across[k] for k in panel)), list(rows))


def _mean_or_scale(record: Record) -> ReportTable:
    design, structure = record.design, record.outcome.estimate.structure
    moves = np.zeros((len(design.block_names), 2), dtype=bool)
    np.logical_or.at(moves, design.blocks[structure.support], structure.labels > 0)
    words = np.array(["neither", "mean", "scale", "both"])[moves @ [1, 2]].tolist()
    for absent, interaction in orphaned_interactions(design.columns, structure):
        if words[block := design.blocks[absent]] == "neither":
            words[block] = f"only through {term_name(design.columns[interaction])}"
    own_block = None if design.intercept is None else design.blocks[design.intercept]
    pairs = [
        pair for k, pair in enumerate(zip(design.block_names, words, strict=True)) if k != own_block
    ]
    table = ReportTable("What each group of predictors moves", ("group", "moves"), list(pairs), 2)
    if len(pairs) <= _FEW_GROUPS:
        return table
    unmoving = name_list(name for name, word in pairs if word == "neither")
    rows = [pair for pair in pairs if pair[1] != "neither"] + [(unmoving, "neither")] * bool(
        unmoving
    )
    return replace(table, compact=(replace(table, rows=list(rows)),))
