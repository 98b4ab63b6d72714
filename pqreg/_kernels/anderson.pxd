cdef enum:
    MEMORY = 12


cdef class Anderson:
    cdef double[:, ::1] images, moves
    cdef double gram[MEMORY][MEMORY]
    cdef int size, count

    cdef void restart(self, int size) noexcept nogil
    cdef void record(self, const double* before, const double* after) noexcept nogil
    cdef bint extrapolate(self, double* out) noexcept nogil
