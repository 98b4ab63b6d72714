"""The ways in which the simplex method reads a dense or sparse design."""

import numpy as np

from .rowmajor cimport add_product
from .simplex_loops cimport add_four, add_multiple

cdef Py_ssize_t CACHE_ENTRIES = 2**19


cdef class Matrix:
    """An n x p matrix. `gather` multiplies column j by ``unit[j]``; the products do not."""

    cdef void gather(
        self, const int* rows, int n_rows, const int* columns, int n_columns, double* out
    ) noexcept nogil:
        """Write the block of these rows and columns, row by row."""

    cdef void subtract_product(
        self, const int* columns, int count, const double* coef, double* out
    ) noexcept nogil:
        """out -= X coef, where `coef` has p entries and is zero outside `columns`."""

    cdef void add_rows(
        self, const int* rows, Py_ssize_t count, const double* scale, double* out
    ) noexcept nogil:
        """out += the sum over k of scale[k] X[rows[k]]."""

    cdef void add_all_rows(self, const double* scale, double* out) noexcept nogil:
        """out += X'scale."""


cdef class DenseMatrix(Matrix):
    """A contiguous array in either memory order, not copied.

    Reading a few columns of a row-major array touches most of it, so the few are cached.
    """

    cdef const double[::1] data
    cdef Py_ssize_t row_step, column_step
    cdef bint by_rows
    cdef double[:, ::1] cache
    cdef int[::1] cache_slot
    cdef int n_cached

    def __init__(self, X, const double[::1] unit):
        self.n, self.p = X.shape
        self.unit = unit
        self.by_rows = X.flags.c_contiguous or not X.flags.f_contiguous
        self.data = X.ravel("C" if self.by_rows else "F")
        self.row_step = self.p if self.by_rows else 1
        self.column_step = 1 if self.by_rows else self.n
        # A wide design's model has at most n columns, and only the room in use takes memory.
        room = max(CACHE_ENTRIES // self.n, 2 * self.n if self.p > self.n else 0)
        room = min(self.p // 8 + 4, room) if self.by_rows else 0
        self.cache = np.empty((room, self.n))
        self.cache_slot = np.full(self.p, -1, dtype=np.intc)

    cdef const double* column(self, int j) noexcept nogil:
        cdef Py_ssize_t i
        if not self.by_rows:
            return &self.data[j * self.n]
        if self.cache_slot[j] < 0:
            if self.n_cached == self.cache.shape[0]:
                self.cache_slot[:] = -1
                self.n_cached = 0
            self.cache_slot[j] = self.n_cached
            for i in range(self.n):
                self.cache[self.n_cached, i] = self.data[i * self.p + j]
            self.n_cached += 1
        return &self.cache[self.cache_slot[j], 0]

    cdef void gather(
        self, const int* rows, int n_rows, const int* columns, int n_columns, double* out
    ) noexcept nogil:
        cdef Py_ssize_t a, b, step = self.column_step
        cdef const double* unit = &self.unit[0]
        cdef const double* row
        for a in range(n_rows):
            row = &self.data[rows[a] * self.row_step]
            for b in range(n_columns):
                out[a * n_columns + b] = row[columns[b] * step] * unit[columns[b]]

    cdef void subtract_product(
        self, const int* columns, int count, const double* coef, double* out
    ) noexcept nogil:
        cdef Py_ssize_t i, k, n = self.n, p = self.p
        cdef const double* X = &self.data[0]
        cdef double total
        if count <= (4 * self.cache.shape[0] // 5 if self.by_rows else p // 2):
            for k in range(count):
                add_multiple(n, -coef[columns[k]], self.column(columns[k]), out)
        elif not self.by_rows:
            add_product(True, p, n, -1, X, n, coef, 1, out)
        elif 8 * count > p:
            add_product(False, n, p, -1, X, p, coef, 1, out)
        else:
            for i in range(n):
                total = 0
                for k in range(count):
                    total += X[i * p + columns[k]] * coef[columns[k]]
                out[i] -= total

    cdef void add_rows(
        self, const int* rows, Py_ssize_t count, const double* scale, double* out
    ) noexcept nogil:
        cdef Py_ssize_t k, j, p = self.p
        cdef const double* X = &self.data[0]
        cdef const double* four[4]
        cdef double total
        if self.by_rows:
            for k in range(0, count - 3, 4):
                for j in range(4):
                    four[j] = X + rows[k + j] * p
                add_four(p, scale + k, four, out)
            for k in range(count - count % 4, count):
                add_multiple(p, scale[k], X + rows[k] * p, out)
            return
        for j in range(p):
            total = 0
            for k in range(count):
                total += scale[k] * X[j * self.n + rows[k]]
            out[j] += total

    cdef void add_all_rows(self, const double* scale, double* out) noexcept nogil:
        if self.by_rows:
            add_product(True, self.n, self.p, 1, &self.data[0], self.p, scale, 1, out)
        else:
            add_product(False, self.p, self.n, 1, &self.data[0], self.n, scale, 1, out)


cdef class SparseMatrix(Matrix):
    """A matrix in compressed rows, with sorted and distinct column indices."""

    cdef const double[::1] data
    cdef const int[::1] indices
    cdef const Py_ssize_t[::1] starts

    def __init__(
        self, const double[::1] data, const int[::1] indices, const Py_ssize_t[::1] starts,
        const double[::1] unit,
    ):
        self.n, self.p = starts.shape[0] - 1, unit.shape[0]
        self.data, self.indices, self.starts, self.unit = data, indices, starts, unit

    cdef inline double entry(self, int row, int column) noexcept nogil:
        cdef Py_ssize_t low = self.starts[row], high = self.starts[row + 1], middle
        while low < high:
            middle = (low + high) // 2
            if self.indices[middle] == column:
                return self.data[middle]
            if self.indices[middle] < column:
                low = middle + 1
            else:
                high = middle
        return 0

    cdef inline void add_row(self, Py_ssize_t row, double scale, double* out) noexcept nogil:
        cdef Py_ssize_t at
        for at in range(self.starts[row], self.starts[row + 1]):
            out[self.indices[at]] += scale * self.data[at]

    cdef void gather(
        self, const int* rows, int n_rows, const int* columns, int n_columns, double* out
    ) noexcept nogil:
        cdef Py_ssize_t a, b
        for a in range(n_rows):
            for b in range(n_columns):
                out[a * n_columns + b] = self.entry(rows[a], columns[b]) * self.unit[columns[b]]

    cdef void subtract_product(
        self, const int* columns, int count, const double* coef, double* out
    ) noexcept nogil:
        cdef Py_ssize_t i, at
        for i in range(self.n):
            for at in range(self.starts[i], self.starts[i + 1]):
                out[i] -= self.data[at] * coef[self.indices[at]]

    cdef void add_rows(
        self, const int* rows, Py_ssize_t count, const double* scale, double* out
    ) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(count):
            self.add_row(rows[k], scale[k], out)

    cdef void add_all_rows(self, const double* scale, double* out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.add_row(i, scale[i], out)
