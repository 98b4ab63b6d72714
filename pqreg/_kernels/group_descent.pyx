"""Block descent for one or two expectile losses under a group lasso, SCAD or MCP penalty."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stdlib cimport calloc, free

from pqreg._kernels.anderson cimport Anderson
from pqreg._kernels.group_step cimport Penalty, linear, minimize, norm, slope_at, value_at
from pqreg._kernels.signals cimport spend

cdef extern from "expectile_rows.h" nogil:
    void pq_correlate(Py_ssize_t n, Py_ssize_t k, const double* Z, const double* v, double* out)
    void pq_subtract(Py_ssize_t n, Py_ssize_t k, const double* Z, const double* b, double* out)
    void pq_score(Py_ssize_t n, bint coupled, const double* parts, const double* weight,
                  const double* up, const double* down, double* score)

#: Sweeps between two extrapolations.
cdef int PERIOD = 3
#: The share of the KKT residual that is left when groups, or LLA weights, are looked at again.
cdef double DIRECT_SHARE = 0.01, LLA_SHARE = 0.3

# One group in one equation.
cdef struct Block:
    Py_ssize_t equation, column, size
    double* theta
    double weight
    # The curvature of a quadratic above the loss, as a multiple of the columns' mean squares.
    double curvature
    # Of minus the gradient when it was last computed: its norm, and its product with theta.
    double pull, gain
    # The value of `drift` at that time, or minus infinity if the scores have moved unmeasured.
    double drift
    Penalty penalty
    # The penalty that descent sees, which under LLA is linear.
    Penalty working
    bint is_strong, is_active


@cython.final
cdef class GroupDescent:
    """Minimizes, over a row theta_e of coefficients for each of one or two equations,

        sum_e nu_e sum_i v_i |tau_e - 1{r_ei <= 0}| r_ei^2 + sum_e sum_g w_g P_e(||theta_eg||)

    where ``r_0 = y - Z theta_0`` and ``r_1 = r_0 - Z theta_1``. Group g has the columns
    ``starts[g]:starts[g + 1]``, orthogonal under the row weights v and in order of decreasing
    `mean_squares`. P has slope lam up to ``knee * lam`` and is level from ``a * lam``; both are
    infinite for the lasso.

    A step minimizes the penalty plus a quadratic above the loss, whose curvature is the sum of
    ``2 nu_e max(tau_e, 1 - tau_e)`` over the losses that the group enters. With `lla`, the penalty
    is replaced by a weighted group lasso, whose weights stay until it is nearly solved.
    Groups that break their KKT condition join the sweeps in order of their gradients, so the
    local minimum reached does not depend on the order of the columns.
    """

    cdef public const double[::1, :] Z
    cdef const double[::1] y, row_weights, mean_squares
    cdef double[::1] up, down, lam, least_pull, gradient, target, diagonal, before, after, guess
    cdef double[:, ::1] _theta, _parts, score, last_score
    cdef Block* blocks
    cdef Py_ssize_t[::1] active
    cdef Py_ssize_t n, n_equations, n_blocks, n_active, sweeps
    cdef double knee, a, work, drift
    cdef bint lla
    cdef Anderson anderson
    #: Equations x columns, and equations x rows whose running sums are the residuals.
    cdef readonly object theta, parts

    def __init__(self, Z, y, row_weights, mean_squares, const Py_ssize_t[::1] starts,
                 const double[::1] weights, taus, nus, double knee, double a, bint lla):
        cdef Py_ssize_t n_equations = len(taus), n_groups = len(weights), width = Z.shape[1], e, g
        cdef Block* block
        self.Z, self.y, self.row_weights, self.mean_squares = Z, y, row_weights, mean_squares
        self.n, self.n_equations, self.knee, self.a, self.lla = len(y), n_equations, knee, a, lla
        self.up, self.down = 2 * nus * taus, 2 * nus * (1 - taus)
        self.lam = np.full(n_equations, np.inf)
        self.least_pull = 1e-5 * np.sqrt(mean_squares * (row_weights @ y**2 or 1.0))
        self.gradient, self.target, self.diagonal = np.empty((3, width + 1))
        self.before, self.after, self.guess = np.empty((3, n_equations * width + 1))
        self._theta = self.theta = np.zeros((n_equations, width))
        self._parts = self.parts = np.empty((n_equations, self.n))
        self.score, self.last_score = np.zeros((2, n_equations, self.n))
        self.anderson = Anderson(n_equations * width)
        self.n_blocks = n_equations * n_groups
        self.active = np.empty(self.n_blocks, dtype=np.intp)
        self.blocks = <Block*> calloc(self.n_blocks + 1, sizeof(Block))
        if self.blocks == NULL:
            raise MemoryError
        cdef double[::1] curvature = np.cumsum(np.maximum(self.up, self.down)[::-1])[::-1].copy()
        for e in range(n_equations):
            for g in range(n_groups):
                block = &self.blocks[e * n_groups + g]
                block.equation, block.column, block.size = e, starts[g], starts[g + 1] - starts[g]
                block.theta = &self._theta[e, starts[g]]
                block.weight, block.curvature, block.drift = weights[g], curvature[e], -INFINITY
        self.refresh()

    def __dealloc__(self):
        free(self.blocks)

    def set_strengths(self, const double[::1] lam):
        """Set each equation's strength, and screen groups by the sequential strong rule."""
        cdef Py_ssize_t k
        cdef Block* block
        cdef double now, last
        for k in range(self.n_blocks):
            block = &self.blocks[k]
            now, last = lam[block.equation], self.lam[block.equation]
            if block.weight == 0 or now == 0:
                block.penalty = linear(0)
            elif self.a == INFINITY or now == INFINITY:
                block.penalty = linear(block.weight * now)
            else:
                block.penalty = Penalty(block.weight * now, self.knee * now,
                                        block.weight / (self.a - self.knee), self.a * now)
            block.is_strong = block.is_active or block.pull >= block.weight * (2 * now - last)
        self.lam[:] = lam

    def solve(self, double tolerance, Py_ssize_t max_sweeps):
        """Descend from the present coefficients.

        Returns the sweeps made and the largest KKT residual over all groups, relative to the
        group's ``w_g lam``. The solve has succeeded if that is at most `tolerance`.
        """
        cdef double worst, share = LLA_SHARE if self.lla else DIRECT_SHARE
        with nogil:
            self.sweeps = 0
            while True:
                self.retire_zeros()
                worst = self.check(True, tolerance)
                if worst <= tolerance or self.sweeps >= max_sweeps:
                    self.measure_drift()
                    worst = max(worst, self.check(False, tolerance))
                    if worst <= tolerance or self.sweeps >= max_sweeps:
                        break
                self.descend(max(tolerance / 2, share * worst), max_sweeps)
        return self.sweeps, worst

    def offer(self, const double[:, ::1] theta):
        """Move the non-zero groups to these coefficients, unless the objective would rise."""
        cdef Py_ssize_t k, j, at = 0
        cdef Block* block
        cdef bint taken
        with nogil:
            for k in range(self.n_active):
                block = &self.blocks[self.active[k]]
                block.working = block.penalty
                for j in range(block.size):
                    self.guess[at + j] = theta[block.equation, block.column + j]
                at += block.size
            self.gather(&self.after[0])
            taken = self.try_guess()
        return taken

    def restart(self, theta):
        """Go back to earlier coefficients. Call `set_strengths` next."""
        cdef Py_ssize_t k
        self.theta[:] = theta
        for k in range(self.n_blocks):
            self.active[k] = k
        self.n_active = self.n_blocks
        self.retire_zeros()
        self.refresh()

    def report(self):
        """After `solve`: the objective, the duality gap, and the largest ``||gradient|| / w_g`` of
        each equation.

        The gap is the lasso's. Its dual point is the loss's derivative, shrunk by the `share` that
        brings every penalized group's gradient within ``w_g lam``.
        """
        cdef Py_ssize_t k
        cdef Block* block
        cdef double loss = self.loss(), penalty = 0, gain = 0, share = 1, t
        steepest = np.zeros(self.n_equations)
        cdef double[::1] slopes = steepest
        for k in range(self.n_blocks):
            block = &self.blocks[k]
            t = norm(block.size, block.theta) if block.is_active else 0
            if block.weight > 0:
                penalty, gain = penalty + value_at(block.penalty, t), gain + block.gain
                slopes[block.equation] = max(slopes[block.equation], block.pull / block.weight)
        for k in range(self.n_equations):
            if slopes[k] > self.lam[k]:
                share = min(share, self.lam[k] / slopes[k])
        return loss + penalty, loss * (1 - share) ** 2 + penalty - share * gain, steepest

    cdef void retire_zeros(self) noexcept nogil:
        cdef Py_ssize_t k, count = self.n_active
        cdef Block* block
        self.n_active = 0
        for k in range(count):
            block = &self.blocks[self.active[k]]
            block.is_active = norm(block.size, block.theta) > 0
            self.active[self.n_active] = self.active[k]
            self.n_active += block.is_active

    cdef double check(self, bint strong, double tolerance) except -1 nogil:
        """The largest KKT residual of the strong blocks, or of the rest. Violators turn active."""
        cdef Py_ssize_t k, place, settled = self.n_active
        cdef double worst = 0, residual, t
        cdef Block* block
        for k in range(self.n_blocks):
            block = &self.blocks[k]
            if block.is_strong != strong or (not strong and self.is_surely_zero(block)):
                continue
            t = norm(block.size, block.theta) if block.is_active else 0
            block.working = linear(slope_at(block.penalty, t)) if self.lla else block.penalty
            residual = self.kkt_residual(block, t)
            worst, block.drift = max(worst, residual), -INFINITY if strong else self.drift
            if residual > tolerance and not block.is_active:
                block.is_active = block.is_strong = True
                place = self.n_active
                while place > settled and goes_before(block, &self.blocks[self.active[place - 1]]):
                    self.active[place] = self.active[place - 1]
                    place -= 1
                self.active[place] = k
                self.n_active += 1
        return worst

    cdef void measure_drift(self) noexcept nogil:
        """Add the most that a unit column's gradient can have moved since the last call."""
        cdef Py_ssize_t e, i
        cdef double most = 0, total
        for e in range(self.n_equations):
            total = 0
            for i in range(self.n):
                total += (self.score[e, i] - self.last_score[e, i]) ** 2 / self.row_weights[i]
                self.last_score[e, i] = self.score[e, i]
            most = max(most, total)
        self.drift += sqrt(most)

    cdef bint is_surely_zero(self, const Block* block) noexcept nogil:
        """Whether the Cauchy-Schwarz inequality proves a zero block's KKT condition."""
        cdef double moved = (self.drift - block.drift) * sqrt(self.mean_squares[block.column])
        return block.pull + moved < block.penalty.slope < INFINITY

    cdef double kkt_residual(self, Block* block, double t) except -1 nogil:
        """For a block of norm t. Leaves minus its gradient in `self.gradient`."""
        cdef double* pull = &self.gradient[0]
        cdef double slope = slope_at(block.working, t), total = 0, unit, share
        cdef Py_ssize_t j
        spend(&self.work, 4.0 * self.n * block.size + 100)
        pq_correlate(self.n, block.size, &self.Z[0, block.column], &self.score[block.equation, 0],
                     pull)
        block.pull, block.gain = norm(block.size, pull), 0
        if t == 0 and block.pull <= slope:
            return 0
        share = slope / (t if t > 0 else block.pull)
        for j in range(block.size):
            block.gain += pull[j] * block.theta[j]
            # Rounding limits how small a gradient can be made, however small the penalty.
            unit = self.least_pull[block.column + j]
            unit = max(unit, block.penalty.slope) if block.penalty.slope > 0 else 1000 * unit
            total += ((pull[j] - share * (block.theta[j] if t > 0 else pull[j])) / unit) ** 2
        return sqrt(total) if total == total else INFINITY

    cdef int descend(self, double tolerance, Py_ssize_t max_sweeps) except -1 nogil:
        """Sweep over the active blocks until none meets a residual over `tolerance`."""
        cdef Py_ssize_t k
        cdef double worst = INFINITY, t
        cdef Block* block
        self.anderson.restart(self.gather(&self.before[0]))
        while worst > tolerance and self.sweeps < max_sweeps:
            self.sweeps += 1
            self.gather(&self.before[0])
            worst = 0
            for k in range(self.n_active):
                block = &self.blocks[self.active[k]]
                t = norm(block.size, block.theta)
                worst = max(worst, self.kkt_residual(block, t))
                if t > 0 or block.pull > block.working.slope:
                    self.update(block, t)
            self.gather(&self.after[0])
            self.anderson.record(&self.before[0], &self.after[0])
            if self.anderson.count % PERIOD == 0 and self.anderson.extrapolate(&self.guess[0]):
                self.try_guess()
        return 0

    cdef void update(self, Block* block, double t) noexcept nogil:
        """Step from norm t, with minus the gradient in `self.gradient`."""
        cdef double* z = &self.target[0]
        cdef double* h = &self.diagonal[0]
        cdef Py_ssize_t j
        for j in range(block.size):
            h[j] = block.curvature * self.mean_squares[block.column + j]
            z[j] = h[j] * block.theta[j] + self.gradient[j]
        minimize(block.size, z, h, block.working, t)
        for j in range(block.size):
            block.theta[j], z[j] = z[j], z[j] - block.theta[j]
        self.subtract(block, z)
        self.rescore()

    cdef void subtract(self, Block* block, const double* change) noexcept nogil:
        pq_subtract(self.n, block.size, &self.Z[0, block.column], change,
                    &self._parts[block.equation, 0])

    cdef void rescore(self) noexcept nogil:
        pq_score(self.n, self.n_equations == 2, &self._parts[0, 0], &self.row_weights[0],
                 &self.up[0], &self.down[0], &self.score[0, 0])

    cdef void refresh(self) noexcept nogil:
        """Compute residuals and scores from the coefficients."""
        cdef Py_ssize_t k, i
        for i in range(self.n):
            self._parts[self.n_equations - 1, i] = 0
            self._parts[0, i] = self.y[i]
        for k in range(self.n_active):
            self.subtract(&self.blocks[self.active[k]], self.blocks[self.active[k]].theta)
        self.rescore()

    cdef double loss(self) noexcept nogil:
        # The loss is homogeneous of degree 2, so it is half the residuals times its derivative.
        cdef double twice
        pq_correlate(self.n_equations * self.n, 1, &self._parts[0, 0], &self.score[0, 0], &twice)
        return twice / 2

    cdef double working_objective(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef double value = self.loss()
        cdef Block* block
        for k in range(self.n_active):
            block = &self.blocks[self.active[k]]
            value += value_at(block.working, norm(block.size, block.theta))
        return value

    cdef bint try_guess(self) noexcept nogil:
        """Move from `self.after` to `self.guess`, and back if the objective rose."""
        cdef double objective = self.working_objective()
        self.scatter(&self.guess[0], True)
        if self.working_objective() <= objective * (1 + 1e-14):
            return True
        self.scatter(&self.after[0], False)
        return False

    cdef Py_ssize_t gather(self, double* out) noexcept nogil:
        """Pack the active coefficients, and return their number."""
        cdef Py_ssize_t k, j, at = 0
        cdef Block* block
        for k in range(self.n_active):
            block = &self.blocks[self.active[k]]
            for j in range(block.size):
                out[at + j] = block.theta[j]
            at += block.size
        return at

    cdef void scatter(self, const double* packed, bint guarded) noexcept nogil:
        """Unpack coefficients. If `guarded`, a group that would pass through zero stops there."""
        cdef Py_ssize_t k, j
        cdef Block* block
        cdef double agreement
        cdef bint stops
        for k in range(self.n_active):
            block = &self.blocks[self.active[k]]
            agreement = 0
            for j in range(block.size):
                agreement += block.theta[j] * packed[j]
            stops = guarded and block.penalty.slope > 0 and agreement <= 0
            for j in range(block.size):
                block.theta[j] = 0 if stops else packed[j]
            packed += block.size
        self.refresh()


cdef inline bint goes_before(const Block* block, const Block* other) noexcept nogil:
    return block.pull * other.penalty.slope > other.pull * block.penalty.slope
