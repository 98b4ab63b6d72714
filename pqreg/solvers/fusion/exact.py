"""Exact stationary points of the fusion objective, by the simplex method.

A column's coefficients are a sum of steps, each of which moves a set S of groups together. Under
the LLA weights, a unit step costs at most F(S): the weights of the pairs that S parts, plus
those of its members' distances from zero. The level sets of the coefficients attain that bound.
So a weighted lasso on steps, among them the level sets, never raises the objective, and a step of
zero is an exact tie. The point is stationary when the loss's score g has g(S) = +-F(S) on the
level sets and |g(S)| <= F(S) on all others. Only sets of extreme scores within a tie can break
that; they join the steps of the next round.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Bools, Floats, Ints, Matrix, row_chunks
from pqreg.core.penalties import Mcp, Scad
from pqreg.core.structure import Estimate
from pqreg.runtime.memory import check_memory
from pqreg.solvers.fusion.grouped import Grouped, members_of
from pqreg.solvers.quantile import QuantileSolver

TOLERANCE = 1e-9
_MOST_ROUNDS = 300
#: A design of steps with more entries than this is kept sparse if most of them are zero.
_LARGE = 2**22


@dataclass(frozen=True, eq=False)
class GroupedSolution:
    coef: Floats
    loss: float
    #: The largest violation of stationarity, as a share of the column's root mean square.
    gap: float
    converged: bool


@dataclass(frozen=True, eq=False)
class _Steps:
    columns: Ints
    #: Steps x groups.
    members: Bools
    sizes: Floats

    def joined(self, other: _Steps) -> _Steps:
        """These steps, and at size zero those of `other` that are new."""
        columns, members = np.r_[self.columns, other.columns], np.r_[self.members, other.members]
        keys = np.column_stack([columns, np.packbits(members, axis=1)])
        kept = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        sizes = np.r_[self.sizes, np.zeros(len(other.sizes))]
        return _Steps(columns[kept], members[kept], sizes[kept])


@dataclass(frozen=True)
class Objective:
    data: Grouped
    penalty: Mcp | Scad
    lam: float
    gamma: float

    def value(self, point: GroupedSolution) -> float:
        return point.loss + self.penalty_value(point.coef)

    def penalty_value(self, coef: Floats) -> float:
        data, used = self.data, np.flatnonzero(coef.any(axis=1))
        fusion = self.penalty.value(_distances(coef[used]), self.lam).sum(axis=(1, 2)) / 2
        sparsity = self.penalty.value(np.abs(coef[used]), self.gamma).sum(axis=1)
        return float((data.fusion[used] == 1) @ fusion + data.sparsity[used] @ sparsity)

    def is_flat(self, coef: Floats) -> bool:
        """Whether every value and difference is zero or lies on the penalty's plateau."""
        return not self._costs(coef, _level_sets(self.data, coef)).any()

    def minimize(self, coef: Floats, may_split: bool = True, most: float = inf) -> GroupedSolution:
        """Descend from `coef`. Without `may_split`, its ties and zeros are constraints.

        The descent is given up once it has over `most` penalized effects.
        """
        data = self.data
        steps, value = _level_sets(data, coef), np.inf
        costs = self._costs(coef, steps)
        for _ in range(_MOST_ROUNDS):
            point, scores = _solve(data, steps, costs)
            coef, levels = point.coef, _level_sets(data, point.coef)
            moved = np.sign(levels.sizes) * self._costs(coef, levels)
            slack = np.abs((scores[levels.columns] * levels.members).sum(axis=1) - moved)
            gap = float((slack / data.norms[levels.columns]).max(initial=0))
            is_oversized = np.count_nonzero(data.sparsity[levels.columns]) > most
            if may_split:
                violated, worst = self._violated(coef, scores, max(20, len(levels.sizes)))
                levels, gap = levels.joined(violated), max(gap, worst)
            if gap <= TOLERANCE or is_oversized or not point.converged:
                break
            before, value = value, self.value(point)
            # With tied rows the scores are not unique, and only old steps rule out the old ones.
            steps = levels if value < before * (1 - TOLERANCE) else levels.joined(steps)
            costs = self._costs(coef, steps)
        return GroupedSolution(
            coef, point.loss, max(gap, point.gap), point.converged and gap <= TOLERANCE
        )

    def _cuts(self, coef: Floats, columns: Ints, sets: Bools) -> Floats:
        """F for some sets of each column (`columns` x sets x groups)."""
        b, data = coef[columns], self.data
        pairs = self.penalty.slope(_distances(b), self.lam)
        zeros = data.sparsity[columns, None] * self.penalty.slope(np.abs(b), self.gamma)
        parted = ((sets @ pairs) * ~sets).sum(axis=2) * (data.fusion[columns, None] == 1)
        return parted + (sets * zeros[:, None, :]).sum(axis=2)

    def _costs(self, coef: Floats, steps: _Steps) -> Floats:
        return self._cuts(coef, steps.columns, steps.members[:, None, :])[:, 0]

    def _unsettled(self, coef: Floats, scores: Floats) -> Ints:
        """The open columns, less the many of zeros that no set of groups would leave."""
        data, columns = self.data, self.data.open_columns
        leaving = np.arange(1, data.n_groups + 1)
        staying = data.n_groups - leaving
        holds = leaving * (self.gamma * data.sparsity[columns, None] + self.lam * staying)
        ordered = np.sort(scores[columns], axis=1)
        pulls = np.maximum(-ordered.cumsum(axis=1), ordered[:, ::-1].cumsum(axis=1))
        return columns[coef[columns].any(axis=1) | (pulls > holds).any(axis=1)]

    def _violated(self, coef: Floats, scores: Floats, most: int) -> tuple[_Steps, float]:
        """Up to `most` sets that should rise or fall, and the largest violation."""
        data, columns = self.data, self._unsettled(coef, scores)
        members, excess = [], []
        for sign in (1, -1):
            b, g = sign * coef[columns], sign * scores[columns]
            sets = (b[:, None, :] > b[:, :, None]) | _leaders(b, g)
            over = (sets * g[:, None, :]).sum(axis=2) - self._cuts(coef, columns, sets)
            members.append(sets[np.arange(len(b)), over.argmax(axis=1)])
            excess.append(over.max(axis=1) / data.norms[columns])
        violations = np.concatenate(excess)
        worst = np.argsort(-violations)[: min(most, np.count_nonzero(violations > TOLERANCE))]
        steps = _Steps(np.tile(columns, 2)[worst], np.vstack(members)[worst], np.zeros(len(worst)))
        return steps, float(violations.max(initial=0))


