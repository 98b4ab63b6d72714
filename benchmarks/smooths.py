"""Smooth terms: held-out loss and time beside qgam's, the bands and the test, and growth.

    python -m benchmarks.smooths real [--no-qgam]         needs R's qgam, and the benchmarks extra
    python -m benchmarks.smooths coverage [--draws 1000]
    python -m benchmarks.smooths selection [--draws 200]
    python -m benchmarks.smooths growth

The tables and designs are in smooth_cases.py.
"""

import argparse
import os
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import pqreg
from benchmarks.montecarlo import run_draws
from benchmarks.smooth_cases import CURVES, DEVELOPMENT, HELD_OUT, Curve, folds, real_table
from benchmarks.timing import cpu_seconds
from pqreg.smooth.curves import fitted_curves

TAUS = (0.5, 0.9)
#: The three folds are drawn this many times.
REPEATS = 3
#: A fit's CPU seconds, and its predictions for the held-out rows.
Fit = tuple[float, np.ndarray]


def formula_of(frame: pd.DataFrame, smooth: list[str]) -> str:
    return "y ~ " + " + ".join(f"s({own})" if own in smooth else own for own in frame.columns[1:])


def our_fits(formula: str, frame: pd.DataFrame, tau: float) -> list[Fit]:
    fits = []
    for held_out in folds(len(frame), REPEATS):
        training, start = frame[~held_out], time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pqreg.PqregWarning)
            fit = pqreg.rq(formula, training).fit(tau, n_jobs=1)
            fits.append((time.process_time() - start, fit.predict(frame[held_out]).to_numpy()))
    return fits


def qgam_fits(formula: str, frame: pd.DataFrame, tau: float) -> list[Fit]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{k}.csv" for k in range(3 * REPEATS)]
        for held_out, file in zip(folds(len(frame), REPEATS), files, strict=True):
            frame.assign(held_out=held_out * 1).to_csv(file, index=False)
        arguments = map(str, (Path(__file__).with_suffix(".R"), formula, tau, *files))
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        printed = subprocess.check_output(["Rscript", *arguments], env=environment, text=True)
    lines = (np.array(line.split(), float) for line in printed.splitlines())
    return [(line[0], line[1:]) for line in lines]


def held_out_loss(fits: list[Fit], frame: pd.DataFrame, tau: float) -> float:
    pairs = zip(fits, folds(len(frame), REPEATS), strict=True)
    residuals = np.concatenate([frame.y[rows] - predicted for (_, predicted), rows in pairs])
    return float(np.mean(residuals * (tau - (residuals < 0))))


def real(with_qgam: bool) -> None:
    """Held-out loss over that of linear rq at each tau, and the median CPU seconds of a fit."""
    peers = {"pqreg": our_fits} | ({"qgam": qgam_fits} if with_qgam else {})
    for names in (DEVELOPMENT, HELD_OUT):
        rows = {}
        for name, tau in product(names, TAUS):
            frame, smooth = real_table(name)
            linear = held_out_loss(our_fits(formula_of(frame, []), frame, tau), frame, tau)
            rows[name, tau] = row = {"rows": len(frame), "smooths": len(smooth)}
            for peer, run in peers.items():
                fits = run(formula_of(frame, smooth), frame, tau)
                row[f"{peer} loss"] = held_out_loss(fits, frame, tau) / linear
                row[f"{peer} time"] = np.median([seconds for seconds, _ in fits])
        table = pd.DataFrame(rows).T
        table.loc[("geometric mean", ""), :] = np.exp(np.log(table).mean(skipna=False))
        print(table.round(3).to_string(), flush=True)


def _model(case: Curve, data: pd.DataFrame, *more: str) -> tuple[pqreg.QuantReg, dict]:
    """The model of a case, and the options of its fit."""
    by = ", by=level" * (len(case.levels) > 1)
    terms = [f"s(x{by}, shape={case.shape!r})", "z", f"s(w{by})", *more]
    terms += ["absorb(cluster)"] * bool(case.unit_size)
    model = pqreg.rq(
        "y ~ " + " + ".join(terms), data, weights="weight" if case.is_weighted else None
    )
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    return model, clustered if case.cluster_size > 1 else {}


