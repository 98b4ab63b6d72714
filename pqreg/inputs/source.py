"""The data behind a model, for options that arrive later: clusters and folds."""

from __future__ import annotations

from typing import Any

import pandas as pd
from pandas.api.types import is_list_like

from pqreg.arrays import Ints
from pqreg.design import Design
from pqreg.inputs.columns import Labels, factorize
from pqreg.inputs.table import Table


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
        return factorize(self.table.vector(value, what).iloc[design.rows])
