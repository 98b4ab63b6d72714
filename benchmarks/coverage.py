"""How often 95% intervals cover the truth: after default tuning, and in the hard cases.

    python -m benchmarks.coverage --draws 1000 --jobs 2

The tuned fits have predictors that are uniform on (0, 2), and noise that grows with x1. It is t(3),
or normal for expectiles. With strong signals, an effect that was not selected counts as not
covered. The hard cases are in coverage_cases.py.
"""

import argparse
import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import pqreg
from benchmarks.coverage_cases import CASES, LIMITS, normal_expectile
from benchmarks.montecarlo import report, run_draws

SOUND = (0.92, 0.97)
#: Below this coverage, most draws must warn.
WARNING_LEVEL = 0.9
N_ROWS, N_PREDICTORS, N_CLUSTERS = 400, 8, 50
TERMS = " + ".join(f"x{j + 1}" for j in range(N_PREDICTORS))
SLOPES = {"x1": 4.0, "x2": -3.0, "x3": 2.0}
#: The noise is (BASE + SPREAD x1) times an error of unit scale.
BASE, SPREAD = 0.5, 0.5
T3 = stats.t(3)
QUARTILES = (0.25, 0.5, 0.75)
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}


def simulate(seed, law=T3, n=N_ROWS, slopes=SLOPES, spread=SPREAD, clustered=False):
    """Responses y and y2, whose errors have correlation 0.7 on the normal scale.

    In clusters, half of the variance of each error and each predictor is shared.
    """
    rng = np.random.default_rng(seed)
    cluster = np.arange(n) % N_CLUSTERS
    normal = rng.standard_normal((n, N_PREDICTORS + 2))
    if clustered:
        normal = (normal + rng.standard_normal((N_CLUSTERS, normal.shape[1]))[cluster]) / np.sqrt(2)
    normal[:, 1] = 0.7 * normal[:, 0] + np.sqrt(1 - 0.7**2) * normal[:, 1]
    uniform = stats.norm.cdf(normal)
    data = pd.DataFrame(2 * uniform[:, 2:], columns=TERMS.split(" + "))
    signal = 1 + data[list(slopes)].to_numpy() @ list(slopes.values())
    noise = (BASE + spread * data["x1"].to_numpy())[:, None] * law.ppf(uniform[:, :2])
    site = np.array(list("abcd"))[4 * np.arange(n) // n]
    return data.assign(y=signal + noise[:, 0], y2=signal + noise[:, 1], id=cluster, site=site)


def true_slopes(error_level, suffix="", spread=SPREAD):
    """The slopes at the quantile or expectile where the unit error is `error_level`."""
    slopes = SLOPES | {"x1": SLOPES["x1"] + spread * error_level}
    return {name + suffix: value for name, value in slopes.items()}


def covered(result, truth):
    """For each linear combination in `truth`, whether its interval holds its value."""
    hits = {}
    for combination, value in truth.items():
        try:
            ((lower, upper),) = result.t_test(combination).conf_int()
        except pqreg.errors.OptionError:  # It was not selected.
            lower = upper = np.nan
        hits[combination] = lower <= value <= upper
    return hits


def quantile_model(model, tau, options, seed, clustered=False):
    result = model(f"y ~ {TERMS}", simulate(seed, clustered=clustered)).fit(tau, **options)
    return covered(result, true_slopes(T3.ppf(tau)))


def gper(options, seed, clustered=False):
    data = simulate(seed, stats.norm, clustered=clustered)
    result = pqreg.gper(f"y ~ {TERMS}", data).fit(0.85, **options)
    return covered(result, true_slopes(normal_expectile(0.85)))


def cogper(seed):
    # The scale effect is a signal too, so it is made strong.
    result = pqreg.cogper(f"y ~ {TERMS}", simulate(seed, stats.norm, spread=1.5)).fit(0.85)
    truth = true_slopes(0.0, "[mean]") | {"x1[scale]": 1.5 * normal_expectile(0.85)}
    return covered(result, truth)


def riaq(seed):
    data = simulate(seed)
    data["y"] += np.where(data["site"] > "b", 6 * data["x2"], 0)
    result = pqreg.riaq(f"y ~ {TERMS}", data, groups="site").fit()
    return covered(result, true_slopes(0.0, "[a]") | {"x2[d]": SLOPES["x2"] + 6})


def across_quantiles(template):
    """The slopes at each quartile, and the rise in x1's from the first to the third."""
    truth = {}
    for tau in QUARTILES:
        truth |= true_slopes(T3.ppf(tau), template.format(tau))
    contrast = f"x1{template.format(0.75)} - x1{template.format(0.25)}"
    return truth | {contrast: 2 * SPREAD * T3.ppf(0.75)}


def hetqr(seed):
    result = pqreg.hetqr(f"y ~ {TERMS}", simulate(seed)).fit(QUARTILES)
    return covered(result, across_quantiles("[tau={}]"))


def mqr_experiments(seed):
    data = simulate(seed, n=2 * N_ROWS)
    result = pqreg.mqr(f"y ~ {TERMS}", data, experiments=data["site"] > "b").fit(QUARTILES)
    return covered(result, across_quantiles("[True, tau={}]"))


def mqr_responses(seed):
    result = pqreg.mqr(f"y + y2 ~ {TERMS}", simulate(seed)).fit(QUARTILES)
    contrasts = {f"{x}[y, tau=0.5] - {x}[y2, tau=0.5]": 0.0 for x in SLOPES}
    return covered(result, true_slopes(0.0, "[y, tau=0.5]") | contrasts)


STUDIES = {
    "rq": partial(quantile_model, pqreg.rq, 0.5, {}),
    "rq-scad": partial(quantile_model, pqreg.rq, 0.75, {"penalty": "scad"}),
    "riaq": riaq,
    "hetqr": hetqr,
    "mqr-experiments": mqr_experiments,
    "mqr-responses": mqr_responses,
    "asglqr": partial(quantile_model, pqreg.asglqr, 0.5, {}),
    "gper": partial(gper, {}),
    "cogper": cogper,
    "rq-clusters": partial(quantile_model, pqreg.rq, 0.5, CLUSTERED, clustered=True),
    "gper-clusters": partial(gper, CLUSTERED, clustered=True),
}


def weak_signals(seed):
    """How many predictors are selected, and how many of their intervals cover."""
    slopes = {"x1": 0.2, "x2": -0.2, "x3": 0.2}
    model = pqreg.rq(f"y ~ {TERMS}", simulate(seed, slopes=slopes))
    counts = {}
    for name, options in {"naive": {}, "split": {"inference": "split"}}.items():
        result = model.fit(penalty="scad", **options)
        hits = covered(result, {column: slopes.get(column, 0.0) for column in result.selected})
        counts |= {f"{name} selected": len(hits), f"{name} covered": sum(hits.values())}
    return counts


def report_weak_signals(draws, jobs):
    totals = run_draws(weak_signals, draws, jobs).sum()
    print(f"weak signals: intervals of the predictors that rq with SCAD selects ({draws} draws)")
    for name in ("naive", "split"):
        hits, count = totals[f"{name} covered"], totals[f"{name} selected"]
        print(f"  {name}: {hits:.0f} of {count:.0f} cover, {hits / max(count, 1):.3f}")


def main():
    studies = STUDIES | CASES | LIMITS
    names = [*studies, "weak"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="studies to run")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    outside = []
    for name in options.only:
        if name == "weak":
            report_weak_signals(options.draws, options.jobs)
            continue
        hits = run_draws(studies[name], options.draws, options.jobs)
        report(f"{name}: coverage", hits)
        shares = hits.mean()
        warned, shares = shares.get("warned", 0.0), shares.drop("warned", errors="ignore")
        if name not in LIMITS:
            outside += [f"{name} {key}" for key in shares.index[~shares.between(*SOUND)]]
        elif shares.min() < WARNING_LEVEL and warned < 0.9:
            outside.append(f"{name}, which warns in only {warned:.0%} of the draws")
    if outside:
        sys.exit(f"Outside {SOUND[0]:.0%} to {SOUND[1]:.0%}: {'; '.join(outside)}")


if __name__ == "__main__":
    main()
