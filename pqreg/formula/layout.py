"""The design columns of each term, with patsy's contrasts and its rules against redundancy."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import patsy.builtins

from pqreg.errors import DataError, listing
from pqreg.formula.encoder import Coding, Product
from pqreg.formula.smooth_terms import LearnedCurve
from pqreg.formula.terms import Term
from pqreg.formula.tree import MOST_CROSSED, MOST_SUBSETS, too_many_crossings
from pqreg.runtime.memory import check_memory

#: The factors in one product of a term, each with patsy's ContrastMatrix if it is categorical.
_Subterm = list[tuple[Hashable, Any]]


@dataclass
class DesignColumns:
    """Lists with an entry per design column, and the means to fill those columns."""

    names: list[str] = field(default_factory=list)
    blocks: list[str | None] = field(default_factory=list)
    #: The factors of the column's term.
    terms: list[frozenset[Hashable]] = field(default_factory=list)
    kept: list[bool] = field(default_factory=list)
    plain_places: list[int] = field(default_factory=list)
    products: list[Product] = field(default_factory=list)
    #: The first column of each curve, by its name.
    curve_starts: dict[str, int] = field(default_factory=dict)

    def add_curve(self, curve: LearnedCurve, number: Mapping[Hashable, int]) -> None:
        """`number` gives the positions of the codings, by their keys."""
        self.curve_starts[curve.name] = start = len(self.names)
        parts = [(curve.key, None), *filter(None, [curve.level])]
        factors, contrasts = zip(*((number[key], picks) for key, picks in parts), strict=True)
        self.products.append(Product(start, factors, contrasts))
        self.names += [f"{curve.name}[{j}]" for j in range(curve.coding.width)]


def lay_out(
    terms: Sequence[Term],
    plain: set[Hashable],
    codings: Mapping[Hashable, Coding],
    contrasts: Mapping[Hashable, Any],
    curves: Mapping[Hashable, Sequence[LearnedCurve]],
    n_rows: int,
    intercept_column: bool = True,
) -> DesignColumns:
    """Place the terms in order. A term that is one of the `plain` columns needs no coding, and
    a smooth one has its `curves` under its factor's key."""
    _check_size(terms, codings, n_rows)
    subterms = _categorical_subterms(terms, codings, contrasts)
    number = {key: k for k, key in enumerate(codings)}
    layout = DesignColumns()
    for position, term in enumerate(terms):
        start = len(layout.names)
        if len(term.factors) == 1 and term.factors[0].key in plain:
            layout.plain_places.append(start)
            layout.names.append(term.factors[0].name)
        elif term.factors and term.factors[0].key in curves:
            for curve in curves[term.factors[0].key]:
                layout.add_curve(curve, number)
        elif term.factors or intercept_column:
            for subterm in subterms.get(position, [[(f.key, None) for f in term.factors]]):
                factors = tuple(number[key] for key, _ in subterm)
                matrices = tuple(None if c is None else c.matrix.astype(float) for _, c in subterm)
                if names := _column_names(subterm, codings):
                    layout.products.append(Product(len(layout.names), factors, matrices))
                    layout.names += names
        width = len(layout.names) - start
        layout.blocks += [term.group or term.name] * width
        layout.terms += [term.key] * width
        layout.kept += [term.is_kept] * width
    _rename_clashes(layout)
    return layout


def _check_size(terms: Sequence[Term], codings: Mapping[Hashable, Coding], n_rows: int) -> None:
    categorical = {key for key, coding in codings.items() if coding.levels is not None}
    orders = [sum(factor.key in categorical for factor in term.factors) for term in terms]
    if max(orders, default=0) > MOST_CROSSED or sum(2**k - 1 for k in orders) > MOST_SUBSETS:
        raise too_many_crossings()
    widths = {key: c.width if c.levels is None else len(c.levels) for key, c in codings.items()}
    n_columns = sum(prod(widths.get(f.key, 1) for f in term.factors) for term in terms)
    n_columns += sum(coding.width for coding in codings.values() if coding.basis)
    contrasts = sum(len(coding.levels or ()) ** 2 for coding in codings.values())
    check_memory(
        8 * (n_rows * n_columns + 3 * contrasts),
        f"A design of {n_rows:,} rows and {n_columns:,} columns",
    )


def _categorical_subterms(
    terms: Sequence[Term], codings: Mapping[Hashable, Coding], contrasts: Mapping[Hashable, Any]
) -> dict[int, list[_Subterm]]:
    """Ask patsy how to code the terms with a categorical factor, showing it only the levels."""
    categorical = {key for key, coding in codings.items() if coding.levels is not None}
    if not categorical:
        return {}
    # A term's coding depends on the others that have the same numeric factors.
    keys = [term.key for term in terms]
    numeric_parts = {key - categorical for key in keys if key & categorical}
    related = [k for k, key in enumerate(keys) if key - categorical in numeric_parts]
    used = {key: None for k in related for key in keys[k]}
    key_of = {patsy.LookupFactor(f"f{k}"): key for k, key in enumerate(used)}
    stand_in = {key: factor for factor, key in key_of.items()}
    data = {
        stand_in[key].name(): patsy.builtins.C([], contrasts.get(key), codings[key].levels)
        if key in categorical
        else np.zeros(1)
        for key in used
    }
    asked = {k: patsy.Term([stand_in[f.key] for f in terms[k].factors]) for k in related}
    try:
        (info,) = patsy.design_matrix_builders(
            [list(asked.values())], lambda: iter([data]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, ValueError, TypeError, AttributeError, AssertionError) as error:
        named = [codings[key].recipe.name for key in used if contrasts.get(key) is not None]
        raise DataError(f"The contrasts of {listing(named)} cannot be made: {error}") from error
    return {
        k: [
            [(key_of[factor], part.contrast_matrices.get(factor)) for factor in part.factors]
            for part in info.term_codings[term]
        ]
        for k, term in asked.items()
    }


def _column_names(subterm: _Subterm, codings: Mapping[Hashable, Coding]) -> list[str]:
    pieces = []
    for key, contrast in subterm:
        coding = codings[key]
        suffixes = [f"[{j}]" for j in range(coding.width)] if coding.width > 1 else [""]
        if contrast is not None:
            suffixes = contrast.column_suffixes
        pieces.append([coding.recipe.name + suffix for suffix in suffixes])
    return [":".join(names[::-1]) or "Intercept" for names in itertools.product(*pieces[::-1])]


def _rename_clashes(layout: DesignColumns) -> None:
    """Quote a column of the data that is named like one which the formula makes."""
    names, places = layout.names, set(layout.plain_places)
    made = {name for j, name in enumerate(names) if j not in places}
    for j in places:
        if names[j] in made:
            quoted = f"Q({names[j]!r})"
            layout.blocks[j] = quoted if layout.blocks[j] == names[j] else layout.blocks[j]
            names[j] = quoted
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise DataError(f"The formula makes several columns named {listing(repeated)}.")
