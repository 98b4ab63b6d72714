ctypedef void (*Half)(void* task, int half) noexcept nogil

cdef void in_halves(Half work, void* task) noexcept nogil
