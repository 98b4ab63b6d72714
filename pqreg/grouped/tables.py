"""What the summary of `riaq` says about its groups."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pqreg.core.arrays import Bools, Ints
from pqreg.grouped.evidence import GroupEvidence
from pqreg.grouped.names import group_names, tie_numbers
from pqreg.grouped.notes import MARK, disagreements
from pqreg.results.names import members_by_label
from pqreg.results.record import Record
from pqreg.results.report import Cell, PValue, ReportTable, show
from pqreg.results.statistics import Statistics, name_list

#: The most rows that one column gets in a printed table.
_MOST_ROWS = 16
#: The characters that a printed table may spend on lists of groups.
_ROOM_FOR_LISTS = 1500
_TAUS_ACROSS = 3

Row = tuple[Cell, ...]


@dataclass(frozen=True, eq=False)
class _Column:
    """One design column's coefficients at one quantile."""

    name: str
    term: str
    #: Empty if there is only one.
    tau: str
    is_intercept: bool
    groups: list[str]
    labels: Ints
    unidentified: Bools
    numbers: dict[int, int]
    #: The Q test's p-value and a mark, if it disagrees with these ties.
    doubt: str

    @property
    def is_shared(self) -> bool:
        return not np.ptp(self.labels)

    @property
    def is_long(self) -> bool:
        return len(np.unique(self.labels)) > _MOST_ROWS

    def members(self, chosen: Bools) -> list[str]:
        """Groups that cannot identify the effect are left out, unless there are no others."""
        if (chosen & ~self.unidentified).any():
            return [self.groups[k] for k in np.flatnonzero(chosen & ~self.unidentified)]
        return [f"({self.groups[k]})" for k in np.flatnonzero(chosen)]

    def describe(self, label: int) -> str:
        members = self.members(self.labels == label)
        if label in self.numbers:
            return f"cluster {self.numbers[label]} ({len(members):,})"
        is_rest = not label and len(", ".join(members)) > 60 and self.numbers
        return f"the rest ({len(members):,})" if is_rest else _list(members, 400)

    def in_order(self, statistics: Statistics) -> list[int]:
        return sorted(set(self.labels.tolist()), key=lambda label: statistics.of(label)[0])


def tables_by_group(
    record: Record, statistics: Statistics, evidence: GroupEvidence | None
) -> list[ReportTable]:
    columns = _columns(record, evidence)
    if record.system.has_one_output:
        tables = _one_quantile(columns, statistics, record.system.numbers_clusters)
    else:
        tables = [_side_by_side(columns, statistics)]
    unidentified = {
        (one.name, tuple(np.compress(one.unidentified, one.groups).tolist())): None
        for one in columns
        if one.unidentified.any()
    }
    return [
        *tables,
        _lists("Members of the clusters", ("term", "cluster"), _memberships(columns)),
        _lists("Not identified within these groups", ("",), list(unidentified)),
        *heterogeneity_tables(record, evidence),
    ]


def _columns(record: Record, evidence: GroupEvidence | None) -> list[_Column]:
    design, system, structure = record.design, record.system, record.outcome.estimate.structure
    groups, regressions, columns = group_names(system), system.regressions(), []
    marks = np.zeros(structure.labels.shape, bool) if evidence is None else evidence.unidentified
    doubts = _doubts(record, evidence)
    for j, labels, own_marks in zip(structure.support, structure.labels, marks, strict=True):
        for equations in regressions:
            members = members_by_label(labels[equations].tolist(), groups)
            term, tau = design.block_names[design.blocks[j]], system.equations[equations[0]].tau
            column = _Column(
                design.columns[j],
                term,
                f"tau={tau:g}" * (len(regressions) > 1),
                j == design.intercept,
                groups,
                labels[equations],
                own_marks[equations],
                tie_numbers(members, len(groups)) if system.numbers_clusters else {},
                doubts.get((term, tau), ""),
            )
            columns.append(column)
    return columns


def _doubts(record: Record, evidence: GroupEvidence | None) -> dict[tuple[str, float], str]:
    """Saved results print what they did."""
    if evidence is None or not record.version:
        return {}
    p_values = evidence.heterogeneity(by_tau=True)["pvalue"]
    return {key: f"{p_values[key]:.3f} {MARK}" for key in disagreements(record, evidence)}


