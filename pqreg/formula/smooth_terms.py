"""Learning the curves of a formula's smooth terms from its rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints
from pqreg.core.smooths import Smooths
from pqreg.errors import DataError, check_choice
from pqreg.formula.encoder import Coding
from pqreg.formula.factors import Recipe, Value
from pqreg.formula.smooth_basis import SHAPES, SmoothBasis
from pqreg.inputs.columns import holds_numbers, to_numbers

#: The default number of knots. The penalty sets the smoothness, so more change little but the time.
_KNOTS = 15
#: By default the curves together leave this many rows for each knot, but each has the second.
_ROWS_PER_KNOT, _FEWEST_KNOTS = 4, 4


class SmoothOptions(NamedTuple):
    k: int | None
    shape: str | None

    @classmethod
    def read(cls, name: str, k: Any = None, shape: Any = None) -> SmoothOptions:
        if k is not None and (not isinstance(k, Integral) or k < 3):
            raise DataError(f"In {name}, k must be a whole number of knots, at least 3.")
        check_choice(f"In {name}, shape", shape, (None, *SHAPES))
        return cls(None if k is None else int(k), shape)

    def most_knots(self, n_rows: int, n_terms: int) -> int:
        return self.k or min(_KNOTS, max(_FEWEST_KNOTS, n_rows // (_ROWS_PER_KNOT * n_terms)))


class LearnedCurve(NamedTuple):
    name: str
    coding: Coding
    shapes: Floats
    has_more_values: bool
    #: With ``by=``: the key of that factor, and a column that picks this curve's level.
    level: tuple[Hashable, Floats] | None

    @property
    def key(self) -> Hashable:
        """That of its coding, which no factor has."""
        return "curve", self.name


def learn_curves(
    recipe: Recipe,
    value: Value,
    positions: Ints,
    options: SmoothOptions,
    n_terms: int,
    by: tuple[Hashable, Coding, Value] | None,
) -> list[LearnedCurve]:
    """`by` holds the key, coding and value of that factor."""
    name = recipe.name
    if not (isinstance(value, pd.Series) and holds_numbers(value)):
        raise DataError(f"{name} needs one column of numbers. For a curve per level, use by=.")
    x = to_numbers(value, repr(name))[positions]

    def curve(title: str, own: Floats, level: tuple[Hashable, Floats] | None) -> LearnedCurve:
        if not len(own) or own.min() == own.max():
            hint = " by= takes a factor, with several rows for each level." * (level is not None)
            raise DataError(f"{title} needs two distinct values or more to draw a curve.{hint}")
        basis = SmoothBasis.learn(own, options.most_knots(len(own), n_terms))
        learned = Coding(recipe, width=len(basis.roughness), basis=basis)
        has_more = not np.isin(own, basis.knots).all()
        return LearnedCurve(title, learned, basis.constraints(options.shape), has_more, level)

    if by is None:
        return [curve(name, x, None)]
    key, factor, labels = by
    codes, levels = factor.code(labels, positions), factor.levels or ()
    return [
        curve(
            f"{name}[{label}]", x[codes == k], (key, 1.0 * (np.arange(len(levels)) == k)[:, None])
        )
        for k, label in enumerate(levels)
    ]


def smooths_of(
    curves: Sequence[LearnedCurve], starts: Mapping[str, int], n_columns: int
) -> Smooths | None:
    """`starts` gives each curve's first column."""
    if not curves:
        return None
    codes, roughness, shapes = np.full(n_columns, -1), np.zeros(n_columns), []
    for position, curve in enumerate(curves):
        assert curve.coding.basis is not None
        first = starts[curve.name]
        end = first + curve.coding.width
        codes[first:end], roughness[first:end] = position, curve.coding.basis.roughness
        shapes.append(np.pad(curve.shapes, ((0, 0), (first, n_columns - end))))
    names, has_more = zip(*((curve.name, curve.has_more_values) for curve in curves), strict=True)
    return Smooths(names, has_more, codes, roughness, np.vstack(shapes))
