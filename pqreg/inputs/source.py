"""The data behind a model, for what is asked later: clusters, times, folds and effects."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pqreg.core.arrays import Ints, dense_block
from pqreg.core.dependence import cells_of, varies_within
from pqreg.core.design import Design
from pqreg.errors import DataError, DataWarning, did_you_mean, listing, warn
from pqreg.inputs.columns import Labels, by_row, factorize, has_number_dtype, refuse_dask
from pqreg.inputs.lookalikes import check_labels, has_blank, lookalike_pairs, refuse_mixed_types
from pqreg.inputs.table import Table
from pqreg.inputs.times import (
    ROW_ORDER,
    Time,
    are_far_apart,
    are_times,
    follows_rows,
    holds_dates,
    is_ordered,
    shares_periods,
    unknown_order,
)

#: Rows enough to tell a column of measurements from one of labels.
_SAMPLE = 1000
#: Beyond this many columns of labels, predictors are not stored as such.
_MANY_COLUMNS = 200
#: Any column of measurements may be one of times. Beyond this many, they would swell a file.
_MANY_MEASURED = 20


class Source:
    #: Of a loaded result, whose columns are codes: what was known of their labels.
    stored: SourceLabels | None = None

    def __init__(self, table: Table) -> None:
        self.table = table

    def codes(self, value: Any, what: str, design: Design) -> Ints:
        """Number the labels in option `what` on the design's rows, with -1 where missing.

        `value` is a column's name, or has a label per row of the data or of the design.
        """
        return self.labelled_codes(value, what, design)[0]

    def labelled_codes(self, value: Any, what: str, design: Design) -> tuple[Ints, Labels]:
        """The `codes`, and the label that each stands for."""
        codes, labels = factorize(*self._vector(value, what, design))
        check_labels(labels, _name(value) or what)
        if self.stored and isinstance(value, str) and value in self.stored.untidy:
            warn(
                f"{value} had blank labels, or labels that differ only in spaces, case or Unicode "
                "form, and they are kept apart. To merge them, pass cleaned labels.",
                DataWarning,
            )
        return codes, labels

    def code_columns(self, value: Any, what: str, design: Design) -> list[tuple[str | None, Ints]]:
        """The name and the `codes` of each vector in an option that may hold several."""
        return [(_name(one), self._crossed(one, what, design)) for one in self.table.several(value)]

    def _crossed(self, value: Any, what: str, design: Design) -> Ints:
        """The `codes`, where ``"state:year"`` has one for each pair."""
        names = self.table.crossed_names(value) if isinstance(value, str) else [value]
        first, *others = (self.codes(name, what, design) for name in names)
        if not others:
            return first
        is_known = np.min([first, *others], axis=0) >= 0
        cells = np.full(design.n_rows, -1)
        cells[is_known] = reduce(cells_of, [codes[is_known] for codes in (first, *others)])
        return cells

    def time(self, value: Any, what: str, design: Design) -> Time:
        """Option `what` if it is given, or else the index's dates, or else the rows' order."""
        if isinstance(value, str) and ":" in value and value not in self.table:
            raise DataError(
                f"{what} takes one column, not {value!r}. Make one, as 12 * year + month."
            )
        if value is not None:
            return Time(self.time_order(value, what, design), _name(value) or "time")
        series = np.zeros(design.n_rows, dtype=np.intp)
        if time := self.index_time(design, series):
            return time
        if design.absorbed and are_far_apart(design.absorbed[0].codes):
            warn(
                f"Time is taken to be the order of the rows, in which those of one "
                f"{design.absorbed[0].name} lie far apart. In a panel, name the time in {what}.",
                DataWarning,
            )
            return Time(np.arange(design.n_rows), ROW_ORDER)
        return self.row_order(design, series, f"Name it in {what}")

    def index_time(self, design: Design, units: Ints) -> Time | None:
        """The index, or its one level, that holds dates which vary within `units`."""
        index, found = self.table.index, []
        for level in map(index.get_level_values, range(index.nlevels)):
            if holds_dates(level):
                name = _name(level) or "the index"
                periods = self.time_order(level, name, design)
                found += [Time(periods, name)] * varies_within(periods, units)
        if len(found) > 1:
            raise DataError(
                f"The index has several levels of dates, {listing(one.name for one in found)}, so "
                "time is unknown. Leave one in the index, or name it in cov_kwds['time']."
            )
        return found[0] if found else None

    def row_order(self, design: Design, units: Ints, advice: str) -> Time:
        """The rows' order as time, with a warning if all that looks like time is against it."""
        table, against = self.table, []
        columns = enumerate(zip(table.names, table.frame.dtypes, strict=True))
        names = [
            name
            for k, (name, dtype) in columns
            if dtype.kind in "MOU" and holds_dates(table.frame.iloc[:_SAMPLE, k])
        ]
        # A panel's index has the unit first and time last.
        names += [name for name, k in table.levels.items() if k == table.index.nlevels - 1]
        for name in names:
            with suppress(DataError):
                periods = self.time_order(name, name, design)
                if varies_within(periods, units):
                    agrees = follows_rows(periods, units) and not shares_periods(periods, units)
                    against.append(None if agrees else name)
        if against and all(against):
            warn(
                f"Time is taken to be the order of the rows, which is not that of {against[0]!r}. "
                f"{advice}, if that is the time.",
                DataWarning,
            )
        return Time(np.arange(design.n_rows), ROW_ORDER)

    def time_order(self, value: Any, what: str, design: Design) -> Ints:
        """Each design row's rank among the distinct times in the data, with -1 where missing."""
        times, rows = self._vector(value, what, design)
        ranks, labels = factorize(times)
        is_column = isinstance(value, str) and value not in self.table.levels
        unordered = self.stored.unordered if self.stored and is_column else ()
        if unordered is None:
            warn(
                f"This result's file does not say whether {value!r} held text, which would be "
                "taken in alphabetical order. If it did, pass the times themselves.",
                DataWarning,
            )
        if (unordered and value in unordered) or not (is_ordered(times) or are_times(labels)):
            raise unknown_order(what)
        return ranks[rows]

    def _vector(self, value: Any, what: str, design: Design) -> tuple[pd.Series, Ints | slice]:
        """An option's values, and the place of the design's rows among them."""
        refuse_dask(value)
        if self.stored and isinstance(value, str) and value not in self.table:
            return _stored_predictor(value, design, self.table), slice(None)
        if is_list_like(value) and len(value) != len(self.table):
            kept = Table.without_columns(
                design.n_rows, design.index if self.table.has_labels else None
            )
            is_by_label = isinstance(value, pd.Series) and design.index.isin(value.index).all()
            if len(value) == design.n_rows or is_by_label:
                return kept.vector(value, what), slice(None)
        return self.table.vector(value, what), design.rows

    def variable(self, name: str, design: Design) -> pd.Series:
        """A variable of the formula on the design's rows, numbered from 0."""
        if self.stored is None and name in self.table:
            return self.table.column(name).iloc[design.rows].reset_index(drop=True)
        if self.stored is None or name not in self.stored.variables:
            old = ", or the result was saved by a pqreg before 0.3" * (self.stored is not None)
            raise DataError(
                f"The result does not hold the values of {name!r}: it was not one column of the "
                f"data{old}. Fit again with such a column."
            )
        codes, values = self.stored.variables[name]
        return pd.Series(values.take(codes), name=None)

    def _variables(self, names: Iterable[str], design: Design) -> dict[str, tuple[Ints, pd.Index]]:
        variables = {}
        for name in names:
            with suppress(DataError):
                column = self.variable(name, design)
                if not has_number_dtype(column.dtype):
                    factorize(column)  # Refuses what could not be stored.
                codes, values = pd.factorize(column, use_na_sentinel=False)
                variables[name] = codes.astype(np.min_scalar_type(len(values))), values
        return variables

    def labels_only(self, design: Design, variables: Iterable[str] = ()) -> SourceLabels:
        """What is worth storing: codes for each column that could serve as clusters or time, and
        the values of these `variables`."""
        if self.stored is not None:
            return self.stored
        table, codes, unordered, untidy = self.table, {}, [], []
        for name in self._label_columns(design):
            with suppress(DataError):
                column = table.column(name)
                if has_number_dtype(column.dtype):
                    numbers = pd.factorize(column.to_numpy(), sort=True)[0]
                else:
                    numbers, labels = factorize(column)
                    refuse_mixed_types(labels, name)
                    unordered += [] if is_ordered(column) or are_times(labels) else [name]
                    untidy += [name] if has_blank(labels) or lookalike_pairs(labels) else []
                codes[name] = numbers.astype(np.min_scalar_type(-2 - numbers.max()))
        facts = tuple(unordered), tuple(untidy), self._variables(variables, design)
        return SourceLabels(table.index, table.has_labels, codes, *facts)

    def _label_columns(self, design: Design) -> list[str]:
        """Where columns are too many, predictors are left out first, and then measurements."""
        table = self.table
        head = Table(table.frame.iloc[:_SAMPLE], table.has_labels)
        names = [name for name, count in Counter(table.names).items() if count == 1]
        numeric = [name for name in names if table.is_numeric(name)]
        values = head.numbers(numeric).T
        with np.errstate(invalid="ignore"):
            # Times may be fractions, such as 2020.25, but then they are months or they increase.
            is_fraction = by_row(np.abs(12 * values - np.round(12 * values)) > 1e-6)
            measured = set(compress(numeric, is_fraction & by_row(np.diff(values) < 0)))
        predictors = set(design.columns)
        labels = [name for name in names if name not in measured]
        if len(labels) > _MANY_COLUMNS:
            labels = [name for name in labels if name not in predictors]
        measured -= set(design.responses)
        if design.n_rows == design.n_given or len(measured) > _MANY_MEASURED:
            measured -= predictors
        return labels + sorted(measured) * (len(measured) <= _MANY_MEASURED)


