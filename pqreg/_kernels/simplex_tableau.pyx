"""The condensed simplex tableau, on working sets of rows and columns.

Variable i < n is row i's residual, and variable n + j is column j's coefficient. At a vertex, s
coefficients are basic and s residuals are nonbasic; the s x s block of X that they span is the
core. ``T[a, b]`` is the change in basic variable a per unit of nonbasic variable b, so its core
entries are minus the inverse of that block. A residual outside the tableau keeps its sign, and a
coefficient outside it stays zero.

A pivot adds a term of rank one. Terms wait in U'V and reach T in one matrix product per batch,
which is several times faster than applying each.
"""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dgetrf, dgetri

from .rowmajor cimport add_product, product, resize
from .signals cimport spend
from .simplex_loops cimport add_multiple

cdef enum:
    LARGEST_BATCH = 24
    CHUNK = 128


@cython.final
cdef class Tableau:
    def __cinit__(self, Matrix X):
        self.X, self.n = X, X.n
        resize(&self.role, X.n + X.p)
        resize(&self.mix, LARGEST_BATCH * sizeof(double))
        memset(self.role, OUTSIDE, X.n + X.p)
        self.reserve(1, 1)

    def __dealloc__(self):
        free(self.T)
        free(self.U)
        free(self.V)
        free(self.mix)
        free(self.scratch)
        free(self.basic)
        free(self.nonbasic)
        free(self.listed)
        free(self.role)
        free(self.core.rows)

    cdef int reserve(self, int m, int q) except -1 nogil:
        """Make room for m x q entries. No pivot may be pending."""
        cdef Py_ssize_t a, rows = self.row_room, stride = self.stride
        cdef double* moved = NULL
        self.batch = max(2, min(LARGEST_BATCH, min(m, q) // 3))
        if m <= rows and q <= stride:
            return 0
        if m > rows:
            rows = max(m, min(self.n, m + m // 4))
        if q > stride:
            # An odd number of half cache lines keeps a column's entries out of one cache set.
            stride = 4 * ((max(q, min(self.X.p, q + q // 4)) + 3) // 4 | 1)
        resize(&self.U, LARGEST_BATCH * rows * sizeof(double))
        resize(&self.V, LARGEST_BATCH * stride * sizeof(double))
        resize(&self.basic, rows * sizeof(int))
        resize(&self.nonbasic, stride * sizeof(int))
        resize(&self.listed, 2 * (rows + stride) * sizeof(int))
        resize(&self.core.rows, 4 * stride * sizeof(int))
        self.listed_slots, self.core_is_current = self.listed + rows + stride, False
        self.core.row_slots = self.core.rows + stride
        self.core.columns = self.core.rows + 2 * stride
        self.core.column_slots = self.core.rows + 3 * stride
        if stride == self.stride:
            resize(&self.T, rows * stride * sizeof(double))
        else:
            resize(&moved, rows * stride * sizeof(double))
            for a in range(self.m):
                memcpy(moved + a * stride, self.T + a * self.stride, self.q * sizeof(double))
            free(self.T)
            self.T = moved
        self.row_room, self.stride = rows, stride
        return 0

    cdef double* workspace(self, Py_ssize_t size) except NULL nogil:
        if size >= self.scratch_room:
            resize(&self.scratch, (size + size // 2) * sizeof(double))
            self.scratch_room = size + size // 2
        return self.scratch

    cdef void clear(self) noexcept nogil:
        memset(self.role, OUTSIDE, self.X.n + self.X.p)
        self.m = self.q = self.pending = self.core.size = 0
        self.core_is_current = False

    cdef void read_column(self, int slot, double* out) noexcept nogil:
        cdef Py_ssize_t a, stride = self.stride
        cdef const double* column = self.T + slot
        for a in range(self.m):
            out[a] = column[a * stride]
        add_product(True, self.pending, self.m, 1, self.U, self.row_room, self.V + slot, stride, out)

    cdef void add_rows_to(
        self, const int* slots, const double* scale, int count, double* out
    ) noexcept nogil:
        """out += the sum over k of scale[k] T[slots[k]]."""
        cdef Py_ssize_t k, term
        cdef double total
        for k in range(count):
            add_multiple(self.q, scale[k], self.T + <Py_ssize_t>slots[k] * self.stride, out)
        for term in range(self.pending):
            total = 0
            for k in range(count):
                total += scale[k] * self.U[term * self.row_room + slots[k]]
            self.mix[term] = total
        add_product(True, self.pending, self.q, 1, self.V, self.stride, self.mix, 1, out)

    cdef void exchange(
        self, int leaving, int entering, const double* column, const double* new_row
    ) noexcept nogil:
        """Pivot, given the entering column and the row that the entering variable will have."""
        cdef Py_ssize_t a, term, stride = self.stride
        cdef double* u = self.U + <Py_ssize_t>self.pending * self.row_room
        # Wiping the pivot's row and column spares the rank-one term any cancellation.
        memset(self.T + leaving * stride, 0, self.q * sizeof(double))
        for a in range(self.m):
            self.T[a * stride + entering] = 0
        for term in range(self.pending):
            self.U[term * self.row_room + leaving] = 0
            self.V[term * stride + entering] = 0
        memcpy(u, column, self.m * sizeof(double))
        u[leaving] = 1
        memcpy(self.V + self.pending * stride, new_row, self.q * sizeof(double))
        self.pending += 1
        self.core_is_current = False
        self.basic[leaving], self.nonbasic[entering] = self.nonbasic[entering], self.basic[leaving]
        self.role[self.basic[leaving]] = BASIC
        self.role[self.nonbasic[entering]] = NONBASIC
        if self.pending >= self.batch:
            self.flush()

    cdef void flush(self) noexcept nogil:
        if self.pending:
            product(True, self.m, self.q, self.pending, 1, self.U, self.row_room,
                    self.V, self.stride, 1, self.T, self.stride)
        self.pending = 0

    cdef void find_core(self) noexcept nogil:
        cdef int slot, count = 0
        if self.core_is_current:
            return
        self.core_is_current = True
        for slot in range(self.m):
            if self.basic[slot] >= self.n:
                self.core.columns[count] = self.basic[slot] - self.n
                self.core.column_slots[count] = slot
                count += 1
        self.core.size, count = count, 0
        for slot in range(self.q):
            if self.nonbasic[slot] < self.n:
                self.core.rows[count], self.core.row_slots[count] = self.nonbasic[slot], slot
                count += 1

    cdef void drop_row(self, int slot) noexcept nogil:
        """Take a basic residual out; the last row moves into its slot."""
        cdef Py_ssize_t stride = self.stride
        self.role[self.basic[slot]] = OUTSIDE
        self.m, self.core_is_current = self.m - 1, False
        if slot != self.m:
            self.basic[slot] = self.basic[self.m]
            memcpy(self.T + slot * stride, self.T + self.m * stride, self.q * sizeof(double))

    cdef void swap_columns(self, const int* first, const int* second, int count) noexcept nogil:
        cdef Py_ssize_t a, k
        cdef int* nonbasic = self.nonbasic
        cdef double* row
        for k in range(count):
            nonbasic[first[k]], nonbasic[second[k]] = nonbasic[second[k]], nonbasic[first[k]]
        for a in range(self.m):
            row = self.T + a * self.stride
            for k in range(count):
                row[first[k]], row[second[k]] = row[second[k]], row[first[k]]
        self.core_is_current = False

    cdef int widen(self, int q, const int* went) except -1 nogil:
        """Take back the columns up to `q`, which missed some pivots. The variable that was basic
        in slot a is now in basic slot ``went[a]`` or, if that is negative, nonbasic slot ``~went[a]``.
        """
        cdef Py_ssize_t a, k, count = 0, n_left = 0, width = q - self.q, stride = self.stride
        cdef int* moved = self.listed
        cdef double* missed = self.T + self.q
        for a in range(self.m):
            if went[a] != a:
                moved[count], count = a, count + 1
                if went[a] < 0:
                    moved[n_left], moved[count - 1] = moved[count - 1], moved[n_left]
                    n_left += 1
        cdef double* old = self.workspace(count * width + self.m * n_left)
        cdef double* effect = old + count * width
        for k in range(count):
            memcpy(old + k * width, missed + moved[k] * stride, width * sizeof(double))
            memset(missed + moved[k] * stride, 0, width * sizeof(double))
        for k in range(n_left, count):
            memcpy(missed + went[moved[k]] * stride, old + k * width, width * sizeof(double))
        # A variable that has left the basis must now be held still, against what moved it.
        for a in range(self.m):
            for k in range(n_left):
                effect[a * n_left + k] = self.T[a * stride + ~went[moved[k]]]
        product(False, self.m, width, n_left, -1, effect, n_left, old, width, 1, missed, stride)
        self.q, self.core_is_current = q, False
        return 0

    cdef int shrink(self) except -1 nogil:
        """Take every basic residual out, and give back the room."""
        cdef int slot
        self.flush()
        for slot in range(self.m - 1, -1, -1):
            if self.basic[slot] < self.n:
                self.drop_row(slot)
        self.row_room = 0
        self.reserve(max(self.m, 1), self.q)
        self.find_core()
        return 0

    cdef void drop_column(self, int slot) noexcept nogil:
        """Take a nonbasic coefficient out; the last column moves into its slot."""
        cdef Py_ssize_t a
        self.role[self.nonbasic[slot]] = OUTSIDE
        self.q, self.core_is_current = self.q - 1, False
        self.nonbasic[slot] = self.nonbasic[self.q]
        for a in range(self.m):
            self.T[a * self.stride + slot] = self.T[a * self.stride + self.q]

    cdef int append_rows(self, const int* rows, int count) except -1 nogil:
        """Bring these residuals in as basic variables: T[i] = -x_i' (dcoef / dnonbasic)."""
        cdef Py_ssize_t a, b, first = 0, size, s, q = self.q, n_loose = 0
        cdef double work = 0
        cdef double* added
        if count == 0:
            return 0
        self.reserve(self.m + count, q)
        self.find_core()
        s = self.core.size
        cdef double* core_rows = self.workspace((s + CHUNK) * q)
        cdef double* block = core_rows + s * q
        for a in range(s):
            self.listed[a] = self.core.columns[a]
            memcpy(core_rows + a * q, self.T + <Py_ssize_t>self.core.column_slots[a] * self.stride,
                   q * sizeof(double))
        for b in range(q):
            if self.nonbasic[b] >= self.n:
                self.listed[s + n_loose], self.listed_slots[n_loose] = self.nonbasic[b] - self.n, b
                n_loose += 1
        while first < count:
            size = min(CHUNK, count - first)
            added = self.T + <Py_ssize_t>self.m * self.stride
            self.X.gather(rows + first, size, self.listed, q, block)
            memset(added, 0, size * self.stride * sizeof(double))
            product(False, size, q, s, -1, block, q, core_rows, q, 1, added, self.stride)
            for a in range(size):
                for b in range(n_loose):
                    added[a * self.stride + self.listed_slots[b]] -= block[a * q + s + b]
                self.basic[self.m + a] = rows[first + a]
                self.role[rows[first + a]] = BASIC
            self.m += size
            first += size
            spend(&work, size * q * (s / 8.0 + 4))
        return 0

    cdef int append_columns(self, const int* columns, int count) except -1 nogil:
        """Bring these coefficients in as nonbasic: each acts like a shift of y by its column."""
        cdef Py_ssize_t a, b, first = 0, size, q
        cdef double work = 0
        cdef double* added
        self.reserve(self.m, self.q + count)
        cdef double* shift = self.workspace(<Py_ssize_t>(self.q + count + 1) * CHUNK)
        while first < count:
            size, q = min(CHUNK, count - first), self.q
            for b in range(q):
                if self.nonbasic[b] < self.n:
                    self.X.gather(self.nonbasic + b, 1, columns + first, size, shift + b * size)
                else:
                    memset(shift + b * size, 0, size * sizeof(double))
            for a in range(self.m):
                added = self.T + a * self.stride + q
                if self.basic[a] < self.n:
                    self.X.gather(self.basic + a, 1, columns + first, size, added)
                else:
                    memset(added, 0, size * sizeof(double))
            product(False, self.m, size, q, 1, self.T, self.stride, shift, size,
                    -1, self.T + q, self.stride)
            for b in range(size):
                self.nonbasic[q + b] = self.n + columns[first + b]
                self.role[self.n + columns[first + b]] = NONBASIC
            self.q += size
            first += size
            spend(&work, size * self.m * (q / 8.0 + 4))
        return 0

    cdef int rebuild(self) except -1 nogil:
        """Shrink to the core and invert it afresh. Returns 0, changing nothing, if it is singular."""
        cdef Py_ssize_t a, b
        cdef int s, room, failed = 0
        self.flush()
        self.find_core()
        s, room = self.core.size, 32 * self.core.size
        cdef double* block = self.workspace(<Py_ssize_t>s * s + room)
        if s:
            self.X.gather(self.core.rows, s, self.core.columns, s, block)
            dgetrf(&s, &s, block, &s, self.listed, &failed)
            if failed:
                return 0
            dgetri(&s, block, &s, self.listed, block + <Py_ssize_t>s * s, &room, &failed)
        self.clear()
        self.m = self.q = s
        for a in range(s):
            self.basic[a], self.nonbasic[a] = self.n + self.core.columns[a], self.core.rows[a]
            self.role[self.basic[a]], self.role[self.nonbasic[a]] = BASIC, NONBASIC
            for b in range(s):
                self.T[a * self.stride + b] = -block[a * s + b]
        self.find_core()
        return 1
