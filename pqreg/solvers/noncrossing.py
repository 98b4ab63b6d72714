"""The refit with quantiles that are ordered at every row (Bondell, Reich and Wang 2010).

Minimize the summed check losses subject to ``x_i'b(tau_m) <= x_i'b(tau_m+1)``. To the simplex
method a constraint is one more row, whose loss is zero on one side and steep on the other.

The whole program has 2 n M rows and is never formed. Only quantiles that cross are solved together,
on the constraints nearest to binding and the rows nearest the fit. That is the optimum once no
constraint is violated and no other row has changed sides.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from pqreg.core.arrays import Floats, Ints, Matrix
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate
from pqreg.solvers.block_regression import BlockRegression, EquationBlock
from pqreg.solvers.conditioning import gram
from pqreg.solvers.summed_rows import SummedLoss, smallest

#: A fitted value is known to this share of the terms that add up to it.
_ROUNDING = 1e-14
#: The first working sets, per column: rows for each quantile, and constraints for each pair.
_ROWS, _CONSTRAINTS = 8, 2
#: With more parameters, Newton steps find the working sets faster than the simplex method.
_MANY_PARAMETERS = 80


@dataclass(frozen=True, eq=False)
class OrderedFit:
    estimate: Estimate
    #: The constraints that hold with equality; none where the start did not cross.
    n_binding: int
    n_constraints: int
    gap: float
    converged: bool


def order_quantiles(
    design: Design, system: System, start: Estimate, ordered_on: Design
) -> OrderedFit:
    """The optimum on the structure of `start`, which is the unconstrained refit on `design`, with
    each data set's quantiles ordered at its rows of `ordered_on`."""
    return _Program(design, system, start, ordered_on).solve()


