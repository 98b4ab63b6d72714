"""Lets Ctrl-C stop a kernel, in the main thread or in a worker."""

import threading

from cpython.exc cimport PyErr_CheckSignals


class _Thread(threading.local):
    event = None


cdef object _thread = _Thread()


def watch_for_cancel(event):
    """Make this thread's kernels stop once `event` is set. Returns the event watched before."""
    previous, _thread.event = _thread.event, event
    return previous


def check_interrupt():
    """Raise KeyboardInterrupt after Ctrl-C, or if this thread's work was cancelled."""
    PyErr_CheckSignals()
    event = _thread.event
    if event is not None and event.is_set():
        raise KeyboardInterrupt


cdef int poll() except -1 nogil:
    with gil:
        check_interrupt()
    return 0
