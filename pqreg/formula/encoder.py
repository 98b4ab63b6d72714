"""What a formula has learned, and the design matrix that follows from it for any data."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints, row_chunks
from pqreg.core.design import AbsorbedFactor
from pqreg.errors import DataError, DataWarning, OptionError, warn
from pqreg.formula.factors import Recipe, Scope, Value
from pqreg.formula.smooth_basis import SmoothBasis
from pqreg.formula.variables import Variables
from pqreg.inputs.absorbed import crossed, encode_absorbed
from pqreg.inputs.censoring import GivenLimits
from pqreg.inputs.columns import Labels, match_labels, refuse_unseen, to_numbers
from pqreg.inputs.dataset import PIECE_ENTRIES, DeferredMatrix, NewRows
from pqreg.inputs.experiments import Experiments
from pqreg.inputs.matrices import frame_matrix
from pqreg.inputs.rows import Rows
from pqreg.inputs.table import Table


@dataclass(frozen=True, eq=False)
class Coding:
    """A factor that is categorical with these `levels`, or else has `width` numeric columns."""

    recipe: Recipe
    levels: Labels | None = None
    width: int = 1
    #: For a smooth term, what turns its one column into those.
    basis: SmoothBasis | None = None

    def code(self, value: Value, positions: Ints) -> np.ndarray:
        """Some rows of the factor's value, as positions in `levels` or as a matrix."""
        name = self.recipe.name
        if isinstance(value, pd.Series):
            if self.levels is not None:
                codes, unseen = match_labels(value, self.levels, positions)
                refuse_unseen(unseen, self.levels, name)
                return codes
            value = to_numbers(value, repr(name))[:, None]
        if self.basis and value.shape[1] == 1:
            return self.basis.columns(value[positions, 0])
        if self.levels is not None or value.shape[1] != self.width:
            raise DataError(f"{name!r} has {value.shape[1]} columns, but had {self.width}.")
        return value[positions]


@dataclass(frozen=True, eq=False)
class Product:
    """Adjacent design columns: all products of some factors' columns, the first varying fastest."""

    start: int
    #: Positions among the codings; none for the intercept.
    factors: tuple[int, ...]
    #: Levels x columns for each categorical factor, and None for each numeric one.
    contrasts: tuple[Floats | None, ...]

    def columns(self, coded: Sequence[np.ndarray], rows: slice) -> Floats:
        result = np.ones((1, 1))
        for factor, contrast in zip(self.factors, self.contrasts, strict=True):
            part = coded[factor][rows] if contrast is None else contrast[coded[factor][rows]]
            result = (part[:, :, None] * result[:, None, :]).reshape(len(part), -1)
        return result


