"""Run our solvers and each installed peer on the same data and grid, with one thread each.

`seconds` is the best of repeated calls, and `ratio` is that time over ours. `memory` is how far the
first call raises the peak resident size. `gap` is the largest relative excess, over the grid, of a
solver's objective above the lowest that any solver reached; one function computes it for all.

The Python peers are scikit-learn, statsmodels, asgl and quantes. The R peers are quantreg,
conquer, FastSQR, hqreg, hdqr, hrqglas, GPER and RIAQ. PQREG_MQR_LIBRARY may name a shared library
compiled from the mqr authors' Fortran.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed.jobs import JOBS, Job, Solver
from benchmarks.speed.measure import FailedError, Measurement, SkippedError, measure
from benchmarks.speed.problems import Problem
from pqreg.core.arrays import Floats

_ROW = "  {:<24} {:>9} {:>8} {:>9} {:>8}  {}"
_ROUNDING = 1e-7


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.speed",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("jobs", nargs="*", metavar="job", help=f"any of {', '.join(JOBS)}")
    parser.add_argument("--peers", nargs="*", help="only peers whose names start with these")
    parser.add_argument("--repeats", type=int, default=5, help="least calls of a quick solver (5)")
    parser.add_argument("--window", type=float, default=5, help="least seconds of such calls (5)")
    parser.add_argument("--limit", type=float, help="seconds a call may take (60; riaq, mqr more)")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.jobs if name not in JOBS]:
        parser.error(f"no job {', '.join(unknown)}; choose from {', '.join(JOBS)}")
    finished = [_run(name, JOBS[name], options) for name in options.jobs or JOBS]
    if not all(finished):
        sys.exit("pqreg did not finish every job.")


def _run(name: str, job: Job, options: argparse.Namespace) -> bool:
    """Print the table of one job, and say whether our solver finished it."""
    print(f"{name}: {job.title}", flush=True)
    problem, limit = job.make(), options.limit or job.limit
    ours = Solver("pqreg", "Python", job.ours)
    wanted = "" if options.peers is None else tuple(options.peers)
    outcomes: dict[Solver, Measurement | Exception] = {}
    with tempfile.TemporaryDirectory() as folder:
        problem.write(Path(folder))
        for solver in [ours, *(peer for peer in job.peers if peer.label.startswith(wanted))]:
            try:
                outcomes[solver] = measure(
                    solver,
                    Path(folder),
                    repeats=options.repeats,
                    window=options.window,
                    limit=limit,
                    cpu_time=options.cpu_time,
                )
            except (SkippedError, FailedError, TimeoutError) as error:
                outcomes[solver] = error
    done = {solver: got for solver, got in outcomes.items() if isinstance(got, Measurement)}
    objectives = {solver: _objectives(job, problem, got.coef) for solver, got in done.items()}
    lowest = np.fmin.reduce([*objectives.values(), np.full(len(problem.lam), np.inf)])
    our_seconds = done[ours].seconds if ours in done else np.nan

    print(_ROW.format("", "seconds", "ratio", "memory", "gap", "").rstrip())
    for solver, outcome in outcomes.items():
        if isinstance(outcome, Measurement):
            gaps = (objectives[solver] - lowest) / np.abs(lowest)
            lead = (objectives.get(ours, np.nan) - objectives[solver]) / np.abs(lowest)
            cells = _measured_cells(solver, outcome, outcome.seconds / our_seconds, gaps, lead)
        elif isinstance(outcome, TimeoutError):
            ratio = limit / our_seconds
            verdict = _verdict(solver, ratio, otherwise="undecided; raise --limit")
            cells = [f">{limit:g}", f">{ratio:.0f}", "-", "-", verdict]
        else:
            word = "skipped" if isinstance(outcome, SkippedError) else "failed"
            cells = ["-", "-", "-", "-", f"{word}: {outcome}"]
        print(_ROW.format(solver.label, *cells).rstrip())
    print(flush=True)
    return ours in done


def _objectives(job: Job, problem: Problem, coef: Floats) -> Floats:
    """The objective at each value of the grid; NaN where the solver gave no coefficients."""
    shape = (job.equations, 1 + problem.X.shape[1])
    values = np.full(len(problem.lam), np.nan)
    for i, at_value in enumerate(coef.reshape(-1, *shape)):
        values[i] = job.objective(problem, problem.lam[i], at_value)
    return values


def _measured_cells(
    solver: Solver, got: Measurement, ratio: float, gaps: Floats, lead: Floats
) -> list[str]:
    """`lead` is how far, relatively, this solver's objective lies below ours."""
    solved = np.count_nonzero(~np.isnan(gaps))
    notes = [_verdict(solver, ratio, otherwise="missed")]
    if solved < len(gaps):
        notes.append(f"solved {solved} of {len(gaps)} values")
    if ahead := np.count_nonzero(lead > _ROUNDING):
        notes.append(f"objective below ours at {ahead} of {len(gaps)} values")
    return [
        f"{got.seconds:.3g}",
        f"{ratio:.3g}" if ratio < 100 else f"{ratio:.0f}",
        f"{got.megabytes:.0f} MB",
        f"{np.fmax.reduce(gaps):.1e}",
        "; ".join(filter(None, notes)),
    ]


def _verdict(solver: Solver, ratio: float, otherwise: str) -> str:
    if solver.target is None or np.isnan(ratio):
        return ""
    return f"target {solver.target:g}: {'met' if ratio >= solver.target else otherwise}"


if __name__ == "__main__":
    main()
