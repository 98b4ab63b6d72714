"""Coverage of 95% intervals when few clusters or periods are treated, or few are controls.

There is no effect. Each cell has the percentage of intervals that hold zero, and in brackets that
of the draws in which a warning names the coefficient. An error of NaN does not cover. Where only
some draws are named, the coverage of the others follows.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.signal import lfilter

import pqreg
from benchmarks.montecarlo import Figures, run_draws

N_YEARS = 10
#: None stands for half of the clusters or periods.
FEW = (1, 2, 3, 5, 7, 8, 10, None)
BY_STATE = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}
IN_TIME = {"cov_type": "hac", "cov_kwds": {"time": "year"}}


def differences(rng: Any, few: int | None, controls: bool = False, size: int = 1) -> Any:
    """40 states follow random walks. Each of the few has `size` rows a year."""
    few = few or 20
    cells = np.repeat(
        np.arange(40 * N_YEARS), np.where(np.arange(40 * N_YEARS) < few * N_YEARS, size, 1)
    )
    state, year = np.divmod(cells, N_YEARS)
    y = rng.normal(size=(40, N_YEARS)).cumsum(axis=1)[state, year] + rng.normal(size=len(year)) / 2
    data = {
        "state": state,
        "year": year,
        "y": y,
        "D": 1.0 * ((state < few) != controls) * (year > 4),
    }
    return pqreg.rq("y ~ D + absorb(state, year)", data).fit(**BY_STATE)


def levels(rng: Any, few: int | None, n_states: int, n_years: int, year_sd: float = 0.0) -> Any:
    """D is 1 in the few states and 2 in the others. Half of the noise is the state's."""
    state, year = np.divmod(np.arange(n_states * n_years), n_years)
    y = rng.normal(size=n_states)[state] + rng.normal(size=len(state))
    y += year_sd * rng.normal(size=n_years)[year]
    return {"state": state, "year": year, "y": y, "D": 2.0 - (state < (few or n_states // 2))}


def many_clusters(rng: Any, few: int | None) -> Any:
    return pqreg.rq("y ~ D", levels(rng, few, 200, 5)).fit(**BY_STATE)


def unequal(rng: Any, few: int | None, log_sd: float = 0.5) -> Any:
    """60 clusters of lognormal size. The few are controls, and six times as large."""
    sizes = np.ceil(rng.lognormal(2, log_sd, 60)).astype(int)
    sizes[: few or 0] *= 6
    state = np.repeat(np.arange(60), sizes)
    y = rng.normal(size=60)[state] + rng.standard_t(3, len(state))
    data = {"state": state, "y": y, "D": 1.0 * (state >= (few or 30))}
    return pqreg.rq("y ~ D", data).fit(**BY_STATE)


def expectile(rng: Any, few: int | None) -> Any:
    return pqreg.gper("y ~ D", levels(rng, few, 40, 10)).fit(0.7, lam=0, **BY_STATE)


def two_way(rng: Any, few: int | None) -> Any:
    model = pqreg.rq("y ~ D", levels(rng, few, 40, 30, year_sd=1.0))
    return model.fit(cov_type="cluster", cov_kwds={"groups": ["state", "year"]})


def bootstrap(rng: Any, few: int | None) -> Any:
    model = pqreg.rq("y ~ D", levels(rng, few, 40, 10))
    return model.fit(cov_type="boot", cov_kwds={"groups": "state", "reps": 100})


def events(rng: Any, few: int | None) -> Any:
    """Five units over 200 periods share AR(0.5) shocks. D is 0 in a few random periods."""
    year = np.repeat(np.arange(200), 5)
    y = lfilter([1], [1, -0.5], rng.normal(size=200))[year] + rng.normal(size=len(year))
    D = 1.0 * (rng.permutation(200) >= (few or 100))[year]
    return pqreg.rq("y ~ D", {"year": year, "y": y, "D": D}).fit(**IN_TIME)


def stretch(rng: Any, few: int | None) -> Any:
    """An AR(0.5) series of 40 runs of 25 periods. D is 0 in the first few runs."""
    year, y = np.arange(1000), lfilter([1], [1, -0.5], rng.normal(size=1000))
    data = {"year": year, "y": y, "D": 1.0 * (year >= 25 * (few or 20))}
    return pqreg.rq("y ~ D", data).fit(**IN_TIME)


DESIGNS: dict[str, Callable[..., Any]] = {
    "treated": differences,
    "controls": partial(differences, controls=True),
    "large-controls": partial(differences, controls=True, size=10),
    "200-clusters": many_clusters,
    "unequal": unequal,
    "very-unequal": partial(unequal, log_sd=1.0),
    "expectile": expectile,
    "two-way": two_way,
    "bootstrap": bootstrap,
    "hac-events": events,
    "hac-stretch": stretch,
}


def draw(design: str, few: int | None, seed: int) -> Figures:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lower, upper = DESIGNS[design](np.random.default_rng(seed), few).conf_int().loc["D"]
    return {"covers": lower <= 0 <= upper, "named": any("'D'" in str(w.message) for w in caught)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.few_clusters", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--draws", type=int, default=400, help="draws for each cell (400)")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the draws (1)")
    arguments = parser.parse_args()

    def cell(design: str, few: int | None) -> str:
        found = 100 * run_draws(partial(draw, design, few), arguments.draws, arguments.jobs)
        others = f"; {found.covers[found.named == 0].mean():.1f}" * (found.named.nunique() > 1)
        return f"{found.covers.mean():.1f} ({found.named.mean():.0f}{others})"

    print("design", *(few or "half" for few in FEW), sep=" | ")
    for design in arguments.only:
        print(design, *(cell(design, few) for few in FEW), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
