"""Refusing work that cannot fit in memory, before any of it is allocated."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from pqreg.errors import DataError

#: Smaller requests are not worth a look at the limits.
_ALWAYS_FITS = 2**27
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The least of the machine's, the container's and the process's limits, in bytes."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_memory(n_bytes: float, what: str) -> None:
    """Refuse `what`, the subject of a sentence, if it needs more bytes than there are."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (limit := memory_limit()):
        raise DataError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, "
            f"and the limit here is {limit / 1e9:,.1f} GB."
        )
