cimport cython

from .simplex_matrix cimport Matrix
from .simplex_tableau cimport Tableau

cdef enum:
    # How many rows are sampled to estimate a quantile.
    SAMPLE = 256


cdef class Vertex:
    cdef Matrix X
    cdef Tableau tableau
    cdef Py_ssize_t n, p
    cdef const double[::1] y, weights, tau
    # Per variable.
    cdef double[::1] up, down, value
    cdef signed char[::1] sign
    # The rows' duals; and for unscaled columns X'theta + pull, the coefficients and the pull.
    cdef double[::1] theta, score, coef, pull
    # Scratch lists. The first `n_picked` entries are changes in theta that `score` still lacks.
    cdef int[::1] picked
    cdef double[::1] amounts
    cdef Py_ssize_t n_picked
    cdef double typical, zero, total_weight, weight_norm, dual_norm, largest_dual_norm
    # How often this solve's pivots and checks have disagreed; each time, tolerances double.
    cdef int setbacks
    cdef bint fresh, is_packed
    # Whether the rows' values were given with a start, and have not been computed yet.
    cdef bint is_unchecked

    cdef int pack(self) except -1
    cdef int unpack(self) except -1
    cdef int begin(self) except -1 nogil
    cdef int renew_tableau(self) except -1 nogil
    @cython.final
    cdef double slope(self, Py_ssize_t variable) noexcept nogil
    cdef double dual_tolerance(self) noexcept nogil
    @cython.final
    cdef void set_dual(self, Py_ssize_t row, double dual) noexcept nogil
    cdef void update_scores(self) noexcept nogil
    cdef void reset_duals(self) noexcept nogil
    cdef Py_ssize_t check_residuals(self) except -1 nogil
    cdef void fill_residuals(self, Py_ssize_t count) noexcept nogil
    cdef Py_ssize_t unscale_coef(self) noexcept nogil
    cdef void subtract_nonbasic_columns(self, double* miss, Py_ssize_t count) noexcept nogil
    cdef int check_duals(self) except -1 nogil
    @cython.final
    cdef double row_violation(self, Py_ssize_t i) noexcept nogil
    @cython.final
    cdef double column_violation(self, Py_ssize_t j) noexcept nogil
    cdef double worst_violation(self) noexcept nogil
    cdef double certify(self, double* loss) noexcept nogil
