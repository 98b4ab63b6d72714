"""A loss on the rows near a start, with the others summed into one above and one below.

That is a relaxation (Portnoy and Koenker 1997), so its solution is the optimum once no summed row
has changed sides.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Bools, Floats, Matrix
from pqreg.solvers.block_regression import EquationBlock


def smallest(values: Floats, count: int) -> Bools:
    """The `count` smallest and their equals, so that the order of the rows does not matter."""
    rank = min(count, len(values)) - 1
    return values <= np.partition(values, rank)[rank]


class SummedLoss:
    """One equation's loss, as a function of the move of its coefficients from the start."""

    def __init__(
        self,
        X: Matrix,
        residuals: Floats,
        tau: float,
        weights: Floats,
        rounding: float,
        n_kept: int,
    ) -> None:
        residuals[np.abs(residuals) <= rounding] = 0
        self.X, self.residuals, self.tau, self.weights = X, residuals, tau, weights
        self.rounding = rounding
        self.is_kept = smallest(np.abs(residuals), n_kept)

    def rows(self, basis: Floats) -> EquationBlock:
        """The kept rows and the two sums. `basis` turns the solver's coordinates into the move."""
        kept = np.flatnonzero(self.is_kept)
        sides = np.array([self.residuals > 0, self.residuals < 0]) & ~self.is_kept
        shares = sides[sides.any(axis=1)] * self.weights
        totals = shares.sum(axis=1)
        shares /= totals[:, None]
        stack = sparse.vstack if sparse.issparse(self.X) else np.vstack
        X = stack([self.X[kept], shares @ self.X])
        y = np.concatenate([self.residuals[kept], shares @ self.residuals])
        return EquationBlock.of(X, basis, y, self.tau, np.concatenate([self.weights[kept], totals]))

    def admit(self, move: Floats) -> bool:
        """Keep more rows if the move takes a summed one to the other side, and say if it does."""
        summed = np.flatnonzero(~self.is_kept)
        distance = np.abs(self.residuals[summed])
        approach = (self.X @ move)[summed] * np.sign(self.residuals[summed])
        n_wrong = np.count_nonzero(approach > distance + self.rounding)
        if n_wrong:
            # A loose relaxation overshoots, so the rows come first that the move reaches first.
            count = int(min(np.count_nonzero(self.is_kept), 4 * n_wrong + len(move)))
            self.is_kept[summed[smallest(-approach / distance, count)]] = True
        return bool(n_wrong)
