"""The models that the search hands on, as smoothed estimates on the design's columns."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.structure import Estimate
from pqreg.grouped.by_term.descent import TermDescent
from pqreg.grouped.by_term.fits import TermFit
from pqreg.grouped.by_term.terms import GroupedTerms
from pqreg.grouped.descent import sizes_to_show
from pqreg.runtime.parallel import Workers

#: The sizes that are shown beside the best, as places in the order of the sizes met.
_NEARBY = (-4, -2, -1, 1, 2)
#: Each costs an exact fit, so beyond these only the next smaller size is shown.
_MANY_ROWS, _MANY_GROUPS = 50_000, 200


class StructureSearch:
    """Searches one design, at any quantile."""

    def __init__(
        self, design: Design, max_size: float, c: float, workers: Workers, whole_terms: bool = False
    ) -> None:
        self._data, self._from_full = GroupedTerms(design, whole_terms), whole_terms
        self._max_size, self._c, self._workers = max_size, c, workers

    @cached_property
    def _at_median(self) -> tuple[TermDescent, TermFit]:
        descent = TermDescent(self._data, 0.5, self._max_size, {}, self._from_full)
        return descent, descent.best(self._c, self._workers)

    def _search(self, tau: float) -> tuple[TermDescent, TermFit]:
        if tau == 0.5:
            return self._at_median
        at_median = self._at_median[1].ties
        descent = TermDescent(self._data, tau, self._max_size, at_median, self._from_full)
        return descent, descent.best(self._c, self._workers)

    def scored(self, tau: float) -> tuple[list[Estimate], Floats]:
        """The best model met at each of several sizes, from the smallest, and their criteria at
        the noise estimate on which the search ended."""
        data, c, (descent, best) = self._data, self._c, self._search(tau)
        is_large = len(data.y) > _MANY_ROWS or data.n_groups > _MANY_GROUPS
        if not is_large and max(
            data.size(ties) for ties, _ in descent.visited.values()
        ) == data.size(best.ties):
            descent.look_beyond(best, c)
        met = sorted(
            descent.visited.values(),
            key=lambda one: 2 * one[1] + c * descent.criterion.by_term(one[0], best.noise).sum(),
        )
        by_size = {data.size(ties): ties for ties, _ in reversed(met)}
        by_size[data.size(best.ties)] = best.ties
        at = data.size(best.ties)
        shown = (
            sizes_to_show(by_size, at, [-1])[-2:]
            if is_large
            else sizes_to_show(by_size, at, _NEARBY)
        )
        fits = [
            best if n == at else descent.fitter.fit(by_size[n], best, best.noise) for n in shown
        ]
        values = np.array([descent.value(fit, c) for fit in fits]) / best.noise.unit
        return [descent.fitter.estimate(fit) for fit in fits], values

    def ladder(self, tau: float) -> list[Estimate]:
        """The best model at each of a series of penalties, which is the same in every fold."""
        descent, best = self._search(tau)
        return list(map(descent.fitter.estimate, descent.ladder(best, self._c)))
