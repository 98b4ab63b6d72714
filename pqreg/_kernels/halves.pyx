"""Large steps of a kernel, done in two halves, of which a helper thread may take one.

A step is split with or without a helper, so its rounding does not depend on `n_jobs`.
"""

import threading

cimport cython
from cpython.pythread cimport (
    WAIT_LOCK,
    PyThread_acquire_lock,
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_release_lock,
    PyThread_type_lock,
)

cdef extern from "pythread.h" nogil:
    ctypedef struct Py_tss_t
    Py_tss_t* PyThread_tss_alloc()
    int PyThread_tss_create(Py_tss_t* key)
    void* PyThread_tss_get(Py_tss_t* key)
    int PyThread_tss_set(Py_tss_t* key, void* value)


cdef struct Handover:
    # Each lock is held until the other thread has something to report. No work means the end.
    PyThread_type_lock posted, done
    Half work
    void* task


# Each thread's Handover, if it has a helper.
cdef Py_tss_t* handovers = PyThread_tss_alloc()
if handovers == NULL or PyThread_tss_create(handovers):
    raise MemoryError


cdef void in_halves(Half work, void* task) noexcept nogil:
    cdef Handover* handover = <Handover*>PyThread_tss_get(handovers)
    if handover == NULL:
        work(task, 0)
        work(task, 1)
        return
    handover.work, handover.task = work, task
    PyThread_release_lock(handover.posted)
    work(task, 0)
    PyThread_acquire_lock(handover.done, WAIT_LOCK)


@cython.final
cdef class Helper:
    """A context in which this thread's kernels share their large steps with a second thread."""

    cdef Handover handover
    cdef void* outer
    cdef object thread

    def __cinit__(self):
        self.handover.posted, self.handover.done = PyThread_allocate_lock(), PyThread_allocate_lock()
        if self.handover.posted == NULL or self.handover.done == NULL:
            raise MemoryError
        PyThread_acquire_lock(self.handover.posted, WAIT_LOCK)
        PyThread_acquire_lock(self.handover.done, WAIT_LOCK)

    def __dealloc__(self):
        if self.handover.posted != NULL:
            PyThread_free_lock(self.handover.posted)
        if self.handover.done != NULL:
            PyThread_free_lock(self.handover.done)

    def __enter__(self):
        self.thread = threading.Thread(target=self._serve, daemon=True)
        self.thread.start()
        self.outer = PyThread_tss_get(handovers)
        PyThread_tss_set(handovers, &self.handover)

    def __exit__(self, *error):
        PyThread_tss_set(handovers, self.outer)
        self.handover.work = NULL
        PyThread_release_lock(self.handover.posted)
        self.thread.join()

    def _serve(self):
        with nogil:
            while PyThread_acquire_lock(self.handover.posted, WAIT_LOCK) and self.handover.work:
                self.handover.work(self.handover.task, 1)
                PyThread_release_lock(self.handover.done)
