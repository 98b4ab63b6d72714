"""How far a process's resident memory rises, compiled code's allocations included."""

import math
from pathlib import Path


class PeakMemory:
    """Watches process `pid` from now on. Only Linux tells; elsewhere the answer is NaN."""

    def __init__(self, pid: int) -> None:
        self._folder = Path(f"/proc/{pid}")
        try:
            (self._folder / "clear_refs").write_text("5")  # resets the high-water mark
            self._start = self._read("VmRSS")
        except OSError:
            self._start = math.nan

    def megabytes(self) -> float:
        """The peak so far, less the memory in use at the start."""
        return math.nan if math.isnan(self._start) else max(0, self._read("VmHWM") - self._start)

    def _read(self, field: str) -> float:
        status = dict(
            line.split(":", 1) for line in (self._folder / "status").read_text().splitlines()
        )
        return int(status[field].split()[0]) * 1024 / 1e6
