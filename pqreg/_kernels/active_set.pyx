"""An exact active set method for quantile regression with an elastic net.

Primal: minimize ``sum_i (up_i max(r_i, 0) + down_i max(-r_i, 0))``, r = y - X b,
        plus ``sum_j (w_j |b_j| + q_j b_j^2 / 2)``.
Dual:   maximize ``y'theta - sum_j max(|x_j'theta| - w_j, 0)^2 / (2 q_j)``, -down <= theta <= up.

The variables are the residuals and then the coefficients. Each has a kink at zero, where some are
held. With those fixed the objective is quadratic, and a Newton step towards its minimum passes
kinks for as long as the objective falls. A kink that stops it is held. At or near the minimum, the
held variable whose dual is furthest beyond its slopes is released. With none left, the solve ends.

A step solves with ``X diag(1 / metric) X'`` on the held rows and the other columns, whose factor is
updated. The metric is q up to a common `strength`, so one factor serves a whole path. Where q is
zero or tiny the metric is larger, which costs steps but does not change the solution.

As in `simplex`, the steps see the response moved by a tiny random amount, so ties cannot make them
cycle. The last step takes that away.
"""

import numpy as np

cimport cython
from libc.math cimport fabs, sqrt

from .signals cimport spend
from .simplex_loops cimport add_four, add_multiple, dot
from .simplex_matrix cimport Matrix
from .updated_factor cimport Factor, add_outer, append, remove, solve

cdef extern from "active_set_loops.h" nogil:
    void listed_row_products(
        Py_ssize_t count, const int* rows, Py_ssize_t p, const double* A, const double* x,
        double* out,
    )

# Weights sum to 1 and columns have unit size, so a smaller gradient is rounding.
cdef double FLAT = 1e-13
# A dual is less accurate than the gradient that it is solved from.
cdef double FEASIBLE = 1e-12
# A variable that moves by less than this share of a step's length, or by less than this multiple
# of the step's error, may depend on those that are held. Holding it would make the factor singular.
cdef double NO_MOVE = 1e-9, ERROR_MARGIN = 100
# A step with a larger relative error is solved for again, which refines it; but only so many times.
cdef double INEXACT = 1e-8
cdef int MOST_REFINEMENTS = 10
# A variable is released before the minimum if its excess is over this share of the gradient, and a
# column's excess counts for the second share of a row's. Together they about halve the steps.
cdef double EARLY = 0.12, COLUMN_SHARE = 0.2


