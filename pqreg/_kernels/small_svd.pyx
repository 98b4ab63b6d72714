"""The singular values of many small matrices, where calling LAPACK costs more than the work."""

import numpy as np

from libc.math cimport copysign, fabs, sqrt

cdef enum:
    LARGEST = 8
    MOST_SWEEPS = 30


def right_singular(const double[:, :, :] stack):
    """The decreasing singular values of each matrix, and its right singular vectors as rows."""
    cdef Py_ssize_t m, i, j, place, size = stack.shape[2]
    if size > LARGEST or stack.shape[1] != size:
        return np.linalg.svd(stack, full_matrices=False)[1:]
    found = np.empty((stack.shape[0], size)), np.empty((stack.shape[0], size, size))
    cdef double[:, ::1] singular = found[0]
    cdef double[:, :, ::1] directions = found[1]
    # Each row holds a column of the matrix, and then the combination of columns that it is.
    cdef double rows[LARGEST][2 * LARGEST]
    cdef double norms[LARGEST]
    cdef bint rotated
    for m in range(stack.shape[0]):
        for j in range(size):
            for i in range(size):
                rows[j][i], rows[j][size + i] = stack[m, i, j], i == j
        # One-sided Jacobi (Hestenes 1958): rotate pairs of columns until all are orthogonal.
        for _ in range(MOST_SWEEPS):
            rotated = False
            for j in range(size):
                for i in range(j):
                    rotated |= rotate(size, rows[i], rows[j])
            if not rotated:
                break
        for j in range(size):
            norms[j] = sqrt(dot(size, rows[j], rows[j]))
        for j in range(size):
            place = 0
            for i in range(size):
                place += norms[i] > norms[j] or (not norms[i] < norms[j] and i < j)
            singular[m, place] = norms[j]
            for i in range(size):
                directions[m, place, i] = rows[j][size + i]
    return found


cdef inline double dot(Py_ssize_t size, const double* a, const double* b) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(size):
        total += a[i] * b[i]
    return total


cdef inline bint rotate(Py_ssize_t size, double* a, double* b) noexcept nogil:
    """Make the first `size` entries of a and b orthogonal. False if they already are."""
    cdef double aa = dot(size, a, a), bb = dot(size, b, b), ab = dot(size, a, b)
    cdef Py_ssize_t i
    if not fabs(ab) > 1e-15 * sqrt(aa) * sqrt(bb):
        return False
    cdef double gap = (bb - aa) / (2 * ab)
    cdef double tangent = copysign(1, gap) / (fabs(gap) + sqrt(1 + gap * gap))
    cdef double cosine = 1 / sqrt(1 + tangent * tangent), sine = cosine * tangent
    for i in range(2 * size):
        a[i], b[i] = cosine * a[i] - sine * b[i], sine * a[i] + cosine * b[i]
    return tangent != 0
