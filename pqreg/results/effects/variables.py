"""A variable of the data: the design columns that it moves, and what they become when it is set."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints, dense_block
from pqreg.core.dependence import cells_of
from pqreg.core.design import Design
from pqreg.errors import DataError, OptionError, did_you_mean, listing
from pqreg.formula.encoder import Coding, FormulaEncoder
from pqreg.formula.factors import Recipe, Scope, Value
from pqreg.inputs.columns import holds_numbers
from pqreg.inputs.dataset import PIECE_ENTRIES
from pqreg.inputs.experiments import Experiments
from pqreg.inputs.table import Table
from pqreg.results.state import FitState

#: The share of a column's size by which computing it again may change it, as in single precision.
_ROUNDING = 1e-5
_SPLINE = re.compile(r"(patsy\.)?(s|bs|ns|cr|cc|te|poly)\(")


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    #: On the design's rows.
    values: pd.Series
    #: The design columns that it moves, increasing.
    columns: Ints
    #: The formula's factors that read it. Without any, it is a design column as it stands.
    codings: tuple[Coding, ...]
    #: The values of the other variables on which those columns depend.
    partners: dict[str, pd.Series]
    #: It builds those columns from these variables, and the others from `_stand_in`.
    encoder: FormulaEncoder | None = None

    @property
    def is_factor(self) -> bool:
        """Whether it has no values between those that were seen."""
        is_coded = any(one.levels is not None and one.recipe.column for one in self.codings)
        return is_coded or not holds_numbers(self.values)

    @property
    def has_levels(self) -> bool:
        """Whether its values lie on no axis, as those of dates still do."""
        return self.is_factor and self.values.dtype.kind not in "mM"

    @cached_property
    def alike(self) -> Ints:
        """A code per row, equal where all partners are."""
        codes = (pd.factorize(one, use_na_sentinel=False)[0] for one in self.partners.values())
        return reduce(cells_of, codes, np.zeros(len(self.values), dtype=np.intp))

    def is_only_in(self, coding: Coding) -> bool:
        """Whether it enters through nothing but this factor, which reads nothing else."""
        is_plain = self.encoder is None or self.name in self.encoder.plain
        names = {one.recipe.name for one in self.codings}
        return len(names) == 1 and coding.recipe.needs == (self.name,) and not is_plain

    def computed(self, coding: Coding) -> Value:
        """Such a factor, on the design's rows."""
        assert self.encoder is not None
        scope = Scope(Table.of({self.name: self.values}), self.encoder.variables)
        recipe = replace(coding.recipe, states=dict(coding.recipe.states))
        return scope.value(recipe, np.ones(len(self.values), dtype=bool))

    def design_rows(self, rows: Ints, values: Any) -> Floats:
        """Its `columns` on these rows, had it these values; NaN where a term is then undefined."""
        if self.encoder is None:
            return np.asarray(values, dtype=float)[:, None]
        data = {name: column.array.take(rows) for name, column in self.partners.items()}
        data[self.name] = values
        for coding in self.encoder.codings:
            if coding.recipe.column is not None and coding.recipe.column not in data:
                data[coding.recipe.column] = _stand_in(coding, len(rows))
        new = self.encoder.encode(data)
        return np.where(new.complete[:, None], new.X[:][:, self.columns], np.nan)


def _stand_in(coding: Coding, n_rows: int) -> Any:
    if coding.levels is None:
        return np.zeros((n_rows, coding.width) if coding.width > 1 else n_rows)
    first = pd.Index(coding.levels[:1], tupleize_cols=False)
    return pd.Categorical.from_codes(np.zeros(n_rows, dtype=int), first)


