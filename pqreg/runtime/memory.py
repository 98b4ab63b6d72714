"""Refusing work that cannot fit in memory, before any of it is allocated."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path, PurePosixPath

from pqreg.errors import DataError

#: Smaller requests are not worth a look at the limits.
_ALWAYS_FITS = 2**27


def memory_limit() -> float:
    """The least of the machine's, the container's, the job's and the process's limits, in bytes."""
    limits = _windows_limits() if sys.platform == "win32" else _posix_limits() + _cgroup_limits()
    return min((limit for limit in limits if limit > 0), default=float("inf"))


def _posix_limits() -> list[int]:
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # Only Linux counts mapped memory, and so arrays, as data.
    kinds = [resource.RLIMIT_AS] + [resource.RLIMIT_DATA] * (sys.platform == "linux")
    return [physical, *(resource.getrlimit(kind)[0] for kind in kinds)]


def _cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The limits of this process's control group and of all above it, as a scheduler sets them."""
    # Version 2 has one tree, listed without a controller; version 1 has a tree for memory.
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= {name: group for name in controllers.split(",") if name in groups}
    limits = []
    for tree, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(groups[tree].lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):
                limits.append(int((root / "sys/fs/cgroup" / tree / folder / file).read_text()))
    return limits


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("physical_free", ctypes.c_uint64),
        ("commit", ctypes.c_uint64),
        ("commit_free", ctypes.c_uint64),
        ("virtual", ctypes.c_uint64),
        ("virtual_free", ctypes.c_uint64),
        ("extended_free", ctypes.c_uint64),
    )


def _windows_limits() -> list[int]:
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))  # type: ignore[attr-defined]
    # If the call fails these stay 0. The commit limit is the lower of the system's and the job's.
    return [status.physical, status.commit, status.virtual]


def check_memory(n_bytes: float, what: str) -> None:
    """Refuse `what`, the subject of a sentence, if it needs more bytes than there are."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (limit := memory_limit()):
        raise DataError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and the limit here is {limit / 1e9:,.1f} GB."
        )
