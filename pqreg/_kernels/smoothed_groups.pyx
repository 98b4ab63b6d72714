"""Quantile regression with tied coefficients on a smoothed loss, by BFGS.

The loss is the check loss averaged over a uniform shift of at most h,

    rho_h(r) = rho_tau(r) + max(h - |r|, 0)^2 / (4 h),

so its slope rises linearly from tau - 1 at -h to tau at h. Each group has its own h.
"""

import numpy as np

from libc.math cimport INFINITY, fabs

from pqreg._kernels.signals cimport spend

cdef int MOST_LINE_STEPS = 60
#: A line search ends when this share of its first slope is left.
cdef double FLAT_ENOUGH = 0.25
cdef int MOST_INTERCEPT_STEPS = 200
#: An intercept is found when its score is this share of its standard deviation.
cdef double INTERCEPT_TOLERANCE = 1e-3


cdef inline double loss_slope(double r, double tau, double h) noexcept nogil:
    return min(max(r / (2 * h) + tau - 0.5, tau - 1), tau)


def group_sums(
    const double[:, ::1] X, const Py_ssize_t[::1] group, const double[::1] values, int n_groups
):
    """``values @ X`` within each group: groups x columns."""
    result = np.zeros((n_groups, X.shape[1]))
    cdef double[:, ::1] sums = result
    cdef Py_ssize_t i, j, k
    cdef double value
    with nogil:
        for i in range(X.shape[0]):
            k, value = group[i], values[i]
            for j in range(X.shape[1]):
                sums[k, j] += value * X[i, j]
    return result


cdef class SmoothedLoss:
    """``sum_i w_i rho_h(y_i - sum_j X[i, j] params[labels[group_i, j] - 1])``; label 0 is zero."""

    cdef const double[:, ::1] X
    cdef const double[::1] y, w
    cdef const Py_ssize_t[::1] group
    cdef const Py_ssize_t[:, ::1] labels
    cdef double tau
    cdef const double[::1] h
    cdef double[:, ::1] by_group
    cdef double[::1] r, change

    def __init__(self, X, y, w, group, labels, tau, h):
        self.X, self.y, self.w, self.group, self.labels = X, y, w, group, labels
        self.tau, self.h = tau, np.full(len(labels), h, dtype=float)
        self.by_group = np.empty(labels.shape)
        self.r, self.change = np.empty(len(y)), np.empty(len(y))

    cdef void predict(self, const double[::1] params) noexcept nogil:
        """Put the fitted values of `params` in `change`."""
        cdef Py_ssize_t i, j, k
        cdef double total
        for k in range(self.labels.shape[0]):
            for j in range(self.labels.shape[1]):
                self.by_group[k, j] = params[self.labels[k, j] - 1] if self.labels[k, j] else 0
        for i in range(self.X.shape[0]):
            k, total = self.group[i], 0
            for j in range(self.X.shape[1]):
                total += self.X[i, j] * self.by_group[k, j]
            self.change[i] = total

    cdef void find_scores(self, double[::1] scores) noexcept nogil:
        """Minus the gradient."""
        cdef Py_ssize_t i, j, k
        cdef double slope
        self.by_group[:, :] = 0
        scores[:] = 0
        for i in range(self.X.shape[0]):
            k = self.group[i]
            slope = self.w[i] * loss_slope(self.r[i], self.tau, self.h[k])
            for j in range(self.X.shape[1]):
                self.by_group[k, j] += slope * self.X[i, j]
        for k in range(self.labels.shape[0]):
            for j in range(self.labels.shape[1]):
                if self.labels[k, j]:
                    scores[self.labels[k, j] - 1] += self.by_group[k, j]

    cdef double descent_at(self, double step) noexcept nogil:
        """How fast the loss is falling, a `step` along `change`."""
        cdef double descent = 0
        cdef Py_ssize_t i
        for i in range(self.r.shape[0]):
            descent += self.w[i] * self.change[i] * loss_slope(
                self.r[i] - step * self.change[i], self.tau, self.h[self.group[i]]
            )
        return descent

    cdef void advance(self, double step) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.r.shape[0]):
            self.r[i] -= step * self.change[i]

    cdef double line_search(self, double first_descent) noexcept nogil:
        """A step along `change` near the minimum: grow it to a bracket, then close in."""
        cdef double low = 0, high = 0, step = 1, at_low = first_descent, at_high = 0, descent
        cdef Py_ssize_t _
        for _ in range(MOST_LINE_STEPS):
            descent = self.descent_at(step)
            if fabs(descent) <= FLAT_ENOUGH * first_descent:
                return step
            if descent > 0:
                low, at_low = step, descent
            else:
                high, at_high = step, descent
            if high == 0:
                step *= 3
            else:
                step = low + (high - low) * min(max(at_low / (at_low - at_high), 0.1), 0.9)
        return low

    cdef double value(self) noexcept nogil:
        cdef double total = 0, r, h, inside
        cdef Py_ssize_t i
        for i in range(self.r.shape[0]):
            r, h = self.r[i], self.h[self.group[i]]
            inside = max(h - fabs(r), 0)
            total += self.w[i] * (r * (self.tau - (r < 0)) + inside * inside / (4 * h))
        return total

    def minimize(
        self, double[::1] params, double[:, ::1] inverse, double tolerance, int most_iterations
    ):
        """Improve `params` in place, until a Newton step would gain less than `tolerance`.

        `inverse` guesses the inverse Hessian and is overwritten. Returns the loss, the residuals,
        the number of iterations and whether the tolerance was met.
        """
        cdef Py_ssize_t size = params.shape[0], a, b
        cdef double[::1] scores = np.empty(size), fall = np.empty(size)
        cdef double[::1] move = np.empty(size), image = np.empty(size)
        cdef double descent, step, curvature, stretch, work = 0
        cdef int iterations = 0
        cdef bint converged = False
        with nogil:
            self.predict(params)
            self.r[:] = self.y
            self.advance(1)
            self.find_scores(scores)
            while iterations < most_iterations:
                descent = multiply(inverse, scores, move)
                converged = descent <= 2 * tolerance
                if converged:
                    break
                iterations += 1
                self.predict(move)
                step = self.line_search(descent)
                self.advance(step)
                fall[:] = scores
                self.find_scores(scores)
                curvature = 0
                for a in range(size):
                    move[a] *= step
                    params[a] += move[a]
                    fall[a] -= scores[a]
                    curvature += fall[a] * move[a]
                if curvature <= 0:
                    break
                stretch = 1 + multiply(inverse, fall, image) / curvature
                for a in range(size):
                    for b in range(size):
                        inverse[a, b] += (
                            stretch * move[a] * move[b] - move[a] * image[b] - image[a] * move[b]
                        ) / curvature
                spend(&work, 4.0 * self.X.shape[0] * (self.X.shape[1] + 8) + 8.0 * size * size)
        return self.value(), np.asarray(self.r), iterations, converged