@cython.final
cdef class ActiveSet:
    """The problem on some rows and columns of a matrix, whose `unit` scales the columns.

    It works in place on `value`, `dual` and `held`. A column's dual starts as its score
    ``x'theta`` over all rows, so the rows that are left out keep their duals. The held rows come
    first, in the order of their `factor`. q is ``strength * ridge``.
    """

    cdef double[:, ::1] X, entries
    cdef const double[::1] ridge, up, down
    cdef double[::1] value, dual, score, metric, gradient, direction, times, spare
    # `side` is 1 or -1. Both are 0 for what is held, and `side` is 0 too where there is no kink.
    cdef double[::1] side, inverse_metric
    cdef unsigned char[::1] held
    # The held rows and then the others; and the heap of a step's kinks.
    cdef int[::1] order, kinks
    cdef Factor factor
    cdef Py_ssize_t n, p, n_moving
    cdef double strength, work

    def __init__(self, Matrix X, const int[::1] rows, const int[::1] columns, double strength,
                 ridge, metric, up, down, value, dual, held, factor):
        self.n, self.p = n, p = len(rows), len(columns)
        self.X = np.empty((n, p))
        X.gather(&rows[0], n, &columns[0], p, &self.X[0, 0])
        self.strength, self.ridge, self.metric = strength, strength * ridge, metric
        self.up, self.down = up, down
        self.value, self.dual, self.held = value, dual, held.view(np.uint8)
        self.score, self.inverse_metric = dual[n:].copy(), ~held[n:] / metric
        self.n_moving = p - np.count_nonzero(held[n:])
        self.side, self.direction, self.times, self.spare, self.gradient = np.zeros((5, n + p))
        self.order, self.kinks = np.arange(n, dtype=np.intc), np.empty(n + p, np.intc)
        size, room = len(factor), min(n, p) + 1
        self.entries = entries = np.empty((room, room))
        entries[:size, :size] = factor
        self.factor = Factor(&self.entries[0, 0], size, room)

    def on_fit(self):
        """The held rows and their factor."""
        size = self.factor.size
        return self.order.base[:size], self.entries.base[:size, :size]

    def solve(self, const double[::1] y, const double[::1] jittered, Py_ssize_t most_steps):
        """Whether the optimum was reached. If not, the factor is of no more use."""
        cdef Py_ssize_t v
        cdef bint optimal
        with nogil:
            self.return_to(&jittered[0])
            for v in range(self.n + self.p):
                if not self.held[v]:
                    self.take_side(v, self.value[v] > 0)
            optimal = self.descend(most_steps)
            if optimal:
                self.return_to(&y[0])
        return optimal

    cdef inline void multiply(self, Py_ssize_t first, Py_ssize_t end, double* x) noexcept nogil:
        """`spare` gets the products with the rows at these places in `order`."""
        listed_row_products(
            end - first, &self.order[0] + first, self.p, &self.X[0, 0], x, &self.spare[first]
        )

    cdef void return_to(self, const double* y) noexcept nogil:
        """Make the fit pass through the held rows of this response, and compute its residuals."""
        cdef Py_ssize_t k, size = self.factor.size
        cdef double* coef = &self.value[self.n]
        self.multiply(0, size, coef)
        for k in range(size):
            self.spare[k] = self.strength * (y[self.order[k]] - self.spare[k])
        self.gradient[:] = 0
        self.move_duals()
        add_multiple(self.p, 1 / self.strength, &self.direction[self.n], coef)
        self.multiply(size, self.n, coef)
        for k in range(self.n):
            self.value[self.order[k]] = 0 if k < size else y[self.order[k]] - self.spare[k]

    cdef int descend(self, Py_ssize_t most_steps) except -1 nogil:
        cdef Py_ssize_t step, v, idle = 0
        cdef double before, left, excess, error
        cdef bint may_release_early = True
        for step in range(most_steps):
            spend(&self.work, 4.0 * self.n * self.p)
            # The gradient's size, before and after the held rows' duals take up what they can.
            before = self.find_gradient()
            self.multiply(0, self.factor.size, &self.direction[self.n])
            left = self.move_duals()
            if self.factor.size == self.n_moving or left <= FLAT:
                left = 0
            error = self.step_error() if left else 0
            v = self.most_violated(&excess)
            if v >= 0 and (left == 0 or (may_release_early and excess > EARLY * left)):
                self.release(v)
                may_release_early, idle = False, 0
            elif left and error < INEXACT:
                v = self.take_step(max(NO_MOVE, ERROR_MARGIN * error))
                if v >= 0 and not self.hold(v):
                    return False
                # Early releases can zigzag, so a long solve goes on without them.
                may_release_early, idle = step < 2 * (self.n + self.p), 0
            elif before <= 2 * FLAT:
                return True
            elif idle == MOST_REFINEMENTS:
                return False
            else:
                idle += 1
        return False

    cdef double step_error(self) noexcept nogil:
        """How far the step moves the last few held rows, as a share of its length."""
        cdef Py_ssize_t k, size = self.factor.size, first = max(size - 8, 0)
        cdef double* step = &self.direction[self.n]
        cdef double largest = 0
        self.multiply(first, size, step)
        for k in range(first, size):
            largest = max(largest, fabs(self.spare[k]))
        return largest / sqrt(dot(self.p, step, step))

    cdef double find_gradient(self) noexcept nogil:
        """In the columns that are not held; `direction` gets it divided by the metric. Returns its
        largest entry."""
        cdef Py_ssize_t j, n = self.n
        cdef double slope, largest = 0
        for j in range(self.p):
            slope = self.dual[n + j] + self.ridge[j] * self.value[n + j] - self.score[j]
            self.gradient[j] = slope = slope * (not self.held[n + j])
            self.direction[n + j] = slope * self.inverse_metric[j]
            largest = max(largest, fabs(slope))
        return largest

    cdef double move_duals(self) noexcept nogil:
        """Change the held rows' duals so that the Newton step makes up the amounts in `spare`, and
        set that step. Returns the largest entry that is left of the gradient."""
        cdef Py_ssize_t j, k, size = self.factor.size, p = self.p
        cdef double* step = &self.direction[self.n]
        cdef double* change = &self.spare[0]
        cdef const double* four[4]
        cdef double largest = 0
        solve(&self.factor, change)
        for j in range(p):
            step[j] = 0
        for k in range(size - 1, -1, -1):
            self.dual[self.order[k]] += change[k]
            four[k % 4] = &self.X[self.order[k], 0]
            if k >= size - size % 4:
                add_multiple(p, change[k], four[k % 4], step)
            elif k % 4 == 0:
                add_four(p, change + k, four, step)
        for j in range(p):
            self.score[j] += step[j]
            self.gradient[j] = (self.gradient[j] - step[j]) * (not self.held[self.n + j])
            step[j] = -self.gradient[j] * self.inverse_metric[j]
            largest = max(largest, fabs(self.gradient[j]))
        return largest

    cdef Py_ssize_t take_step(self, double least) noexcept nogil:
        """Go to the lowest point in the direction. Returns the variable with a kink there, or -1.
        Kinks are ignored where the move is under the share `least` of the step's length."""
        cdef Py_ssize_t v, j, count, stop = -1
        cdef double* direction = &self.direction[0]
        cdef double* step = direction + self.n
        cdef double slope = dot(self.p, &self.gradient[0], step), curvature = 0, length = 0
        self.multiply(self.factor.size, self.n, step)
        for j in range(self.n):
            direction[self.order[j]] = 0 if j < self.factor.size else -self.spare[j]
        for j in range(self.p):
            curvature += self.ridge[j] * step[j] * step[j]
        count = self.heap_kinks(-slope / curvature, least * sqrt(dot(self.p, step, step)))
        while count and slope + curvature * self.times[self.kinks[0]] < 0:
            v = self.kinks[0]
            length = self.times[v]
            slope += (self.up[v] + self.down[v]) * fabs(direction[v])
            if slope + curvature * length >= 0:
                stop = v
                break
            self.take_side(v, direction[v] > 0)
            count -= 1
            self.kinks[0] = self.kinks[count]
            self.sift_down(0, count)
        if stop < 0 and curvature > 0:
            length = -slope / curvature
        add_multiple(self.n + self.p, length, direction, &self.value[0])
        return stop

    cdef Py_ssize_t heap_kinks(self, double reach, double least) noexcept nogil:
        """Those within `reach`, of variables that move by more than `least`. Returns how many."""
        cdef Py_ssize_t v, k, count = 0
        cdef double approach
        for v in range(self.n + self.p):
            approach = -self.direction[v] * self.side[v]
            self.kinks[count] = v
            count += (approach > least) & (self.value[v] * self.side[v] < reach * approach)
        for k in range(count):
            v = self.kinks[k]
            self.times[v] = max(-self.value[v] / self.direction[v], 0)
        for k in range(count // 2 - 1, -1, -1):
            self.sift_down(k, count)
        return count

    cdef inline void sift_down(self, Py_ssize_t at, Py_ssize_t count) noexcept nogil:
        cdef Py_ssize_t child = 2 * at + 1, v = self.kinks[at]
        while child < count:
            if child + 1 < count:
                child += self.times[self.kinks[child + 1]] < self.times[self.kinks[child]]
            if self.times[v] <= self.times[self.kinks[child]]:
                break
            self.kinks[at], at, child = self.kinks[child], child, 2 * child + 1
        self.kinks[at] = v

    cdef inline void take_side(self, Py_ssize_t v, bint is_positive) noexcept nogil:
        cdef double slope = self.up[v] if is_positive else -self.down[v]
        if v < self.n and slope != self.dual[v]:
            add_multiple(self.p, slope - self.dual[v], &self.X[v, 0], &self.score[0])
        self.dual[v] = slope
        self.side[v] = (2 * is_positive - 1) * (self.up[v] + self.down[v] > 0)

    cdef Py_ssize_t most_violated(self, double* largest) noexcept nogil:
        """The held variable whose dual is furthest beyond its slopes, or -1; and by how much."""
        cdef Py_ssize_t v, k, worst = -1, size = self.factor.size
        cdef double excess
        largest[0] = 0
        for k in range(size + self.p):
            v = self.order[k] if k < size else self.n + k - size
            if not self.held[v]:
                continue
            if v >= self.n:
                self.dual[v] = self.score[v - self.n]
            excess = max(self.dual[v] - self.up[v], -self.dual[v] - self.down[v])
            if excess > FEASIBLE:
                excess *= COLUMN_SHARE if v >= self.n else 1
                if excess > largest[0]:
                    worst, largest[0] = v, excess
        return worst

    cdef bint hold(self, Py_ssize_t v) noexcept nogil:
        """False if the factor is lost to rounding."""
        cdef Py_ssize_t j, size = self.factor.size, place = size
        self.held[v], self.value[v], self.side[v] = True, 0, 0
        if v >= self.n:
            return self.count_column(v - self.n, -1)
        while self.order[place] != v:
            place += 1
        self.order[place], self.order[size] = self.order[size], v
        for j in range(self.p):
            self.gradient[j] = self.X[v, j] * self.inverse_metric[j]
        self.multiply(0, size + 1, &self.gradient[0])
        return append(&self.factor, &self.spare[0])

    cdef void release(self, Py_ssize_t v) noexcept nogil:
        cdef Py_ssize_t k, place = 0
        self.held[v] = False
        self.take_side(v, self.dual[v] > self.up[v])
        if v >= self.n:
            self.count_column(v - self.n, 1)
            return
        while self.order[place] != v:
            place += 1
        remove(&self.factor, place, &self.spare[0])
        for k in range(place, self.factor.size):
            self.order[k] = self.order[k + 1]
        self.order[self.factor.size] = v

    cdef bint count_column(self, Py_ssize_t j, int sign) noexcept nogil:
        """Add a column's part to the factor, or take it away."""
        cdef Py_ssize_t k
        self.n_moving += sign
        self.inverse_metric[j] = (sign > 0) / self.metric[j]
        for k in range(self.factor.size):
            self.spare[k] = self.X[self.order[k], j]
        return add_outer(&self.factor, 0, sign / self.metric[j], &self.spare[0])
