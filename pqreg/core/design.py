"""The data of a model as plain arrays. Nothing after this knows formulas or frames."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints, Matrix
from pqreg.core.censoring import Censoring
from pqreg.core.dependence import INDEPENDENT, Dependence
from pqreg.core.smooths import Smooths


@dataclass(frozen=True, eq=False)
class AbsorbedFactor:
    """A factor whose levels each have an unpenalized effect, but no column. The effect is an
    intercept, or with `values` a slope."""

    name: str
    #: Each row's level, as a position in `labels`. In new rows, -1 is a label that is not there.
    codes: Ints
    labels: tuple[Hashable, ...]
    #: What multiplies the effect in each row. None stands for ones.
    values: Floats | None = None
    #: For a trend, the position of the factor that holds the intercepts of the same levels.
    base: int | None = None

    def take_rows(self, rows: Ints) -> AbsorbedFactor:
        """The labels stay, so some may be left without rows."""
        values = None if self.values is None else self.values[rows]
        return replace(self, codes=self.codes[rows], values=values)

    def in_copies(self, rows: Ints, copies: Ints, n_copies: int) -> AbsorbedFactor:
        """The factor on these rows, each of which has one of several copies of the levels."""
        taken = self.take_rows(rows)
        codes = taken.codes + len(self.labels) * copies
        return replace(taken, codes=codes, labels=self.labels * n_copies)

    def times(self, values: Floats) -> AbsorbedFactor:
        return replace(self, values=values if self.values is None else values * self.values)

    def on_rows(self, effects: Floats) -> Floats:
        """What a matrix with a row for each level adds to each row."""
        picked = effects[self.codes]
        return picked if self.values is None else picked * self.values[:, None]


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that a model uses, in the user's units. The arrays are never written to."""

    X: Matrix
    #: Rows x responses. NaN only among several responses, where it drops the row from one.
    y: Floats
    #: Positive, or None for equal weights.
    weights: Floats | None
    #: Unique names of the columns of `X`.
    columns: tuple[str, ...]
    responses: tuple[str, ...]
    #: Position of the constant, non-zero column.
    intercept: int | None
    #: Each column's predictor group, as a position in `block_names`. The intercept has its own.
    blocks: Ints
    block_names: tuple[str, ...]
    #: Multiplies each column's penalty: 0 for the intercept and for kept columns.
    penalty_factor: Floats
    #: Each row's data set, as a position in `experiment_labels`.
    experiment: Ints | None
    experiment_labels: tuple[Hashable, ...]
    experiment_name: str | None
    #: Each row's position, and its label, in the user's data.
    rows: Ints
    index: pd.Index
    #: Rows in the user's data, and those dropped for a missing value.
    n_given: int
    n_missing: int
    #: The factors with fixed effects, and then their trends. They replace the intercept's column.
    absorbed: tuple[AbsorbedFactor, ...] = ()
    dependence: Dependence = INDEPENDENT
    #: The groups that hold a factor or a basis, whose columns are one coding among many.
    coded_blocks: tuple[int, ...] = ()
    #: Each group that holds an interaction, with the groups of all its lower terms.
    margins: tuple[tuple[int, tuple[int, ...]], ...] = ()
    #: The share of its terms by which the user's data may miss a relation that `X` holds exactly.
    rounding: float = 0.0
    censoring: Censoring | None = None
    smooths: Smooths | None = None

    @property
    def n_rows(self) -> int:
        return self.X.shape[0]

    @property
    def n_columns(self) -> int:
        return len(self.columns)

    @property
    def n_predictors(self) -> int:
        return self.n_columns - (self.intercept is not None)

    @property
    def by_unit(self) -> Dependence:
        """Clusters by the first absorbed factor. Without one, the rows are independent."""
        units = self.absorbed[0] if self.absorbed else None
        return Dependence((units.codes,), name=units.name) if units else INDEPENDENT

    @property
    def factors(self) -> tuple[AbsorbedFactor, ...]:
        """`absorbed` without the trends."""
        return tuple(factor for factor in self.absorbed if factor.base is None)

    def absorbed_on(self, rows: Ints | None) -> tuple[AbsorbedFactor, ...]:
        return self.absorbed if rows is None else tuple(f.take_rows(rows) for f in self.absorbed)

    @property
    def absorbed_by_experiment(self) -> tuple[AbsorbedFactor, ...]:
        """Each experiment has effects of its own."""
        if self.experiment is None:
            return self.absorbed
        copies = np.arange(self.n_rows), self.experiment, len(self.experiment_labels)
        return tuple(factor.in_copies(*copies) for factor in self.absorbed)

    def response(self, response: int, rows: Ints | None) -> Floats:
        """One response on some rows; None stands for all of them."""
        return self.y[:, response] if rows is None else self.y[rows, response]

    def row_weights(self, rows: Ints | None) -> Floats:
        if self.weights is None:
            return np.ones(self.n_rows if rows is None else len(rows))
        return self.weights if rows is None else self.weights[rows]

    def take_rows(self, rows: Ints) -> Design:
        """The design on these rows, which may repeat. Experiments and levels keep their codes."""
        return replace(
            self,
            X=self.X[rows],
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            experiment=None if self.experiment is None else self.experiment[rows],
            rows=self.rows[rows],
            index=self.index[rows],
            absorbed=self.absorbed_on(rows),
            dependence=self.dependence.take_rows(rows),
            censoring=self.censoring and self.censoring.take_rows(rows),
        )

    def take_columns(self, columns: Ints) -> Design:
        """The design on these increasing columns. Predictor groups keep their codes."""
        if len(columns) == self.n_columns:
            return self
        found = np.flatnonzero(columns == self.intercept)
        return replace(
            self,
            X=self.X[:, columns],
            columns=tuple(self.columns[j] for j in columns),
            intercept=int(found[0]) if len(found) else None,
            blocks=self.blocks[columns],
            penalty_factor=self.penalty_factor[columns],
            smooths=self.smooths and self.smooths.take_columns(columns),
        )
