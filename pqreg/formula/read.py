"""Reading a formula and its data into a design."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pqreg.core.arrays import Ints
from pqreg.errors import DataError, OptionError
from pqreg.formula.bitwise import check_bitwise
from pqreg.formula.complete_rows import FactorValues
from pqreg.formula.encoder import Coding, FormulaEncoder, with_trends
from pqreg.formula.expressions import quoted_name, syntax_tree, unparse
from pqreg.formula.factors import Recipe, Scope, Value
from pqreg.formula.layout import lay_out
from pqreg.formula.margins import with_margins
from pqreg.formula.precision import column_precision
from pqreg.formula.smooth_terms import LearnedCurve, SmoothOptions, learn_curves, smooths_of
from pqreg.formula.spellings import PAIRS
from pqreg.formula.suspects import check_crossed_numbers, check_levels, check_row_number
from pqreg.formula.terms import Factor, Formula, Term, parse
from pqreg.formula.variables import Variables, caller_namespace, levels_named_like_variables
from pqreg.inputs.absorbed import crossed, learn_absorbed
from pqreg.inputs.censoring import (
    NO_LIMITS,
    GivenCensoring,
    GivenEvents,
    GivenLimits,
    read_fixed_limit,
)
from pqreg.inputs.columns import (
    factorize,
    holds_numbers,
    is_boolean,
    plain_label,
)
from pqreg.inputs.dataset import Dataset, find_constant, make_design
from pqreg.inputs.experiments import ExperimentLabels
from pqreg.inputs.lookalikes import check_labels, refuse_mixed_types
from pqreg.inputs.precision import with_exact_relations
from pqreg.inputs.rows import Rows
from pqreg.inputs.table import Table


def read_formula(
    formula: str,
    data: Any,
    *,
    namespace: Mapping[str, Any] | None = None,
    experiments: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    experiments_name: str = "experiments",
) -> Dataset:
    """Read a formula whose variables are in `namespace`, by default the caller's own."""
    namespace = caller_namespace(1) if namespace is None else namespace
    table = Table.of(data).detached() if isinstance(formula, str) else Table.without_columns(0)
    labels = ExperimentLabels.read(table, experiments, experiments_name)
    rows = Rows(table, weights, subset, missing)
    subset_column = subset if isinstance(subset, str) else None
    reserved = (labels.column, table.column_behind(weights), subset_column)
    table = table.without_levels(levels_named_like_variables(str(formula), table, namespace))
    parsed = parse(formula, table, reserved, namespace, int(rows.kept.sum()))
    named = parsed.experiment
    if named is not None and experiments is not None and (named.column or "") != labels.column:
        raise OptionError(
            f"The formula has experiment({named.name}), so {experiments_name}= must be left out."
        )
    return FormulaReader(parsed, table, labels, namespace).read(rows)


@dataclass(frozen=True)
class _Role:
    """The key of a response's event or limit, or of a smooth's by=, whose code may be a
    predictor's too."""

    name: str


