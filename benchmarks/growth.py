"""How time and memory grow with the data, what the outer layers cost, and what a second core gives.

Each fit runs in a fresh process. `peak` is the design matrix plus the most memory that the fit
added. Its bound is three times the design, plus 64 MB.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import time
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import patsy
from scipy import sparse
from scipy.signal import lfilter

import pqreg
from benchmarks.memory import PeakMemory
from pqreg.core.arrays import Floats, Ints, Matrix, row_chunks
from pqreg.errors import PqregWarning
from pqreg.solvers.quantile import QuantileSolver

CONSTANT_MEGABYTES = 64
SLOPES = np.array([2, 1.5, 1, -1, -1.5, -2])


@dataclass(frozen=True)
class Data:
    y: Floats
    exog: Matrix
    experiment: Ints

    @property
    def blocks(self) -> Ints:
        """The constant, then groups of three."""
        return (np.arange(self.exog.shape[1]) + 2) // 3


TUNED: dict[str, Callable[[Data], Any]] = {
    "rq": lambda data: pqreg.QuantReg(data.y, data.exog).fit(penalty="lasso"),
    "riaq": lambda data: pqreg.RIAQ(data.y, data.exog, groups=data.experiment).fit(),
    "hetqr": lambda data: pqreg.HetQR(data.y, data.exog).fit(),
    "mqr": lambda data: pqreg.MQR(data.y, data.exog, experiments=data.experiment).fit(),
    "asglqr": lambda data: pqreg.ASGLQR(data.y, data.exog, blocks=data.blocks).fit(),
    "gper": lambda data: pqreg.GPER(data.y, data.exog, blocks=data.blocks).fit(0.85),
    "cogper": lambda data: pqreg.COGPER(data.y, data.exog, blocks=data.blocks).fit(0.85),
}
FITS = TUNED | {"rq with errors": lambda data: pqreg.QuantReg(data.y, data.exog).fit().bse}


@dataclass(frozen=True)
class Case:
    """One of `FITS` on simulated data. `density` below 1 makes the design sparse."""

    fit: str
    rows: int
    columns: int
    experiments: int = 4
    density: float = 1

    def draw(self) -> Data:
        """Six active columns and t(3) errors. The first slope's sign alternates by experiment."""
        rng = np.random.default_rng(0)
        if self.density < 1:
            shape = (self.rows, self.columns)
            X = sparse.random(*shape, self.density, random_state=rng, data_rvs=rng.standard_normal)
            exog = sparse.hstack([np.ones((self.rows, 1)), X], format="csc")
            active = exog[:, 1:7].toarray()
        else:
            exog = np.ones((self.rows, 1 + self.columns))
            for rows in row_chunks(*exog.shape):
                noise = rng.standard_normal(exog[rows, 1:].shape)
                exog[rows, 1:] = lfilter([1], [1, -0.5], noise, axis=1)
            active = exog[:, 1:7]
        experiment = np.arange(self.rows) * self.experiments // self.rows
        y = active @ SLOPES + rng.standard_t(3, self.rows)
        if self.fit in ("riaq", "mqr"):
            y -= 2 * SLOPES[0] * active[:, 0] * (experiment % 2)
        return Data(y, exog, experiment)


@dataclass(frozen=True)
class Cost:
    seconds: float
    design_megabytes: float
    peak_megabytes: float


def scaling(models: list[str]) -> None:
    """A tuned fit with 10 times the rows, or 10 times the columns, in at most 15 times the time."""
    for model in models:
        base = Case(model, 1000, 60)
        seconds = _show(base).seconds
        for larger in (replace(base, rows=10_000), replace(base, columns=600)):
            _show(larger, base_seconds=seconds)


def large(models: list[str]) -> None:
    """Ten million rows; 50 groups; 20,000 columns."""
    for case in (
        Case("rq with errors", 10_000_000, 10),
        Case("riaq", 100_000, 200, experiments=50),
        Case("mqr", 200, 20_000, experiments=2),
    ):
        if case.fit.split()[0] in models:
            _show(case)


def sparse_input() -> None:
    """A design with 1% of its entries stored, which would take 1600 MB dense."""
    _show(Case("rq", 100_000, 2000, density=0.01))


