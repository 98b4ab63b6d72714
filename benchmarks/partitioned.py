"""Passes, time and memory of `rq` on a Dask DataFrame read from Parquet.

    python -m benchmarks.partitioned FOLDER --millions 10 100
    python -m benchmarks.partitioned FOLDER --millions 30 --workers 1 2

The files, 80 MB for each million rows, are written to FOLDER if they are not there. Without
--workers the fit runs on Dask's default scheduler and is timed by CPU time, in turn with plain
reads of the same files. With it, the fit runs on local clusters and is timed by the clock.
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

import pqreg

ROWS_PER_FILE = 1_000_000
PREDICTORS = [f"x{j}" for j in range(1, 10)]


def write_files(folder: Path, count: int, rows: int = ROWS_PER_FILE) -> list[str]:
    """Ten columns: nine correlated predictors, and a response with heteroscedastic t(3) noise."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{rows}-rows-{number:04}.parquet" for number in range(count)]
    for number, path in enumerate(paths):
        if not path.exists():
            rng = np.random.default_rng([17, number])
            X = rng.normal(size=(9, rows)) + rng.normal(size=rows)
            X[1] = np.exp(X[1] / 2)
            y = np.linspace(0, 1, 9) @ X + (1 + X[1]) * rng.standard_t(3, rows)
            pd.DataFrame({"y": y, **dict(zip(PREDICTORS, X, strict=True))}).to_parquet(path)
    return list(map(str, paths))


def fit(paths: list[str], taus: list[float]) -> int:
    """Fit with errors, and give the number of passes."""
    result = pqreg.rq("y ~ .", dd.read_parquet(paths)).fit(taus, progress=False)
    if not (result.converged and result.bse.notna().all()):
        raise RuntimeError("The fit was not certified, or has no errors.")
    return result._state.n_passes


def read(paths: list[str]) -> None:
    """Load every column of every partition, and do nothing with it."""
    dask.compute(*map(dask.delayed(len), dd.read_parquet(paths).to_delayed()))


def timed(clock: Callable[[], float], job: Callable[[], Any]) -> tuple[float, Any]:
    start = clock()
    value = job()
    return clock() - start, value


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def against_reads(paths: list[str], taus: list[float]) -> dict[str, float]:
    before, _ = timed(time.process_time, lambda: read(paths))
    seconds, passes = timed(time.process_time, lambda: fit(paths, taus))
    after, _ = timed(time.process_time, lambda: read(paths))
    one_read = min(before, after)
    return {
        "passes": passes,
        "fit, CPU s": seconds,
        "one read, CPU s": one_read,
        "fit over as many reads": seconds / (passes * one_read),
        "peak GB": peak_gigabytes(),
    }


def on_cluster(paths: list[str], taus: list[float], n_workers: int) -> dict[str, float]:
    from dask.distributed import Client

    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with Client(n_workers=n_workers, **options) as client:
        fit(paths[: 2 * n_workers], taus)  # The workers import their modules.
        seconds, passes = timed(time.perf_counter, lambda: fit(paths, taus))
        peak = max(peak_gigabytes(), *client.run(peak_gigabytes).values())
    return {"passes": passes, "fit, s": seconds, "peak GB": peak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--millions", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--workers", type=int, nargs="+")
    parser.add_argument("--taus", type=float, nargs="+", default=[0.5, 0.9])
    options = parser.parse_args()
    paths = write_files(options.folder, max(options.millions))
    if options.workers:
        table = pd.DataFrame({n: on_cluster(paths, options.taus, n) for n in options.workers}).T
        table["speed-up"] = table["fit, s"].iloc[0] / table["fit, s"]
        table.index.name = "workers"
    else:
        fit(paths[:1], options.taus)  # Imports are not timed.
        table = pd.DataFrame(
            {m: against_reads(paths[:m], options.taus) for m in options.millions}
        ).T
        table["time over the first"] = table["fit, CPU s"] / table["fit, CPU s"].iloc[0]
        table.index.name = "million rows"
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
