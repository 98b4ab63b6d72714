cdef class GroupGap:
    cdef const double[:, :] X
    cdef const float[:, :] X_single
    cdef float[::1] single_in, single_out
    cdef const double[::1] y, weights, l1, l2
    cdef const double[:, ::1] whitener
    cdef const Py_ssize_t[::1] members, starts, free
    cdef double[::1] row_work, scores, shift, pressures
    cdef double tau, floor
    # The part of the last objective that is not penalty.
    cdef readonly double loss
    cdef int n, p, n_groups
    cdef bint row_major, is_single

    cdef void multiply(self, bint transpose, const double* x, double* out) noexcept nogil
    cdef void fit(self, const double* coef, double* out) noexcept nogil
    cdef void score_free(self, const double* duals) noexcept nogil
    cdef double primal(self, const double* coef) noexcept nogil
    cdef double dual(self, const double* duals) noexcept nogil
    cdef double dual_norm(self, Py_ssize_t group) noexcept nogil


cdef inline void narrow(int n, const double* x, float* out) noexcept nogil:
    cdef int k
    for k in range(n):
        out[k] = <float>x[k]
