cimport cython

from .simplex_matrix cimport Matrix

cdef enum:
    OUTSIDE = 0
    BASIC = 1
    NONBASIC = 2


cdef struct Core:
    # The square block of the vertex: its rows and columns in the design, and their slots.
    int size
    int* rows
    int* row_slots
    int* columns
    int* column_slots


@cython.final
cdef class Tableau:
    cdef Matrix X
    cdef int n, m, q, row_room, stride, pending, batch
    cdef double* T
    cdef double* U
    cdef double* V
    cdef double* mix
    cdef double* scratch
    cdef Py_ssize_t scratch_room
    cdef int* basic
    cdef int* nonbasic
    cdef int* listed
    cdef int* listed_slots
    cdef char* role
    cdef Core core
    cdef bint core_is_current

    cdef int reserve(self, int m, int q) except -1 nogil
    cdef double* workspace(self, Py_ssize_t size) except NULL nogil
    cdef void clear(self) noexcept nogil
    cdef void read_column(self, int slot, double* out) noexcept nogil
    cdef void add_rows_to(
        self, const int* slots, const double* scale, int count, double* out
    ) noexcept nogil
    cdef void exchange(
        self, int leaving, int entering, const double* column, const double* new_row
    ) noexcept nogil
    cdef void flush(self) noexcept nogil
    cdef void find_core(self) noexcept nogil
    cdef void drop_row(self, int slot) noexcept nogil
    cdef void swap_columns(self, const int* first, const int* second, int count) noexcept nogil
    cdef int widen(self, int q, const int* went) except -1 nogil
    cdef int shrink(self) except -1 nogil
    cdef void drop_column(self, int slot) noexcept nogil
    cdef int append_rows(self, const int* rows, int count) except -1 nogil
    cdef int append_columns(self, const int* columns, int count) except -1 nogil
    cdef int rebuild(self) except -1 nogil
