"""Products with a factor's indicator matrix, which is given as each row's level.

The callers guarantee that every code is a position in the array of levels.
"""

# Columns that are read side by side, few enough for the cache in either memory order.
cdef Py_ssize_t STREAMS = 8


def add_to_levels(const Py_ssize_t[::1] codes, const double[:] values, double[::1] totals):
    """``totals[codes[i]] += values[i]``."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            totals[codes[i]] += values[i]


def add_rows_to_levels(
    const Py_ssize_t[::1] codes, const double[:] weights, const double[:, :] X,
    double[:, ::1] totals,
):
    """``totals[codes[i]] += weights[i] X[i]``."""
    cdef Py_ssize_t i, j, level, first = 0, last
    cdef double weight
    with nogil:
        while first < X.shape[1]:
            last = min(first + STREAMS, X.shape[1])
            for i in range(codes.shape[0]):
                level, weight = codes[i], weights[i]
                for j in range(first, last):
                    totals[level, j] += weight * X[i, j]
            first = last


def add_from_levels(const Py_ssize_t[::1] codes, const double[::1] effects, double[::1] values):
    """``values[i] += effects[codes[i]]``."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(codes.shape[0]):
            values[i] += effects[codes[i]]


def weighted_deviations(
    const Py_ssize_t[:, ::1] levels, const double[:, ::1] means, const double[::1] roots,
    const double[:, :] X, double[::1, :] out,
):
    """``out[i] = roots[i] (X[i] - sum(means[levels[i]]))``, for one or two factors."""
    cdef Py_ssize_t i, j
    with nogil:
        for j in range(X.shape[1]):
            if levels.shape[1] == 1:
                for i in range(X.shape[0]):
                    out[i, j] = roots[i] * (X[i, j] - means[levels[i, 0], j])
            else:
                for i in range(X.shape[0]):
                    out[i, j] = roots[i] * (
                        X[i, j] - means[levels[i, 0], j] - means[levels[i, 1], j]
                    )