def _band_and_test(case: Curve, seed: int) -> dict[tuple, float]:
    data, figures = case.data(seed), {}
    model, options = _model(case, data)
    is_x = pd.Index(model.exog_names).str.startswith("s(x")
    # At each row's x, averaged over the other columns. Fixed effects leave only a centred curve.
    is_own = is_x | pd.Index(model.exog_names).str.startswith("C(level)")
    rows = np.where(is_own, model.exog, model.exog.mean(axis=0) * (not case.unit_size))
    for tau in TAUS:
        fit, truth = model.fit(tau, **options), case.truth(data.x.to_numpy(), tau)
        truth = truth - truth.mean() if case.unit_size else truth + data.z.mean() / 2
        errors = np.sqrt(np.sum(rows @ fit.cov_params().to_numpy() * rows, axis=1))
        margins = errors * ((fit.conf_int()[1] - fit.params) / fit.bse)["z"]
        figures["covers", tau] = 100 * np.mean(np.abs(rows @ fit.params - truth) < margins)
        of_x = list(fitted_curves(fit._state.record))[: len(case.levels)]
        is_named = any(own.is_straightened for own in of_x)
        figures["covers if not named", tau] = np.nan if is_named else figures["covers", tau]
        figures["size", tau] = 100.0 * (fit.wald_test_terms().table.pvalue.iloc[-1] < 0.05)
        edf = fit._state.estimate.edf
        figures["edf of x", tau] = edf[is_x].sum() / len(case.levels)
        figures["edf of w", tau] = edf[fit.params.index.str.startswith("s(w")].sum() / len(
            case.levels
        )
    return figures


def coverage(draws: int, jobs: int) -> None:
    """At each tau: the share of the rows at whose x the 95% band covers, also in the draws whose
    summary does not name s(x) as nearly a line; how often the column without effect is significant
    at 5%; and both curves' mean degrees of freedom."""
    for name, case in CURVES.items():
        found = run_draws(partial(_band_and_test, case), draws, jobs).mean()
        cells = (
            f"{what} {found[what, 0.5]:.1f}, {found[what, 0.9]:.1f}" for what, _ in found.index[:5]
        )
        print(name, *cells, sep=" | ", flush=True)


def _selected(case: Curve, seed: int) -> dict[str, float]:
    data, rng = case.data(seed), np.random.default_rng([seed, 1])
    data = data.assign(**{f"v{j}": rng.gamma(2, size=len(data)) for j in range(6)})
    more = [f"s(v{j})" if j % 2 else f"v{j}" for j in range(6)]
    noise = replace(case, curve=np.zeros_like).data(seed).eval("y - z / 2")
    found = {}
    for what, own in {"noise": data.assign(y=noise), "exact": data}.items():
        model, options = _model(case, own, *more)
        found[what] = {name[:3] for name in model.fit(penalty="scad", **options).selected}
    return {
        "noise": 100.0 * bool(found["noise"]),
        "exact": 100.0 * (found["exact"] == {"s(x", "z"}),
    }


def selection(draws: int, jobs: int) -> None:
    """Among five smooths and four plain columns: how often anything is selected from noise, and
    how often just s(x) and z are."""
    for name in ("straight", "wave", "skewed column", "100 clusters", "40 absorbed units"):
        found = run_draws(partial(_selected, CURVES[name]), draws, jobs).mean()
        print(
            name, *(f"{what} {share:.1f}" for what, share in found.items()), sep=" | ", flush=True
        )


def growth() -> None:
    """Ten smooths: the CPU time of a fit over that of a plain fit of its columns, and the peak
    memory of reading and fitting over the size of those columns."""
    for n_rows in (25_000, 100_000, 400_000):
        rng = np.random.default_rng(n_rows)
        data = pd.DataFrame(rng.uniform(size=(n_rows, 10))).add_prefix("x")
        data["y"] = np.sin(data * np.arange(1, 11)).sum(axis=1) + rng.standard_t(3, n_rows)
        read = partial(pqreg.rq, "y ~ " + " + ".join(f"s(x{j})" for j in range(10)), data)
        tracemalloc.start()
        read().fit(n_jobs=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        model, reading = read(), cpu_seconds(read)
        plain = pqreg.QuantReg(model.endog, model.exog)
        for tau in TAUS:
            ours, theirs = (cpu_seconds(partial(own.fit, tau, n_jobs=1)) for own in (model, plain))
            print(
                f"{n_rows:,} rows, tau {tau} | formula {reading:.2f} s | fit {ours:.2f} s | "
                f"{ours / theirs:.1f} plain fits | memory {peak / model.exog.nbytes:.1f} designs",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["real", "coverage", "selection", "growth"])
    parser.add_argument("--draws", type=int)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--no-qgam", action="store_true")
    given = parser.parse_args()
    match given.study:
        case "real":
            real(not given.no_qgam)
        case "coverage":
            coverage(given.draws or 1000, given.jobs)
        case "selection":
            selection(given.draws or 200, given.jobs)
        case "growth":
            growth()


if __name__ == "__main__":
    main()