cdef class ProfiledLoss(SmoothedLoss):
    """The same loss at each group's best intercept, at a cost that is linear in the groups.

    The rows must be sorted by group. `intercepts` holds a guess, and is updated in place.
    """

    cdef const Py_ssize_t[::1] starts
    cdef const double[::1] tolerance
    cdef double[::1] intercepts, shift
    #: The step along `change` at which `shift` holds the intercepts' changes.
    cdef double shifted_for

    def __init__(self, X, y, w, group, labels, tau, h, intercepts):
        super().__init__(X, y - intercepts[group], w, group, labels, tau, h)
        K = len(labels)
        self.starts = np.searchsorted(group, np.arange(K + 1))
        variances = tau * (1 - tau) * np.bincount(group, w * w, K)
        self.tolerance = INTERCEPT_TOLERANCE * np.sqrt(variances)
        self.intercepts, self.shift, self.shifted_for = intercepts, np.zeros(K), INFINITY

    cdef double descent_at(self, double step) noexcept nogil:
        cdef double descent = 0
        cdef Py_ssize_t k
        for k in range(self.shift.shape[0]):
            descent += self.find_intercept(k, step)
        self.shifted_for = step
        return descent

    cdef double find_intercept(self, Py_ssize_t k, double step) noexcept nogil:
        """Newton's method within a bracket. Returns the group's part of the descent."""
        cdef double low = -INFINITY, high = INFINITY, shift = 0, h = self.h[k], stride = h
        cdef double top = self.tau, bottom = top - 1, middle = top - 0.5, rate = 1 / (2 * h)
        cdef double score, inside, descent = 0, line, slope
        cdef Py_ssize_t i, _
        for _ in range(MOST_INTERCEPT_STEPS):
            score = inside = descent = 0
            for i in range(self.starts[k], self.starts[k + 1]):
                line = (self.r[i] - step * self.change[i] - shift) * rate + middle
                slope = min(max(line, bottom), top)
                inside += self.w[i] * (slope == line)
                score += self.w[i] * slope
                descent += self.w[i] * slope * self.change[i]
            self.shift[k] = shift
            if fabs(score) <= self.tolerance[k]:
                break
            if score > 0:
                low = shift
            else:
                high = shift
            if inside > 0:
                shift += score / (inside * rate)
            else:
                shift += stride if score > 0 else -stride
                stride *= 2
            if not low < shift < high:
                shift = (low + high) / 2
        return descent

    cdef void advance(self, double step) noexcept nogil:
        cdef Py_ssize_t i, k
        if step != self.shifted_for:
            self.descent_at(step)
        for k in range(self.shift.shape[0]):
            self.intercepts[k] += self.shift[k]
            for i in range(self.starts[k], self.starts[k + 1]):
                self.r[i] -= step * self.change[i] + self.shift[k]
        self.shifted_for = INFINITY


cdef double multiply(
    const double[:, ::1] matrix, const double[::1] vector, double[::1] product
) noexcept nogil:
    """Fill `product` with ``matrix @ vector``, and return ``vector @ product``."""
    cdef double form = 0, total
    cdef Py_ssize_t a, b
    for a in range(vector.shape[0]):
        total = 0
        for b in range(vector.shape[0]):
            total += matrix[a, b] * vector[b]
        product[a] = total
        form += vector[a] * total
    return form
