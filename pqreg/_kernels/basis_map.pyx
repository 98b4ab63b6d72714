"""From coefficients on a basis of predictor groups back to those of the columns."""

import numpy as np


cdef class BasisMap:
    """Basis column k combines the design columns ``sources[ends[k]:ends[k + 1]]`` with as many
    `values`. The first basis columns span the `free` design columns, and the others are cleared of
    those by `overlap`, the regression of each design column on them.

    Group g has the basis columns ``starts[g]:starts[g + 1]``. Design columns that are neither free
    nor `usable` are never in a model.
    """

    cdef const double[::1] values
    cdef const double[:, ::1] overlap
    cdef const Py_ssize_t[::1] sources, ends, starts, free
    cdef const unsigned char[::1] usable

    def __init__(self, values, sources, ends, overlap, starts, free, usable):
        self.values, self.sources, self.ends, self.overlap = values, sources, ends, overlap
        self.starts, self.free, self.usable = starts, free, usable

    def expand(self, const double[:, :] theta):
        """For `theta` of equations x basis columns: the coefficients with the same fit, and which
        are free or in a non-zero group. Both are design columns x equations."""
        cdef Py_ssize_t e, g, k, at, j, n_free = self.starts[0]
        cdef bint is_in
        shape = self.usable.shape[0], theta.shape[0]
        found = np.zeros(shape), np.zeros(shape, dtype=bool)
        cdef double[:, ::1] coef = found[0]
        cdef unsigned char[:, ::1] in_model = found[1]
        cdef double[::1] level = np.empty(n_free + 1)
        for e in range(theta.shape[0]):
            for k in range(self.free.shape[0]):
                in_model[self.free[k], e] = True
            for k in range(n_free):
                level[k] = theta[e, k]
            for g in range(self.starts.shape[0] - 1):
                is_in = False
                for k in range(self.starts[g], self.starts[g + 1]):
                    is_in |= theta[e, k] != 0
                if not is_in:
                    continue
                for k in range(self.starts[g], self.starts[g + 1]):
                    for at in range(self.ends[k], self.ends[k + 1]):
                        coef[self.sources[at], e] += self.values[at] * theta[e, k]
                # Every basis column of a group lists all of the group's design columns.
                for at in range(self.ends[self.starts[g]], self.ends[self.starts[g] + 1]):
                    j = self.sources[at]
                    in_model[j, e] = self.usable[j]
                    for k in range(n_free):
                        level[k] -= self.overlap[k, j] * coef[j, e]
            for k in range(n_free):
                for at in range(self.ends[k], self.ends[k + 1]):
                    coef[self.sources[at], e] += self.values[at] * level[k]
        return found
