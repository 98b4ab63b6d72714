"""CPU time, which depends far less on the machine's load than the clock does."""

import time
import timeit
from collections.abc import Callable


def cpu_seconds(call: Callable[[], object], repeats: int = 3) -> float:
    """The best of some calls."""
    return min(timeit.repeat(call, timer=time.process_time, number=1, repeat=repeats))
