"""Computing a formula's factors while dropping incomplete rows.

Each depends on the other: transforms learn from the complete rows, and a factor that they make may
be missing on some more. So the two alternate until no row is lost.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats
from pqreg.errors import DataError, DataWarning, warn
from pqreg.formula.factors import Recipe, Scope, Value
from pqreg.formula.terms import Factor
from pqreg.inputs.columns import is_missing, to_numbers
from pqreg.inputs.rows import Rows


class FactorValues:
    """The factors by key, with what they have learned from the rows that are left in `rows`."""

    def __init__(
        self,
        scope: Scope,
        recipes: Mapping[Hashable, Recipe],
        responses: Sequence[Factor],
        predictors: Collection[Hashable],
        rows: Rows,
    ) -> None:
        self.recipes = dict(recipes)
        self.values: dict[Hashable, Value] = {}
        self._scope, self._responses, self._rows = scope, responses, rows
        self._absent = {key: np.zeros(len(rows.kept), dtype=bool) for key in recipes}
        #: How many rows each factor's code lost by itself, as the log of a negative number does.
        self._n_undefined = dict.fromkeys(recipes, 0)
        # A row that lacks one of several responses still serves the others.
        self._has_optional = len(responses) > 1 and rows.missing == "drop"
        self._optional = {
            f.key for f in responses if self._has_optional and f.key not in predictors
        }
        for recipe in recipes.values():
            scope.refuse_infinite_inputs(recipe, rows)
        # Columns come first, so that code need not be computed twice for their sake.
        stale = sorted(recipes, key=lambda key: recipes[key].code is not None)
        while stale:
            stale = self._compute_all(stale)
        for key in recipes:
            self._examine(key)

    def _compute_all(self, keys: list[Hashable]) -> list[Hashable]:
        """Compute some factors, and say which must be computed again since rows were lost."""
        rows, n_at_start, failures = self._rows, {}, {}
        for key in keys:
            n_at_start[key] = np.count_nonzero(rows.kept)
            try:
                self._compute(key)
            except DataError as error:
                failures[key] = error
        if not failures:
            self.y, self.response_names = self._response_matrix()
            if self._has_optional or len(self.response_names) > len(self._responses):
                rows.drop_unanswered(self.y, self.response_names)
        n_rows = len(rows.positions())
        for key, failure in failures.items():
            # Otherwise the cause may lie in rows that a later factor has dropped.
            if n_at_start[key] == n_rows:
                raise failure
        if n_at_start[keys[0]] == n_rows:
            return []
        return [key for key, recipe in self.recipes.items() if recipe.states or key in failures]

    def _compute(self, key: Hashable) -> None:
        usable = self._rows.kept & ~self._absent[key]
        recipe = self.recipes[key] = replace(self.recipes[key], states={})
        value = self.values[key] = self._scope.value(recipe, usable)
        missing, undefined = self._scope.causes(recipe, is_missing(value))
        undefined = undefined & usable
        self._n_undefined[key] += int(undefined.sum())
        for name, lost in [*missing.items(), (recipe.name, undefined)]:
            self._absent[key] |= lost
            if key not in self._optional:
                self._rows.drop(name, lost)

    def _response_matrix(self) -> tuple[Floats, list[str]]:
        parts, names = [], []
        for factor in self._responses:
            value, name = self.values[factor.key], factor.column or factor.name
            if isinstance(value, pd.Series):
                value = to_numbers(value, f"The response {name!r}")[:, None]
            parts.append(np.where(self._absent[factor.key][:, None], np.nan, value))
            width = value.shape[1]
            names += [name] if width == 1 else [f"{name}[{k}]" for k in range(width)]
        return np.hstack(parts), names

    def _examine(self, key: Hashable) -> None:
        """Warn of what a factor's code did, and note whether it reads across rows."""
        recipe, kept = self.recipes[key], self._rows.kept
        if recipe.code is None:
            return
        if self._n_undefined[key] and recipe.inputs:
            warn(
                f"{recipe.name} is undefined (NaN) on {self._n_undefined[key]} of {len(kept)} "
                "rows, which were dropped.",
                DataWarning,
            )
        self._scope.check_compared_labels(recipe, kept)
        found = self._scope.reads_other_rows(recipe, self.values[key], kept)
        self.recipes[key] = replace(recipe, reads_other_rows=found)
