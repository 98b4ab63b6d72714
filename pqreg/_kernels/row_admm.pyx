"""Single-precision ADMM for an unpenalized quantile regression. It only finds starts.

Minimize ``sum_i w_i rho_tau(e_i - x_i'b) - pull'b``. With duals t in [tau - 1, tau], a stiffness c
for each row, and any M that is at least X'WCX, one step of length a is

    u = clip(t + C (e - X b)),    b += a inverse(M) (X'W (2 u - t) + pull),    t += a (u - t).

There is no stopping rule: the caller counts the steps.
"""

import numpy as np

from libc.string cimport memset
from scipy.linalg.cython_blas cimport strsv

from .halves cimport in_halves
from .signals cimport spend

cdef extern from "row_admm_loops.h" nogil:
    enum: ROW_LANES
    ctypedef struct Rows:
        Py_ssize_t n, p
        const float* X
        const float* start
        const float* weights
        const float* stiffness
        const float* tau
        const float* move
        float* duals
        float* residuals
        float relaxation
    void sweep_rows(const Rows* rows, Py_ssize_t first, Py_ssize_t last, float* pull)

# A sweep over fewer entries is not worth a second thread.
cdef Py_ssize_t LARGE = 2**19


cdef struct Sweep:
    Rows rows
    # One sum for each half of the rows.
    float* pulls


cpdef Py_ssize_t padded(Py_ssize_t size):
    """The next size that `iterate` accepts for the rows or the columns."""
    return (size + ROW_LANES - 1) // ROW_LANES * ROW_LANES


cdef void sweep_half(void* task, int half) noexcept nogil:
    cdef Sweep* sweep = <Sweep*>task
    cdef Py_ssize_t count = sweep.rows.n // 2, p = sweep.rows.p
    memset(sweep.pulls + half * p, 0, p * sizeof(float))
    sweep_rows(&sweep.rows, half * count, (half + 1) * count, sweep.pulls + half * p)


def iterate(
    const float[:, ::1] X, const float[::1] start, const float[::1] weights,
    const float[::1] stiffness, const float[::1] tau, float[::1] duals, const float[::1] pull,
    const float[::1, :] factor, int steps,
):
    """Take `steps` steps from b = 0, where the residuals are `start` and M is ``factor'factor``.
    Updates `duals`, and returns b and its residuals."""
    cdef int j, step, one = 1, p = factor.shape[0]
    cdef Py_ssize_t n = X.shape[0], width = X.shape[1]
    cdef double work = 0
    cdef float[::1] move = np.zeros(width, np.float32), residuals = np.empty(n, np.float32)
    cdef float[::1] pulls = np.empty(2 * width, np.float32)
    cdef Sweep sweep
    sweep.pulls = &pulls[0]
    sweep.rows = Rows(n, width, &X[0, 0], &start[0], &weights[0], &stiffness[0], &tau[0], &move[0],
                      &duals[0], &residuals[0], 1)
    with nogil:
        for step in range(steps + 1):
            # Long steps speed up the slow part of the error, but make the fast part swing.
            sweep.rows.relaxation = 1.8 if step < steps - 5 else 1 if step < steps else 0
            if n * width >= LARGE:
                in_halves(sweep_half, &sweep)
            else:
                sweep_half(&sweep, 0)
                sweep_half(&sweep, 1)
            if step == steps:
                break
            for j in range(p):
                pulls[j] += pulls[width + j] + pull[j]
            strsv("U", "T", "N", &p, <float*>&factor[0, 0], &p, &pulls[0], &one)
            strsv("U", "N", "N", &p, <float*>&factor[0, 0], &p, &pulls[0], &one)
            for j in range(p):
                move[j] += sweep.rows.relaxation * pulls[j]
            spend(&work, n * width / 2.0)
    return move.base[:p], residuals.base


def single_rows(const double[:, :] Z, const Py_ssize_t[::1] rows, const double[::1] unit):
    """``Z[rows] * unit`` in single precision, with rows and columns of zeros as padding."""
    cdef Py_ssize_t i, j, count = rows.shape[0], p = Z.shape[1], step = Z.strides[1] // 8
    cdef const double* row
    cdef float* out
    cdef float[:, ::1] block = np.zeros((padded(count), padded(p)), np.float32)
    with nogil:
        for i in range(count):
            row, out = &Z[rows[i], 0], &block[i, 0]
            for j in range(p):
                out[j] = row[j * step] * unit[j]
    return block.base
