"""Solves a program for one set of weights at a time, on a working set of groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from pqreg._kernels.dual_admm import DualAdmm
from pqreg._kernels.group_gap import GroupGap
from pqreg.arrays import Bools, Floats
from pqreg.solvers.conditioning import gram
from pqreg.solvers.quantile import QuantileSolver
from pqreg.solvers.sparse_group.finish import finish, rows_to_keep
from pqreg.solvers.sparse_group.program import Point, Program, Weights, relative_gap

#: With more rows and more columns than this, the ADMM uses conjugate gradients.
LARGEST_FACTORED = 2000
#: The ADMM alone is asked for no smaller gap than this.
_ADMM_REACH = 1e-5
#: Enough iterations to bring the coefficients near, though not to prove it.
_FEW_ITERATIONS = 16
#: A group at zero joins the working set above the first pressure, and others then come along.
_NEEDED, _LIKELY = 0.96, 0.88
#: The ADMM's step as a multiple of the residuals' spread, and the columns' step over the rows'.
_STEP, _COLUMN_STEP = 1.5, 3.0


@dataclass(frozen=True, eq=False)
class Solved:
    point: Point
    objective: float
    gap: float


class WorkingSet:
    """Some groups of a program, with the matrix that the ADMM solves with."""

    def __init__(self, whole: Program, groups: Bools) -> None:
        self.groups = groups
        self.columns = np.flatnonzero(groups[whole.group])
        is_whole = len(self.columns) == len(whole.group)
        self.program = program = whole if is_whole else whole.take_columns(self.columns)
        lengths = program.lengths(program.norm)[program.group]
        self.unit = np.sqrt(_COLUMN_STEP * program.sizes[program.group]) / lengths
        self.inverse = self._invert() if min(program.X.shape) <= LARGEST_FACTORED else None

    def _invert(self) -> Floats:
        X, v = self.program.X, self.program.row_weights
        if X.shape[0] > X.shape[1]:
            matrix, outer = gram(X, v), self.unit
        else:
            matrix, outer = gram(X.T, self.unit**2), np.sqrt(v)
        matrix *= outer
        matrix *= outer[:, None]
        np.fill_diagonal(matrix, matrix.diagonal() + 1)
        cholesky = dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)[0]
        return dpotri(cholesky, lower=1, overwrite_c=1)[0]

    @property
    def patience(self) -> int:
        """The ADMM iterations that take about as long as `finish`; the costs are in flops."""
        n, p = self.program.X.shape
        kept = rows_to_keep(n, p)
        iteration = (1e5 + 200 * (n + p) + 15 * n * p) * (10 if self.inverse is None else 1)
        newton_step = 1e7 + 3000 * (kept + p) + 1.5 * kept * p * min(kept, p)
        count = int(15 * newton_step / iteration)
        return count if count >= 100 else _FEW_ITERATIONS

    def admm(
        self, weights: Weights, whitener: Floats, start: Point, step: float, tolerance: float
    ) -> Point:
        certificate = self.program.certificate(self._narrow(weights), whitener[:, self.columns])
        patience = self.patience
        kernel = DualAdmm(certificate, self.unit, self.inverse, step, patience > _FEW_ITERATIONS)
        point = Point(start.coef[self.columns], start.duals.copy())
        kernel.run(*point, tolerance, patience)
        return self._widen(point, start)

    def finish(self, weights: Weights, start: Point) -> Point:
        narrow = Point(start.coef[self.columns], start.duals)
        return self._widen(finish(self.program, self._narrow(weights), narrow), start)

    def _narrow(self, weights: Weights) -> Weights:
        return Weights(weights.l1[self.columns], weights.l2)

    def _widen(self, point: Point, like: Point) -> Point:
        coef = np.zeros_like(like.coef)
        coef[self.columns] = point.coef
        return Point(coef, point.duals)


class ConvexSolver:
    """Keeps its working set, and what was factored for it, from one solve to the next."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._working: WorkingSet | None = None
        self._free = np.zeros(len(program.group), dtype=bool)
        self._whitener = program.whitener(self._free)

    @property
    def free_rank(self) -> int:
        """The rank of the columns that the last weights left unpenalized."""
        return len(self._whitener)

    def certificate(self, weights: Weights) -> GroupGap:
        free = self.program.free(weights)
        if not np.array_equal(free, self._free):
            self._free, self._whitener = free, self.program.whitener(free)
        return self.program.certificate(weights, self._whitener)

    def solve(self, weights: Weights, start: Point, tolerance: float) -> Solved:
        """Reach a relative duality gap of `tolerance` over all groups, from any start."""
        program, point = self.program, start
        certificate = self.certificate(weights)
        certificate.bound(point.duals)
        required = program.lengths((point.coef != 0) + 1.0 * self._free) > 0
        spread = max(certificate.objective(point.coef), certificate.floor)
        step = _STEP * spread / (program.tau * (1 - program.tau))
        while True:
            pressure = certificate.pressure
            working = self._choose(required, pressure)
            outside = ~working.groups
            # No precision is spent on a working set that is known to be too small.
            is_rough = (pressure[outside] > 1).any()
            goal = 1e-2 if is_rough else max(0.98 * tolerance, _ADMM_REACH)
            point = working.admm(weights, self._whitener, point, step, goal)
            gap = relative_gap(certificate, point)
            is_complete = not (certificate.pressure[outside] > 1).any()
            if is_complete and (gap > tolerance or tolerance < _ADMM_REACH):
                point = working.finish(weights, point)
                gap = relative_gap(certificate, point)
                is_complete = not (certificate.pressure[outside] > 1).any()
            if is_complete or _ADMM_REACH < tolerance >= gap:
                return Solved(point, certificate.objective(point.coef), gap)
            required = working.groups

    def _choose(self, required: Bools, pressure: Floats) -> WorkingSet:
        """The required groups, and at most as many again of those under the most pressure."""
        sizes, working = self.program.sizes, self._working
        others = np.sort(pressure[~required])[::-1]
        room = max(20, np.count_nonzero(required))
        cutoff = others[room] if room < len(others) else 0.0
        needed = required | (pressure >= max(cutoff, _NEEDED))
        groups = required | (pressure >= max(cutoff, _LIKELY))
        if not sizes[groups].any():
            groups[np.argmax(np.where(sizes > 0, pressure, -1))] = True
        # A copy of most of a large design would cost more memory than it saves time.
        if self.program.X.size > 2**20 and 2 * sizes[groups].sum() > sizes.sum():
            groups[:] = True
        if (
            working is None
            or (needed & ~working.groups).any()
            or len(working.columns) > 2 * sizes[groups].sum()
        ):
            self._working = working = None
            self._working = working = WorkingSet(self.program, groups)
        return working


class SimplexSolver(ConvexSolver):
    """Without a group penalty the program is a weighted lasso, which the simplex solves."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._simplex = QuantileSolver(program.X, program.y, program.tau, program.row_weights)

    def solve(self, weights: Weights, start: Point, tolerance: float) -> Solved:
        solution = self._simplex.solve(weights.l1 + weights.l2[self.program.group])
        objective = solution.loss + float(weights.l1 @ np.abs(solution.coef))
        return Solved(Point(solution.coef, self._simplex.duals().copy()), objective, solution.gap)
