"""How time and memory grow with the data, what the outer layers cost, and what a second core gives.

Each fit runs in a fresh process. `peak` is the design matrix plus the most memory that the fit
added. Its bound is three times the design, plus 64 MB. Seconds are CPU time, except in `cores`,
which needs a quiet machine.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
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
from benchmarks.timing import cpu_seconds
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


def tall(models: list[str]) -> None:
    """Many rows and many equations, each with a simplex basis of its own."""
    for model in ("hetqr", "mqr"):
        for rows in (100_000, 200_000) if model in models else ():
            _show(Case(model, rows, 50))


def relative() -> None:
    """What errors, resamples and other models cost, in CPU time as a multiple of a plainer fit."""
    narrow, data = Case("rq", 50_000, 20).draw(), Case("rq", 50_000, 50).draw()
    process = partial(pqreg.QuantReg(narrow.y, narrow.exog).fit, np.arange(1, 100) / 100)
    model = pqreg.QuantReg(data.y, data.exog)
    fit, with_errors = cpu_seconds(process, 3), cpu_seconds(lambda: process().bse, 3)
    _show_multiple("errors of 99 quantiles, 50,000 x 20", with_errors - fit, "their fit", fit, 2)
    resamples = cpu_seconds(lambda: model.fit(cov_type="boot").bse, 1)
    _show_multiple(
        "200 bootstrap refits, 50,000 x 50", resamples, "one fit", cpu_seconds(model.fit, 3)
    )
    scad = cpu_seconds(partial(model.fit, penalty="scad"), 2)
    for name, most in (("gper", 1.2), ("cogper", 2.5)):
        seconds = cpu_seconds(partial(TUNED[name], data), 2)
        _show_multiple(f"default {name}, 50,000 x 50", seconds, "SCAD rq", scad, most)


def _show_multiple(
    name: str, seconds: float, base: str, base_seconds: float, most: float | None = None
) -> None:
    ratio = seconds / base_seconds
    verdict = "" if most is None else f"; at most {most:g}: {_verdict(ratio <= most)}"
    print(f"  {name}: {seconds:.3g} s, {ratio:.3g} times {base} ({base_seconds:.3g} s){verdict}")


def sparse_input() -> None:
    """A design with 1% of its entries stored, which would take 1600 MB dense."""
    _show(Case("rq", 100_000, 2000, density=0.01))


def overhead() -> None:
    """What the formula layer and Results add to a small fit, and what the import loads."""
    births = pqreg.datasets.load_birthwt()
    formula = "bwt ~ age + lwt + C(race) + smoke + ht + ui"
    y, X = (np.asarray(matrix) for matrix in patsy.dmatrices(formula, births))
    whole = cpu_seconds(lambda: pqreg.rq(formula, births).fit().params, 20)
    solver = cpu_seconds(lambda: QuantileSolver(X, y.ravel(), 0.5).solve(), 20)
    added = 1000 * (whole - solver)
    print(f"  {added:.1f} ms over the solver's {1000 * solver:.1f} ms: {_verdict(added <= 20)}")
    script = "import sys, pqreg; print(*{'matplotlib', 'sklearn'} & set(sys.modules))"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).strip()
    print(f"  of matplotlib and scikit-learn, {loaded or 'neither'}: {_verdict(not loaded)}")


def cores() -> None:
    """Two cores are at least 1.6 times as fast as one on folds and resamples."""
    data = Case("rq", 5000, 300).draw()
    model, narrow = pqreg.QuantReg(data.y, data.exog), pqreg.QuantReg(data.y, data.exog[:, :30])
    tasks = {
        "cross-validation": lambda jobs: model.fit(
            penalty="lasso", select="cv", cv=10, n_jobs=jobs
        ),
        "bootstrap": lambda jobs: narrow.fit(cov_type="boot", n_jobs=jobs).bse,
    }
    for name, task in tasks.items():
        print(f": {_verdict(_show_speed_up(name, task) >= 1.6)}")
    for rows, columns, tau in (
        (20_000, 200, 0.5),
        (5000, 1000, 0.5),
        (1_000_000, 20, 0.5),
        (50_000, 20, np.arange(1, 100) / 100),
    ):
        data = Case("rq", rows, columns).draw()
        fit = partial(pqreg.QuantReg(data.y, data.exog).fit, tau)
        name = f"unpenalized, {rows:,} x {columns:,}, {np.size(tau)} tau"
        _show_speed_up(name, lambda jobs, fit=fit: fit(n_jobs=jobs))
        print()


def _show_speed_up(name: str, task: Callable[[int], Any]) -> float:
    """The two take turns, so that a busy moment does not fall on one of them alone."""
    one, two = np.min(
        [[timeit.timeit(partial(task, jobs), number=1) for jobs in (1, 2)] for _ in range(5)], 0
    )
    print(f"  {name}: {one:.3g} s, {two:.3g} s, {one / two:.2f}", end="", flush=True)
    return one / two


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
    seconds = cpu_seconds(partial(fit, data), 1)
    peak = size + memory.megabytes()
    if seconds < 1:
        seconds = min(seconds, cpu_seconds(partial(fit, data), 2))
    return Cost(seconds, size, peak)


def _verdict(met: bool) -> str:
    return "met" if met else "missed"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help="any of scaling, large, tall, sparse, relative, overhead, cores"
    )
    parser.add_argument(
        "--models", nargs="+", choices=TUNED, default=list(TUNED), help="for the first three"
    )
    options = parser.parse_args()
    parts = {
        "scaling": (scaling, options.models),
        "large": (large, options.models),
        "tall": (tall, options.models),
        "sparse": (sparse_input,),
        "relative": (relative,),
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
