"""A formula's factors as numbers or labels on all rows of some data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.errors import DataError
from pqreg.formula.evaluation import Evaluated, NoCompleteRows, States, differs, evaluate
from pqreg.formula.expressions import compile_expression, quote_summaries
from pqreg.formula.suspects import check_numeric_text
from pqreg.formula.terms import Factor
from pqreg.formula.transforms import current_state
from pqreg.formula.variables import Variables, has_row_values, unknown_name, warn_of_hidden_level
from pqreg.inputs.columns import by_row, factorize, has_number_dtype, is_missing, plain_dtype
from pqreg.inputs.lookalikes import check_labels, lookalike_pairs
from pqreg.inputs.matrices import array_matrix
from pqreg.inputs.rows import Rows
from pqreg.inputs.table import Table

#: The most rows on which a factor is computed again, to see whether it reads other rows.
_TRIAL_ROWS = 500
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
    #: Whether a row's value depends on the other rows; None if that was not tried.
    reads_other_rows: bool | None = None
    #: Whether it is a limit of the response, and so infinite on rows that have none.
    is_limit: bool = False

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        self.update_states()

    def update_states(self) -> None:
        """Convert what the first release stored."""
        self.states.update({call: current_state(state) for call, state in self.states.items()})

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
            value = self.compute(summary, namespace, name)
            if not has_row_values(value, self.table):
                self.variables.values[summary] = value
            return summary in self.variables.values

        return self._bind(name, quote_summaries(code, fix), namespace)

    def compute(self, code: str, namespace: Mapping[str, Any], name: str) -> Any:
        """The value of a part of the factor `name`, on all rows."""
        return self.run(self._bind(name, code, namespace), np.ones(len(self.table), bool)).value

    def _bind(self, name: str, code: str, namespace: Mapping[str, Any]) -> Recipe:
        """Find each name among the columns, or else in the user's `namespace`."""
        inputs = []
        for key in compile_expression(code).names:
            if key in self.variables.values:
                continue
            if key not in self.table and key not in self.per_row:
                value = namespace.get(key)
                if not has_row_values(value, self.table):
                    self.variables.capture(key, namespace, self.table, code)
                    continue
                self.per_row[key] = self.table.aligned(value, repr(key)).copy()
            inputs.append(key)
        for key in [key for key in inputs if key in self.table.levels]:
            # In I(x - year), a number named year means what it would without the level.
            if len(inputs) > 1 and np.isscalar(namespace.get(key)):
                warn_of_hidden_level(key)
                self.variables.capture(key, namespace, self.table, code)
                inputs.remove(key)
        return Recipe(name, None, code, tuple(inputs))

    def _input(self, name: str) -> Any:
        if name not in self._inputs:
            is_column = name in self.table or name not in self.per_row
            value = self.table.column(name) if is_column else self.per_row[name]
            self._inputs[name] = plain_dtype(value) if isinstance(value, pd.Series) else value
        return self._inputs[name]

    def _columns(self, recipe: Recipe) -> dict[str, Any]:
        """What a factor reads, but for whole frames, of which it may read only some columns."""
        values = {name: self._input(name) for name in recipe.needs}
        return {name: v for name, v in values.items() if not isinstance(v, pd.DataFrame)}

    def refuse_infinite_inputs(self, recipe: Recipe, rows: Rows) -> None:
        """Code such as ``x > 0`` would hide them, unless it looks for odd values itself."""
        looks = recipe.code is not None and compile_expression(recipe.code).mentions_missing
        if not (looks or recipe.is_limit):
            for name, value in self._columns(recipe).items():
                self._refuse_infinite(value, name, rows.wanted)

    def _refuse_infinite(self, value: Any, name: str, rows: Bools) -> None:
        if value.dtype.kind == "f":
            self.table.refuse_infinite(by_row(np.isinf(np.asarray(value))) & rows, repr(name))

    def run(self, recipe: Recipe, rows: Bools) -> Evaluated:
        code = str(recipe.code)
        values = {
            key: self._input(key) if key in recipe.inputs else self.variables[key]
            for key in compile_expression(code).names
        }
        try:
            return evaluate(code, values, recipe.states, rows, self.table)
        except DataError:
            # Numbers held as text are the likeliest cause, and Python's message names no value.
            for name in recipe.inputs:
                if name in self.table and infer_dtype(values[name]).startswith(("string", "mixed")):
                    check_numeric_text(Factor(name, name), values[name])
            raise

    def value(self, recipe: Recipe, rows: Bools) -> Value:
        """A factor on all rows, with NaN where it depends on a missing value.

        Its transforms learn from `rows` unless they have a state.
        """
        if recipe.code is None:
            return self._input(recipe.needs[0])
        try:
            result, unknown, _ = self.run(recipe, rows)
        except DataError as error:
            # A column without any value has no type either, so code may fail on it.
            is_empty = any(is_missing(one)[rows].all() for one in self._columns(recipe).values())
            if is_empty or isinstance(error, NoCompleteRows):
                return pd.Series(np.nan, index=self.table.index)
            raise
        if not is_list_like(result) or isinstance(result, Mapping | set):
            if recipe.code.isidentifier():
                raise unknown_name(recipe.code, self.table)
            raise DataError(f"{recipe.name!r} must have a value per row, but is {result!r}.")
        result = self.table.aligned(result, repr(recipe.name))
        if result.ndim == 1 or result.shape[1:] == (1,):
            result = self.table.vector(result, repr(recipe.name))
            result = plain_dtype(result.mask(unknown)) if unknown.any() else result
        else:
            result = array_matrix(result, repr(recipe.name))
            result = np.where(unknown[:, None], np.nan, result) if unknown.any() else result
        if has_number_dtype(result.dtype) and not recipe.is_limit:
            self._refuse_infinite(result, recipe.name, rows)
        return result

    def causes(self, recipe: Recipe, lost: Bools) -> tuple[dict[str, Bools], Bools]:
        """Split the rows that a factor lacks: by the column that is missing there, and the rest."""
        if not lost.any():
            return {}, lost
        missing = {name: lost & is_missing(one) for name, one in self._columns(recipe).items()}
        return missing, lost & ~np.any([*missing.values()], axis=0)

    def read(self, recipe: Recipe, rows: Rows) -> Value:
        """A factor's value, after dropping the rows on which it is unknown."""
        self.refuse_infinite_inputs(recipe, rows)
        value = self.value(recipe, rows.kept)
        missing, undefined = self.causes(recipe, is_missing(value))
        rows.drop(recipe.name, undefined & rows.kept)
        for name, lost in missing.items():
            rows.drop(name, lost)
        return value

    def check_compared_labels(self, recipe: Recipe, rows: Bools) -> None:
        """``g == "West"`` is as false for "West " as a level of its own would be."""
        compared = {} if recipe.code is None else compile_expression(recipe.code).compared
        for name, texts in compared.items():
            value = self._input(name) if name in recipe.inputs else None
            is_text = isinstance(value, pd.Series) and value.dtype.kind == "O"
            if is_text and not lookalike_pairs(texts):
                labels = dict.fromkeys([*texts, *factorize(value, np.flatnonzero(rows))[1]])
                check_labels(labels, name, allow_blank="" in texts)

    def reads_other_rows(self, recipe: Recipe, value: Value, rows: Bools) -> bool:
        """Whether a factor comes out otherwise on a part of `rows` than its `value` on all."""
        positions = np.flatnonzero(rows & ~is_missing(value))
        if recipe.code is None or not len(positions):
            return False
        size = min(_TRIAL_ROWS, (len(positions) + 1) // 2)
        drawn = np.random.default_rng(0).choice(positions, size, replace=False)
        whole = np.asarray(value)
        # The least and the greatest are the likeliest to show it, if few rows are affected.
        order = np.ravel(whole[positions].T)[: len(positions)]
        order = order if has_number_dtype(order.dtype) else pd.factorize(order)[0]
        extremes = np.unique(positions[[order.argmin(), order.argmax()]])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                for part in (extremes, drawn[:2], drawn):
                    scope, everywhere = self._part(recipe, part), np.ones(len(part), dtype=bool)
                    trial = replace(recipe, states=dict(recipe.states))
                    if part is extremes and scope.run(trial, everywhere).is_by_row:
                        return False
                    if differs(whole[part], scope.value(trial, everywhere), 1e-9).any():
                        return True
            except ValueError:
                return True
        return False

    def _part(self, recipe: Recipe, rows: Ints) -> Scope:
        """The scope of one factor on some rows."""
        inputs = {name: self._input(name).take(rows, axis=0) for name in recipe.inputs}
        for name, value in inputs.items():
            # New data brings its own categories, and with them other codes.
            if ".codes" in str(recipe.code) and hasattr(value, "cat"):
                inputs[name] = value.cat.remove_unused_categories()
        table = Table.without_columns(len(rows), self.table.index[rows])
        return Scope(table.without_levels(table.levels), self.variables, inputs)
