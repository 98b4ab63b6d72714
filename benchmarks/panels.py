"""Fixed effects: time against quantreg's sfn, memory, and the slopes' bias and coverage.

python -m benchmarks.panels speed | memory | bias [--draws N]
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri
from threadpoolctl import threadpool_limits

import pqreg
from benchmarks.memory import PeakMemory
from benchmarks.timing import cpu_seconds

SLOPES = "x0 + x1 + x2 + x3 + x4"
_REPEATS = 7


def panel(units: int, periods: int, seed: int, trend: bool = False) -> pd.DataFrame:
    """``y = a + x0 + ... + x4 + (1 + x0) e``, with x0 uniform on (0, 2) and correlated with a."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(units * periods), periods)
    level, X = rng.random(units)[firm], rng.normal(size=(len(firm), 5))
    X[:, 0] = 0.5 * level + 1.5 * (
        (year + rng.random(len(firm))) / periods if trend else rng.random(len(firm))
    )
    y = 4 * level + rng.normal(size=units)[firm] + X.sum(axis=1)
    y += (1 + X[:, 0]) * rng.normal(size=len(firm))
    market = rng.integers(50, size=len(firm))
    return pd.DataFrame(X).add_prefix("x").assign(y=y, firm=firm, year=year, market=market)


def _sfn(data: pd.DataFrame, tau: float, factors: str) -> list[float]:
    if not shutil.which("Rscript"):
        return [np.nan, np.nan]
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(file := Path(folder) / "panel.csv", index=False)
        script = Path(__file__).with_suffix(".R")
        printed = subprocess.check_output(
            ["Rscript", *map(str, (script, file, tau, factors, _REPEATS))],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    return [float(word) for word in printed.split()]


def _race(data: pd.DataFrame, tau: float, terms: str, factors: str) -> dict[str, object]:
    model = pqreg.rq(f"y ~ {SLOPES} + {terms}", data)
    fit, (peer, peer_loss) = cpu_seconds(lambda: model.fit(tau), _REPEATS), _sfn(data, tau, factors)
    fits = [model.fit(tau) for _ in range(3)]
    loss = pqreg.compare(fits[0])["loss"].iloc[0]
    return {
        "effects": terms,
        "tau": tau,
        "formula": cpu_seconds(lambda: pqreg.rq(model.formula, data), 3),
        "fit": fit,
        "errors": cpu_seconds(lambda: fits.pop().bse, 3),
        "sfn": peer,
        "times faster": peer / fit,
        "sfn's excess loss": peer_loss / loss - 1,
    }


def speed(draws: int) -> list[dict[str, object]]:
    """CPU seconds for units of 10 rows and five slopes. There are 50 markets."""
    jobs = [
        (2000, "absorb(firm)", "factor(firm)"),
        (2000, "absorb(firm, year)", "factor(firm) + factor(year)"),
        (2000, "C(firm)", "factor(firm)"),
        (1000, "absorb(firm, year, market)", "factor(firm) + factor(year) + factor(market)"),
        (1000, "absorb(firm[year])", "factor(firm) + factor(firm):year"),
    ]
    return [
        {"units": units, **_race(panel(units, 10, seed=1), tau, *job)}
        for units, *job in jobs
        for tau in (0.5, 0.75)
    ]


def memory(draws: int) -> list[dict[str, object]]:
    """The rise in resident memory for 100,000 units of 10 rows, from formula to summary."""
    data, rows = panel(100_000, 10, seed=1), []
    size = data.memory_usage().sum() / 1e6
    for terms in ("absorb(firm)", "absorb(firm, year)", "absorb(firm[year], market)"):
        peak, start = PeakMemory(os.getpid()), time.process_time()
        result = pqreg.rq(f"y ~ {SLOPES} + {terms}", data).fit()
        fit, fit_peak = time.process_time() - start, peak.megabytes()
        result.summary()
        rows.append(
            {
                "effects": terms,
                "seconds": fit,
                "with summary": time.process_time() - start,
                "gap": result.gap,
                "data MB": size,
                "fit MB": fit_peak,
                "with summary MB": peak.megabytes(),
            }
        )
        del result
    return rows


def _slope_and_warning(model: pqreg.QuantReg, tau: float, jackknife: bool) -> dict[str, float]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        row = model.fit(tau, jackknife=jackknife).summary_frame().loc["x0"]
    return {**row, "warns": any(each.category is pqreg.InferenceWarning for each in caught)}


def bias(draws: int) -> list[dict[str, object]]:
    """The slope of x0 at tau = 0.75, and how often its 95% interval covers or warns."""
    tau, rows = 0.75, []
    truth = 1 + ndtri(tau)
    sizes = [(200, 6), (200, 10), (200, 20), (200, 40), (1000, 10)]
    for units, periods, trend in [*((*size, False) for size in sizes), (200, 10, True)]:
        found: dict[bool, list[dict[str, float]]] = {False: [], True: []}
        for seed in range(1000, 1000 + draws):
            model = pqreg.rq(f"y ~ {SLOPES} + absorb(firm)", panel(units, periods, seed, trend))
            for jackknife, own in found.items():
                own.append(_slope_and_warning(model, tau, jackknife))
        for jackknife, own in found.items():
            table = pd.DataFrame(own)
            covers = (table["ci_lower"] < truth) & (truth < table["ci_upper"])
            rows.append(
                {
                    "units": units,
                    "rows a unit": periods,
                    "x0 trends": trend,
                    "jackknife": jackknife,
                    "bias": table["coef"].mean() - truth,
                    "sd": table["coef"].std(),
                    "coverage": covers.mean(),
                    "warns": table["warns"].mean(),
                    "either": (covers | table["warns"]).mean(),
                }
            )
    return rows


def run_study(description: str | None, *studies: Callable[[int], list[dict[str, object]]]) -> None:
    """Run the one that the command line names, and print its table."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("study", choices=by_name)
    parser.add_argument("--draws", type=int, default=400, help="for a simulation")
    options = parser.parse_args()
    with threadpool_limits(1):
        table = pd.DataFrame(by_name[options.study](options.draws))
    print(by_name[options.study].__doc__)
    print(table.to_string(index=False, float_format="{:.3g}".format))


if __name__ == "__main__":
    warnings.simplefilter("ignore", pqreg.errors.InferenceWarning)
    run_study(__doc__, speed, memory, bias)
