"""Both sides of the duality gap of sparse group quantile regression.

    primal:  min  sum_i v_i rho_tau(y_i - x_i'b) + sum_j l1_j |b_j| + sum_g l2_g ||b_g||
    dual:    max  y't  over  v (tau - 1) <= t <= v tau  and  ||soft(X_g't, l1)|| <= l2_g
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from scipy.linalg.cython_blas cimport daxpy, ddot, dgemv, sgemv

#: Columns are read one by one when that reads fewer than one in this many.
cdef int SPARSE = 24


cdef class GroupGap:
    """Group g has the columns ``members[starts[g]:starts[g + 1]]``; its `l2` may be infinite.

    `X` is contiguous in either order; in single precision it gives an estimate, not a proof. The
    columns of ``X @ whitener.T`` are orthonormal under the weights and span those without a
    penalty. An objective under `floor` counts as that much in a relative gap.
    """

    def __init__(self, X, y, weights, double tau, members, starts, l1, l2, whitener, double floor):
        if not X.flags.forc:
            raise ValueError("X must be contiguous")
        self.is_single = X.dtype == np.float32
        if self.is_single:
            self.X_single = X
            self.single_in = np.empty(max(X.shape), np.float32)
            self.single_out = np.empty(max(X.shape), np.float32)
        else:
            self.X = X
        self.y, self.weights, self.tau = y, weights, tau
        self.members, self.starts, self.l1, self.l2 = members, starts, l1, l2
        self.whitener, self.floor = whitener, floor
        self.free = np.flatnonzero(whitener.any(axis=0))
        self.n, self.p = X.shape
        self.n_groups = len(l2)
        self.row_major = X.flags.c_contiguous
        self.row_work = np.empty(self.n)
        self.scores, self.shift = np.zeros(self.p), np.empty(self.p)
        self.pressures = np.zeros(self.n_groups)

    def objective(self, const double[::1] coef):
        cdef double value
        with nogil:
            value = self.primal(&coef[0])
        return value

    def bound(self, const double[::1] duals):
        """A lower bound on the objective, from duals that need not be feasible."""
        cdef double value
        with nogil:
            value = self.dual(&duals[0])
        return value

    @property
    def pressure(self):
        """For the last `bound`: how many times its penalty each group needs to stay at zero."""
        return np.array(self.pressures)

    cdef void multiply(self, bint transpose, const double* x, double* out) noexcept nogil:
        """out = X x, or X'x."""
        cdef char how = b"N" if transpose == self.row_major else b"T"
        cdef int inner = self.p if self.row_major else self.n
        cdef int outer = self.n if self.row_major else self.p
        cdef int one = 1, k
        cdef double unit = 1, zero = 0
        cdef float single_unit = 1, single_zero = 0
        if not self.is_single:
            dgemv(&how, &inner, &outer, &unit, <double*>&self.X[0, 0], &inner, <double*>x, &one,
                  &zero, out, &one)
            return
        narrow(self.n if transpose else self.p, x, &self.single_in[0])
        sgemv(&how, &inner, &outer, &single_unit, <float*>&self.X_single[0, 0], &inner,
              &self.single_in[0], &one, &single_zero, &self.single_out[0], &one)
        for k in range(self.p if transpose else self.n):
            out[k] = self.single_out[k]

    cdef void fit(self, const double* coef, double* out) noexcept nogil:
        """out = X coef, where `coef` may be mostly zeros."""
        cdef int stride = self.p if self.row_major else 1, one = 1, count = 0, i, j
        for j in range(self.p):
            count += coef[j] != 0
        if self.is_single or count > self.p // SPARSE:
            self.multiply(False, coef, out)
            return
        for i in range(self.n):
            out[i] = 0
        for j in range(self.p):
            if coef[j] != 0:
                daxpy(&self.n, <double*>&coef[j], <double*>&self.X[0, j], &stride, out, &one)

    cdef void score_free(self, const double* duals) noexcept nogil:
        """scores = X'duals, at least for the unpenalized columns."""
        cdef int stride = self.p if self.row_major else 1, one = 1
        cdef Py_ssize_t j, k
        if self.is_single or self.free.shape[0] > self.p // SPARSE:
            self.multiply(True, duals, &self.scores[0])
            return
        for k in range(self.free.shape[0]):
            j = self.free[k]
            self.scores[j] = ddot(&self.n, <double*>&self.X[0, j], &stride, <double*>duals, &one)

    cdef double primal(self, const double* coef) noexcept nogil:
        cdef Py_ssize_t i, j, k, g
        cdef double total = 0, residual, squares
        self.fit(coef, &self.row_work[0])
        for i in range(self.n):
            residual = self.y[i] - self.row_work[i]
            total += self.weights[i] * max(self.tau * residual, (self.tau - 1) * residual)
        self.loss = total
        for g in range(self.n_groups):
            squares = 0
            for k in range(self.starts[g], self.starts[g + 1]):
                j = self.members[k]
                squares += coef[j] * coef[j]
                total += self.l1[j] * fabs(coef[j])
            if squares > 0:
                total += self.l2[g] * sqrt(squares)
        return total

    cdef double dual(self, const double* duals) noexcept nogil:
        """Make `duals` orthogonal to the unpenalized columns, then shrink them until feasible."""
        cdef Py_ssize_t i, j, k
        cdef double value = 0, excess = 1, along, t
        cdef double above = 1 / self.tau, below = 1 / (self.tau - 1)
        self.score_free(duals)
        self.shift[:] = 0
        for k in range(self.whitener.shape[0]):
            along = 0
            for i in range(self.free.shape[0]):
                j = self.free[i]
                along += self.whitener[k, j] * self.scores[j]
            for i in range(self.free.shape[0]):
                j = self.free[i]
                self.shift[j] += along * self.whitener[k, j]
        self.fit(&self.shift[0], &self.row_work[0])
        for i in range(self.n):
            t = duals[i] / self.weights[i] - self.row_work[i]
            excess = max(excess, max(t * above, t * below))
            self.row_work[i] = t * self.weights[i]
            value += self.y[i] * self.row_work[i]
        self.multiply(True, &self.row_work[0], &self.scores[0])
        for k in range(self.n_groups):
            self.pressures[k] = self.dual_norm(k)
            excess = max(excess, self.pressures[k])
        return 0 if value < 0 else value / excess

    cdef double dual_norm(self, Py_ssize_t group) noexcept nogil:
        """The least s with ``||soft(scores, s l1)|| <= s l2``, by Newton's method from below."""
        cdef Py_ssize_t j, k
        cdef double s = 0, l2 = self.l2[group], squares, slope, over, length, step
        if l2 == INFINITY:
            return 0
        if l2 == 0:
            for k in range(self.starts[group], self.starts[group + 1]):
                j = self.members[k]
                if self.l1[j] > 0:
                    s = max(s, fabs(self.scores[j]) / self.l1[j])
            return s
        while True:
            squares = slope = 0
            for k in range(self.starts[group], self.starts[group + 1]):
                j = self.members[k]
                over = max(fabs(self.scores[j]) - s * self.l1[j], 0)
                squares += over * over
                slope += over * self.l1[j]
            if not squares > 0:
                return s
            length = sqrt(squares)
            step = (length - s * l2) / (slope / length + l2)
            s += step
            if slope == 0 or not step > 1e-14 * s:
                return s
