"""Runs one solver in a process of its own.

The worker reads the problem from a folder and prints ``@ready``, or ``@missing REASON``. For each
line that it is then sent, it solves the problem and prints ``@took WALL CPU``. When its input
ends, it writes the coefficients to the file ``coef``.
"""

import os
import shutil
import subprocess
import sys
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.memory import PeakMemory
from benchmarks.speed.jobs import Solver
from pqreg.core.arrays import Floats

_HERE = Path(__file__).resolve().parent
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
#: A call that takes longer than this is not repeated.
_LONG_SECONDS = 5


class SkippedError(Exception):
    """The solver is not installed."""


class FailedError(Exception):
    """The solver stopped with an error."""


@dataclass(frozen=True)
class Measurement:
    """The best time, the memory that the first call added, and the coefficients, flat."""

    seconds: float
    megabytes: float
    coef: Floats


def measure(
    solver: Solver, folder: Path, *, repeats: int, window: float, limit: float, cpu_time: bool
) -> Measurement:
    """Time `solver`, with one thread, on the problem in `folder`. Past `limit`: TimeoutError.

    Calls go on for `window` seconds at least, so that on a shared machine one busy moment cannot
    cover all the calls of a quick solver.
    """
    if solver.language == "Python":
        command = [sys.executable, "-m", "benchmarks.speed.solvers"]
    elif shutil.which("Rscript"):
        command = ["Rscript", str(_HERE / "solvers.R")]
    else:
        raise SkippedError("R is not installed")
    log = folder / "log"
    with (
        log.open("w") as errors,
        subprocess.Popen(
            [*command, solver.function, str(folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            text=True,
            cwd=_HERE.parents[1],
            env=os.environ | dict.fromkeys(_THREAD_VARIABLES, "1"),
        ) as worker,
    ):
        try:
            _answer(worker, log)
            memory = PeakMemory(worker.pid)
            times = [_timed_call(worker, log, limit)[cpu_time]]
            megabytes = memory.megabytes()
            is_quick = times[0] < min(_LONG_SECONDS, limit / 2)
            while is_quick and (len(times) < repeats or sum(times) < window):
                times.append(_timed_call(worker, log, limit)[cpu_time])
            worker.communicate()
        finally:
            worker.kill()
    if worker.returncode != 0:
        raise _failure(log)
    return Measurement(min(times), megabytes, np.fromfile(folder / "coef"))


def _timed_call(worker: subprocess.Popen, log: Path, limit: float) -> list[float]:
    late = threading.Event()
    timer = threading.Timer(limit, lambda: (late.set(), worker.kill()))
    print(file=worker.stdin, flush=True)
    timer.start()
    try:
        return [float(seconds) for seconds in _answer(worker, log).split()]
    except FailedError:
        if late.is_set():
            raise TimeoutError from None
        raise
    finally:
        timer.cancel()


def _answer(worker: subprocess.Popen, log: Path) -> str:
    """The text after the worker's next keyword. Whatever else a peer prints is passed over."""
    for line in worker.stdout:
        keyword, _, text = line.strip().partition(" ")
        if keyword == "@missing":
            raise SkippedError(text)
        if keyword in ("@ready", "@took"):
            return text
    worker.wait()
    raise _failure(log)


def _failure(log: Path) -> FailedError:
    return FailedError(" ".join(line.strip() for line in log.read_text().splitlines()[-3:]))