def _with_doubts(table: ReportTable, columns: list[_Column]) -> ReportTable:
    """A last column for the Q test, where it disagrees. Each row must begin with a name."""
    doubts = {one.name: one.doubt for one in columns}
    rows = [(*row, doubts[str(row[0])]) for row in table.rows]
    if not any(row[-1] for row in rows):
        return table
    return replace(table, header=(*table.header, "P>Q"), rows=rows)


def _brief(column: _Column, label: int, statistics: Statistics) -> str:
    return statistics.brief(label) + f" {MARK}" * bool(column.doubt)


def _rows(column: _Column, statistics: Statistics) -> list[Row]:
    if len(set(column.labels.tolist())) == len(column.groups):
        places = dict(zip(column.labels.tolist(), column.groups, strict=True))
        places |= {
            column.labels[k]: f"({column.groups[k]})" for k in np.flatnonzero(column.unidentified)
        }
        return [(column.name, places[k], *statistics.of(k)) for k in column.in_order(statistics)]
    return [
        (column.name, column.describe(k), *statistics.of(k)) for k in column.in_order(statistics)
    ]


def _one_quantile(
    columns: list[_Column], statistics: Statistics, sets_apart: bool
) -> list[ReportTable]:
    n_groups, header = len(columns[0].groups) if columns else 0, ("", "groups", *statistics.header)
    shared = [(one.name, *statistics.of(one.labels[0])) for one in columns if one.is_shared]
    table = ReportTable(f"Shared by all {n_groups:,} groups", ("", *statistics.header), shared)
    tables = [_with_doubts(table, columns)]
    differing = [one for one in columns if not one.is_shared]
    levels = [one for one in differing if one.is_intercept and sets_apart]
    slopes = [one for one in differing if one not in levels]
    for title, own in (("Differing between groups", slopes), ("The groups' intercepts", levels)):
        rows = [row for one in own for row in _rows(one, statistics)]
        table = _with_doubts(ReportTable(title, header, rows, 2), own)
        if long := [one for one in own if one.is_long and sets_apart]:
            rows = [row for one in own if one not in long for row in _rows(one, statistics)]
            short = _with_doubts(ReportTable(title, header, rows, 2), own)
            compact = short, _spreads(title, long, statistics)
            table = replace(table, compact=tuple(part for part in compact if part.rows))
        tables.append(table)
    return tables


def _spreads(title: str, columns: list[_Column], statistics: Statistics) -> ReportTable:
    values = np.r_[0.0, statistics.values[:, 0]]
    rows: list[Row] = [
        (
            f"{one.name} {one.tau}".strip() + f" {MARK}" * bool(one.doubt),
            f"{len(np.unique(one.labels)):,}",
            *np.quantile(values[one.labels], [0, 0.25, 0.5, 0.75, 1]).tolist(),
        )
        for one in columns
    ]
    header = ("", "values", "lowest", "25%", "median", "75%", "highest")
    return ReportTable(f"{title}, in brief (all are in coef)", header, rows)


def _side_by_side(columns: list[_Column], statistics: Statistics) -> ReportTable:
    """A row for each set of groups that are together at every quantile."""
    taus = list(dict.fromkeys(one.tau for one in columns))
    by_name: dict[str, list[_Column]] = {}
    for one in sorted(columns, key=lambda one: one.is_intercept):
        by_name.setdefault(one.name, []).append(one)
    rows: list[Row] = []
    long: list[_Column] = []
    for name, own in by_name.items():
        patterns, which = np.unique([one.labels for one in own], axis=1, return_inverse=True)
        if any(one.is_long for one in own):
            long += own
        elif patterns.shape[1] == 1:
            rows.append((name, "all", *(_brief(one, one.labels[0], statistics) for one in own)))
        elif any(one.numbers for one in own) or patterns.shape[1] > _MOST_ROWS:
            rows += _tie_by_tie(own, statistics)
        else:
            for k, pattern in enumerate(patterns.T.tolist()):
                members = _list(own[0].members(which.ravel() == k), 120)
                cells = (_brief(*each, statistics) for each in zip(own, pattern, strict=True))
                rows.append((name, members, *cells))
    title = "Estimates (standard errors)" if len(statistics.header) > 1 else "Estimates"
    panels = [
        ReportTable(
            title + ", continued" * (first > 0),
            ("", "groups", *taus[first : first + _TAUS_ACROSS]),
            [(*row[:2], *row[2 + first : 2 + first + _TAUS_ACROSS]) for row in rows],
            2,
        )
        for first in range(0, len(taus), _TAUS_ACROSS)
    ]
    compact = (*panels, _spreads("Values by group", long, statistics))
    full = [
        (one.tau, *row) for one in columns if one.labels.any() for row in _rows(one, statistics)
    ]
    header = ("tau", "", "groups", *statistics.header)
    return ReportTable("", header, full, 3, tuple(part for part in compact if part.rows))


