"""The data behind a model, for options that arrive later: clusters and folds."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pqreg.core.arrays import Ints
from pqreg.core.design import Design
from pqreg.errors import DataError
from pqreg.inputs.columns import Labels, by_row, factorize
from pqreg.inputs.table import Table

#: Rows enough to tell a column of measurements from one of labels.
_SAMPLE = 1000
#: Beyond this many columns of labels, predictors are not stored as such.
_MANY_COLUMNS = 200


class Source:
    def __init__(self, table: Table) -> None:
        self.table = table

    def codes(self, value: Any, what: str, design: Design) -> Ints:
        """Number the labels in option `what` on the design's rows, with -1 where missing.

        `value` is a column's name, or has a label per row of the data or of the design.
        """
        return self.labelled_codes(value, what, design)[0]

    def labelled_codes(self, value: Any, what: str, design: Design) -> tuple[Ints, Labels]:
        """The `codes`, and the label that each stands for."""
        if is_list_like(value) and len(value) != len(self.table):
            kept = Table.without_columns(
                design.n_rows, design.index if self.table.has_labels else None
            )
            is_by_label = isinstance(value, pd.Series) and design.index.isin(value.index).all()
            if len(value) == design.n_rows or is_by_label:
                return factorize(kept.vector(value, what))
        return factorize(self.table.vector(value, what), design.rows)

    def labels_only(self, design: Design) -> SourceLabels:
        """What is worth storing: codes for each column that could serve as clusters."""
        table = self.table
        head = Table(table.frame.iloc[:_SAMPLE], table.has_labels)
        names = [name for name, count in Counter(table.names).items() if count == 1]
        numeric = [name for name in names if table.is_numeric(name)]
        values = head.numbers(numeric)
        measured = set(compress(numeric, by_row(np.floor(values.T) < values.T)))
        names = [name for name in names if name not in measured]
        if len(names) > _MANY_COLUMNS:
            predictors = set(design.columns)
            names = [name for name in names if name not in predictors]
        codes = {}
        for name in names:
            with suppress(DataError):
                numbers, labels = factorize(table.column(name))
                codes[name] = numbers.astype(np.min_scalar_type(-1 - len(labels)))
        return SourceLabels(table.index, table.has_labels, codes)


@dataclass(frozen=True, eq=False)
class SourceLabels:
    index: pd.Index
    has_labels: bool
    #: By column, with -1 where missing.
    codes: dict[str, np.ndarray]

    def source(self) -> Source:
        columns = {name: np.where(codes < 0, np.nan, codes) for name, codes in self.codes.items()}
        return Source(Table(pd.DataFrame(columns, index=self.index), self.has_labels))
