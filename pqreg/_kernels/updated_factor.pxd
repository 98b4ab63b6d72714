# A positive definite matrix as U'DU, with U unit upper triangular, and its changes in O(size^2)
# (Gill, Golub, Murray and Saunders 1974).

from libc.string cimport memmove

from .simplex_loops cimport add_multiple, dot


cdef struct Factor:
    # U by rows, `stride` apart, with D on its diagonal.
    double* entries
    Py_ssize_t size, stride


cdef inline double* from_diagonal(Factor* F, Py_ssize_t i) noexcept nogil:
    return F.entries + i * (F.stride + 1)


cdef inline void solve_lower(Factor* F, double* x) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(F.size - 1):
        add_multiple(F.size - i - 1, -x[i], from_diagonal(F, i) + 1, x + i + 1)


cdef inline void solve(Factor* F, double* x) noexcept nogil:
    cdef Py_ssize_t i
    cdef double* row
    solve_lower(F, x)
    for i in range(F.size - 1, -1, -1):
        row = from_diagonal(F, i)
        x[i] = x[i] / row[0] - dot(F.size - i - 1, row + 1, x + i + 1)


cdef inline bint add_outer(Factor* F, Py_ssize_t first, double scale, double* x) noexcept nogil:
    """Add ``scale x x'``, where x counts as zero before `first`. False if that is not definite."""
    cdef Py_ssize_t i
    cdef double* row
    cdef double pivot
    for i in range(first, F.size):
        row = from_diagonal(F, i)
        pivot = row[0] + scale * x[i] * x[i]
        if not pivot > 0:
            return False
        add_multiple(F.size - i - 1, -x[i], row + 1, x + i + 1)
        add_multiple(F.size - i - 1, scale * x[i] / pivot, x + i + 1, row + 1)
        scale *= row[0] / pivot
        row[0] = pivot
    return True


cdef inline bint append(Factor* F, double* x) noexcept nogil:
    """Add x as the last row and column. False if that is not definite."""
    cdef Py_ssize_t i, k = F.size
    solve_lower(F, x)
    for i in range(k):
        F.entries[i * F.stride + k] = x[i] / from_diagonal(F, i)[0]
        x[k] -= x[i] * F.entries[i * F.stride + k]
    from_diagonal(F, k)[0] = x[k]
    F.size += 1
    return x[k] > 0


cdef inline void remove(Factor* F, Py_ssize_t gone, double* spare) noexcept nogil:
    """Take out one row and its column."""
    cdef Py_ssize_t i, after = F.size - gone - 1
    cdef double pivot = from_diagonal(F, gone)[0]
    cdef double* entry
    memmove(spare + gone, from_diagonal(F, gone) + 1, after * sizeof(double))
    F.size -= 1
    for i in range(gone):
        entry = F.entries + i * F.stride + gone
        memmove(entry, entry + 1, after * sizeof(double))
    for i in range(gone, F.size):
        memmove(from_diagonal(F, i), from_diagonal(F, i + 1), (F.size - i) * sizeof(double))
    add_outer(F, gone, pivot, spare)