def _tie_by_tie(columns: list[_Column], statistics: Statistics) -> list[Row]:
    """Each quantile's ties from the lowest effect up, where they cannot be matched."""
    cells = [
        [
            f"{'all' if one.is_shared else _tag(one, label)}: {_brief(one, label, statistics)}"
            for label in one.in_order(statistics)
        ]
        for one in columns
    ]
    return [
        (columns[0].name, "by cluster", *(own[k] if k < len(own) else "" for own in cells))
        for k in range(max(map(len, cells)))
    ]


def _tag(column: _Column, label: int) -> str:
    if label in column.numbers:
        return f"#{column.numbers[label]}"
    return _list(column.members(column.labels == label), 8) if label else "rest"


def _memberships(columns: list[_Column]) -> list[tuple]:
    """Each numbered tie, once for all the columns of a term that have it."""
    found = {}
    for one in (one for one in columns if not one.is_long):
        for label, number in one.numbers.items():
            key = (one.term, one.tau, number, (one.labels == label).tobytes())
            alike = [o for o in columns if o.term == one.term and o.tau == one.tau]
            is_whole = all(_same_ties(o.labels, one.labels) for o in alike)
            blind = (
                np.all([o.unidentified for o in alike], axis=0) if is_whole else one.unidentified
            )
            members = replace(one, unidentified=blind).members(one.labels == label)
            name = f"{one.term if is_whole else one.name} {one.tau}".strip()
            found[name, key] = (name, str(number), tuple(members))
    return list(found.values())


def _same_ties(first: Ints, second: Ints) -> bool:
    pairs = set(zip(first.tolist(), second.tolist(), strict=True))
    return len(pairs) == len(np.unique(first)) == len(np.unique(second))


def _lists(title: str, header: tuple[str, ...], rows: list[tuple]) -> ReportTable:
    """A table whose rows end in a list of groups, which is cut short in print if there are many."""

    def within(room: float) -> ReportTable:
        cut: list[Row] = [(*row[:-1], _list(row[-1], room)) for row in rows]
        return ReportTable(title, (*header, "groups"), cut, len(header) + 1)

    full = within(np.inf)
    if sum(len(str(row[-1])) for row in full.rows) <= _ROOM_FOR_LISTS:
        return full
    brief = within(max(50, 0.5 * _ROOM_FOR_LISTS / len(rows)))
    return replace(full, compact=(replace(brief, title=f"{title} (as_csv() lists them all)"),))


def _list(names: list[str], room: float) -> str:
    ends = np.cumsum([len(name) + 2 for name in names]) - 2
    return name_list(names, max(1, int(np.count_nonzero(ends <= room))))


def heterogeneity_tables(record: Record, evidence: GroupEvidence | None) -> list[ReportTable]:
    if evidence is None:
        return []
    by_tau, frame = len(record.method.tau) > 1, evidence.heterogeneity(by_tau=True)
    rows: list[Row] = [
        (
            term,
            *[f"{tau:g}"] * by_tau,
            Q,
            f"{df:,}",
            PValue(p),
            show(i2) if df == 0 else f"{i2:.0%}",
        )
        for (term, tau), Q, df, p, i2 in frame.itertuples()
    ]
    title = "Does the effect differ at all? Tests on the groups' separate estimates"
    return [ReportTable(title, ("", *["tau"] * by_tau, "Q", "df", "P>Q", "I2"), rows)]