def _stored_predictor(name: str, design: Design, stored: Table) -> pd.Series:
    """A column that a loaded result has in its design alone. Dropped rows would leave no gaps."""
    if name not in design.columns or design.n_rows < design.n_given:
        raise DataError(
            f"The loaded result has no column {name!r}."
            + did_you_mean(name, [*stored.names, *stored.levels])
            + " If the data had one, pass its values in place of its name."
        )
    return pd.Series(dense_block(design.X, columns=np.array([design.columns.index(name)]))[:, 0])


def _name(value: Any) -> str | None:
    name = getattr(value, "name", None) if is_list_like(value) else value
    return str(name) if name is not None and name != "" else None


@dataclass(frozen=True, eq=False)
class SourceLabels:
    index: pd.Index
    has_labels: bool
    #: By column, in the labels' order, with -1 where missing.
    codes: dict[str, np.ndarray]
    #: The columns that cannot serve as time; None in format 1, which did not say.
    unordered: tuple[str, ...] | None = None
    #: Those with blank labels or variant spellings.
    untidy: tuple[str, ...] = ()
    #: What the formula's terms are computed from: each design row's code, and the distinct values.
    variables: dict[str, tuple[Ints, pd.Index]] = field(default_factory=dict)

    def source(self) -> Source:
        columns = {name: np.where(codes < 0, np.nan, codes) for name, codes in self.codes.items()}
        source = Source(Table(pd.DataFrame(columns, index=self.index), self.has_labels))
        source.stored = self
        return source
