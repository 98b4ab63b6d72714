"""The summary's tables of the effects that groups share, and of those that differ."""

from __future__ import annotations

from pqreg.results.names import equation_names
from pqreg.results.record import Record
from pqreg.results.report import Table
from pqreg.results.statistics import Statistics


def effects_by_group(record: Record, statistics: Statistics) -> list[Table]:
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
