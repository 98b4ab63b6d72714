"""Turns a scaled solution into free parameters in the user's units, once per point of a path."""

import numpy as np


cdef class UserUnits:
    """`factor` and `x_center` are columns x equations. The column `intercept`, whose value is
    `constant`, takes up the centres; it is negative if the data were not centred."""

    cdef const double[:, ::1] factor, x_center
    cdef const double[::1] y_center
    cdef const unsigned char[::1] unpenalized
    cdef Py_ssize_t[::1] used
    cdef Py_ssize_t intercept
    cdef double constant

    def __init__(self, factor, x_center, y_center, unpenalized, intercept, constant):
        self.factor, self.x_center, self.y_center = factor, x_center, y_center
        self.unpenalized, self.intercept, self.constant = unpenalized, intercept, constant
        self.used = np.empty(len(factor), dtype=np.intp)

    def read(self, const double[:, :] coef, const unsigned char[:, :] free):
        """The support, its labels and the parameters, one for each coefficient that is `free`
        or unpenalized."""
        cdef Py_ssize_t j, e, k, size = 0, count = 0, before, first_intercept = 0
        cdef Py_ssize_t n_equations = self.factor.shape[1]
        for j in range(self.factor.shape[0]):
            before = count
            for e in range(n_equations):
                count += free[j, e] | self.unpenalized[j]
            self.used[size] = j
            size += count > before
        found = np.empty(size, np.intp), np.empty((size, n_equations), np.intp), np.empty(count)
        cdef Py_ssize_t[::1] support = found[0]
        cdef Py_ssize_t[:, ::1] labels = found[1]
        cdef double[::1] params = found[2]
        count = 0
        for k in range(size):
            j = support[k] = self.used[k]
            if j == self.intercept:
                first_intercept = count
            for e in range(n_equations):
                labels[k, e] = 0
                if free[j, e] | self.unpenalized[j]:
                    params[count] = coef[j, e] * self.factor[j, e]
                    count += 1
                    labels[k, e] = count

        cdef double shift
        for e in range(n_equations if self.intercept >= 0 else 0):
            shift = self.y_center[e]
            for k in range(size):
                if labels[k, e]:
                    shift -= self.x_center[support[k], e] * params[labels[k, e] - 1]
            params[first_intercept + e] += shift / self.constant
        return found