class FormulaReader:
    """A formula with its names bound, ready to learn from any of the table's rows."""

    def __init__(
        self, formula: Formula, table: Table, labels: ExperimentLabels, namespace: Mapping[str, Any]
    ) -> None:
        self.formula = formula
        self.labels = labels
        self.scope = Scope(table, Variables())
        #: Terms that are one numeric column, which are read all at once.
        self.plain: list[Factor] = []
        #: The factors of the other terms.
        self.factors: dict[Hashable, Factor] = {}
        for term in formula.terms:
            column = term.factors[0].column if len(term.factors) == 1 else None
            if column is not None and table.is_numeric(column):
                self.plain.append(term.factors[0])
                continue
            for factor in term.factors:
                if self.factors.setdefault(factor.key, factor).is_swept:
                    self.factors[factor.key] = factor
        #: The contrast and levels given to each ``C(...)``.
        self.declared: dict[Hashable, dict[str, Recipe]] = {}
        others = [*formula.responses, *filter(None, [formula.experiment])]
        others += formula.absorbed_factors
        self.recipes = {
            factor.key: self._recipe(factor, namespace)
            for factor in [*others, *self.factors.values()]
            if factor.key not in formula.smooths
        }
        self.smooth_options: dict[Hashable, SmoothOptions] = {}
        for key in formula.smooths:
            self._bind_smooth(self.factors.pop(key), namespace)
        #: The limits that are one number. Others, and the event, are among the recipes by name.
        self.fixed_limits = dict(NO_LIMITS)
        for role, factor in formula.censoring.items():
            self._bind_censoring(role, factor, namespace)
        for response in formula.responses:
            if response.key in self.declared:
                raise DataError(f"The response {response.name} must be numeric.")

    def _recipe(self, factor: Factor, namespace: Mapping[str, Any]) -> Recipe:
        if factor.column is not None:
            return Recipe(factor.name, factor.column)
        code, table = factor.name, self.scope.table
        check_bitwise(code, lambda part: self.scope.compute(part, namespace, factor.name))
        declaring = ("C",) if callable(namespace.get("factor")) else ("C", "factor")
        match syntax_tree(code):
            case ast.Call(ast.Name(id=function), [data, *options], keywords) if (
                function in declaring
            ):
                order = ("contrast", "levels", "more") if function == "C" else ("levels", "more")
                nodes = dict(zip(order, options, strict=False))
                nodes.update({str(keyword.arg): keyword.value for keyword in keywords})
                if not nodes.keys() <= {"contrast", "levels"}:
                    raise DataError(f"In {code}, {function}() takes a column, contrast and levels.")
                self.declared[factor.key] = {
                    option: self.scope.recipe(code, unparse(node, code), namespace)
                    for option, node in nodes.items()
                }
                if "contrast" in nodes and quoted_name(nodes["contrast"]) in table:
                    raise DataError(f"In {code}, {function}() takes one column. {PAIRS}")
                code = unparse(data, code)
                if (column := code if code in table else quoted_name(data)) in table:
                    return Recipe(factor.name, column)
        return self.scope.recipe(factor.name, code, namespace)

    def _bind_smooth(self, factor: Factor, namespace: Mapping[str, Any]) -> None:
        smooth, name = self.formula.smooths[factor.key], factor.name
        given = {k: self.scope.compute(code, namespace, name) for k, code in smooth.options.items()}
        self.smooth_options[factor.key] = SmoothOptions.read(name, **given)
        self.recipes[factor.key] = replace(self._recipe(smooth.x, namespace), name=name)
        if smooth.x.key in self.declared:
            raise DataError(f"{name} needs one column of numbers. For a curve per level, use by=.")
        if smooth.by:
            self.recipes[_Role(name)] = self._recipe(smooth.by, namespace)

    def _curves(
        self, computed: FactorValues, positions: Ints, codings: dict[Hashable, Coding]
    ) -> dict[Hashable, list[LearnedCurve]]:
        """Learn each smooth's curves, and add what they need to `codings` and to the values."""
        recipes, values, found = computed.recipes, computed.values, {}
        for key, smooth in self.formula.smooths.items():
            role, by = _Role(recipes[key].name), None
            if smooth.by:
                labels = self.scope.table.vector(values[role], smooth.by.name)
                levels = factorize(labels, positions)[1]
                check_labels(levels, smooth.by.name)
                codings[role] = Coding(recipes[role], levels)
                by, heights = (role, codings[role], labels), smooth.heights
                is_number = heights and not (heights.key in codings and codings[heights.key].levels)
                if is_number and len(levels) > 2:
                    raise DataError(
                        f"{role.name} takes {smooth.by.name} as a factor, but it is also a term as "
                        f"a number. Write C({smooth.by.name}) there, or leave it out."
                    )
            options, count = self.smooth_options[key], len(self.smooth_options)
            found[key] = learn_curves(recipes[key], values[key], positions, options, count, by)
            for curve in found[key]:
                codings[curve.key], values[curve.key] = curve.coding, values[key]
        return found

    def _bind_censoring(self, role: str, factor: Factor, namespace: Mapping[str, Any]) -> None:
        recipe = self._recipe(factor, namespace)
        if role in NO_LIMITS and not recipe.needs:
            value = self.scope.compute(factor.name, namespace, factor.name)
            self.fixed_limits[role] = read_fixed_limit(role, value)
        else:
            self.recipes[_Role(role)] = replace(recipe, is_limit=role in NO_LIMITS)

    def _censored(self, values: Mapping[Hashable, Value]) -> GivenCensoring | None:
        factors, table = self.formula.censoring, self.scope.table
        by_row = {
            role: table.vector(values[_Role(role)], factor.name)
            for role, factor in factors.items()
            if _Role(role) in values
        }
        if "event" in by_row:
            time, name = self.formula.responses[0].name, factors["event"].name
            return GivenEvents(by_row["event"], name, f"Surv({time}, {name} == ")
        return GivenLimits(**{**self.fixed_limits, **by_row}) if factors else None

    def _option(self, key: Hashable, option: str, rows: Rows) -> Any:
        recipe = self.declared.get(key, {}).get(option)
        return recipe and self.scope.run(replace(recipe, states={}), rows.kept).value

    def read(self, rows: Rows) -> Dataset:
        formula, table = self.formula, self.scope.table
        plain_columns = tuple(str(factor.column) for factor in self.plain)
        plain = table.numbers(plain_columns)
        rows.drop_incomplete(plain, plain_columns)
        self.labels.drop_missing(rows)
        computed = FactorValues(self.scope, self.recipes, formula.responses, self.factors, rows)
        recipes, values, positions = computed.recipes, computed.values, rows.positions()

        for j, factor in enumerate(self.plain):
            check_row_number(factor, plain[:, j], positions)
        codings = {
            key: self._coding(factor, recipes[key], values[key], rows)
            for key, factor in self.factors.items()
        }
        contrasts = {key: self._option(key, "contrast", rows) for key in self.declared}
        curves = self._curves(computed, positions, codings)
        layout = lay_out(
            formula.terms,
            set(plain_columns),
            codings,
            contrasts,
            curves,
            len(positions),
            intercept_column=not formula.absorbed,
        )
        if not layout.names and not formula.absorbed:
            raise DataError(f"The formula {formula.text!r} has no predictors and no intercept.")

        labels, experiment_recipe = self.labels, None
        if formula.experiment is not None:
            recipe = recipes[formula.experiment.key]
            experiment_recipe = None if recipe.code is None else recipe
            value = table.vector(values[formula.experiment.key], f"experiment({recipe.name})")
            labels = ExperimentLabels(
                labels.option, value, recipe.column or recipe.name, recipe.column
            )
        experiment, experiments = labels.learn(positions)

        absorbed, absorbed_levels = learn_absorbed(
            [self._absorbed_labels(term, values) for term in formula.absorbed], positions
        )
        absorbed_recipes = tuple(
            tuple(recipes[factor.key] for factor in term.factors) for term in formula.absorbed
        )

        trends = tuple(self._trend(*trend, recipes) for trend in formula.trends)
        slopes = [values[variable.key] for _, variable in formula.trends]
        absorbed = with_trends(absorbed, trends, slopes, positions)

        used = [coding.recipe for coding in codings.values()] + [experiment_recipe]
        used += itertools.chain(*absorbed_recipes, (recipe for _, recipe in trends))
        limits = {
            role: recipes.get(_Role(role), fixed) for role, fixed in self.fixed_limits.items()
        }
        used += (limit for limit in limits.values() if isinstance(limit, Recipe))
        encoder = FormulaEncoder(
            formula=formula.text,
            columns=tuple(layout.names),
            plain=plain_columns,
            plain_places=np.array(layout.plain_places, dtype=np.intp),
            codings=tuple(codings.values()),
            products=tuple(layout.products),
            variables=self.scope.variables.used_in(r.code for r in used if r and r.code),
            experiments=experiments,
            experiment_recipe=experiment_recipe,
            absorbed=absorbed_levels,
            absorbed_recipes=absorbed_recipes,
            trends=trends,
            hidden_levels=tuple(name for name in rows.table.levels if name not in table),
            limits=tuple(limits.values()) if limits != self.fixed_limits else (),
        )
        X = encoder.matrix(plain, [values[key] for key in codings], positions)
        intercept = find_constant(X, layout.names) if formula.terms[0].factors else 0
        design = make_design(
            rows,
            X,
            computed.y[positions],
            columns=layout.names,
            responses=computed.response_names,
            intercept=None if absorbed else intercept,
            blocks=layout.blocks,
            kept=layout.kept,
            experiment=experiment,
            experiments=experiments,
            absorbed=absorbed,
            censored=self._censored(values),
        )
        every_curve = list(itertools.chain(*curves.values()))
        design = replace(design, smooths=smooths_of(every_curve, layout.curve_starts, X.shape[1]))
        design = with_exact_relations(
            design, lambda: column_precision(encoder, X, table, positions)
        )
        # Curves by level are an interaction, which brings its factor.
        with_heights = {
            frozenset([key]): frozenset([key, smooth.heights.key])
            for key, smooth in formula.smooths.items()
            if smooth.heights
        }
        keys = [with_heights.get(key, key) for key in layout.terms]
        return Dataset(with_margins(design, keys), encoder, rows, self)

    def _trend(
        self, base: int, variable: Factor, recipes: Mapping[Hashable, Recipe]
    ) -> tuple[int, Recipe]:
        if variable.key in self.declared:
            raise DataError(
                f"A trend is in a number, not in the factor {variable.name}. For an effect of "
                "each pair of levels, write absorb(a:b)."
            )
        return base, recipes[variable.key]

    def _absorbed_labels(self, term: Term, values: Mapping[Hashable, Value]) -> ExperimentLabels:
        names = [self.recipes[factor.key].column or factor.name for factor in term.factors]
        columns = [
            self.scope.table.vector(values[f.key], f"absorb({f.name})") for f in term.factors
        ]
        if len(columns) > 1:
            for factor, name, column in zip(term.factors, names, columns, strict=True):
                check_labels(levels := factorize(column)[1], name)
                if factor.key not in self.declared and holds_numbers(column):
                    check_crossed_numbers(factor, term, levels, len(column))
        return ExperimentLabels("absorb", crossed(columns), ":".join(names))

    def _coding(self, factor: Factor, recipe: Recipe, value: Value, rows: Rows) -> Coding:
        is_declared = factor.key in self.declared
        if not isinstance(value, pd.Series):
            if is_declared:
                raise DataError(f"In {factor.name}, C() takes one column.")
            return Coding(recipe, width=value.shape[1])
        if not is_declared and holds_numbers(value):
            return Coding(recipe)
        if (levels := self._option(factor.key, "levels", rows)) is not None:
            if not is_list_like(levels):
                raise DataError(f"In {factor.name}, levels must be a list.")
            levels = tuple(dict.fromkeys(map(plain_label, levels)))
            refuse_mixed_types(levels, factor.name)
            return Coding(recipe, levels)
        if is_boolean(value):
            return Coding(recipe, (False, True))
        positions = rows.positions()
        levels = factorize(value, positions)[1]
        if not is_declared:
            check_levels(factor, value.iloc[positions], levels)
        check_labels(levels, factor.name)
        return Coding(recipe, levels)
