"""The one mask that decides which of the user's rows a model uses."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import sparse

from pqreg.core.arrays import Bools, Floats, Ints, Matrix, row_chunks
from pqreg.errors import DataError, DataWarning, check_choice, listing, warn
from pqreg.inputs.columns import by_row, is_boolean, plain_dtype, refuse_dask, to_numbers, to_series
from pqreg.inputs.table import Table

_WORTH_A_WARNING = 0.1


class Rows:
    """Starts from the rows that the user wants, and drops those with a missing value."""

    def __init__(
        self, table: Table, weights: Any = None, subset: Any = None, missing: str = "drop"
    ) -> None:
        check_choice("missing", missing, ("drop", "raise"))
        self.table = table
        self.missing = missing
        #: In the subset, and not of zero weight.
        self.wanted = np.ones(len(table), dtype=bool) if subset is None else _subset(table, subset)
        #: Wanted, and complete so far.
        self.kept = self.wanted.copy()
        self.weights: Floats | None = None
        self._blame: dict[str, int] = {}
        if weights is not None:
            self._read_weights(weights)

    def _read_weights(self, weights: Any) -> None:
        name = self.table.column_behind(weights)
        what = "weights" if name is None else f"weights ({name!r})"
        values = self.weights = to_numbers(self.table.vector(weights, "weights"), what).copy()
        self.table.refuse_infinite(np.isinf(values) & self.wanted, what)
        negative = values[self.wanted & (values < 0)]
        if len(negative):
            raise DataError(
                f"{what} must not be negative, but {len(negative)} are, such as {negative[0]:g}."
            )
        self.wanted &= values != 0
        self.kept &= self.wanted
        self.drop(name or "weights", np.isnan(values))

    def copy(self) -> Rows:
        other = copy.copy(self)
        other.kept, other._blame = self.kept.copy(), dict(self._blame)
        return other

    @property
    def n_missing(self) -> int:
        return int(np.count_nonzero(self.wanted) - np.count_nonzero(self.kept))

    @property
    def blame(self) -> Mapping[str, int]:
        """How many of the wanted rows each name is missing on."""
        return self._blame

    def drop(self, name: str, is_missing: Bools) -> None:
        """Drop the rows on which `name` is missing."""
        if count := int(np.count_nonzero(is_missing & self.wanted)):
            self._blame[name] = max(count, self._blame.get(name, 0))
            self.kept &= ~is_missing

    def drop_incomplete(self, X: Matrix, names: Sequence[str]) -> None:
        """Drop the rows of `X` that hold a NaN, and refuse infinite values."""
        # A row's sum is finite if its entries are, so one product clears most rows.
        with np.errstate(all="ignore"):
            suspects = np.flatnonzero(~np.isfinite(X @ np.ones(X.shape[1])) & self.wanted)
        counts = np.zeros(X.shape[1], dtype=np.intp)
        for chunk in [slice(None)] if sparse.issparse(X) else row_chunks(len(suspects), len(names)):
            picked = suspects[chunk]
            rows, columns, values = _not_finite(X[picked])
            if np.isinf(values).any():
                j = columns[np.isinf(values)][0]
                column = X[:, [j]].toarray()[:, 0] if sparse.issparse(X) else X[:, j]
                self.table.refuse_infinite(np.isinf(column) & self.wanted, repr(names[j]))
            counts += np.bincount(columns, minlength=len(counts))
            self.kept[picked[rows]] = False
        self._blame.update({names[j]: int(counts[j]) for j in np.flatnonzero(counts).tolist()})

    def drop_unanswered(self, y: Floats, names: Sequence[str]) -> None:
        """Drop the rows without any response. A row that has some of several stays."""
        for name, values in zip(names, y.T, strict=True):
            self.table.refuse_infinite(np.isinf(values) & self.wanted, repr(name))
        absent = np.isnan(y)
        none = ~by_row(~absent)
        for name, is_missing in zip(names, absent.T, strict=True):
            self.drop(name, is_missing if self.missing == "raise" else none)

    def positions(self) -> Ints:
        """The rows kept. It is an error if there are none, or if none were to be dropped."""
        if not len(self.table):
            raise DataError("The data has no rows.")
        if not self.wanted.any():
            raise DataError("No rows are left: each is outside the subset or has a zero weight.")
        if self._blame and self.missing == "raise":
            raise DataError(
                f"Values are missing in {self._culprits()}. missing='drop' leaves such rows out."
            )
        if not self.kept.any():
            raise DataError(f"No rows are left: values are missing in {self._culprits()}.")
        return np.flatnonzero(self.kept)

    def warn_if_many_lost(self) -> None:
        n_wanted = np.count_nonzero(self.wanted)
        if self.n_missing > _WORTH_A_WARNING * n_wanted:
            warn(
                f"{self.n_missing} of {n_wanted} rows were dropped for missing values in "
                f"{self._culprits()}.",
                DataWarning,
            )

    def check_responses(self, y: Floats, names: Sequence[str]) -> None:
        """Speak up about one of several responses that lacks many of the kept rows, `y`."""
        for name, count in zip(names, np.isnan(y).sum(axis=0), strict=True):
            if count == len(y):
                raise DataError(f"The response {name!r} is missing on every row.")
            if count > _WORTH_A_WARNING * len(y):
                warn(
                    f"The response {name!r} is missing on {count} of {len(y)} rows, which were "
                    "dropped from its own equations.",
                    DataWarning,
                )

    def _culprits(self, most: int = 10) -> str:
        worst = sorted(self._blame.items(), key=lambda item: -item[1])
        named = [f"{name!r} ({count} row{'s' * (count > 1)})" for name, count in worst[:most]]
        return ", ".join(named) + (f" and {len(worst) - most} more" if len(worst) > most else "")


def _not_finite(X: Matrix) -> tuple[Ints, Ints, Floats]:
    """The row, column and value of each entry that is NaN or infinite."""
    if sparse.issparse(X):
        entries = X.tocoo()
        found = ~np.isfinite(entries.data)
        return entries.row[found], entries.col[found], entries.data[found]
    rows, columns = np.nonzero(~np.isfinite(X))
    return rows, columns, X[rows, columns]


def _subset(table: Table, subset: Any) -> Bools:
    """Read a true or false per row, or labels of the index as ``data.loc`` takes them."""
    refuse_dask(subset)
    mask = np.zeros(len(table), dtype=bool)
    if isinstance(subset, slice):
        by_label = table.index.slice_indexer(subset.start, subset.stop, subset.step)
        mask[by_label if table.has_labels else subset] = True
        return mask
    if is_list_like(subset) and np.ndim(subset) == 1:
        given = plain_dtype(to_series(subset))
        is_zero_one = len(given) == len(table) > 2 and given.dropna().isin([0, 1]).all()
        if not (is_boolean(given) or is_zero_one):
            return _labelled_rows(table, pd.Index(given))
    flags = to_numbers(table.vector(subset, "subset"), "subset")
    if not np.isin(flags[~np.isnan(flags)], (0, 1)).all():
        raise DataError("subset must be true or false on each row, or labels of the index.")
    return flags == 1


def _labelled_rows(table: Table, labels: pd.Index) -> Bools:
    unknown = labels[~labels.isin(table.index)]
    if len(unknown):
        raise DataError(f"subset holds {listing(unknown, 5)}, which the data's index does not.")
    if table.index.is_unique and not labels.is_unique:
        raise DataError(
            f"subset repeats {listing(labels[labels.duplicated()].unique(), 5)}. "
            "Use weights to count a row more than once."
        )
    return table.index.isin(labels)
