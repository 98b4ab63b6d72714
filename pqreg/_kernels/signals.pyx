"""Lets Ctrl-C stop a kernel, in the main thread or in a worker."""

import threading

from cpython.exc cimport PyErr_CheckSignals

cdef object _thread = threading.local()


def watch_for_cancel(event):
    """Make this thread's kernels stop once `event` is set. Returns the event watched before."""
    previous = getattr(_thread, "event", None)
    _thread.event = event
    return previous


def check_interrupt():
    """Raise KeyboardInterrupt after Ctrl-C, or if this thread's work was cancelled."""
    PyErr_CheckSignals()
    event = getattr(_thread, "event", None)
    if event is not None and event.is_set():
        raise KeyboardInterrupt


cdef int poll() except -1 nogil:
    with gil:
        check_interrupt()
    return 0
