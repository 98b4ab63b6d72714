"""What halving and doubling the constants of riaq's searches and of the standard errors does.

Every row has the same fits, so it differs from the first only through its constant. "moved" is the
percentage of fits that change: in structure or a Q test's verdict for the searches, and in a
warning or by 1% in a standard error otherwise. A share that doubling would take to 1 or more has
its distance from 1 halved instead.
"""

import argparse
import importlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter

import pqreg

#: Smaller constants mark rounding, and larger ones bound memory or time.
STATISTICAL = (1e-3, 1000)


class Fitted(NamedTuple):
    #: Whether the structure is the true one, or the share of the intervals that cover.
    success: float
    verdicts: object
    errors: np.ndarray


#: Groups, rows in each, predictors, tau, errors, and the size of the effects. They are weak enough
#: that the search is often in doubt, since no constant matters where the answer is plain.
SEARCHES = [
    (8, 60, 10, 0.5, "t", 0.65),
    (6, 100, 30, 0.85, "normal", 0.5),
    (30, 12, 5, 0.5, "t", 1.4),
    (5, 60, 20, 0.25, "cauchy", 1.2),
    (6, 80, 8, 0.5, "rounded", 0.5),
    (6, 80, 6, 0.5, "clustered", 0.7),
    (8, 50, 20, 0.5, "t", 0.0),
    (4, 15, 20, 0.5, "t", 2.0),
    (9, 100, 99, 0.5, "crime", None),
    (9, 80, 10, 0.8, "crime", None),
]


