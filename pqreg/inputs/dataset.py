"""What reading a formula or arrays gives: a design, and the means to encode new rows like it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from pqreg.core.arrays import Bools, Floats, Ints, Matrix, dense_block, row_chunks
from pqreg.core.design import AbsorbedFactor, Design
from pqreg.core.features import check_features, those_of
from pqreg.errors import DataError
from pqreg.inputs.censoring import GivenCensoring
from pqreg.inputs.columns import Labels, refuse_unseen
from pqreg.inputs.experiments import Experiments
from pqreg.inputs.rows import Rows
from pqreg.inputs.source import Source

#: The most entries of a formula's design on new rows that are held at once: 8 MB.
PIECE_ENTRIES = 2**20


@dataclass(frozen=True, eq=False)
class DeferredMatrix:
    """A design too large to hold. A slice of its rows is built when it is asked for."""

    shape: tuple[int, int]
    build: Callable[[slice], Floats]

    def __getitem__(self, rows: slice) -> Floats:
        return self.build(rows)

    def pieces(self) -> list[slice]:
        step = max(1, PIECE_ENTRIES // self.shape[1])
        return [slice(first, first + step) for first in range(0, self.shape[0], step)]


class NewRows(NamedTuple):
    """New data in the model's columns."""

    #: A row per given row; zeros where it is not complete. It may be a `DeferredMatrix`.
    X: Matrix
    #: Positions in the model's experiment labels, or None if the data does not say.
    experiment: Ints | None
    index: pd.Index
    complete: Bools
    absorbed: tuple[AbsorbedFactor, ...] = ()
    #: Labels that the model does not know, by factor. Their rows are complete, with code -1.
    unseen: Mapping[str, Labels] = MappingProxyType({})

    def refuse_unseen(self, known: Callable[[str], Labels], average: str) -> None:
        """`known` gives the labels of a factor; `average` names what could stand in."""
        for name, labels in self.unseen.items():
            unseen = set(labels)
            try:
                refuse_unseen(labels, [one for one in known(name) if one not in unseen], name)
            except DataError as error:
                remedy = f"unseen='average' gives them the average {average}."
                raise DataError(f"{error} {remedy}") from None


class Encoder(Protocol):
    @property
    def formula(self) -> str | None: ...

    @property
    def columns(self) -> tuple[str, ...]: ...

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
        """Build the model's columns from new data, with all that was learned from the old.

        An unseen data set is an error unless `allow_unseen`; an unseen absorbed level never is.
        The absorbed factor at position `optional` need not be in the data.
        """


class Reader(Protocol):
    def read(self, rows: Rows) -> Dataset:
        """Build the design on `rows`, less those with a missing value."""


@dataclass(frozen=True, eq=False)
class Dataset:
    design: Design
    encoder: Encoder
    rows: Rows
    reader: Reader

    @property
    def source(self) -> Source:
        return Source(self.rows.table)

    @property
    def missing(self) -> str:
        return self.rows.missing

    def drop_missing(self, lost: Bools, name: str) -> Dataset:
        """The data read again without the rows of the design on which `name` is missing."""
        if not lost.any():
            return self
        rows = self.rows.copy()
        rows.drop(name, np.bincount(self.design.rows[lost], minlength=len(rows.kept)) > 0)
        return self.reader.read(rows)


def find_constant(X: Matrix, names: Sequence[str]) -> int | None:
    """The constant, non-zero column; among several, one named like an intercept or of ones."""
    first, middle, last = dense_block(X, rows=np.array([0, X.shape[0] // 2, X.shape[0] - 1]))
    candidates = np.flatnonzero((first != 0) & (first == middle) & (first == last)).tolist()
    for j in sorted(candidates, key=lambda j: (names[j] not in _CONSTANTS, first[j] != 1)):
        column = X[:, [j]].toarray()[:, 0] if sparse.issparse(X) else X[:, j]
        if all((column[chunk] == first[j]).all() for chunk in row_chunks(len(column), 1)):
            return int(j)
    return None


_CONSTANTS = ("const", "Intercept", "intercept")


def make_design(
    rows: Rows,
    X: Matrix,
    y: Floats,
    *,
    columns: Sequence[str],
    responses: Sequence[str],
    intercept: int | None,
    blocks: Sequence[Hashable | None],
    kept: Sequence[bool],
    experiment: Ints | None,
    experiments: Experiments,
    absorbed: tuple[AbsorbedFactor, ...] = (),
    censored: GivenCensoring | None = None,
) -> Design:
    """Put together a design whose `X` and `y` are on the kept rows, and warn of lost rows.

    A column whose label in `blocks` is None is a predictor group by itself.
    """
    positions = rows.positions()
    rows.check_responses(y, responses)
    rows.warn_if_many_lost()
    penalty_factor = 1.0 - np.array(kept, dtype=float)
    if intercept is not None:
        penalty_factor[intercept] = 0.0
    codes, block_names = _number_blocks(blocks, columns, intercept)
    index, censoring = rows.table.index, None
    if censored:
        check_features("rq", those_of(censored=True, several_responses=len(responses) > 1))
        y, censoring = censored.on(y, positions, index)
    return Design(
        X=X,
        y=y,
        weights=None if rows.weights is None else rows.weights[positions],
        columns=tuple(columns),
        responses=tuple(responses),
        intercept=intercept,
        blocks=codes,
        block_names=block_names,
        penalty_factor=penalty_factor,
        experiment=experiment,
        experiment_labels=experiments.labels,
        experiment_name=experiments.name,
        rows=positions,
        index=index if len(positions) == len(index) else index[positions],
        n_given=len(index),
        n_missing=rows.n_missing,
        absorbed=absorbed,
        censoring=censoring,
    )


def _number_blocks(
    labels: Sequence[Any], columns: Sequence[str], intercept: int | None
) -> tuple[Ints, tuple[str, ...]]:
    """Groups come in the order of their first columns, but numbered ones in numeric order."""
    keys = [
        (True, columns[j]) if label is None or j == intercept else (False, label)
        for j, label in enumerate(labels)
    ]
    order = list(dict.fromkeys(keys))
    if all(is_alone or isinstance(label, int | float) for is_alone, label in order):
        numbered = iter(sorted(key for key in order if not key[0]))
        order = [key if key[0] else next(numbered) for key in order]
    position = {key: k for k, key in enumerate(order)}
    codes = np.array([position[key] for key in keys], dtype=np.intp)
    return codes, tuple(str(label) for _, label in order)