def overhead() -> None:
    """What the formula layer and Results add to a small fit, and what the import loads."""
    births = pqreg.datasets.load_birthwt()
    formula = "bwt ~ age + lwt + C(race) + smoke + ht + ui"
    y, X = (np.asarray(matrix) for matrix in patsy.dmatrices(formula, births))
    whole = _best(lambda: pqreg.rq(formula, births).fit().params, 20)
    solver = _best(lambda: QuantileSolver(X, y.ravel(), 0.5).solve(), 20)
    added = 1000 * (whole - solver)
    print(f"  {added:.1f} ms over the solver's {1000 * solver:.1f} ms: {_verdict(added <= 20)}")
    script = "import sys, pqreg; print(*{'matplotlib', 'sklearn'} & set(sys.modules))"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).strip()
    print(f"  of matplotlib and scikit-learn, {loaded or 'neither'}: {_verdict(not loaded)}")


def cores() -> None:
    """Two cores are at least 1.6 times as fast as one."""
    data = Case("rq", 5000, 300).draw()
    model, narrow = pqreg.QuantReg(data.y, data.exog), pqreg.QuantReg(data.y, data.exog[:, :30])
    tasks = {
        "cross-validation": lambda jobs: model.fit(
            penalty="lasso", select="cv", cv=10, n_jobs=jobs
        ),
        "bootstrap": lambda jobs: narrow.fit(cov_type="boot", n_jobs=jobs).bse,
    }
    for name, task in tasks.items():
        one, two = (_best(partial(task, jobs), 3) for jobs in (1, 2))
        print(f"  {name}: {one:.3g} s, {two:.3g} s, {one / two:.2f}: {_verdict(one >= 1.6 * two)}")


def _show(case: Case, base_seconds: float | None = None) -> Cost:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        cost = pool.submit(_measure, case).result()
    fits = cost.peak_megabytes <= 3 * cost.design_megabytes + CONSTANT_MEGABYTES
    line = (
        f"  {case.fit:<14} {case.rows:>10,} x {case.columns:<6,} {cost.seconds:>7.3g} s"
        f"   design {cost.design_megabytes:>5.1f} MB, peak {cost.peak_megabytes:>5.0f} MB: "
        + ("not measured" if np.isnan(cost.peak_megabytes) else _verdict(fits))
    )
    if base_seconds is not None:
        ratio = cost.seconds / base_seconds
        line += f"   {ratio:.1f} times the time: {_verdict(ratio <= 15)}"
    print(line, flush=True)
    return cost


def _measure(case: Case) -> Cost:
    warnings.simplefilter("ignore", PqregWarning)
    fit = FITS[case.fit]
    fit(Case(case.fit, 200, 9).draw())  # pays for the imports that a first fit makes
    data = case.draw()
    exog = data.exog
    size = (exog.data.nbytes + exog.indices.nbytes if case.density < 1 else exog.nbytes) / 1e6
    memory = PeakMemory(os.getpid())
    start = time.perf_counter()
    fit(data)
    seconds = time.perf_counter() - start
    peak = size + memory.megabytes()
    if seconds < 1:
        seconds = min(seconds, _best(partial(fit, data), 2))
    return Cost(seconds, size, peak)


def _best(call: Callable[[], Any], repeats: int) -> float:
    return min(timeit.repeat(call, number=1, repeat=repeats))


def _verdict(met: bool) -> str:
    return "met" if met else "missed"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("parts", nargs="*", help="any of scaling, large, sparse, overhead, cores")
    parser.add_argument(
        "--models", nargs="+", choices=TUNED, default=list(TUNED), help="for scaling and large"
    )
    options = parser.parse_args()
    parts = {
        "scaling": (scaling, options.models),
        "large": (large, options.models),
        "sparse": (sparse_input,),
        "overhead": (overhead,),
        "cores": (cores,),
    }
    if unknown := [name for name in options.parts if name not in parts]:
        parser.error(f"no part {', '.join(unknown)}; choose from {', '.join(parts)}")
    for name in options.parts or parts:
        part, *arguments = parts[name]
        print(f"{name}: {part.__doc__}", flush=True)
        part(*arguments)
        print()


if __name__ == "__main__":
    main()