class _Order:
    """The constraints between the equations of two neighbouring quantiles."""

    def __init__(self, X: Matrix, lower: int, upper: int, start: Floats, rounding: float) -> None:
        self.X, self.lower, self.upper, self.rounding = X, lower, upper, rounding
        self._rise = start[upper] - start[lower]
        self.kept = np.zeros(0, dtype=np.intp)

    def slack(self, moves: Floats) -> Floats:
        return self.X @ (self._rise + moves[self.upper] - moves[self.lower])

    def rows(self, basis: Floats, steepness: float) -> EquationBlock:
        """The kept constraints, as rows at tau = 0 whose residual is the slack."""
        X = self.X[self.kept]
        return EquationBlock.of(X, basis, X @ self._rise, 0.0, np.full(len(self.kept), steepness))

    def admit(self, moves: Floats) -> bool:
        """Keep more constraints if one that is left out is violated, and say if one is."""
        slack = self.slack(moves)
        slack[self.kept] = np.inf
        if slack.min() >= -self.rounding:
            return False
        count = max(_CONSTRAINTS * self.X.shape[1], len(self.kept) // 2)
        # Equal slacks come from repeated rows, of which one is enough.
        nearest = np.flatnonzero(smallest(slack, 50 * count))
        distinct = nearest[np.unique(slack[nearest], return_index=True)[1]]
        self.kept = np.union1d(self.kept, distinct[:count])
        return True


def _block(design: Design, rows: Ints | None, columns: Ints) -> Matrix:
    X = design.X if len(columns) == design.n_columns else design.X[:, columns]
    X = sparse.csr_array(X) if sparse.issparse(X) else X
    return X if rows is None else X[rows]


class _Program:
    """The losses and constraints, and the parameters' steps from the start so far."""

    def __init__(self, design: Design, system: System, start: Estimate, ordered_on: Design) -> None:
        self.start, self.labels = start, start.structure.labels.T
        self.steps = np.zeros(start.structure.n_params)
        #: Below this a parameter is zero but for rounding, which could leave zeros crossing.
        self.negligible = np.zeros_like(self.steps)
        self.losses: dict[int, SummedLoss] = {}
        self.grams: dict[int, Floats] = {}
        self.orders: list[_Order] = []
        support, coef = start.structure.support, start.values.T
        for members in system.data_sets():
            first = system.equations[members[0]]
            rows = first.rows(design)
            X, y = _block(design, rows, support), design.response(first.response, rows)
            weights = design.row_weights(rows) / design.row_weights(rows).sum()
            products = gram(X, weights)
            norms = np.sqrt(products.diagonal())
            rounding = _ROUNDING * (np.abs(coef[members]) @ norms).max()
            labels = self.labels[members]
            self.negligible[labels[labels > 0] - 1] = rounding / norms[np.nonzero(labels)[1]]
            n_kept = _ROWS * X.shape[1] + 30
            for e in members:
                tau, share = system.equations[e].tau, system.equations[e].weight
                self.losses[e] = SummedLoss(
                    X, y - X @ coef[e], tau, share * weights, rounding, n_kept
                )
                self.grams[e] = share * products
            # A row that lacks one of several responses still has fitted quantiles for it.
            predicted = None if first.experiment is None else first.rows(ordered_on)
            X = _block(ordered_on, predicted, support)
            ranked = sorted(members, key=system.taus.__getitem__)
            self.orders += [_Order(X, *pair, coef, rounding) for pair in pairwise(ranked)]

    @property
    def moves(self) -> Floats:
        """Equations x columns."""
        return np.concatenate(([0.0], self.steps))[self.labels]

    def solve(self) -> OrderedFit:
        is_joined = ((self.labels[:, None] == self.labels) & (self.labels > 0)).any(axis=2)
        gap, converged = 0.0, True
        while crossed := [order for order in self.orders if order.admit(self.moves)]:
            for order in crossed:
                is_joined[order.lower, order.upper] = True
            group = connected_components(is_joined, directed=False)[1]
            for number in np.unique([group[order.lower] for order in crossed]):
                own_gap, is_optimal = self._solve_together(np.flatnonzero(group == number))
                gap, converged = max(gap, own_gap), converged and is_optimal
        n_binding = 0
        if self.steps.any():
            for order in self.orders:
                n_binding += int(np.count_nonzero(order.slack(self.moves) <= 100 * order.rounding))
        params = self.start.params + self.steps
        params[np.abs(params) <= self.negligible * (self.steps != 0)] = 0
        estimate = replace(self.start, params=params)
        n_constraints = sum(order.X.shape[0] for order in self.orders)
        return OrderedFit(estimate, n_binding, n_constraints, gap, converged)

    def _solve_together(self, equations: Ints) -> tuple[float, bool]:
        """Move these equations to their optimum. Returns its gap, and whether it was reached."""
        params = np.setdiff1d(self.labels[equations], 0) - 1
        root, back, basis = self._orthonormal(equations, params)
        orders = [one for one in self.orders if one.lower in equations and one.upper in equations]
        # With intercepts no constraint's multiplier can exceed the total weight.
        steepness = sum(self.losses[e].weights.sum() for e in equations)
        is_exploring = len(params) > _MANY_PARAMETERS
        while True:
            blocks = [self.losses[e].rows(basis[e]) for e in equations]
            blocks += [one.rows(basis[one.lower] - basis[one.upper], steepness) for one in orders]
            program, start = BlockRegression(blocks, len(params)), root @ self.steps[params]
            if is_exploring and (near := program.approach(start)) is not None:
                self.steps[params] = back @ near
                is_exploring = self._admit(equations, orders)
                continue
            solver = program.simplex()
            solution = solver.solve(start=start)
            self.steps[params] = back @ solution.coef
            if self._admit(equations, orders):
                continue
            if not solution.converged or solver.residuals()[program.tau == 0].min() >= 0:
                return solution.gap, solution.converged
            steepness *= 100

    def _orthonormal(
        self, equations: Ints, params: Ints
    ) -> tuple[Floats, Floats, dict[int, Floats]]:
        """Coordinates in which the stacked columns are orthonormal: the maps to them from the
        parameters, back from them, and from them to each equation's coefficients."""
        # Position 0 stands for the coefficients that the structure makes zero.
        at = {e: np.searchsorted(params + 1, self.labels[e], "right") for e in equations}
        products = np.zeros((len(params) + 1,) * 2)
        for e in equations:
            products[np.ix_(at[e], at[e])] += self.grams[e]
        root = linalg.cholesky(products[1:, 1:] + np.diag(1e-12 * products.diagonal()[1:]))
        back = linalg.solve_triangular(root, np.eye(len(root)))
        padded = np.vstack([np.zeros(len(params)), back])
        return root, back, {e: padded[at[e]] for e in equations}

    def _admit(self, equations: Ints, orders: list[_Order]) -> bool:
        """Widen the working sets that the present solution shows to be too small, if any."""
        moves = self.moves
        grew = [self.losses[e].admit(moves[e]) for e in equations]
        return any(grew + [order.admit(moves) for order in orders])
