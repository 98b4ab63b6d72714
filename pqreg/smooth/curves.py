"""Each fitted curve's degrees of freedom, and the waves that its test takes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.results.record import Record

#: Degrees of freedom within this of the whole number below count as that number.
_NEGLIGIBLE = 0.05
#: Under this edf, the first bend is shrunk by over half, and a band hardly allows for it.
_NEARLY_A_LINE = 1.5


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """One curve at one quantile."""

    curve: int
    equation: int
    #: From the straight line to the roughest wave.
    params: Ints
    edf: Floats
    is_held: bool

    @property
    def is_straightened(self) -> bool:
        return len(self.edf) > 1 and bool(self.edf.sum() < _NEARLY_A_LINE)

    @property
    def rank(self) -> int:
        """How many of its smoothest waves a test takes. The rest are smoothed away, and would add
        degrees of freedom but no evidence. The count is of ``2 F - F^2``, for the smoother F."""
        shares = np.clip(self.edf, 0, 1)
        return max(1, ceil(np.sum(shares * (2 - shares)) - _NEGLIGIBLE))


def fitted_curves(record: Record) -> Iterator[FittedCurve]:
    smooths, estimate = record.design.smooths, record.outcome.estimate
    assert smooths is not None
    for curve in range(len(smooths.names)):
        for equation in range(len(record.system)):
            columns, params = estimate.structure.in_equation(equation)
            if len(own := params[smooths.curves[columns] == curve]) and estimate.smoothing:
                is_held = bool(estimate.smoothing.is_held[own].any())
                yield FittedCurve(curve, equation, own, estimate.edf[own], is_held)


def smoothed_away(record: Record) -> Bools:
    """The parameters beyond their curve's largest `rank` at any quantile."""
    curves = list(fitted_curves(record))
    found = np.zeros(len(record.outcome.estimate.params), dtype=bool)
    for own in curves:
        found[own.params[max(one.rank for one in curves if one.curve == own.curve) :]] = True
    return found
