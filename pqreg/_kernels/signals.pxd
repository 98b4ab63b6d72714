cdef int poll() except -1 nogil


cdef inline int spend(double* work, double operations) except -1 nogil:
    """Count arithmetic done without the GIL, and look for Ctrl-C about every 50 ms of it."""
    work[0] += operations
    if work[0] > 1e8:
        work[0] = 0
        poll()
    return 0