def search(options: dict[str, Any], design: tuple, seed: int) -> Fitted:
    K, rows, p, tau, law, size = design
    if law == "crime":  # Some of its rows and columns. There is no truth to compare with.
        data = pqreg.datasets.load_crime().sample(K * rows, random_state=seed)
        some = data.drop(columns=["ViolentCrimesPerPop", "division"]).sample(
            p, axis=1, random_state=seed
        )
        model = pqreg.riaq("y ~ .", some.assign(y=data.ViolentCrimesPerPop), groups=data.division)
        return _searched(model.fit(tau, **options), None)
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(K), rows)
    X = rng.normal(size=(K * rows, p)) + 0.7 * rng.normal(size=(K * rows, 1))
    slopes = np.zeros((p, K))
    slopes[:3] = size * np.array([1 + np.arange(K) % 2, np.ones(K), np.arange(K) < K // 2])
    noise = rng.standard_t({"t": 3, "cauchy": 1}.get(law, 100), K * rows)
    if law == "clustered":
        cluster = np.arange(K * rows) // 8
        noise += rng.normal(size=K * rows)[cluster]
        options = options | {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    y = group % 2 + (X * slopes.T[group]).sum(axis=1) + noise * np.exp(rng.normal(0, 0.3, K))[group]
    data = pd.DataFrame(X).add_prefix("x").assign(y=y.round() if law == "rounded" else y)
    return _searched(pqreg.riaq("y ~ .", data, groups=group).fit(tau, **options), slopes)


def _searched(fit: pqreg.Results, truth: np.ndarray | None) -> Fitted:
    found, rejects = _ties(fit.coef.to_numpy()[1:]), fit.test_heterogeneity().pvalue < 0.05
    success = np.nan if truth is None else found == _ties(truth)
    return Fitted(success, (found, rejects.tolist()), np.zeros(0))


def _ties(coef: np.ndarray) -> bytes:
    padded = np.c_[np.zeros(len(coef)), coef]
    return (padded[:, :, None] == padded[:, None, :]).tobytes()


#: Rows, tau, what makes the errors hard, and the estimator.
INTERVALS = [
    (rows, tau, twist, cov_type)
    for rows, tau in ((60, 0.5), (150, 0.9), (1000, 0.25))
    for twist, cov_type in (
        *((twist, None) for twist in ("linear", "radial", "rare", "weights", "panel", "heaps")),
        ("time", "hac"),
        ("panel", "cluster"),
        ("linear", "nid"),
        ("linear", "iid"),
    )
]


def interval(design: tuple, seed: int) -> Fitted:
    """No column has an effect at `tau`."""
    n, tau, twist, cov_type = design
    rng = np.random.default_rng(seed)
    normal, unit = rng.normal(size=(4, n)), np.arange(n) // 6
    if twist == "time":
        normal = lfilter([0.6], [1, -0.8], normal)
    x, z, w, errors = normal
    errors = stats.t.ppf(stats.norm.cdf(errors), 3) - stats.t.ppf(tau, 3)
    if twist == "rare":
        w = 1.0 * (np.arange(n) < 12)
    spread = {"linear": np.exp(x / 2), "radial": 0.2 + np.abs(x), "rare": 1 + 2 * w}.get(twist, 1)
    y = np.round(errors * 8) if twist == "heaps" else errors * spread
    data = pd.DataFrame({"y": y, "x": x, "z": z, "w": w, "unit": unit})
    model = pqreg.rq(
        "y ~ x + z + w" + " + absorb(unit)" * (twist == "panel"),
        data,
        weights=rng.lognormal(size=n) if twist == "weights" else None,
    )
    keywords = {"groups": "unit"} if cov_type == "cluster" else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model.fit(tau, cov_type=cov_type, cov_kwds=keywords)
        covers = (fit.pvalues.iloc[-3:] > 0.05).mean()
    return Fitted(covers, len(caught), fit.bse.to_numpy())


class Study(NamedTuple):
    modules: str
    fit: Callable[[tuple, int], Fitted]
    designs: list[tuple]
    draws: int


STUDIES = {
    "terms": Study(
        "core.spread grouped.smoothing grouped.descent grouped.heterogeneity "
        "grouped.by_term.criterion grouped.by_term.descent grouped.by_term.fits "
        "grouped.by_term.moves grouped.by_term.noise grouped.by_term.terms",
        partial(search, {}),
        SEARCHES,
        6,
    ),
    "columns": Study(
        "grouped.by_column.fits grouped.by_column.moves grouped.by_column.noise",
        partial(search, {"intercept": "fused"}),
        SEARCHES,
        6,
    ),
    "errors": Study(
        "core.density inference.spread inference.window inference.notes inference.diagnostics "
        "inference.bread inference.persistence inference.estimators.hac "
        "inference.estimators.independent inference.short_units",
        interval,
        INTERVALS,
        10,
    ),
}


def constants_of(study: Study) -> Iterator[tuple[str, str, float]]:
    for short in study.modules.split():
        module = importlib.import_module(f"pqreg.{short}")
        source = inspect.getsource(module)
        assigned = {
            name
            for line in source.splitlines()
            if " = " in line and not line.startswith(" ")
            for name in line.split(" = ")[0].split(", ")
        }
        for name, value in vars(module).items():
            is_number = isinstance(value, int | float) and name in assigned
            if is_number and STATISTICAL[0] <= value < STATISTICAL[1]:
                yield module.__name__, name, value


def scaled(value: float, factor: float) -> float:
    if isinstance(value, int):
        return max(1, round(value * factor))
    return (1 + value) / 2 if value < 1 <= value * factor else value * factor


def run(study: Study, draws: int, change: tuple[str, str, float] | None) -> list[Fitted]:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", pqreg.PqregWarning)
        if change:
            home, name, value = change
            original = getattr(importlib.import_module(home), name)
            for title, module in list(sys.modules.items()):
                is_copy = name[0] != "_" and title.startswith("pqreg.")
                if title == home or (is_copy and vars(module).get(name) is original):
                    stack.enter_context(mock.patch.object(module, name, value))
        return [study.fit(design, seed) for design in study.designs for seed in range(draws)]


def figures(fits: list[Fitted], as_set: list[Fitted]) -> str:
    moved = [
        one.verdicts != other.verdicts
        or not np.allclose(one.errors, other.errors, rtol=0.01, equal_nan=True)
        for one, other in zip(fits, as_set, strict=True)
    ]
    return f"{100 * np.nanmean([one.success for one in fits]):.1f}\t{100 * np.mean(moved):.1f}"


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constants", description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--only", nargs="+", help="constants, by name (all)")
    parser.add_argument("--draws", type=int, help="for each design (6 searches, 10 intervals)")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args(words)
    parallel = joblib.Parallel(arguments.jobs)
    for title in arguments.studies:
        study = STUDIES[title]
        fits = partial(run, study, arguments.draws or study.draws)
        as_set = fits(None)
        print(f"{title}: {len(as_set)} fits\tvalue\thalved: right\tmoved\tdoubled: right\tmoved")
        print("as set", "", figures(as_set, as_set), sep="\t")
        for home, name, value in constants_of(study):
            if not arguments.only or name in arguments.only:
                changes = ((home, name, scaled(value, factor)) for factor in (0.5, 2))
                both = parallel(joblib.delayed(fits)(change) for change in changes)
                cells = (figures(own, as_set) for own in both)
                print(f"{home[6:]}.{name}", f"{value:.3g}", *cells, sep="\t", flush=True)


if __name__ == "__main__":
    main()
