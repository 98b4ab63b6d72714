"""A vertex of the simplex method, checked against the data as given.

Variable i < n is row i's residual, and variable n + j is column j's coefficient in the scaled
columns. Each costs ``up max(x, 0) + down max(-x, 0)``. The tableau names the basis and serves as an
approximate inverse; values and duals are recomputed here, so its rounding never reaches a result.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from .simplex_loops cimport dot, next_wrong_sign, take_signs, take_slopes, total_cost
from .simplex_matrix cimport Matrix
from .simplex_tableau cimport BASIC, NONBASIC, OUTSIDE, Core, Tableau

# What counts as zero: relative to a typical response, and to the norm of the duals.
cdef double PRIMAL_TOLERANCE = 1e-13, DUAL_TOLERANCE = 1e-11


cdef class Vertex:
    def __init__(self, Matrix X, const double[::1] y, const double[::1] weights,
                 const double[::1] tau):
        self.X, self.y, self.weights, self.tau, self.n, self.p = X, y, weights, tau, X.n, X.p
        self.tableau = Tableau(X)
        self.value, self.sign = np.zeros(X.p), np.ones(X.n + X.p, dtype=np.int8)
        self.theta, self.score, self.coef = np.empty(0), np.zeros(X.p), np.zeros(X.p)
        self.pull, self.total_weight = np.zeros(X.p), np.sum(weights)
        self.weight_norm = sqrt(dot(X.n, &weights[0], &weights[0]))
        self.fresh = self.is_packed = True

    cdef int pack(self) except -1:
        """Let go of what `unpack` can make again, which is all but the rows' signs and roles."""
        cdef Core* core = &self.tableau.core
        self.tableau.shrink()
        self.theta = np.array([self.theta[core.rows[a]] for a in range(core.size)], dtype=float)
        self.value = np.array(self.value[self.n:])
        self.up = self.down = self.amounts = np.empty(0)
        self.picked, self.is_packed = np.empty(0, dtype=np.intc), True
        return 0

    cdef int unpack(self) except -1:
        cdef Py_ssize_t i, n = self.n, p = self.p, tau_step = self.tau.shape[0] > 1
        cdef Core* core = &self.tableau.core
        cdef double[::1] core_duals = self.theta, coef = self.value
        if not self.is_packed:
            return 0
        self.value = np.zeros(n + p)
        self.value[n:] = coef
        self.up, self.down, self.theta = np.empty(n + p), np.empty(n + p), np.zeros(n)
        self.amounts = np.empty(max(n, p, SAMPLE) + 1)
        self.picked, self.is_packed = np.empty(max(n, p), dtype=np.intc), False
        with nogil:
            for i in range(n):
                self.up[i] = self.weights[i] * self.tau[i * tau_step]
                self.down[i] = self.weights[i] - self.up[i]
            if not self.fresh:
                self.fill_residuals(self.unscale_coef())
                take_slopes(n, &self.sign[0], &self.up[0], &self.down[0], self.tableau.role,
                            NONBASIC, &self.theta[0])
            for i in range(core.size):
                self.theta[core.rows[i]] = core_duals[i]
        return 0

    def set_pull(self, const double[::1] pull):
        """Subtract ``pull'b`` from the objective, which must stay bounded. The basis is kept."""
        cdef Py_ssize_t j
        for j in range(self.p):
            self.score[j] += pull[j] - self.pull[j]
            self.pull[j] = pull[j]

    @property
    def duals(self):
        self.unpack()
        return np.array(self.theta)

    @property
    def scores(self):
        return np.array(self.score)

    @property
    def residuals(self):
        self.unpack()
        values = np.asarray(self.value)[: self.n]
        return np.where(np.abs(values) > self.zero, values, 0.0)

    cdef int begin(self) except -1 nogil:
        """Start with no basis, at the coefficients in `value`."""
        cdef Py_ssize_t j, count = 0
        self.tableau.clear()
        for j in range(self.p):
            self.picked[count] = j
            count += self.value[self.n + j] != 0
        self.tableau.append_columns(&self.picked[0], count)
        if self.is_unchecked:
            take_signs(self.n + self.p, &self.value[0], 0, &self.sign[0])
        else:
            self.check_residuals()
        self.fresh = False
        self.reset_duals()
        return 0

    cdef int renew_tableau(self) except -1 nogil:
        """Rebuild the tableau from the data, to shed rounding, with the same working sets."""
        cdef Py_ssize_t v, count = 0, n = self.n
        cdef char* was = <char*>&self.amounts[0]
        cdef char* role = self.tableau.role
        memcpy(was, role, n + self.p)
        if not self.tableau.rebuild():
            self.tableau.clear()
        for v in range(self.p):
            self.picked[count] = v
            count += was[n + v] != OUTSIDE and role[n + v] == OUTSIDE
        self.tableau.append_columns(&self.picked[0], count)
        count = 0
        for v in range(n):
            self.picked[count] = v
            count += was[v] != OUTSIDE and role[v] == OUTSIDE
        self.tableau.append_rows(&self.picked[0], count)
        self.check_residuals()
        self.reset_duals()
        self.check_duals()
        return 0

    @cython.final
    cdef double slope(self, Py_ssize_t variable) noexcept nogil:
        return self.up[variable] if self.sign[variable] > 0 else -self.down[variable]

    cdef double dual_tolerance(self) noexcept nogil:
        cdef double norm = max(self.dual_norm, 1e-4 * self.weight_norm)
        return DUAL_TOLERANCE * norm * (1 << self.setbacks)

    @cython.final
    cdef void set_dual(self, Py_ssize_t row, double dual) noexcept nogil:
        """Change one dual; `update_scores` must follow."""
        if dual != self.theta[row]:
            if self.n_picked == self.picked.shape[0]:
                self.update_scores()
            self.picked[self.n_picked], self.amounts[self.n_picked] = row, dual - self.theta[row]
            self.n_picked += 1
            self.theta[row] = dual

    cdef void update_scores(self) noexcept nogil:
        self.X.add_rows(&self.picked[0], self.n_picked, &self.amounts[0], &self.score[0])
        self.n_picked = 0

    cdef void reset_duals(self) noexcept nogil:
        """Give each row off the fit its slope, and recompute the scores from nothing."""
        cdef double* theta = &self.theta[0]
        take_slopes(self.n, &self.sign[0], &self.up[0], &self.down[0], self.tableau.role, NONBASIC,
                    theta)
        memcpy(&self.score[0], &self.pull[0], self.p * sizeof(double))
        self.X.add_all_rows(theta, &self.score[0])
        self.n_picked, self.dual_norm = 0, sqrt(dot(self.n, theta, theta))

    cdef Py_ssize_t check_residuals(self) except -1 nogil:
        """Put the vertex exactly on the data, and give each variable its true sign.
        Returns how many rows outside the tableau changed sign."""
        cdef Py_ssize_t i, a, n = self.n, count = 0, strays = 0
        cdef Core* core = &self.tableau.core
        cdef double* coef = &self.value[0] + n
        cdef double* value = &self.value[0]
        cdef signed char* sign = &self.sign[0]
        cdef const double* row
        cdef double size, worst
        self.tableau.find_core()
        cdef Py_ssize_t s = core.size
        cdef Py_ssize_t q = self.tableau.q
        # A large core that holds most rows is read faster with the others, column by column.
        cdef bint reads_all = s > 300 and 2 * s > n
        cdef double* active = self.tableau.workspace(2 * s + q + (0 if reads_all else s * s))
        cdef double* miss = active + s
        cdef double* miss_by_slot = miss + s
        cdef double* block = miss_by_slot + q
        memset(miss_by_slot, 0, q * sizeof(double))
        if not reads_all:
            self.X.gather(core.rows, s, core.columns, s, block)
        # Iterative refinement, with the tableau's core as the approximate inverse.
        for _ in range(4):
            self.update_scores()
            count, size, worst = self.unscale_coef(), self.typical, 0
            for a in range(count):
                size += fabs(coef[self.picked[a]])
            if reads_all:
                self.fill_residuals(count)
                for a in range(s):
                    miss[a] = value[core.rows[a]]
            else:
                for a in range(s):
                    active[a] = coef[core.columns[a]]
                for a in range(s):
                    miss[a] = self.y[core.rows[a]] - dot(s, block + a * s, active)
                self.subtract_nonbasic_columns(miss, count)
            for a in range(s):
                worst, miss_by_slot[core.row_slots[a]] = max(worst, fabs(miss[a])), miss[a]
            if worst <= 4e-16 * size:
                break
            for a in range(s):
                row = self.tableau.T + <Py_ssize_t>core.column_slots[a] * self.tableau.stride
                coef[core.columns[a]] -= dot(q, row, miss_by_slot)
        self.fill_residuals(self.unscale_coef())

        self.zero, self.is_unchecked = PRIMAL_TOLERANCE * size * (1 << self.setbacks), False
        if self.fresh:
            take_signs(n, value, self.zero, sign)
        i = next_wrong_sign(n if self.fresh else 0, n + self.p, value, sign, self.zero)
        while i < n + self.p:
            if self.tableau.role[i] != NONBASIC:
                sign[i] = -sign[i]
                if i < n:
                    strays += self.tableau.role[i] == OUTSIDE
                    self.set_dual(i, self.slope(i))
            i = next_wrong_sign(i + 1, n + self.p, value, sign, self.zero)
        self.update_scores()
        return strays

    cdef void fill_residuals(self, Py_ssize_t count) noexcept nogil:
        """Of `coef`, whose `count` non-zero columns are listed in `picked`."""
        memcpy(&self.value[0], &self.y[0], self.n * sizeof(double))
        self.X.subtract_product(&self.picked[0], count, &self.coef[0], &self.value[0])

    cdef Py_ssize_t unscale_coef(self) noexcept nogil:
        """Fill `coef`, list its non-zero columns in `picked`, and count them."""
        cdef Py_ssize_t j, count = 0
        for j in range(self.p):
            self.coef[j] = self.value[self.n + j] * self.X.unit[j]
            self.picked[count] = j
            count += self.coef[j] != 0
        return count

    cdef void subtract_nonbasic_columns(self, double* miss, Py_ssize_t count) noexcept nogil:
        """Take from the core's rows what is fitted by coefficients left at a warm start."""
        cdef Py_ssize_t k, a
        cdef Core* core = &self.tableau.core
        for k in range(count):
            if self.tableau.role[self.n + self.picked[k]] != BASIC:
                self.X.gather(core.rows, core.size, &self.picked[k], 1, &self.amounts[0])
                for a in range(core.size):
                    miss[a] -= self.amounts[a] * self.value[self.n + self.picked[k]]

    cdef int check_duals(self) except -1 nogil:
        """Set the duals of the core's rows so that each basic column's score is at its bound."""
        cdef Py_ssize_t a, j, i
        cdef Core* core = &self.tableau.core
        cdef double worst, squares = 0
        self.tableau.find_core()
        cdef double* miss = self.tableau.workspace(core.size + self.tableau.q)
        cdef double* change = miss + core.size
        for _ in range(3):
            worst = 0
            for a in range(core.size):
                j = core.columns[a]
                miss[a] = self.slope(self.n + j) - self.score[j] * self.X.unit[j]
                worst = max(worst, fabs(miss[a]))
            if worst <= 1e-3 * DUAL_TOLERANCE * self.dual_norm:
                break
            memset(change, 0, self.tableau.q * sizeof(double))
            self.tableau.add_rows_to(core.column_slots, miss, core.size, change)
            for a in range(core.size):
                self.set_dual(core.rows[a], self.theta[core.rows[a]] - change[core.row_slots[a]])
            self.update_scores()
        self.dual_norm = sqrt(dot(self.n, &self.theta[0], &self.theta[0]))
        self.largest_dual_norm = max(self.largest_dual_norm, self.dual_norm)
        if self.largest_dual_norm > 100 * max(self.dual_norm, 1e-8 * self.weight_norm):
            # Near interpolation the duals shrink, and the scores' old rounding would swamp them.
            self.largest_dual_norm = self.dual_norm
            self.reset_duals()
            self.check_duals()
        return 0

    @cython.final
    cdef double row_violation(self, Py_ssize_t i) noexcept nogil:
        return max(self.theta[i] - self.up[i], -self.theta[i] - self.down[i])

    @cython.final
    cdef double column_violation(self, Py_ssize_t j) noexcept nogil:
        """For a column that is not basic."""
        cdef double score = self.score[j] * self.X.unit[j], at = self.value[self.n + j]
        if at == 0:
            return fabs(score) - self.up[self.n + j]
        return fabs(score - (self.up[self.n + j] if at > 0 else -self.up[self.n + j]))

    cdef double worst_violation(self) noexcept nogil:
        """The largest excess of a nonbasic variable's dual over its bound; negative if none."""
        cdef Py_ssize_t a, j
        cdef double worst = -INFINITY
        for a in range(self.tableau.core.size):
            worst = max(worst, self.row_violation(self.tableau.core.rows[a]))
        for j in range(self.p):
            if self.tableau.role[self.n + j] != BASIC:
                worst = max(worst, self.column_violation(j))
        return worst

    cdef double certify(self, double* loss) noexcept nogil:
        """Compute the loss. Returns the relative duality gap or, if larger, the duals' relative
        infeasibility."""
        cdef Py_ssize_t j, n = self.n
        cdef double total = total_cost(n, &self.value[0], &self.up[0], &self.down[0])
        cdef double paired = dot(n, &self.theta[0], &self.value[0]), penalty = 0
        for j in range(self.p):
            penalty += self.up[n + j] * fabs(self.value[n + j])
            paired += self.score[j] * self.coef[j]
        loss[0] = total
        # An objective of zero is only known up to the rounding in the residuals.
        cdef double objective = max(total + penalty, 1e7 * self.zero * self.total_weight)
        return max(fabs(total + penalty - paired) / objective,
                   self.worst_violation() / self.weight_norm)
