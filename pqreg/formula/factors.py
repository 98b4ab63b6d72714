"""A formula's factors as numbers or labels on all rows of some data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like

from pqreg.core.arrays import Bools, Floats
from pqreg.errors import DataError
from pqreg.formula.expressions import States, compile_expression, evaluate, quote_summaries
from pqreg.formula.suspects import check_numeric_text
from pqreg.formula.terms import Factor
from pqreg.formula.variables import Variables, has_row_values, unknown_name, warn_of_hidden_level
from pqreg.inputs.columns import by_row, factorize, has_number_dtype, is_missing, plain_dtype
from pqreg.inputs.matrices import array_matrix
from pqreg.inputs.rows import Rows
from pqreg.inputs.table import Table

#: A factor's value: one column of any type, or a matrix of numbers.
Value: TypeAlias = pd.Series | Floats


@dataclass(frozen=True, eq=False)
class Recipe:
    """How a factor's value is had from data: as a column, or by running code."""

    name: str
    column: str | None = None
    code: str | None = None
    #: The names in `code` that have a value per row.
    inputs: tuple[str, ...] = ()
    states: States = field(default_factory=dict)

    @property
    def needs(self) -> tuple[str, ...]:
        return self.inputs if self.column is None else (self.column,)


class Scope:
    """Everything that a formula can name."""

    def __init__(
        self, table: Table, variables: Variables, per_row: Mapping[str, Any] | None = None
    ) -> None:
        self.table = table
        self.variables = variables
        #: Matrices, and variables of the user's that have a value per row.
        self.per_row = {**(per_row or {}), **table.matrices}
        self._inputs: dict[str, Any] = {}

    def recipe(self, name: str, code: str, namespace: Mapping[str, Any]) -> Recipe:
        """Bind the names in `code`, and fix summaries such as ``x.mean()`` at their values here."""

        def fix(summary: str) -> bool:
            everywhere = np.ones(len(self.table), dtype=bool)
            value = self.run(self._bind(name, summary, namespace), everywhere)
            if not has_row_values(value, self.table):
                self.variables.values[summary] = value
            return summary in self.variables.values

        return self._bind(name, quote_summaries(code, fix), namespace)

    def _bind(self, name: str, code: str, namespace: Mapping[str, Any]) -> Recipe:
        """Find each name among the columns, or else in the user's `namespace`."""
        inputs = []
        for key in compile_expression(code).names:
            if key in self.variables.values:
                continue
            if key not in self.table and key not in self.per_row:
                value = namespace.get(key)
                if not has_row_values(value, self.table):
                    self.variables.capture(key, namespace, self.table)
                    continue
                self.per_row[key] = self.table.aligned(value, repr(key)).copy()
            inputs.append(key)
        for key in [key for key in inputs if key in self.table.levels]:
            # In I(x - year), a number named year means what it would without the level.
            if len(inputs) > 1 and np.isscalar(namespace.get(key)):
                warn_of_hidden_level(key)
                self.variables.capture(key, namespace, self.table)
                inputs.remove(key)
        return Recipe(name, None, code, tuple(inputs))

    def _input(self, name: str) -> Any:
        if name not in self._inputs:
            is_column = name in self.table or name not in self.per_row
            value = self.table.column(name) if is_column else self.per_row[name]
            self._inputs[name] = plain_dtype(value) if isinstance(value, pd.Series) else value
        return self._inputs[name]

    def missing_inputs(self, recipe: Recipe, rows: Rows) -> dict[str, Bools]:
        """Where each column that a factor reads is missing. Infinite values are refused.

        Code such as ``x > 0`` hides a missing value, so the columns count and not just the result.
        """
        if recipe.code is not None and compile_expression(recipe.code).handles_missing:
            return {}
        values = {name: self._input(name) for name in recipe.needs}
        # Code that names a whole frame may read only some of its columns.
        values = {name: v for name, v in values.items() if not isinstance(v, pd.DataFrame)}
        for name, value in values.items():
            self._refuse_infinite(value, name, rows.wanted)
        return {name: is_missing(value) for name, value in values.items()}

    def _refuse_infinite(self, value: Any, name: str, rows: Bools) -> None:
        if value.dtype.kind == "f":
            self.table.refuse_infinite(by_row(np.isinf(np.asarray(value))) & rows, repr(name))

    def run(self, recipe: Recipe, rows: Bools) -> Any:
        code = str(recipe.code)
        values = {
            key: self._input(key) if key in recipe.inputs else self.variables[key]
            for key in compile_expression(code).names
        }
        try:
            return evaluate(code, values, recipe.states, rows, self.table.index)
        except DataError:
            # Numbers held as text are the likeliest cause, and Python's message names no value.
            for name in recipe.inputs:
                if name in self.table and infer_dtype(values[name]).startswith(("string", "mixed")):
                    check_numeric_text(Factor(name, name), factorize(values[name])[1])
            raise

    def value(self, recipe: Recipe, rows: Bools) -> Value:
        """A factor on all rows. Its transforms learn from `rows` unless they have a state."""
        if recipe.code is None:
            return self._input(recipe.needs[0])
        result = self.run(recipe, rows)
        if not is_list_like(result) or isinstance(result, Mapping | set):
            if recipe.code.isidentifier():
                raise unknown_name(recipe.code, self.table)
            raise DataError(f"{recipe.name!r} must have a value per row, but is {result!r}.")
        result = self.table.aligned(result, repr(recipe.name))
        if result.ndim == 1 or result.shape[1:] == (1,):
            result = self.table.vector(result, repr(recipe.name))
        else:
            result = array_matrix(result, repr(recipe.name))
        if has_number_dtype(result.dtype):
            self._refuse_infinite(result, recipe.name, rows)
        return result
