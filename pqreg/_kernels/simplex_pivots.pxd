cimport cython

from .simplex_tableau cimport Tableau

cdef enum Stop:
    OPTIMAL
    LEFT_BAND
    OUT_OF_PIVOTS


cdef struct Breakpoint:
    double urgency
    int slot


cdef struct Step:
    double length
    int leaving  # a basic slot; -1 if the entering variable stops at its own kink
    int crossed  # how many basic variables change sign on the way
    bint passes_own_kink


@cython.final
cdef class Pivoter:
    cdef Tableau tableau
    cdef int row_room, column_room
    cdef double* row_block
    cdef double* column_block
    # Per basic slot.
    cdef double* value
    cdef double* sign
    cdef double* first_sign
    cdef double* edge
    cdef double* urgency
    cdef double* jump
    cdef double* earlier_slope
    cdef int* crossing
    cdef int* earlier
    cdef Breakpoint* heap
    # Per nonbasic slot.
    cdef double* offset
    cdef double* reduced
    cdef double* left
    cdef double* right
    cdef double* length
    cdef double* pivot_row
    # Per variable.
    cdef const double* up
    cdef const double* down
    cdef double tolerance, least, work
    cdef Py_ssize_t pivots, flipped
    # Whether variables left at a warm start enter before any other.
    cdef bint offsets_first

    cdef int reserve(self) except -1 nogil
    cdef int run(self, Py_ssize_t most_pivots, Py_ssize_t most_flips) except -1 nogil
    cdef int descend(self, Py_ssize_t pivot_limit, Py_ssize_t most_flips) except -1 nogil
    cdef int descend_in_part(self, Py_ssize_t pivot_limit, Py_ssize_t most_flips) except -1 nogil
    cdef int bring_forward(self, int count) except -1 nogil
    cdef inline double basic_slope(self, int slot) noexcept nogil
    cdef inline double descent(self, int slot) noexcept nogil
    cdef void set_slopes(self, int slot) noexcept nogil
    cdef void measure_edges(self) noexcept nogil
    cdef int choose_entering(self) noexcept nogil
    cdef bint find_step(self, int entering, double direction, Step* step) noexcept nogil
    cdef void take_step(self, int entering, double direction, Step* step) noexcept nogil
