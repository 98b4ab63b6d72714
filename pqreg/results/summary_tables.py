"""The tables of a summary, laid out to suit the model's equations."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pqreg.arrays import Floats
from pqreg.results.names import equation_names
from pqreg.results.record import Record
from pqreg.results.report import WIDTH, Cell, PValue, Table, show

#: With more equations than this, a row for every parameter is too long to read.
_FEW_EQUATIONS = 6
_FEW_GROUPS = 60


@dataclass(frozen=True, eq=False)
class Statistics:
    """What is reported for each parameter."""

    names: list[str]
    header: tuple[str, ...]
    #: Parameters x header: the estimate, and then the standard error if there is one.
    values: Floats

    def of(self, label: int) -> tuple[Cell, ...]:
        """The cells for a structure's label; 0 is a coefficient that was set to zero."""
        if not label:
            return (0.0, *[""] * (len(self.header) - 1))
        cells = zip(self.header, self.values[label - 1].tolist(), strict=True)
        return tuple(PValue(value) if name == "P>|t|" else value for name, value in cells)

    def without(self, name: str) -> Statistics:
        kept = [k for k, own in enumerate(self.header) if own != name]
        return Statistics(self.names, tuple(self.header[k] for k in kept), self.values[:, kept])

    def brief(self, label: int) -> str:
        estimate, *rest = self.of(label)
        return show(estimate, 3) + (f" ({show(rest[0], 2)})" if label and rest else "")


def name_list(names: Iterable[str], most: int = 100) -> str:
    names = list(names)
    rest = f", and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def tables_for(record: Record, statistics: Statistics) -> list[Table]:
    if record.system.pooled:
        return _effects_by_group(record, statistics.without("t"))
    parameters = _parameters(record, statistics)
    if record.system.coupled:
        return [_mean_or_scale(record), parameters]
    if len(record.system) > _FEW_EQUATIONS:
        return [replace(parameters, compact=tuple(_by_quantile(record, statistics)))]
    return [parameters]


def _parameters(record: Record, statistics: Statistics) -> Table:
    """A row per parameter, and one for each quantile at which a selected column is zero."""
    structure, equations = record.outcome.estimate.structure, equation_names(record.system)
    rows = []
    for column, labels in zip(structure.support, structure.labels.tolist(), strict=True):
        for position, label in enumerate(labels):
            if label and label not in labels[:position]:
                rows.append((statistics.names[label - 1], *statistics.of(label)))
            elif not label and not record.system.coupled:
                name = f"{record.design.columns[column]}[{equations[position]}]"
                rows.append((name, *statistics.of(0)))
    return Table("", ("", *statistics.header), rows)


def _by_quantile(record: Record, statistics: Statistics) -> Iterable[Table]:
    """For each experiment, quantiles against columns: whichever are fewer run across."""
    structure, system = record.outcome.estimate.structure, record.system
    columns = [record.design.columns[j] for j in structure.support]
    holds = "Estimates (standard errors)" if len(statistics.header) > 1 else "Estimates"
    for members in system.data_sets():
        label = system.equations[members[0]].label
        title = f"{holds} for {label[0]}" if isinstance(label, tuple) else holds
        taus = [f"{tau:g}" for tau in system.taus[members]]
        cells = [
            [statistics.brief(k) for k in row] for row in structure.labels[:, members].tolist()
        ]
        if len(columns) < len(taus) and max(map(len, columns)) <= 40:
            yield from _in_panels(
                title, "tau", taus, columns, [*map(list, zip(*cells, strict=True))]
            )
        else:
            yield from _in_panels(title, "", columns, [f"tau={tau}" for tau in taus], cells)


def _in_panels(
    title: str, corner: str, down: list[str], across: list[str], cells: list[list[str]]
) -> Iterable[Table]:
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
        yield Table(heading, (corner, *(across[k] for k in panel)), list(rows))


def _effects_by_group(record: Record, statistics: Statistics) -> list[Table]:
    structure, groups = record.outcome.estimate.structure, equation_names(record.system)
    shared, differing = [], []
    for column, labels in zip(structure.support, structure.labels.tolist(), strict=True):
        name = record.design.columns[column]
        if len(set(labels)) == 1:
            shared.append((name, *statistics.of(labels[0])))
            continue
        in_order = sorted(set(labels), key=lambda label: statistics.of(label)[0])
        for label in in_order:
            members = (group for group, own in zip(groups, labels, strict=True) if own == label)
            differing.append((name, ", ".join(members), *statistics.of(label)))
    return [
        Table(f"Shared by all {len(groups)} groups", ("", *statistics.header), shared),
        Table("Differing between groups", ("", "groups", *statistics.header), differing, 2),
    ]


def _mean_or_scale(record: Record) -> Table:
    design, structure = record.design, record.outcome.estimate.structure
    moves = np.zeros((len(design.block_names), 2), dtype=bool)
    np.logical_or.at(moves, design.blocks[structure.support], structure.labels > 0)
    words = np.array(["neither", "mean", "scale", "both"])[moves @ [1, 2]].tolist()
    own_block = None if design.intercept is None else design.blocks[design.intercept]
    pairs = [
        pair for k, pair in enumerate(zip(design.block_names, words, strict=True)) if k != own_block
    ]
    table = Table("What each group of predictors moves", ("group", "moves"), list(pairs), 2)
    if len(pairs) <= _FEW_GROUPS:
        return table
    idle = name_list(name for name, word in pairs if word == "neither")
    rows = [pair for pair in pairs if pair[1] != "neither"] + [(idle, "neither")] * bool(idle)
    return replace(table, compact=(replace(table, rows=list(rows)),))
