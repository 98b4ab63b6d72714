"""Arrays, lists, frames and sparse matrices as float matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pqreg.core.arrays import Floats, Matrix
from pqreg.errors import DataError, UsageError
from pqreg.inputs.columns import to_numbers, unmasked
from pqreg.inputs.table import LARGE, Table
from pqreg.runtime.memory import check_memory


def frame_matrix(table: Table, names: Sequence[str], advice: str = "") -> Floats:
    """Columns that must hold numbers or booleans. The result may be a view."""
    is_numeric = np.array([table.is_numeric(name) for name in names], dtype=bool)
    if is_numeric.all():
        return table.numbers(names)
    X = np.empty((len(table), len(names)), order="F")
    X[:, is_numeric] = table.numbers([names[j] for j in np.flatnonzero(is_numeric).tolist()])
    for j in np.flatnonzero(~is_numeric).tolist():
        X[:, j] = to_numbers(table.column(names[j]), f"Column {names[j]!r}", advice)
    return X


def array_matrix(values: Any, what: str, advice: str = "") -> Matrix:
    """Anything without column names, as rows x columns. The result may be a view."""
    if sparse.issparse(values):
        return _sparse_matrix(values, what)
    if values is None or isinstance(values, str):
        raise UsageError(
            f"{what} must be an array or a frame, not {values!r}. "
            "The functions in lower case, such as pqreg.rq, take a formula."
        )
    try:
        array = np.asarray(unmasked(values))
    except ValueError:
        raise DataError(f"The rows of {what} differ in length.") from None
    if array.ndim not in (1, 2):
        raise DataError(f"{what} must have one or two dimensions, but has shape {array.shape}.")
    if array.dtype.kind in "US":
        array = np.array(values, dtype=object)
    array = array[:, None] if array.ndim == 1 else array
    check_memory(
        8.0 * array.size, f"{what}, with {len(array):,} rows and {array.shape[1]:,} columns,"
    )
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    X = np.empty(array.shape)
    for j, column in enumerate(array.T):
        place = what if len(X.T) == 1 else f"Column {j} of {what}"
        X[:, j] = to_numbers(pd.Series(column), place, advice)
    return X


def _sparse_matrix(values: Any, what: str) -> Matrix:
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise DataError(f"If {what} is sparse, it must have two dimensions and hold real numbers.")
    X = sparse.csc_array(values, dtype=float)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def with_constant(X: Matrix) -> Matrix:
    """`X` after a column of ones."""
    ones = np.ones((X.shape[0], 1))
    if sparse.issparse(X):
        return sparse.csc_array(sparse.hstack([ones, X], format="csc"))
    return np.hstack([ones, X])


def detached(X: Matrix) -> Matrix:
    """A copy that the user's later edits cannot reach, unless `X` is too large to copy."""
    if sparse.issparse(X):
        return X if X.data.nbytes > LARGE else X.copy()
    return X if X.nbytes > LARGE and X.flags.forc and X.flags.aligned else np.array(X, order="C")
