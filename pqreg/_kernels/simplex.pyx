"""The exact simplex method for weighted, penalized quantile regression.

Primal: minimize ``sum_i (up_i max(r_i, 0) + down_i max(-r_i, 0)) + sum_j w_j |b_j|``, r = y - X b.
Dual:   maximize ``y'theta`` subject to ``-down <= theta <= up`` and ``|X'theta| <= w``.

A solve alternates two steps. A check recomputes the vertex and its duals from the data as given,
and stops if all rows and columns are feasible. Otherwise the rows near the fit and the columns
near their bound join the tableau, and pivots solve that smaller problem. Working sets only grow
within a solve, so it ends. Pivots see each basic value moved off zero by a tiny random amount,
so ties cannot make them cycle; checks never see that amount.

Among several optimal vertices the choice follows from y alone, not from the order of the rows
or columns, nor from earlier solves: see `break_ties`.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sin, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from .rowmajor cimport resize
from .signals cimport poll, spend
from .simplex_loops cimport add_multiple, dot
from .simplex_matrix cimport Matrix
from .simplex_pivots cimport LEFT_BAND, OPTIMAL, OUT_OF_PIVOTS, Pivoter
from .simplex_tableau cimport BASIC, NONBASIC, OUTSIDE, Core, Tableau

# Relative to a typical response: the move off zero, and what still counts as zero.
cdef double JITTER = 1e-8, PRIMAL_TOLERANCE = 1e-13
# Relative to the norm of the duals.
cdef double DUAL_TOLERANCE = 1e-11
# The change in tau that breaks ties between optimal vertices.
cdef double TILT = 1e-6
# Columns join the tableau above the first share of their bound, and leave below the second.
cdef double JOIN = 0.88, LEAVE = 0.8

cdef enum:
    SAMPLE = 256
    MOST_SETBACKS = 14


cdef double kth_smallest(double* values, Py_ssize_t count, Py_ssize_t k) noexcept nogil:
    """Quickselect, which reorders `values`."""
    cdef Py_ssize_t low = 0, high = count - 1, i, j
    cdef double pivot
    while low < high:
        pivot, i, j = values[k], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        if j < k:
            low = i
        if k < i:
            high = j
    return values[k]


@cython.final
cdef class Simplex:
    """One problem whose penalties may change between solves. Columns are scaled by ``X.unit``,
    which must make their weighted root mean square 1, or be 0 for a column of zeros."""

    cdef Matrix X
    cdef Tableau tableau
    cdef Pivoter pivoter
    cdef Py_ssize_t n, p, band, flips, rebuilt_at
    cdef int setbacks
    cdef const double[::1] y
    # Per variable: the rows' residuals, then the scaled coefficients.
    cdef double[::1] up, down, value
    cdef signed char[::1] sign
    # `score` is X'theta and `coef` the coefficients, both for unscaled columns.
    cdef double[::1] theta, score, coef, amounts
    cdef int[::1] picked
    cdef Py_ssize_t n_picked
    cdef double typical, total_weight, weight_norm, dual_norm, largest_dual_norm, zero, work
    cdef uint64_t random_state
    cdef double* tilts
    cdef bint fresh

    def __init__(self, Matrix X, const double[::1] y, const double[::1] weights,
                 const double[::1] tau):
        """`tau` has one entry, or one per row."""
        cdef Py_ssize_t i, n = X.n, p = X.p, count = 0
        self.X, self.y, self.n, self.p = X, y, n, p
        self.tableau = Tableau(X)
        self.pivoter = Pivoter(self.tableau)
        self.up, self.down, self.value = np.zeros(n + p), np.zeros(n + p), np.zeros(n + p)
        self.sign = np.ones(n + p, dtype=np.int8)
        self.theta, self.score, self.coef = np.zeros(n), np.zeros(p), np.zeros(p)
        self.amounts = np.empty(max(n, p, SAMPLE) + 1)
        self.picked = np.empty(max(n, p), dtype=np.intc)
        self.pivoter.up, self.pivoter.down = &self.up[0], &self.down[0]
        with nogil:
            for i in range(n):
                self.up[i] = weights[i] * tau[i if tau.shape[0] > 1 else 0]
                self.down[i] = weights[i] - self.up[i]
                self.total_weight += weights[i]
                self.weight_norm += weights[i] * weights[i]
            for i in range(min(n, SAMPLE)):
                self.amounts[count] = fabs(y[i * n // min(n, SAMPLE)])
                count += self.amounts[count] != 0
        self.weight_norm = sqrt(self.weight_norm)
        self.typical = kth_smallest(&self.amounts[0], count, count // 2) if count else (
            np.abs(y).max() or 1.0
        )
        self.band, self.fresh = n, True

    def __dealloc__(self):
        free(self.tilts)

    def restart(self, const double[::1] coef, Py_ssize_t band):
        """Forget the basis. The next solve starts at `coef`, with about `band` working rows."""
        cdef Py_ssize_t j
        self.tableau.clear()
        for j in range(self.p):
            self.value[self.n + j] = coef[j] / self.X.unit[j] if self.X.unit[j] else 0
        self.band, self.fresh = band, True

    def solve(self, const double[::1] penalty, Py_ssize_t most_pivots):
        """Return the coefficients, the loss, the relative gap, whether the vertex is optimal,
        and the number of pivots."""
        cdef Py_ssize_t j, n = self.n, before = self.pivoter.pivots
        cdef double loss, gap
        cdef bint optimal, is_rounding
        cdef double[::1] coef = np.empty(self.p)
        poll()
        with nogil:
            for j in range(self.p):
                # No score can reach the total weight, so a larger penalty acts the same.
                self.up[n + j] = 2 * self.total_weight
                if self.X.unit[j] != 0:
                    self.up[n + j] = min(self.up[n + j], penalty[j] * self.X.unit[j])
                self.down[n + j] = self.up[n + j]
            self.flips = 0
            optimal = self.optimize(before + most_pivots)
            if self.pivoter.pivots > before:
                self.band = max(self.band // 2, 8 * self.flips + 100)
            if optimal and self.has_flat_edge():
                optimal = self.break_ties(before + most_pivots)
            gap = self.certify(&loss)
            for j in range(self.p):
                is_rounding = self.up[n + j] > 0 and fabs(self.value[n + j]) <= self.zero
                coef[j] = 0 if is_rounding else self.coef[j]
        return coef.base, loss, gap, optimal, self.pivoter.pivots - before

    @property
    def duals(self):
        return np.array(self.theta)

    @property
    def scores(self):
        return np.array(self.score)

    @property
    def residuals(self):
        values = np.asarray(self.value)[: self.n]
        return np.where(np.abs(values) > self.zero, values, 0.0)

    cdef int optimize(self, Py_ssize_t pivot_limit) except -1 nogil:
        cdef Py_ssize_t round_length = 1000 + 10 * min(self.n, self.p), strays = 0
        cdef int stop = OUT_OF_PIVOTS, added
        cdef bint first = True
        self.setbacks = 0
        if self.fresh:
            self.begin()
        while True:
            self.check_duals()
            if self.worst_violation() <= self.dual_tolerance():
                return True
            if self.pivoter.pivots >= pivot_limit or self.setbacks > MOST_SETBACKS:
                return False
            if stop == LEFT_BAND:
                self.band = 2 * max(self.band, self.tableau.m)
            added = self.choose_columns(first) + self.choose_rows(first or stop == LEFT_BAND, strays)
            if stop == OPTIMAL and added == 0:
                # Pivots and check disagree on the same rows and columns, by jitter or rounding.
                self.setbacks += 1
                self.renew_tableau()
            elif self.pivoter.pivots > self.rebuilt_at + 2000 + 20 * self.tableau.core.size:
                self.renew_tableau()
            stop = self.pivot(min(round_length, pivot_limit - self.pivoter.pivots))
            if stop == OUT_OF_PIVOTS:
                round_length *= 2
            strays, first = self.check_residuals(), False
            spend(&self.work, self.n * (self.tableau.core.size + 20.0) + self.p * 20.0)

    cdef int begin(self) except -1 nogil:
        """Start with no basis, at the coefficients in `value`."""
        cdef Py_ssize_t j, count = 0
        self.tableau.clear()
        for j in range(self.p):
            self.picked[count] = j
            count += self.value[self.n + j] != 0
        self.tableau.append_columns(&self.picked[0], count)
        self.check_residuals()
        self.flips, self.fresh, self.rebuilt_at = 0, False, self.pivoter.pivots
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
        self.rebuilt_at = self.pivoter.pivots
        self.check_residuals()
        self.reset_duals()
        self.check_duals()
        return 0

    cdef inline double slope(self, Py_ssize_t variable) noexcept nogil:
        return self.up[variable] if self.sign[variable] > 0 else -self.down[variable]

    cdef inline double dual_tolerance(self) noexcept nogil:
        cdef double norm = max(self.dual_norm, 1e-4 * self.weight_norm)
        return DUAL_TOLERANCE * norm * (1 << self.setbacks)

    cdef inline void set_dual(self, Py_ssize_t row, double dual) noexcept nogil:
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
        cdef Py_ssize_t i
        cdef double squares = 0
        for i in range(self.n):
            if self.tableau.role[i] != NONBASIC:
                self.theta[i] = self.slope(i)
            squares += self.theta[i] * self.theta[i]
        memset(&self.score[0], 0, self.p * sizeof(double))
        self.X.add_all_rows(&self.theta[0], &self.score[0])
        self.n_picked, self.dual_norm = 0, sqrt(squares)

    cdef Py_ssize_t check_residuals(self) except -1 nogil:
        """Put the vertex exactly on the data, and give each variable its true sign.
        Returns how many rows outside the tableau changed sign."""
        cdef Py_ssize_t i, a, b, n = self.n, count = 0, strays = 0
        cdef Core* core = &self.tableau.core
        cdef double* coef = &self.value[0] + n
        cdef double* value = &self.value[0]
        cdef signed char* sign = &self.sign[0]
        cdef const double* row
        cdef double total, size, worst
        self.tableau.find_core()
        cdef Py_ssize_t s = core.size
        cdef double* block = self.tableau.workspace(s * s + 2 * s)
        cdef double* active = block + s * s
        cdef double* miss = active + s
        self.X.gather(core.rows, s, core.columns, s, block)
        # Iterative refinement, with the tableau's core as the approximate inverse.
        for _ in range(4):
            self.update_scores()
            count, size, worst = self.unscale_coef(), self.typical, 0
            for a in range(count):
                size += fabs(coef[self.picked[a]])
            for a in range(s):
                active[a] = coef[core.columns[a]]
            for a in range(s):
                miss[a] = self.y[core.rows[a]] - dot(s, block + a * s, active)
            self.subtract_idle_columns(miss, count)
            for a in range(s):
                worst = max(worst, fabs(miss[a]))
            if worst <= 4e-16 * size:
                break
            for a in range(s):
                row = self.tableau.T + <Py_ssize_t>core.column_slots[a] * self.tableau.stride
                total = 0
                for b in range(s):
                    total += row[core.row_slots[b]] * miss[b]
                coef[core.columns[a]] -= total
        count = self.unscale_coef()
        memcpy(value, &self.y[0], n * sizeof(double))
        self.X.subtract_product(&self.picked[0], count, &self.coef[0], value)

        self.zero = PRIMAL_TOLERANCE * size * (1 << self.setbacks)
        for i in range(n + self.p):
            if value[i] * sign[i] < -self.zero and self.tableau.role[i] != NONBASIC:
                sign[i] = -sign[i]
                if i < n and not self.fresh:
                    strays += self.tableau.role[i] == OUTSIDE
                    self.set_dual(i, self.slope(i))
        self.flips += strays
        self.update_scores()
        return strays

    cdef Py_ssize_t unscale_coef(self) noexcept nogil:
        """Fill `coef`, list its non-zero columns in `picked`, and count them."""
        cdef Py_ssize_t j, count = 0
        for j in range(self.p):
            self.coef[j] = self.value[self.n + j] * self.X.unit[j]
            self.picked[count] = j
            count += self.coef[j] != 0
        return count

    cdef void subtract_idle_columns(self, double* miss, Py_ssize_t count) noexcept nogil:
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

    cdef inline double row_violation(self, Py_ssize_t i) noexcept nogil:
        return max(self.theta[i] - self.up[i], -self.theta[i] - self.down[i])

    cdef inline double column_violation(self, Py_ssize_t j) noexcept nogil:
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

    cdef bint has_flat_edge(self) noexcept nogil:
        return self.worst_violation() > -100 * self.dual_tolerance()

    cdef int break_ties(self, Py_ssize_t pivot_limit) except -1 nogil:
        """Move to the optimal vertex that stays optimal when each row's tau falls by a tiny
        amount, which is an erratic function of its y in units of the mean |y|."""
        cdef Py_ssize_t i
        cdef double tilt, mean = 0
        for i in range(self.n):
            mean += (self.up[i] + self.down[i]) * fabs(self.y[i]) / self.total_weight
        cdef double frequency = 1000 / mean if mean > 0 else 0
        cdef int direction, optimal = False
        resize(&self.tilts, self.n * sizeof(double))
        cdef double* tilts = self.tilts
        for i in range(self.n):
            tilt = TILT * (1 + sin(frequency * self.y[i] + 1) / 2)
            tilts[i] = tilt * min(self.up[i], self.down[i])
        for direction in range(-1, 2, 2):
            add_multiple(self.n, direction, tilts, &self.up[0])
            add_multiple(self.n, -direction, tilts, &self.down[0])
            self.reset_duals()
            optimal = self.optimize(pivot_limit)
        return optimal

    cdef int choose_columns(self, bint may_drop) except -1 nogil:
        """Bring in the columns nearest their bounds, and return how many."""
        cdef Py_ssize_t j, k, n = self.n, count = 0, kept = 0
        cdef int slot, variable
        cdef double score, bar, tolerance = self.dual_tolerance()
        if may_drop:
            for slot in range(self.tableau.q - 1, -1, -1):
                variable = self.tableau.nonbasic[slot]
                if variable >= n and self.value[variable] == 0:
                    j = variable - n
                    if fabs(self.score[j] * self.X.unit[j]) < LEAVE * self.up[variable]:
                        self.tableau.drop_column(slot)
        for j in range(self.p):
            score = fabs(self.score[j] * self.X.unit[j])
            if score >= JOIN * self.up[n + j] and self.tableau.role[n + j] == OUTSIDE:
                self.picked[count], self.amounts[count] = j, self.priority(j)
                count += 1
        # Far from the solution most columns look promising; the best few show which really are.
        cdef Py_ssize_t most = 30 + self.tableau.core.size
        if count > most:
            bar = kth_smallest(&self.amounts[0], count, count - most)
            for k in range(count):
                j = self.picked[k]
                self.picked[kept] = j
                kept += self.priority(j) >= bar
            count = kept
        self.tableau.append_columns(&self.picked[0], count)
        return count

    cdef inline double priority(self, Py_ssize_t j) noexcept nogil:
        if self.up[self.n + j] == 0 and self.p <= self.n:
            return INFINITY
        return self.column_violation(j)

    cdef int choose_rows(self, bint recentre, Py_ssize_t strays) except -1 nogil:
        """Bring in the rows nearest the fit, and return how many."""
        cdef Py_ssize_t i, count = 0, n = self.n, rank
        cdef int slot
        cdef double reach = INFINITY
        cdef const double* value = &self.value[0]
        cdef const char* role = self.tableau.role
        cdef int* picked = &self.picked[0]
        if not recentre:
            if strays == 0:
                return 0
            self.band += self.band // 8 + strays
        # With few rows per column, nothing would stop a step along a direction they hardly span.
        cdef Py_ssize_t wanted = self.band + self.tableau.q + 2 * self.tableau.core.size
        if 4 * wanted < 3 * n:
            for i in range(SAMPLE):
                self.amounts[i] = fabs(value[self.random_below(n)])
            # A low order statistic is erratic, so a higher one is scaled down.
            rank = max(wanted * SAMPLE // n, SAMPLE // 8)
            reach = kth_smallest(&self.amounts[0], SAMPLE, rank) * wanted * SAMPLE / (<double>n * rank)
            reach = max(reach, self.zero)
        if recentre:
            for slot in range(self.tableau.m - 1, -1, -1):
                i = self.tableau.basic[slot]
                if i < n and fabs(value[i]) > reach:
                    self.tableau.drop_row(slot)
        for i in range(n):
            picked[count] = i
            count += (fabs(value[i]) <= reach) & (role[i] == OUTSIDE)
        self.tableau.append_rows(picked, count)
        return count + strays

    cdef inline uint64_t random_bits(self) noexcept nogil:
        self.random_state = self.random_state * 6364136223846793005ULL + 1442695040888963407ULL
        return self.random_state >> 32

    cdef inline Py_ssize_t random_below(self, Py_ssize_t n) noexcept nogil:
        return (self.random_bits() * <uint64_t>n) >> 32

    cdef int pivot(self, Py_ssize_t most_pivots) except -1 nogil:
        """Solve the problem within the tableau, from jittered values, and return a `Stop`."""
        cdef Py_ssize_t slot, variable, n = self.n, m = self.tableau.m
        cdef double jitter = self.typical * max(JITTER * 0.03**self.setbacks, 1e-15)
        self.pivoter.reserve()
        self.pivoter.tolerance, self.pivoter.least = self.dual_tolerance() / 2, 1e-12 * jitter
        for slot in range(m):
            variable = self.tableau.basic[slot]
            self.pivoter.sign[slot] = self.sign[variable]
            self.pivoter.value[slot] = self.sign[variable] * (
                fabs(self.value[variable]) + jitter * (0.1 + self.random_bits() / 4294967296.0)
            )
        for slot in range(self.tableau.q):
            variable = self.tableau.nonbasic[slot]
            if variable < n:
                self.pivoter.offset[slot], self.pivoter.reduced[slot] = 0, -self.theta[variable]
            else:
                self.pivoter.offset[slot] = self.value[variable]
                self.pivoter.reduced[slot] = -self.score[variable - n] * self.X.unit[variable - n]

        # Basic rows plus core rows make m, so m < n means that some rows are outside.
        cdef int stop = self.pivoter.run(most_pivots, m // 4 if m < n else -1)

        self.tableau.flush()
        self.flips += self.pivoter.flipped
        for slot in range(m):
            variable = self.tableau.basic[slot]
            self.value[variable] = self.pivoter.value[slot]
            self.sign[variable] = <signed char>self.pivoter.sign[slot]
            if variable < n:
                self.set_dual(variable, self.slope(variable))
        for slot in range(self.tableau.q):
            variable = self.tableau.nonbasic[slot]
            self.value[variable] = self.pivoter.offset[slot]
            if variable < n:
                self.set_dual(variable, -self.pivoter.reduced[slot])
        return stop

    cdef double certify(self, double* loss) noexcept nogil:
        """Compute the loss. Returns the relative duality gap or, if larger, the duals' relative
        infeasibility."""
        cdef Py_ssize_t i, j, n = self.n
        cdef double at, total = 0, paired = 0, penalty = 0
        for i in range(n):
            at = self.value[i]
            total += max(self.up[i] * at, -self.down[i] * at)
            paired += self.theta[i] * at
        for j in range(self.p):
            penalty += self.up[n + j] * fabs(self.value[n + j])
            paired += self.score[j] * self.coef[j]
        loss[0] = total
        # An objective of zero is only known up to the rounding in the residuals.
        cdef double objective = max(total + penalty, 1e7 * self.zero * self.total_weight)
        return max(fabs(total + penalty - paired) / objective,
                   self.worst_violation() / self.weight_norm)
