"""Coefficients that are so plainly needed that no model without them is fitted to test them.

One Newton step from the refit stands in for that model, and gives a score statistic in two ways.
That from the Hessian is too large where the density has a gap at the fit. That from the rows' own
scores after the step is too large where it has a sharp peak. The lesser counts, and the caller asks
far more of it than of the test itself. This only saves time: whatever is in doubt gets that test.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pqreg.core.arrays import Floats, Ints, dense_block
from pqreg.core.density import inner_bandwidth, reach_of_nearest
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.losses import expectile_weights
from pqreg.core.rank import qr_triangle
from pqreg.core.structure import Estimate
from pqreg.solvers.leverage import is_tall

#: The Hessian needs this many rows for each column, and for an expectile takes the second number.
_LEAST_ROWS, _SAMPLED_ROWS = 10, 200
#: Where one row has this share of the step's sum of squares, neither statistic is like the test's.
_MOST_FOR_ONE_ROW = 0.02
#: A residual below this share of the mean size is zero but for rounding.
_ON_THE_FIT = 1e-8


class RoughTests:
    """For leaving coefficients out of one refit."""

    def __init__(self, design: Design, system: System, estimate: Estimate) -> None:
        self._design, self._system, self._estimate = design, system, estimate
        self._equations: dict[int, _Equation] = {}
        structure = estimate.structure
        is_untied = structure.n_params == np.count_nonzero(structure.labels)
        is_special = design.absorbed or design.dependence or design.censoring or system.coupled
        is_plain = is_untied and not is_special
        # A column that was aliased could take the place of one that leaves.
        self._applies = is_plain and is_tall(design.X) and not estimate.before_aliasing

    @cached_property
    def _rows(self) -> list[Ints | None]:
        return self._system.rows_by_equation(self._design)

    def exceed(self, least: float, columns: Ints, equations: Sequence[int]) -> bool:
        """Whether these columns have a chi-squared value above `least` in any of the equations."""
        for position in equations if self._applies else ():
            if position not in self._equations:
                own = self._design, self._system, self._estimate, position, self._rows[position]
                self._equations[position] = _Equation(*own)
            if self._equations[position].statistic(columns) > least:
                return True
        return False


class _Equation:
    def __init__(
        self, design: Design, system: System, estimate: Estimate, position: int, rows: Ints | None
    ) -> None:
        equation, self._loss = system.equations[position], system.loss
        self._design, self._X, self._rows, self._tau = design, design.X, rows, equation.tau
        self._columns = estimate.structure.in_equation(position)[0]
        self._coef = estimate.coef()[self._columns, position]
        self._residuals = design.response(equation.response, self._rows) - self._times(self._coef)
        near, curvatures = self._curvatures()
        #: A triangular root of the Hessian, unless too few rows show it.
        self._root: Floats | None = None
        if len(near) >= _LEAST_ROWS * len(self._columns) > 0:
            near = near if rows is None else rows[near]
            roots = np.sqrt(curvatures * design.row_weights(near))[:, None]
            self._root = qr_triangle(dense_block(design.X, near, self._columns) * roots)

    def statistic(self, columns: Ints) -> float:
        leaves, root = np.isin(self._columns, columns), self._root
        if root is None or not self._coef[leaves].any():
            return 0.0
        # The other columns make up for what they can.
        move, others = self._coef * leaves, root[:, ~leaves]
        sizes = np.linalg.norm(others, axis=0)
        sizes[sizes == 0] = np.inf  # A rare level may have no row near the fit.
        move[~leaves] = -np.linalg.lstsq(others / sizes, root @ move, rcond=1e-12)[0] / sizes
        lost = self._times(move)
        weighted = self._design.row_weights(self._rows) * lost
        squares = weighted**2
        if squares.max() >= _MOST_FOR_ONE_ROW * squares.sum():
            return 0.0
        before, after = (self._slopes(self._residuals + shift) for shift in (0, lost))
        totals = np.array([np.sum((root @ move) ** 2), max(weighted @ after, 0)])
        # As in the test, the variance is the larger of a sandwich's and a permutation's.
        variances = (max(squares @ s**2, squares.mean() * (s @ s)) for s in (before, after))
        return min(t**2 / v if v else 0.0 for t, v in zip(totals, variances, strict=True))

    def _times(self, values: Floats) -> Floats:
        coef = np.zeros(self._X.shape[1])
        coef[self._columns] = values
        return self._X @ coef if self._rows is None else (self._X @ coef)[self._rows]

    def _slopes(self, residuals: Floats) -> Floats:
        if self._loss == "quantile":
            return np.where(residuals < 0, self._tau - 1, self._tau)
        return expectile_weights(residuals, self._tau) * residuals

    def _curvatures(self) -> tuple[Ints, Floats]:
        """Some rows and their weights in the Hessian, which those on a fit would inflate."""
        if not (n := len(self._residuals)):
            return np.zeros(0, np.intp), np.zeros(0)
        if self._loss == "expectile":
            step = max(1, n // (_SAMPLED_ROWS * len(self._columns) + 1))
            some = np.arange(0, n, step)
            return some, step * expectile_weights(self._residuals[some], self._tau)
        sizes = np.abs(self._residuals)
        sizes[sizes <= _ON_THE_FIT * sizes.mean()] = np.inf
        wanted = max(2 * inner_bandwidth(self._tau, n) * n, _LEAST_ROWS * len(self._columns))
        reach = reach_of_nearest(sizes, min(int(wanted), n - 1))
        near = np.flatnonzero(sizes <= reach)
        return near, np.full(len(near), 0.5 / reach)