@dataclass(frozen=True, eq=False)
class FormulaEncoder:
    formula: str
    columns: tuple[str, ...]
    #: Numeric columns of the data that enter as they are, and their places in the design.
    plain: tuple[str, ...]
    plain_places: Ints
    codings: tuple[Coding, ...]
    products: tuple[Product, ...]
    variables: Variables
    experiments: Experiments
    #: For an ``experiment(...)`` that is code and not a column.
    experiment_recipe: Recipe | None
    #: The levels of each absorbed factor, and the labels that are crossed to give it.
    absorbed: tuple[Experiments, ...] = ()
    absorbed_recipes: tuple[tuple[Recipe, ...], ...] = ()
    #: Levels of the index whose names the formula took for variables of the user's.
    hidden_levels: tuple[str, ...] = ()
    #: A position in `absorbed`, and a variable in which each of that factor's levels has a slope.
    trends: tuple[tuple[int, Recipe], ...] = ()
    #: The response's lower and upper limit, if either differs by row.
    limits: tuple[Recipe | float, ...] = ()

    @property
    def recipes(self) -> list[Recipe]:
        others = [self.experiment_recipe, *itertools.chain(*self.absorbed_recipes)]
        others += [recipe for _, recipe in self.trends]
        return [coding.recipe for coding in self.codings] + [one for one in others if one]

    def columns_of(self, product: Product) -> range:
        pairs = zip(product.factors, product.contrasts, strict=True)
        widths = (self.codings[k].width if own is None else own.shape[1] for k, own in pairs)
        return range(product.start, product.start + prod(widths))

    def matrix(
        self, plain: Floats, values: Sequence[Value], positions: Ints, by_columns: bool = False
    ) -> Floats:
        """The design matrix on some rows, from the plain columns and each coding's value."""
        return self._matrix(plain, self._coded(values, positions), positions, by_columns)

    def _coded(self, values: Sequence[Value], positions: Ints) -> list[np.ndarray]:
        pairs = zip(self.codings, values, strict=True)
        return [coding.code(value, positions) for coding, value in pairs if len(positions)]

    def _matrix(
        self, plain: Floats, coded: Sequence[np.ndarray], positions: Ints, by_columns: bool
    ) -> Floats:
        X = np.empty((len(positions), len(self.columns)), order="F" if by_columns else "C")
        if by_columns:
            for place, column in zip(self.plain_places.tolist(), plain.T, strict=True):
                X[:, place] = column if len(positions) == len(column) else column[positions]
        else:
            for chunk in row_chunks(*X.shape):
                X[chunk, self.plain_places] = plain[positions[chunk]]
        if not len(X):
            return X
        for product in self.products:
            with np.errstate(over="ignore", invalid="ignore"):
                width = product.columns(coded, slice(1)).shape[1]
                block = X[:, product.start : product.start + width]
                for chunk in row_chunks(*block.shape):
                    block[chunk] = product.columns(coded, chunk)
            if len(product.factors) > 1 and not np.isfinite(block).all():
                raise DataError(f"{self.columns[product.start]!r} overflows to infinity (inf).")
        return X

    def encode(
        self,
        data: Any,
        experiments: Any = None,
        need_experiment: bool = False,
        allow_unseen: bool = False,
        absorb: Any = None,
        by_columns: bool = False,
        *,
        optional: int | None = None,
    ) -> NewRows:
        if absorb is not None:
            raise OptionError("absorb has no effect: a formula finds its factors in the new data.")
        table = Table.of(data)
        scope, rows = Scope(table.without_levels(self.hidden_levels), self.variables), Rows(table)
        plain = frame_matrix(table, self.plain)
        rows.drop_incomplete(plain, self.plain)
        recipe = self.experiment_recipe
        if experiments is None and recipe is not None:
            is_there = all(name in table for name in recipe.needs)
            if is_there or need_experiment:
                experiments = _on_new_rows(scope, recipe, rows)
        codes, new_groups = self.experiments.codes(rows, experiments, need_experiment, allow_unseen)
        labels = [
            _labels(scope, recipes, rows, position == optional)
            for position, recipes in enumerate(self.absorbed_recipes)
        ]
        absorbed, new_levels = encode_absorbed(self.absorbed, rows, labels, optional)
        slopes = [_on_new_rows(scope, recipe, rows) for _, recipe in self.trends]
        absorbed = with_trends(absorbed, self.trends, slopes, slice(None))
        values = [_on_new_rows(scope, coding.recipe, rows) for coding in self.codings]
        positions = np.flatnonzero(rows.kept)
        coded = self._coded(values, positions)

        def build(piece: slice) -> Floats:
            kept = rows.kept[piece]
            own = slice(*np.searchsorted(positions, piece.indices(len(table))[:2]))
            complete = self._matrix(plain, [one[own] for one in coded], positions[own], by_columns)
            if kept.all():
                return complete
            X = np.zeros((len(kept), len(self.columns)))
            X[kept] = complete
            return X

        is_large = len(table) * len(self.columns) > PIECE_ENTRIES
        X = (
            DeferredMatrix((len(table), len(self.columns)), build)
            if is_large
            else build(slice(None))
        )
        return NewRows(X, codes, table.index, rows.kept, absorbed, new_groups | new_levels)

    def limits_on(self, data: Any) -> tuple[Floats, Floats]:
        table = Table.of(data)
        scope, rows = Scope(table.without_levels(self.hidden_levels), self.variables), Rows(table)
        lower, upper = (
            table.vector(_on_new_rows(scope, own, rows), own.name)
            if isinstance(own, Recipe)
            else own
            for own in self.limits
        )
        return GivenLimits(lower, upper).values(len(table))


def with_trends(
    factors: tuple[AbsorbedFactor, ...],
    trends: Sequence[tuple[int, Recipe]],
    values: Sequence[Value],
    positions: Ints | slice,
) -> tuple[AbsorbedFactor, ...]:
    """The factors, followed by the slopes of their levels in the trends' variables."""
    slopes = []
    for (base, recipe), value in zip(trends, values, strict=True):
        name = f"{factors[base].name}[{recipe.column or recipe.name}]"
        if isinstance(value, pd.Series):
            value = to_numbers(value, f"The variable of the trend {name}")[:, None]
        if value.shape[1] != 1:
            raise DataError(f"A trend is in one column, but that of {name} has {value.shape[1]}.")
        numbers = np.nan_to_num(value[positions, 0])
        slopes.append(replace(factors[base], name=name, values=numbers, base=base))
    return (*factors, *slopes)


def _labels(
    scope: Scope, recipes: Sequence[Recipe], rows: Rows, is_optional: bool
) -> pd.Series | None:
    table = rows.table
    if is_optional and not all(name in table for recipe in recipes for name in recipe.needs):
        return None
    rows = Rows(table) if is_optional else rows
    return crossed([table.vector(_on_new_rows(scope, one, rows), one.name) for one in recipes])


def _on_new_rows(scope: Scope, recipe: Recipe, rows: Rows) -> Value:
    # Nothing that is learned from new rows may stay.
    value = scope.read(replace(recipe, states=dict(recipe.states)), rows)
    scope.check_compared_labels(recipe, rows.kept)
    reads_other_rows = recipe.reads_other_rows
    if reads_other_rows is None:
        reads_other_rows = scope.reads_other_rows(recipe, value, rows.kept)
    if reads_other_rows:
        warn(
            f"{recipe.name} depends on the other rows, and is computed afresh from the new "
            "data alone. Give all the rows that it needs, in order, or make it a column "
            "before the fit.",
            DataWarning,
        )
    return value
