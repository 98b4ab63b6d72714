"""The loss of an estimate on some rows."""

from __future__ import annotations

import numpy as np

from pqreg.core.arrays import Floats, dense_block, row_chunks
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
    samples = system.samples()
    if not standardize or len(samples) == 1:
        return multipliers
    scales = np.empty(len(system))
    for members in samples:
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
        self._taus, self._samples = system.taus, []
        #: The row weight over which each equation's loss is a mean.
        self.weight_totals = np.zeros(len(system))
        for members in system.samples():
            rows = system.rows_of(members, design)
            y = design.response(system.equations[members[0]].response, rows)
            self._samples.append((members, rows, y, design.row_weights(rows)))
            self.weight_totals[members] = self._samples[-1][3].sum()

    def sums(self, estimate: Estimate) -> Floats:
        """Each equation's weighted sum of losses."""
        design, system = self._design, self._system
        loss, sums = LOSSES[system.loss], np.zeros(len(system))
        if system.pooled:
            _, _, y, weights = self._samples[0]
            for members in system.regressions():
                own = np.array(members)[design.experiment]
                losses = loss(y - estimate.in_own_equation(design.X, own), self._taus[members[0]])
                sums += np.bincount(own, weights * losses, len(system))
            return sums
        if design.censoring:
            fitted, weights = estimate.linear_predictor(design.X), design.row_weights(None)
            return weights @ design.censoring.losses(design.y, fitted, self._taus, estimate.process)
        support, values = estimate.structure.support, system.effective(estimate.values)
        for members, rows, y, weights in self._samples:
            if rows is None:
                fitted = system.effective(estimate.fitted(design.X, design.absorbed))
                fitted = fitted if len(members) == len(system) else fitted[:, members]
            else:
                fitted = dense_block(design.X, rows, support) @ values[:, members]
                if design.absorbed:
                    fitted += estimate.summed_effects(design.absorbed_on(rows))[:, members]
            for chunk in row_chunks(*fitted.shape):
                residuals = y[chunk, None] - fitted[chunk]
                sums[members] += weights[chunk] @ loss(residuals, self._taus[members])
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
        for members, _, y, weights in self._samples:
            # The groups of a pooled system split the rows among them.
            share = len(self._system.regressions()) / len(members) if self._system.pooled else 1
            sums[members] = share * weights @ loss(1e-13 * y, 0.5)
        return self.combine(sums, self.weight_totals)
