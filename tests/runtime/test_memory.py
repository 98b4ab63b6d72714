"""Finding the memory limit, on file trees and a Windows call that the tests stand in for."""

import ctypes
import sys
from types import SimpleNamespace

import pytest

from pqreg.errors import DataError
from pqreg.runtime import memory


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/slurm/job_7/step_0\n",
            "sys/fs/cgroup/slurm/job_7/step_0/memory.max": "max\n",
            "sys/fs/cgroup/slurm/job_7/memory.max": "4000\n",
            "sys/fs/cgroup/slurm/job_8/memory.max": "1000\n",
            "sys/fs/cgroup/slurm/memory.max": "9000\n",
        },
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/\n",
            "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "4000\n",
            "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1000\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
        },
        {"proc/self/cgroup": "0::/docker/unseen\n", "sys/fs/cgroup/memory.max": "4000\n"},
        {"sys/fs/cgroup/memory.max": "4000\n"},
    ],
    ids=["job", "job under version 1", "container", "no proc"],
)
def test_the_least_limit_on_the_way_to_the_root_counts(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(memory._cgroup_limits(tmp_path)) == 4000


def test_windows_reports_its_memory(monkeypatch):
    def fill(pointer):
        # MEMORYSTATUSEX: its size, the load, and then totals and free amounts in turn.
        words = ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint64))
        assert ctypes.cast(pointer, ctypes.POINTER(ctypes.c_uint32))[0] == 64
        for place, value in enumerate([8e9, 1e9, 12e9, 2e9, 1e14, 1e14], start=1):
            words[place] = int(value)

    kernel = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    with monkeypatch.context() as windows:
        windows.setattr(ctypes, "windll", kernel, raising=False)
        windows.setattr(sys, "platform", "win32")
        memory.check_memory(7e9, "A fit")
        with pytest.raises(DataError, match=r"about 9\.0 GB of memory, and the limit here is 8\.0"):
            memory.check_memory(9e9, "A fit")
