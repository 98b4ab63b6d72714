"""Reading ``endog`` and ``exog``, as the array classes take them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import sparse

from pqreg.core.arrays import Floats, Matrix
from pqreg.errors import DataError, OptionError, listing
from pqreg.inputs.absorbed import encode_absorbed, learn_absorbed, read_absorbed
from pqreg.inputs.censoring import GivenCensoring, read_censoring
from pqreg.inputs.columns import is_polars, plain_label, to_series
from pqreg.inputs.dataset import Dataset, NewRows, find_constant, make_design
from pqreg.inputs.experiments import ExperimentLabels, Experiments
from pqreg.inputs.lookalikes import check_labels
from pqreg.inputs.matrices import array_matrix, detached, frame_matrix, with_constant
from pqreg.inputs.precision import with_exact_relations
from pqreg.inputs.rows import Rows
from pqreg.inputs.table import Table, is_frame

#: The intercept is whichever column is constant; or the first, which new data may lack; or none.
Constant = Literal["find", "added", "none"]
_ADVICE = " Convert it, or use a formula, which turns categories into indicators."


def read_arrays(
    endog: Any,
    exog: Any,
    *,
    blocks: Any = None,
    experiments: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    experiments_name: str = "experiments",
    absorb: Any = None,
    constant: Constant = "find",
    event: Any = None,
    limits: Any = None,
) -> Dataset:
    """Read a response and a matrix of predictors that includes the constant.

    A column of `exog` that another option names is not a predictor.
    """
    y, responses, y_index = _read_endog(endog)
    table = _named_columns(exog, "x1")
    if table is None:
        X, names = array_matrix(exog, "exog", _ADVICE), None
    else:
        table = table.detached()
        named_limits = (
            [one for one in limits if isinstance(one, str)] if is_list_like(limits) else []
        )
        options = (experiments, weights, subset, event, *named_limits, *table.several(absorb))
        taken = {table.column_behind(value) for value in options if not is_list_like(value)}
        names = [name for name in table.names if name not in taken]
        X = frame_matrix(table, names, _ADVICE)
    if X.shape[0] != len(y):
        raise DataError(f"endog has {len(y)} rows, but exog has {X.shape[0]}.")
    if not X.shape[1] and absorb is None:
        raise DataError("exog has no columns.")

    if table is None:
        table = Table.without_columns(len(y), y_index)
    elif y_index is not None and not table.has_labels:
        table = Table(table.frame.set_axis(y_index), has_labels=True)
    elif y_index is not None and not y_index.equals(table.index):
        raise DataError(
            "The indexes of endog and exog are not aligned. Reindex one like the other, or pass "
            "endog.to_numpy() to match rows by position."
        )
    reader = ArrayReader(
        detached(X),
        y,
        names,
        responses,
        _read_blocks(blocks, names, table, X.shape[1]),
        ExperimentLabels.read(table, experiments, experiments_name),
        read_absorbed(table, absorb),
        constant,
        read_censoring(table, event, limits),
    )
    return reader.read(Rows(table, weights, subset, missing))


def _named_columns(values: Any, default_name: str) -> Table | None:
    """`values` as a table, if it is a frame or a Series."""
    if is_frame(values):
        table = Table.of(values)
        if table.matrices:
            raise DataError(f"{listing(table.matrices)} must be one column.")
        return table
    if isinstance(values, pd.Series) or is_polars(values):
        series = to_series(values)
        name = default_name if series.name is None else series.name
        return Table(series.to_frame(name), has_labels=series is values)
    return None


def _read_endog(endog: Any) -> tuple[Floats, list[str], pd.Index | None]:
    table = _named_columns(endog, "y")
    if table is None:
        y = array_matrix(endog.toarray() if sparse.issparse(endog) else endog, "endog")
        names = ["y"] if y.shape[1] == 1 else [f"y{k + 1}" for k in range(y.shape[1])]
    else:
        y, names = frame_matrix(table, table.names), table.names
    if not names:
        raise DataError("endog has no columns.")
    return (
        np.array(y, order="C"),
        names,
        table.index if table is not None and table.has_labels else None,
    )


def _read_blocks(
    blocks: Any, names: list[str] | None, table: Table, n_columns: int
) -> list[Hashable | None]:
    if blocks is None:
        return [None] * n_columns
    if not is_list_like(blocks) or isinstance(blocks, set) or np.ndim(blocks) > 1:
        raise OptionError("blocks must be a sequence with a label per column of exog.")
    is_by_name = isinstance(blocks, Mapping) or (
        isinstance(blocks, pd.Series) and not blocks.index.equals(pd.RangeIndex(len(blocks)))
    )
    if is_by_name and names is None and isinstance(blocks, Mapping):
        raise OptionError("blocks can be a dict only if the columns of exog have names.")
    if is_by_name and names is not None:
        by_position = {table.position(str(name)): label for name, label in blocks.items()}
        labels = [by_position.get(table.position(name)) for name in names]
    else:
        labels = blocks.tolist() if isinstance(blocks, np.ndarray) else list(blocks)
        if names is not None and len(labels) == len(table.names):
            labels = [labels[table.position(name)] for name in names]
    if len(labels) != n_columns:
        raise OptionError(
            f"blocks has {len(labels)} labels, but exog has {n_columns} columns. "
            "Give a label per column, the constant included."
        )
    if not set(map(type, labels)) <= {int, str}:
        labels = [None if pd.isna(label) is True else plain_label(label) for label in labels]
    check_labels(sorted(set(labels) - {None}, key=str), "blocks")
    return labels


@lru_cache(maxsize=1)  # They are asked for twice, and may be thousands.
def _default_names(n_columns: int, constant: int | None) -> tuple[str, ...]:
    names = [f"x{j + 1}" for j in range(n_columns - (constant is not None))]
    if constant is not None:
        names.insert(constant, "const")
    return tuple(names)


@dataclass(frozen=True, eq=False)
class ArrayReader:
    """The arrays on all of the user's rows."""

    X: Matrix
    y: Floats
    names: list[str] | None
    responses: list[str]
    blocks: list[Hashable | None]
    labels: ExperimentLabels
    absorbed: tuple[ExperimentLabels, ...] = ()
    constant: Constant = "find"
    censored: GivenCensoring | None = None

    def read(self, rows: Rows) -> Dataset:
        rows.drop_unanswered(self.y, self.responses)
        for given in filter(None, (self.labels, *self.absorbed, self.censored)):
            given.drop_missing(rows)
        rows.drop_incomplete(self.X, self.names or self._names_for_messages())
        positions = rows.positions()
        X, y = self.X, self.y
        if len(positions) < len(y):
            X, y = X[positions], y[positions]
        n_columns = X.shape[1]
        intercept = 0 if self.constant == "added" else None
        if self.constant == "find":
            intercept = find_constant(X, self.names or [""] * n_columns)
        columns = self.names or _default_names(n_columns, intercept)
        experiment, experiments = self.labels.learn(positions)
        absorbed, levels = learn_absorbed(self.absorbed, positions)
        design = make_design(
            rows,
            X,
            y,
            columns=columns,
            responses=self.responses,
            intercept=None if absorbed else intercept,
            blocks=self.blocks,
            kept=[False] * n_columns,
            experiment=experiment,
            experiments=experiments,
            absorbed=absorbed,
            censored=self.censored,
        )
        encoder = ArrayEncoder(
            design.columns, self.names is not None, experiments, levels, self.constant == "added"
        )
        return Dataset(with_exact_relations(design), encoder, rows, self)

    def _names_for_messages(self) -> tuple[str, ...]:
        """Names depend on which column is constant, which a sample of the rows will tell."""
        n_rows, n_columns = self.X.shape
        sample = self.X[:: 1 + n_rows // 1000]
        return _default_names(
            n_columns, find_constant(sample, [""] * n_columns) if n_rows else None
        )


@dataclass(frozen=True)
class ArrayEncoder:
    columns: tuple[str, ...]
    #: Whether `exog` named its columns, so that those of a new frame are found by name.
    is_named: bool
    experiments: Experiments
    absorbed: tuple[Experiments, ...] = ()
    #: Whether the first column is a constant that the user did not give.
    adds_constant: bool = False

    @property
    def formula(self) -> None:
        return None

    def encode(
        self,
        data: Any,
        experiments: Any = None,
        need_experiment: bool = False,
        allow_unseen: bool = False,
        absorb: Any = None,
        *,
        optional: int | None = None,
    ) -> NewRows:
        X, table = self._matrix(data, experiments)
        if X.shape[1] != len(self.columns):
            raise DataError(
                f"The new data has {X.shape[1]} columns, but the model has {len(self.columns)}: "
                f"{listing(self.columns)}."
            )
        rows = Rows(table)
        rows.drop_incomplete(X, self.columns)
        codes, new_groups = self.experiments.codes(rows, experiments, need_experiment, allow_unseen)
        given = None if absorb is None else table.several(absorb)
        absorbed, new_levels = encode_absorbed(self.absorbed, rows, given, optional)
        if sparse.issparse(X) and not rows.kept.all():
            X = X.copy()
            X.data[~rows.kept[X.indices]] = 0.0
        elif not rows.kept.all():
            X = np.where(rows.kept[:, None], X, 0.0)
        return NewRows(X, codes, table.index, rows.kept, absorbed, new_groups | new_levels)

    def _matrix(self, data: Any, experiments: Any) -> tuple[Matrix, Table]:
        n_columns = len(self.columns)
        if self.adds_constant:
            slopes = replace(self, columns=self.columns[1:], adds_constant=False)
            X, given = slopes._matrix(data, experiments)
            return (with_constant(X) if X.shape[1] == n_columns - 1 else X), given
        if isinstance(data, pd.Series) and n_columns > 1:
            data = data.to_frame().T
        table = _named_columns(data, self.columns[0])
        if table is None:
            X = array_matrix(data, "the new data")
            X = X.T if n_columns > 1 and np.ndim(data) == 1 else X
            return X, Table.without_columns(X.shape[0])
        is_numbered = table.frame.columns.equals(pd.RangeIndex(len(table.names)))
        if all(name in table for name in self.columns) or (self.is_named and not is_numbered):
            return frame_matrix(table, self.columns), table
        taken = [labels.column for labels in (self.experiments, *self.absorbed)]
        taken.append(experiments if isinstance(experiments, str) else None)
        return frame_matrix(table, [name for name in table.names if name not in taken]), table
