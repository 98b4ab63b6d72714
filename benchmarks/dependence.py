"""How often each model selects something from dependent noise, when it is told of the dependence.

The response and all predictors share the dependence, and are unrelated. Each cell has the
percentage of draws that select anything. "Q test" is the percentage in which riaq's test rejects at
5%.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pqreg
from benchmarks.montecarlo import Figures, run_draws

N_FIRMS, N_YEARS, N_REGIONS = 60, 25, 3
PREDICTORS = list("abcde")
FORMULA = "y ~ " + " + ".join(PREDICTORS)

BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
TWO_WAY = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}
IN_TIME = {"cov_type": "hac", "cov_kwds": {"time": "t"}}
#: The shocks in the data, and how the fit is told of them.
KINDS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "one-way": (("firm",), BY_FIRM),
    "two-way": (("firm", "year"), TWO_WAY),
    "firms, told two-way": (("firm",), TWO_WAY),
    "years, told two-way": (("year",), TWO_WAY),
    "time": (("t",), IN_TIME),
}
AUTOCORRELATION = 0.8
#: Enough rows that a Dask DataFrame is not read into memory, and selects on a sample.
MANY_YEARS = 500


def noise(shocks: tuple[str, ...], seed: int, n_years: int = N_YEARS) -> pd.DataFrame:
    """Each shock has variance 1, and each row's own noise a quarter."""
    rng, rows = np.random.default_rng(seed), np.arange(N_FIRMS * n_years)
    data = pd.DataFrame({"firm": rows // n_years, "year": rows % n_years, "t": rows})
    for name in ("y", *PREDICTORS):
        data[name] = rng.normal(size=len(rows)) / 2
        for shock in shocks:
            values = rng.normal(size=len(rows))
            if shock == "t":
                values = lfilter([np.sqrt(1 - AUTOCORRELATION**2)], [1, -AUTOCORRELATION], values)
            data[name] += values[data[shock]]
    return data.assign(region=data.firm % N_REGIONS)


def _on_dask(data: pd.DataFrame) -> Any:
    import dask.dataframe as dd

    return pqreg.rq(FORMULA, dd.from_pandas(data, 3))


_by_region = partial(pqreg.riaq, FORMULA, groups="region")
MODELS: dict[str, tuple[Callable[[pd.DataFrame], Any], dict[str, Any]]] = {
    "rq": (partial(pqreg.rq, FORMULA), {"penalty": "scad"}),
    "rq, absorb": (partial(pqreg.rq, FORMULA + " + absorb(firm)"), {"penalty": "scad"}),
    "rq, Dask": (_on_dask, {"penalty": "scad"}),
    "hetqr": (partial(pqreg.hetqr, FORMULA), {}),
    "mqr": (partial(pqreg.mqr, FORMULA, experiments="region"), {}),
    "asglqr": (partial(pqreg.asglqr, FORMULA), {}),
    "gper": (partial(pqreg.gper, FORMULA), {}),
    "cogper": (partial(pqreg.cogper, FORMULA), {}),
    "riaq": (_by_region, {}),
    "riaq, fused": (_by_region, {"intercept": "fused"}),
}


def selects(model: str, kind: str, seed: int, n_years: int = N_YEARS) -> Figures:
    (make, options), (shocks, told) = MODELS[model], KINDS[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pqreg.PqregWarning)
        fit = make(noise(shocks, seed, n_years)).fit(**options, **told)
    return {"percent": 100.0 * bool(fit.selected)}


def selects_untold(kind: str, seed: int) -> Figures:
    """What is at stake: the same noise, taken as independent."""
    model = pqreg.rq(FORMULA, noise(KINDS[kind][0], seed))
    return {"percent": 100.0 * bool(model.fit(penalty="scad").selected)}


def rejects(kind: str, seed: int) -> Figures:
    shocks, told = KINDS[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pqreg.PqregWarning)
        fit = pqreg.riaq("y ~ keep(a)", noise(shocks, seed), groups="region").fit(**told)
        return {"percent": 100.0 * (fit.test_heterogeneity().pvalue.item() < 0.05)}


def main(words: list[str] | None = None) -> None:
    rows = {name: partial(selects, name) for name in MODELS}
    rows["rq, Dask, 30,000 rows"] = partial(selects, "rq, Dask", n_years=MANY_YEARS)
    rows |= {"Q test": partial(rejects), "rq, not told": partial(selects_untold)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dependence", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=list(rows), default=list(rows))
    parser.add_argument("--draws", type=int, default=200, help="draws for each cell (200)")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the draws (1)")
    arguments = parser.parse_args(words)

    def cell(model: str, kind: str) -> str:
        try:
            draws = run_draws(partial(rows[model], kind), arguments.draws, arguments.jobs)
        except pqreg.OptionError:
            return "refused"
        return f"{draws.percent.mean():.1f}"

    print("model", *KINDS, sep="\t")
    for model in arguments.models:
        print(model, *(cell(model, kind) for kind in KINDS), sep="\t", flush=True)


if __name__ == "__main__":
    main()
