cdef class Matrix:
    cdef readonly Py_ssize_t n, p
    cdef const double[::1] unit

    cdef void gather(
        self, const int* rows, int n_rows, const int* columns, int n_columns, double* out
    ) noexcept nogil
    cdef void subtract_product(
        self, const int* columns, int count, const double* coef, double* out
    ) noexcept nogil
    cdef void add_rows(
        self, const int* rows, Py_ssize_t count, const double* scale, double* out
    ) noexcept nogil
    cdef void add_all_rows(self, const double* scale, double* out) noexcept nogil
