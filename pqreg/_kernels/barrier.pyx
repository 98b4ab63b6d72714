"""The row-by-row steps of a primal-dual interior point method for quantile regression.

Primal: minimize ``sum_i w_i (tau_i u_i + (1 - tau_i) v_i)`` with ``u - v = y - Z b``, u, v >= 0.
Dual:   maximize ``y'theta`` with ``Z'theta = 0``, ``theta = w (a - 1 + tau)``, a, s = 1 - a >= 0.

The iterates follow the path ``w u s = w v a = mu`` towards mu = 0 by Mehrotra's (1992) predictor
and corrector, as in Portnoy and Koenker (1997). The design stays with the caller, who answers each
step by solving ``Z' diag(curvature) Z delta = Z'pull`` and handing back ``Z delta``.
"""

import numpy as np

cimport cython
from libc.math cimport fabs, sqrt

cdef extern from "barrier_loops.h" nogil:
    double weigh_rows(Py_ssize_t n, const double* w, const double* tau, const double* a,
                      const double* s, const double* u, const double* v, double* curvature,
                      double* pull)
    double predict_rows(Py_ssize_t n, const double* w, const double* a, const double* s,
                        const double* u, const double* v, const double* change, double* da)
    void aim_rows(Py_ssize_t n, double target, const double* w, const double* a, const double* s,
                  const double* u, const double* v, const double* da, const double* curvature,
                  double* pull)
    void correct_rows(Py_ssize_t n, double target, const double* w, const double* a,
                      const double* s, const double* u, const double* v, double* da, double* du,
                      double* change, double* used)
    void advance_rows(Py_ssize_t n, double primal, double dual, const double* da, const double* du,
                      const double* dv, double* a, double* s, double* u, double* v)

# How much of the way to the nearest bound a step goes.
cdef double REACH = 0.995


@cython.final
cdef class Barrier:
    cdef const double[::1] weights, tau
    cdef double[::1] a, s, u, v, da, _curvature, _pull
    cdef Py_ssize_t n
    cdef double target
    #: The mean of the products ``w u s`` and ``w v a``.
    cdef readonly double mu

    def __init__(self, const double[::1] residuals, const double[::1] weights,
                 const double[::1] tau, double start):
        """Start on the path at mu = `start`, though not yet with ``Z'theta = 0``. `tau` has
        one entry, or one per row."""
        cdef Py_ssize_t i
        cdef double r, mu, smaller
        self.n, self.weights = len(residuals), weights
        self.tau = tau if len(tau) > 1 else np.full(self.n, tau[0])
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

    @property
    def undecided(self):
        """After `predict`: the rows of which it cannot yet tell if the fit passes through them."""
        cdef Py_ssize_t i, count = 0
        for i in range(self.n):
            count += fabs(max(self.da[i] / self.s[i], -self.da[i] / self.a[i]) - 0.5) < 0.25
        return count

    cdef void weigh(self) noexcept nogil:
        """Set the predictor's equations, which aim at mu = 0."""
        self.mu = weigh_rows(self.n, &self.weights[0], &self.tau[0], &self.a[0], &self.s[0],
                             &self.u[0], &self.v[0], &self._curvature[0], &self._pull[0])
        self.mu /= 2 * self.n

    def predict(self, const double[::1] change):
        """Take the predictor's change in the fit, and set the corrector's `pull`."""
        cdef double gain, left
        with nogil:
            gain = predict_rows(self.n, &self.weights[0], &self.a[0], &self.s[0], &self.u[0],
                                &self.v[0], &change[0], &self.da[0])
            left = max(1 + gain / (2 * self.n * self.mu), 0)
            self.target = self.mu * min(left * left * left, 1)
            aim_rows(self.n, self.target, &self.weights[0], &self.a[0], &self.s[0], &self.u[0],
                     &self.v[0], &self.da[0], &self._curvature[0], &self._pull[0])

    def correct(self, double[::1] change, bint equal_steps=False):
        """Step along the corrector, whose change in the fit is overwritten. Returns the share of
        it that the coefficients must take. A quadratic program needs `equal_steps`."""
        cdef double primal, dual
        cdef double used[2]
        with nogil:
            correct_rows(self.n, self.target, &self.weights[0], &self.a[0], &self.s[0], &self.u[0],
                         &self.v[0], &self.da[0], &self._pull[0], &change[0], used)
            primal, dual = REACH / max(used[0], REACH), REACH / max(used[1], REACH)
            if equal_steps:
                primal = dual = min(primal, dual)
            advance_rows(self.n, primal, dual, &self.da[0], &self._pull[0], &change[0], &self.a[0],
                         &self.s[0], &self.u[0], &self.v[0])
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
                duals[i] = self.weights[i] * (self.tau[i] - self.s[i])
                room[i] = self.weights[i] * self.a[i] * self.s[i]
                if signs[i]:
                    duals[i] = self.weights[i] * (self.tau[i] - (signs[i] < 0))
                    room[i] = 0
        return found