def pieces(n_rows: int, design: Design) -> list[Ints]:
    """Positions in runs short enough to be encoded at once."""
    step = max(1, PIECE_ENTRIES // design.n_columns)
    return [np.arange(first, min(first + step, n_rows)) for first in range(0, n_rows, step)]


class FittedVariables:
    """The variables of a fit. Those of a model of arrays are its columns."""

    def __init__(self, state: FitState) -> None:
        self._state = state
        self._design = design = state.record.design
        self._formula = state.encoder if isinstance(state.encoder, FormulaEncoder) else None
        self._plain = {name: j for j, name in enumerate(design.columns) if j != design.intercept}
        self._coded: dict[Coding, set[int]] = {}
        if encoder := self._formula:
            self._plain = dict(zip(encoder.plain, encoder.plain_places.tolist(), strict=True))
            for product in encoder.products:
                for coding in (encoder.codings[factor] for factor in product.factors):
                    self._coded.setdefault(coding, set()).update(encoder.columns_of(product))
        moved = {name: {j} for name, j in self._plain.items()}
        for coding, columns in self._coded.items():
            for name in coding.recipe.needs:
                moved[name] = moved.get(name, set()) | columns
        #: The design columns that each moves, in the order of the design.
        self.columns = dict(sorted(moved.items(), key=lambda item: min(item[1])))

    @property
    def selected(self) -> list[str]:
        """Those that the estimate uses, but for the controls of double selection."""
        state = self._state
        used = set(state.tested.outcome.estimate.structure.param_columns[~state.is_control])
        return [name for name, own in self.columns.items() if own & used]

    @property
    def curved(self) -> list[str]:
        """The `selected` ones that enter through a smooth, a spline or a polynomial."""
        splines = (one.recipe for one in self._coded if _SPLINE.match(one.recipe.name))
        names = {name for recipe in splines for name in recipe.needs}
        return [name for name in self.selected if name in names]

    def check_name(self, name: object, others: tuple[str, ...] = ()) -> None:
        if not isinstance(name, str) or name not in self.columns:
            known = [*self.columns, *others]
            raise OptionError(
                f"{name!r} is not among the model's variables, which are {listing(known)}."
                + did_you_mean(name, known)
            )

    def values(self, name: str) -> pd.Series:
        source, design = self._state.source, self._state.design_for("effects by variable")
        if not any(name in coding.recipe.needs for coding in self._coded):
            return pd.Series(dense_block(design.X, columns=np.array([self._plain[name]]))[:, 0])
        assert source is not None  # It leaves with the rows.
        return source.variable(name, design)

    def read(self, name: str) -> Variable:
        """Refuses a variable that cannot be set while the others stay as they are."""
        self.check_name(name)
        moved, values = self.columns[name], self.values(name)
        self._refuse_labels(name)
        columns = np.array(sorted(moved), dtype=np.intp)
        needed = [coding for coding, own in self._coded.items() if own & moved]
        if self._formula is None or not needed:
            return Variable(name, values, columns, (), {})
        for coding in needed:
            if coding.recipe.reads_other_rows:
                raise DataError(
                    f"The effect of {name!r} involves {coding.recipe.name}, which depends on other "
                    "rows than its own. Make that a column before the fit."
                )
        others = {other for coding in needed for other in coding.recipe.needs} - {name}
        partners = {other: self.values(other) for other in sorted(others)}
        own = tuple(coding for coding in needed if name in coding.recipe.needs)
        variable = Variable(name, values, columns, own, partners, self._encoder_for(name, needed))
        self._check_unchanged(variable)
        return variable

    def _refuse_labels(self, name: str) -> None:
        if (encoder := self._formula) is None:
            return
        recipes = encoder.recipes[len(encoder.codings) :]
        if name == encoder.experiments.column or any(name in one.needs for one in recipes):
            raise DataError(
                f"{name!r} also enters the groups or the absorbed effects, so it cannot change "
                "while they stay as they are."
            )

    def _encoder_for(self, name: str, needed: list[Coding]) -> FormulaEncoder:
        """Other terms are not computed: they may be slow, or read other rows."""
        assert self._formula is not None
        plain = (name,) if name in self._plain else ()
        codings = tuple(
            one if one in needed else replace(one, recipe=Recipe(one.recipe.name, f"<unused {k}>"))
            for k, one in enumerate(self._formula.codings)
        )
        return replace(
            self._formula,
            plain=plain,
            plain_places=np.array([self._plain[one] for one in plain], dtype=np.intp),
            codings=codings,
            experiments=Experiments("groups"),
            experiment_recipe=None,
            absorbed=(),
            absorbed_recipes=(),
            trends=(),
        )

    def _check_unchanged(self, variable: Variable) -> None:
        """A large frame may be shared with the user, and a function may have been redefined."""
        sizes = errors = np.zeros(len(variable.columns))
        for rows in pieces(self._design.n_rows, self._design):
            fitted = dense_block(self._design.X, rows, variable.columns)
            again = variable.design_rows(rows, variable.values.array.take(rows))
            sizes = np.maximum(sizes, np.abs(fitted).max(axis=0))
            errors = np.maximum(errors, np.abs(again - fitted).max(axis=0))
        if not (errors <= _ROUNDING * sizes).all():
            raise DataError(
                f"The terms in {variable.name!r} no longer come out as they did in the fit. The "
                "data or a function of the formula has changed, or a term reads other rows."
            )
