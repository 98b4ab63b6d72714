"""The loss of an estimate on some rows."""

from __future__ import annotations

import numpy as np

from pqreg.core.arrays import Floats, dense_block
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.losses import LOSSES
from pqreg.core.scaling import response_scaling
from pqreg.core.structure import Estimate


def loss_multipliers(design: Design, system: System, standardize: bool) -> Floats:
    """What multiplies each equation's mean loss in the total.

    Standardizing puts several responses or experiments on one scale, the geometric mean of
    theirs. The total for a single response is always in the user's units.
    """
    multipliers = np.array([equation.weight for equation in system.equations])
    data_sets = system.data_sets()
    if not standardize or system.pooled or len(data_sets) == 1:
        return multipliers
    scales = np.empty(len(system))
    for members in data_sets:
        equation = system.equations[members[0]]
        rows = equation.rows(design)
        y = design.response(equation.response, rows)
        scales[members] = response_scaling(y, design.row_weights(rows))[1]
    return multipliers * np.exp(np.log(scales).mean()) / scales


class Scorer:
    """Scores many estimates on the rows of one design."""

    def __init__(self, design: Design, system: System, multipliers: Floats | None = None) -> None:
        self._design, self._system = design, system
        self._multipliers = (
            loss_multipliers(design, system, False) if multipliers is None else multipliers
        )
        self._data_sets = []
        #: The row weight over which each equation's loss is a mean.
        self.weight_totals = np.zeros(len(system))
        for members in system.data_sets():
            equation = system.equations[members[0]]
            rows = equation.rows(design)
            y, weights = design.response(equation.response, rows), design.row_weights(rows)
            self._data_sets.append((members, rows, y, weights, system.taus[members]))
            self.weight_totals[members] = weights.sum()
        if system.pooled:
            self.weight_totals[:] = design.row_weights(None).sum()

    def sums(self, estimate: Estimate) -> Floats:
        """Each equation's weighted sum of losses."""
        X, support = self._design.X, estimate.structure.support
        values = self._system.effective(estimate.values)
        loss = LOSSES[self._system.loss]
        sums = np.zeros(len(self._system))
        on_all_rows = None
        for members, rows, y, weights, taus in self._data_sets:
            if rows is not None:
                fitted = dense_block(X, rows, support) @ values[:, members]
            else:
                if on_all_rows is None:
                    on_all_rows = self._system.effective(estimate.fitted(X, self._design.absorbed))
                fitted = on_all_rows[:, members]
            sums[members] = weights @ loss(y[:, None] - fitted, taus)
        return sums

    def combine(self, sums: Floats, weight_totals: Floats) -> float:
        """The total loss from such sums. An equation without rows adds nothing."""
        present = weight_totals > 0
        return float(self._multipliers[present] @ (sums[present] / weight_totals[present]))

    def total(self, estimate: Estimate) -> float:
        return self.combine(self.sums(estimate), self.weight_totals)

    def rounding(self) -> float:
        """The total loss that rounding alone can leave in an exact fit."""
        loss = LOSSES[self._system.loss]
        sums = np.zeros(len(self._system))
        for members, _, y, weights, _ in self._data_sets:
            sums[members] = weights @ loss(1e-13 * y, 0.5)
        return self.combine(sums, self.weight_totals)
