"""The data behind a model, for options that arrive later: clusters, times and folds."""

from __future__ import annotations

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pqreg.core.arrays import Ints
from pqreg.core.design import Design
from pqreg.errors import DataError, DataWarning, warn
from pqreg.inputs.columns import Labels, by_row, factorize, has_number_dtype, refuse_dask
from pqreg.inputs.lookalikes import check_labels, has_blank, lookalike_pairs, refuse_mixed_types
from pqreg.inputs.table import Table

#: Rows enough to tell a column of measurements from one of labels.
_SAMPLE = 1000
#: Beyond this many columns of labels, predictors are not stored as such.
_MANY_COLUMNS = 200
_ZEROS = str.maketrans("123456789", "0" * 9)
_YEAR_FIRST = re.compile(r"0000([-/.:+ TQqMmWwZ]+0*)*|0{6}|0{8}")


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
        return [(_name(one), self.codes(one, what, design)) for one in self.table.several(value)]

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
        if (unordered and value in unordered) or not _are_times(times, labels):
            raise DataError(
                f"{what} must put the rows in order of time, but holds text or mixed values whose "
                "order is unknown. Convert it to numbers or dates, as with pd.to_datetime."
            )
        return ranks[rows]

    def _vector(self, value: Any, what: str, design: Design) -> tuple[pd.Series, Ints | slice]:
        """An option's values, and the place of the design's rows among them."""
        refuse_dask(value)
        if is_list_like(value) and len(value) != len(self.table):
            kept = Table.without_columns(
                design.n_rows, design.index if self.table.has_labels else None
            )
            is_by_label = isinstance(value, pd.Series) and design.index.isin(value.index).all()
            if len(value) == design.n_rows or is_by_label:
                return kept.vector(value, what), slice(None)
        return self.table.vector(value, what), design.rows

    def labels_only(self, design: Design) -> SourceLabels:
        """What is worth storing: codes for each column that could serve as clusters or time."""
        if self.stored is not None:
            return self.stored
        table, codes, unordered, untidy = self.table, {}, [], []
        for name in self._label_columns(design):
            with suppress(DataError):
                column = table.column(name)
                numbers, labels = factorize(column)
                if not has_number_dtype(column.dtype):
                    refuse_mixed_types(labels, name)
                    unordered += [] if _are_times(column, labels) else [name]
                    untidy += [name] if has_blank(labels) or lookalike_pairs(labels) else []
                codes[name] = numbers.astype(np.min_scalar_type(-1 - len(labels)))
        return SourceLabels(table.index, table.has_labels, codes, tuple(unordered), tuple(untidy))

    def _label_columns(self, design: Design) -> list[str]:
        """All columns but those of measurements."""
        table = self.table
        head = Table(table.frame.iloc[:_SAMPLE], table.has_labels)
        names = [name for name, count in Counter(table.names).items() if count == 1]
        numeric = [name for name in names if table.is_numeric(name)]
        values = head.numbers(numeric).T
        with np.errstate(invalid="ignore"):
            # Times may be fractions, such as 2020.25, but then they are months or they increase.
            is_fraction = by_row(np.abs(12 * values - np.round(12 * values)) > 1e-6)
            measured = set(compress(numeric, is_fraction & by_row(np.diff(values) < 0)))
        names = [name for name in names if name not in measured]
        if len(names) > _MANY_COLUMNS:
            predictors = set(design.columns)
            names = [name for name in names if name not in predictors]
        return names


def _name(value: Any) -> str | None:
    name = getattr(value, "name", None) if is_list_like(value) else value
    return str(name) if name is not None and name != "" else None


def _are_times(column: pd.Series, labels: Labels) -> bool:
    """Whether the order of the labels, as `factorize` gives them, can be one of time."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return True
    texts = [label for label in labels if isinstance(label, str)]
    if texts:
        # Text sorts by time if the year comes first and all fields have fixed widths.
        shapes = {text.translate(_ZEROS) for text in texts}
        if len(shapes) > 1 or not _YEAR_FIRST.fullmatch(shapes.pop()):
            return False
    try:
        return all(a < b for a, b in pairwise(labels))  # type: ignore[operator]
    except TypeError:
        return False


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

    def source(self) -> Source:
        columns = {name: np.where(codes < 0, np.nan, codes) for name, codes in self.codes.items()}
        source = Source(Table(pd.DataFrame(columns, index=self.index), self.has_labels))
        source.stored = self
        return source
