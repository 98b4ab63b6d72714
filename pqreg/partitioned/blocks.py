"""A partition's rows as arrays, in blocks that are small enough to work on."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.errors import DataError
from pqreg.formula.encoder import FormulaEncoder
from pqreg.formula.factors import Recipe, Scope
from pqreg.formula.variables import Variables
from pqreg.inputs.columns import is_missing, to_numbers
from pqreg.inputs.rows import Rows
from pqreg.inputs.table import Table
from pqreg.partitioned.passes import Passes, Result

#: Entries of the design in one block.
_BLOCK_ENTRIES = 2**20


def times(X: Floats, matrix: Floats) -> Floats:
    """``X @ matrix``, stored by columns."""
    return (matrix.T @ X.T).T


def take_rows(X: Floats, rows: Bools) -> Floats:
    return X.T.compress(rows, axis=1).T


@dataclass(frozen=True)
class Roles:
    """The columns that decide which rows count, and how."""

    weights: str | None
    subset: str | None
    clusters: str | None = None

    def rows(self, table: Table) -> Rows:
        rows = Rows(table, self.weights, self.subset)
        if self.clusters is not None:
            rows.drop(self.clusters, is_missing(table.column(self.clusters)))
        return rows


@dataclass(frozen=True, eq=False)
class RowBlock:
    """Complete rows of positive weight."""

    #: Stored by columns, along which the products and sums of a pass run twice as fast.
    X: Floats
    y: Floats
    weights: Floats
    index: pd.Index
    #: Each row's cluster, by its label.
    clusters: pd.Index | None
    #: The partition's number and the block's first row in it, from which draws are seeded.
    place: tuple[int, int]

    def take(self, rows: Bools) -> RowBlock:
        clusters = None if self.clusters is None else self.clusters[rows]
        return RowBlock(
            take_rows(self.X, rows),
            self.y[rows],
            self.weights[rows],
            self.index[rows],
            clusters,
            self.place,
        )

    def uniforms(self, *seed: int) -> Floats:
        """A draw for each row, which is the same whenever this block is read."""
        return np.random.default_rng([*seed, *self.place]).random(len(self.y))


@dataclass(frozen=True, eq=False)
class BlockReader:
    """The formula with all that it has learned from the first pass."""

    encoder: FormulaEncoder
    response: Recipe
    variables: Variables
    roles: Roles
    #: The design columns to keep; None for all.
    columns: Ints | None = None
    #: Marks the rows to keep; None for all.
    keeps: Callable[[RowBlock], Bools] | None = None

    def block(self, frame: pd.DataFrame, place: tuple[int, int] = (0, 0)) -> RowBlock | None:
        table = Table.of(frame)
        rows = self.roles.rows(table)
        if not rows.kept.any():
            return None
        scope = Scope(table, self.variables)
        y = scope.read(self.response, rows)
        y = to_numbers(pd.Series(np.ravel(y), copy=False), "The response")
        new = self.encoder.encode(frame if rows.kept.all() else frame[rows.kept], by_columns=True)
        X, kept = new.X, rows.kept
        if new.complete is not None and not new.complete.all():
            X, kept[kept] = take_rows(X, new.complete), new.complete
        picked = slice(None) if kept.all() else kept
        weights = np.ones(len(X)) if rows.weights is None else rows.weights[picked]
        clusters = None
        if self.roles.clusters is not None:
            clusters = pd.Index(table.column(self.roles.clusters))[picked]
        X = X if self.columns is None else X.T[self.columns].T
        block = RowBlock(X, y[picked], weights, frame.index[picked], clusters, place)
        block = block if self.keeps is None else block.take(self.keeps(block))
        return block if len(block.y) else None

    def blocks(self, partition: pd.DataFrame, number: int) -> Iterator[RowBlock]:
        partition = with_text_as_categories(partition, self._labelled_columns)
        step = max(1024, _BLOCK_ENTRIES // len(self.encoder.columns))
        for first in range(0, len(partition), step):
            if block := self.block(partition.iloc[first : first + step], (number, first)):
                yield block

    @property
    def _labelled_columns(self) -> list[str]:
        """The factors that no code reads."""
        recipes = [self.response, *(coding.recipe for coding in self.encoder.codings)]
        in_code = {name for recipe in recipes for name in recipe.inputs} | {self.roles.clusters}
        return [one.column for one in recipes if one.column and one.column not in in_code]


def with_text_as_categories(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Text among these columns is compared once, instead of at every later step."""
    text = [name for name in names if isinstance(frame.dtypes.get(name), pd.StringDtype)]
    coded = {name: pd.Categorical.from_codes(*frame[name].factorize()) for name in text}
    return frame.assign(**coded) if coded else frame


@dataclass(frozen=True, eq=False)
class BlockPasses:
    """Passes whose step sees blocks, and which must all find the same number of rows."""

    passes: Passes
    reader: BlockReader
    n_rows: int

    def run(
        self, step: Callable[[RowBlock], Result], merge: Callable[[Sequence[Result]], Result]
    ) -> Result:
        merge_counted = partial(_merge_counted, merge)
        found = self.passes.run(partial(_read, self.reader, step, merge_counted), merge_counted)
        if found is None or found[0] != self.n_rows:
            raise DataError(
                f"One pass over the data found {self.n_rows:,} usable rows, and a later one "
                f"{found[0] if found else 0:,}. The Dask DataFrame must give the same rows each "
                "time, and a term may not be undefined only after center() or standardize()."
            )
        return found[1]


def _read(
    reader: BlockReader,
    step: Callable[[RowBlock], Result],
    merge: Callable[[Sequence[tuple[int, Result]]], tuple[int, Result]],
    partition: pd.DataFrame,
    number: int,
) -> tuple[int, Result] | None:
    results = [(len(block.y), step(block)) for block in reader.blocks(partition, number)]
    return merge(results) if results else None


def _merge_counted(
    merge: Callable[[Sequence[Result]], Result], parts: Sequence[tuple[int, Result]]
) -> tuple[int, Result]:
    return sum(count for count, _ in parts), merge([result for _, result in parts])
