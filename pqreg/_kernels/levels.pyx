"""Products with a factor's indicator matrix, which is given as each row's level.

The callers guarantee that every code is a position in the array of levels.
"""

from libc.math cimport sqrt


def add_to_levels(const Py_ssize_t[::1] codes, const double[:] values, double[::1] totals):
    """``totals[codes[i]] += values[i]``."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            totals[codes[i]] += values[i]


def add_rows_to_levels(
    const Py_ssize_t[::1] codes, const double[:] weights, const double[:, ::1] X,
    double[:, ::1] totals,
):
    """``totals[codes[i]] += weights[i] X[i]``."""
    cdef Py_ssize_t i, j, level
    cdef double weight
    with nogil:
        for i in range(codes.shape[0]):
            level, weight = codes[i], weights[i]
            for j in range(X.shape[1]):
                totals[level, j] += weight * X[i, j]


def add_from_levels(const Py_ssize_t[::1] codes, const double[::1] effects, double[::1] values):
    """``values[i] += effects[codes[i]]``."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            values[i] += effects[codes[i]]


def weighted_deviations(
    const Py_ssize_t[:, ::1] levels, const double[:, ::1] means, const double[::1] weights,
    const double[:, ::1] X, double[:, ::1] out,
):
    """``out[i] = sqrt(weights[i]) (X[i] - sum(means[levels[i]]))``, for one or two factors."""
    cdef Py_ssize_t i, j, first, second
    cdef double root
    with nogil:
        for i in range(X.shape[0]):
            first, root = levels[i, 0], sqrt(weights[i])
            if levels.shape[1] == 1:
                for j in range(X.shape[1]):
                    out[i, j] = root * (X[i, j] - means[first, j])
            else:
                second = levels[i, 1]
                for j in range(X.shape[1]):
                    out[i, j] = root * (X[i, j] - means[first, j] - means[second, j])
