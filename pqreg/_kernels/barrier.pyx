"""The row-by-row steps of a primal-dual interior point method for quantile regression.

Primal: minimize ``sum_i w_i (tau_i u_i + (1 - tau_i) v_i)`` with ``u - v = y - Z b``, u, v >= 0.
Dual:   maximize ``y'theta`` with ``Z'theta = 0``, ``theta = w (a - 1 + tau)``, a and s = 1 - a >= 0.

The iterates follow the path ``w u s = w v a = mu`` towards mu = 0 by Mehrotra's (1992) predictor and
corrector, as in Portnoy and Koenker (1997). The design stays with the caller, who answers each
step by solving ``Z' diag(curvature) Z delta = Z'pull`` and handing back ``Z delta``.
"""

import numpy as np

cimport cython
from libc.math cimport fabs, sqrt

# How much of the way to the nearest bound a step goes.
cdef double REACH = 0.995


@cython.final
cdef class Barrier:
    cdef const double[::1] weights, tau
    cdef double[::1] a, s, u, v, da, _curvature, _pull
    cdef Py_ssize_t n, tau_step
    cdef double target
    #: The mean of the products ``w u s`` and ``w v a``.
    cdef readonly double mu
    #: The rows of which the predictor cannot yet tell whether the solution passes through them.
    cdef readonly Py_ssize_t undecided

    def __init__(self, const double[::1] residuals, const double[::1] weights,
                 const double[::1] tau, double start):
        """Start on the path at mu = `start`, though not yet with ``Z'theta = 0``. `tau` has one entry,
        or one per row."""
        cdef Py_ssize_t i
        cdef double r, mu, smaller
        self.n, self.weights, self.tau, self.tau_step = len(residuals), weights, tau, len(tau) > 1
        self.a, self.s, self.u, self.v, self.da, self._curvature, self._pull = np.empty((7, self.n))
        with nogil:
            for i in range(self.n):
                r, mu = residuals[i], start / weights[i]
                smaller = mu + 2 * mu * mu / (fabs(r) + sqrt(r * r + 4 * mu * mu))
                self.u[i], self.v[i] = smaller + max(r, 0), smaller + max(-r, 0)
                self.s[i], self.a[i] = mu / self.u[i], mu / self.v[i]
            self.weigh()

    @property
    def curvature(self):
        return np.asarray(self._curvature)

    @property
    def pull(self):
        return np.asarray(self._pull)

    cdef inline double dual(self, Py_ssize_t i) noexcept nogil:
        return self.weights[i] * (self.tau[i * self.tau_step] - self.s[i])

    cdef void weigh(self) noexcept nogil:
        """Set the predictor's equations, which aim at mu = 0."""
        cdef Py_ssize_t i
        cdef double a, s, u, v, total = 0
        for i in range(self.n):
            a, s, u, v = self.a[i], self.s[i], self.u[i], self.v[i]
            total += self.weights[i] * (u * s + v * a)
            self._curvature[i] = self.weights[i] * a * s / (u * a + v * s)
            self._pull[i] = self.dual(i) + self._curvature[i] * (u - v)
        self.mu = total / (2 * self.n)

    def predict(self, const double[::1] change):
        """Take the predictor's change in the fit, and set the corrector's `pull`."""
        cdef Py_ssize_t i, undecided = 0
        cdef double a, s, u, v, da, up, down, most, primal = 1, dual = 1
        cdef double by_primal = 0, by_dual = 0, by_both = 0, left, w
        with nogil:
            for i in range(self.n):
                a, s, u, v = self.a[i], self.s[i], self.u[i], self.v[i]
                left = (u - v - change[i]) / (u * a + v * s)
                # The shares of s and of a that the step uses up; 1 less each is that of u and v.
                up, down, da = left * a, -left * s, left * a * s
                self.da[i], most = da, max(up, down)
                dual, primal = max(dual, most), max(primal, 1 - min(up, down))
                undecided += fabs(most - 0.5) < 0.25
                w = self.weights[i]
                u, v = w * u, w * v
                by_primal += u * s * (up - 1) + v * a * (down - 1)
                by_dual += (v - u) * da
                by_both += (v * (down - 1) - u * (up - 1)) * da
            left = by_primal / primal + by_dual / dual + by_both / (primal * dual)
            left = max(1 + left / (2 * self.n * self.mu), 0)
            self.undecided, self.target = undecided, self.mu * min(left * left * left, 1)
            for i in range(self.n):
                self.aims(i, &up, &down)
                self._pull[i] += self._curvature[i] * (down - up)

    cdef inline void aims(self, Py_ssize_t i, double* u, double* v) noexcept nogil:
        """Where the corrector sends u and v if a stays."""
        cdef double da = self.da[i], per_s = 1 / self.s[i], per_a = 1 / self.a[i]
        cdef double target = self.target / self.weights[i]
        u[0] = (target + self.u[i] * (da * per_s - 1) * da) * per_s
        v[0] = (target + self.v[i] * (da * per_a + 1) * da) * per_a

    def correct(self, double[::1] change, bint equal_steps=False):
        """Step along the corrector, whose change in the fit is overwritten. Returns the share of
        it that the coefficients must take. A quadratic program needs `equal_steps`."""
        cdef Py_ssize_t i
        cdef double a, s, u, v, du, dv, left, primal = REACH, dual = REACH
        with nogil:
            for i in range(self.n):
                a, s, u, v = self.a[i], self.s[i], self.u[i], self.v[i]
                self.aims(i, &du, &dv)
                left = (u - v - du + dv - change[i]) / (u * a + v * s)
                du, dv = du + u * (left * a - 1), dv - v * (left * s + 1)
                self.da[i], self._pull[i], change[i] = left * a * s, du, dv
                dual = max(dual, max(left * a, -left * s))
                if du < -primal * u or dv < -primal * v:
                    primal = max(-du / u, -dv / v)
            primal, dual = REACH / primal, REACH / dual
            if equal_steps:
                primal = dual = min(primal, dual)
            for i in range(self.n):
                self.a[i] += dual * self.da[i]
                self.s[i] -= dual * self.da[i]
                self.u[i] += primal * self._pull[i]
                self.v[i] += primal * change[i]
            self.weigh()
        return primal

    def guess(self):
        """After `predict`: the sign that each residual tends to, the duals with those of the rows
        off the fit at their bounds, and how freely the others may move (El-Bakry, Tapia and
        Zhang 1994)."""
        found = np.empty(self.n, np.int8), np.empty(self.n), np.empty(self.n)
        cdef signed char[::1] signs = found[0]
        cdef double[::1] duals = found[1], room = found[2]
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.n):
                signs[i] = (2 * self.da[i] > self.s[i]) - (2 * self.da[i] < -self.a[i])
                duals[i], room[i] = self.dual(i), self.weights[i] * self.a[i] * self.s[i]
                if signs[i]:
                    duals[i] = self.weights[i] * (self.tau[i * self.tau_step] - (signs[i] < 0))
                    room[i] = 0
        return found