def fit_structure(data: Grouped, near: Estimate) -> tuple[GroupedSolution, Floats]:
    """The unpenalized fit on the structure of `near`, and the loss's scores there."""
    structure = near.structure
    steps = _Steps(structure.param_columns, members_of(structure), near.params)
    return _solve(data, steps, None)


def holding_strengths(data: Grouped, coef: Floats, scores: Floats) -> tuple[float, float]:
    """The least `lam` and `gamma` that hold the ties and zeros of an unpenalized fit.

    `gamma` just keeps each column's zeros from leaving together, and `lam` then just keeps any
    part of a tie from leaving the rest.
    """
    columns = data.open_columns
    b, g = coef[columns], scores[columns]
    support = (b == 0) * data.sparsity[columns, None]
    totals = support.sum(axis=1)
    gamma = (np.abs((g * (b == 0)).sum(axis=1))[totals > 0] / totals[totals > 0]).max(initial=0)
    tie_size = (b[:, None, :] == b[:, :, None]).sum(axis=2)
    lam = 0.0
    for sign in (1, -1):
        sets = _leaders(b, sign * g)
        pull = (sets * (sign * g - gamma * support)[:, None, :]).sum(axis=2)
        parted = sets.sum(axis=2) * (tie_size - sets.sum(axis=2))
        lam = (pull[parted > 0] / parted[parted > 0]).max(initial=lam)
    return float(lam), float(gamma)


def _distances(b: Floats) -> Floats:
    return np.abs(b[:, :, None] - b[:, None, :])


def _leaders(b: Floats, g: Floats) -> Bools:
    """For each group, those of its tie whose score is no lower: columns x groups x groups."""
    return (b[:, None, :] == b[:, :, None]) & (g[:, None, :] >= g[:, :, None])


def _level_sets(data: Grouped, coef: Floats) -> _Steps:
    """The steps between neighbouring values of each column, outwards from zero."""
    fixed = np.flatnonzero(data.fusion != 1)
    parts: list[tuple[Ints, Bools, Floats]] = []
    for j in fixed:
        # Groups that never fuse have a step each, and those that always do share one.
        K = data.n_groups
        members = np.eye(K, dtype=bool) if data.fusion[j] == 0 else np.ones((1, K), dtype=bool)
        parts.append((np.full(len(members), j), members, coef[j, : len(members)]))
    used = np.setdiff1d(np.flatnonzero(coef.any(axis=1)), fixed)
    for sign in (1, -1):
        levels = np.sort(np.maximum(sign * coef[used], 0), axis=1)
        rises = np.diff(levels, axis=1, prepend=0)
        row, at = np.nonzero(rises)
        members = sign * coef[used[row]] >= levels[row, at, None]
        parts.append((used[row], members, sign * rises[row, at]))
    columns, members, sizes = (np.concatenate(part) for part in zip(*parts, strict=True))
    return _Steps(columns, members, sizes)


def _solve(data: Grouped, steps: _Steps, costs: Floats | None) -> tuple[GroupedSolution, Floats]:
    """The weighted lasso on some steps, and the loss's scores at its solution."""
    coef = np.zeros(data.squares.shape)
    # The simplex method needs a column, if only one of zeros.
    if not len(steps.sizes):
        steps = _Steps(np.zeros(1, np.intp), np.zeros((1, data.n_groups), bool), np.zeros(1))
        costs = None
    norm = np.sqrt((data.squares[steps.columns] * steps.members).sum(axis=1))
    solver = QuantileSolver(_design(data, steps), data.y, data.tau, data.weights, norm)
    solution = solver.solve(costs, start=steps.sizes)
    # Groups that are in the same steps get the same sum, bit for bit.
    np.add.at(coef, steps.columns, steps.members * solution.coef[:, None])
    return GroupedSolution(coef, solution.loss, solution.gap, solution.converged), data.sums(
        solver.duals()
    )


def _design(data: Grouped, steps: _Steps) -> Matrix:
    shape = len(data.y), len(steps.sizes)
    filled = int((steps.members @ np.bincount(data.group, minlength=data.n_groups)).sum())
    keep_sparse = shape[0] * shape[1] > max(_LARGE, 6 * filled)
    needed = 40.0 * filled if keep_sparse else 8.0 * shape[0] * shape[1]
    check_memory(needed + 24.0 * min(shape) ** 2, f"A fit with {shape[1]:,} distinct effects")
    by_group = np.ascontiguousarray(steps.members.T)

    def block(rows: slice) -> Floats:
        return data.X[rows].take(steps.columns, axis=1) * by_group[data.group[rows]]

    if keep_sparse:
        return sparse.csr_array(
            sparse.vstack([sparse.csr_array(block(r)) for r in row_chunks(*shape)])
        )
    Z = np.empty(shape)
    for rows in row_chunks(*shape):
        Z[rows] = block(rows)
    return Z
