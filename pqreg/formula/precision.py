"""Which of a formula's columns carry the rounding of single precision."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.scaling import column_moments
from pqreg.formula.encoder import FormulaEncoder
from pqreg.formula.factors import Recipe
from pqreg.inputs.precision import SINGLE, is_single
from pqreg.inputs.table import Table


def column_precision(encoder: FormulaEncoder, X: Floats, table: Table, positions: Ints) -> Floats:
    """For `with_exact_relations`.

    A variable's rounding counts in the simplest term that has it, and in that term's products with
    factors. Its other terms, such as its cube, share that rounding, which cancels between them.
    """
    precision = np.zeros(X.shape[1])
    is_rounded = is_single(X, encoder.plain_places)[encoder.plain_places]
    precision[encoder.plain_places] = SINGLE * is_rounded
    first_term = {encoder.plain[j]: {encoder.plain[j]} for j in np.flatnonzero(is_rounded)}
    terms = sorted(_numeric_terms(encoder), key=lambda term: len(term[1]))
    names = {name for _, recipes in terms for recipe in recipes for name in recipe.needs}
    read = [name for name in sorted(names) if name in table.names and table.is_numeric(name)]
    values = table.numbers(read)[positions]
    rounded = {name for name, found in zip(read, is_single(values), strict=True) if found}
    if not rounded:
        return precision
    variation = dict(zip(read, _variation(values), strict=True))
    for columns, recipes in terms:
        key = {recipe.column or recipe.name for recipe in recipes}
        sources = rounded.intersection(name for recipe in recipes for name in recipe.needs)
        if not sources:
            continue
        is_first = [first_term.setdefault(name, key) == key for name in sources]
        precision[columns] = SINGLE if any(is_first) else np.nan
        if len(recipes) == 1 and recipes[0].code and (least := min(variation[s] for s in sources)):
            # Centring takes away a column's size, and leaves its rounding.
            precision[columns] *= np.maximum(_variation(X[:, columns]) / least, 1)
    return precision


def _numeric_terms(encoder: FormulaEncoder) -> Iterator[tuple[slice, list[Recipe]]]:
    """The columns of each product, and the recipes of its numeric factors."""
    for product in encoder.products:
        codings = [encoder.codings[factor] for factor in product.factors]
        if recipes := [coding.recipe for coding in codings if coding.levels is None]:
            yield slice(product.start, encoder.columns_of(product).stop), recipes


def _variation(X: Floats) -> Floats:
    """Each column's standard deviation as a share of its root mean square."""
    mean, spread = column_moments(X, np.full(len(X), 1 / len(X)))
    return np.divide(spread, np.hypot(mean, spread), out=np.zeros(len(mean)), where=spread > 0)
