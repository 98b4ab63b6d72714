"""Non-crossing fits' time and memory, what fusion finds, and the coverage of simultaneous bands."""

import argparse
import multiprocessing
import os
import time
from functools import partial

import numpy as np
from scipy import sparse, stats
from scipy.optimize import OptimizeResult, linprog
from threadpoolctl import threadpool_limits

import pqreg
from benchmarks.memory import PeakMemory
from benchmarks.montecarlo import report, run_draws
from benchmarks.timing import cpu_seconds
from pqreg.core.arrays import Floats

#: How the spread depends on the predictors. Where it is not linear, the quantiles truly cross.
SPREADS = {"linear": lambda X: 0.2 + X[:, 1] + X[:, 2], "curved": lambda X: np.exp(3 * X[:, 1])}
SEVEN = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])
ERRORS = {"normal": stats.norm(), "t(3)": stats.t(3)}


def crossing_model(n: int, spread: str) -> pqreg.QuantReg:
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(n), rng.random((n, 20))])
    return pqreg.QuantReg(X.sum(axis=1) + SPREADS[spread](X) * rng.normal(size=n), X)


def highs(X: Floats, y: Floats, taus: Floats, form: str, limit: float) -> OptimizeResult:
    """The non-crossing program as it is stated, or its dual, which has far fewer equations."""
    Z = sparse.kron(np.eye(len(taus)), X, "csr")
    rises = sparse.kron(np.diff(np.eye(len(taus)), axis=0), X, "csr")
    response, tau = np.tile(y, len(taus)), np.repeat(taus, len(y))
    (n_rises, p), options = rises.shape, {"time_limit": limit}
    if form == "dual":
        lower, upper = np.r_[tau - 1, np.zeros(n_rises)], np.r_[tau, np.full(n_rises, np.inf)]
        return linprog(
            np.r_[-response, np.zeros(n_rises)],
            A_eq=sparse.hstack([Z.T, rises.T]),
            b_eq=np.zeros(p),
            bounds=np.column_stack([lower, upper]),
            method="highs-ipm",
            options=options,
        )
    eye = sparse.identity(len(tau))
    return linprog(
        np.r_[np.zeros(p), tau, 1 - tau],
        A_ub=sparse.hstack([-rises, sparse.csr_array((n_rises, 2 * len(tau)))]),
        b_ub=np.zeros(n_rises),
        A_eq=sparse.hstack([Z, eye, -eye]),
        b_eq=response,
        bounds=[(None, None)] * p + [(0, None)] * (2 * len(tau)),
        options=options,
    )


def time_ordering(model: pqreg.QuantReg, taus: Floats) -> float:
    """Print the ordered fit's time beside the separate fits', and return it."""
    separate = cpu_seconds(partial(model.fit, taus))
    ordered = cpu_seconds(partial(model.fit, taus, noncrossing=True))
    print(f"  separate {separate:.3f} s, ordered {ordered:.3f} s: {ordered / separate:.1f} x")
    return ordered


def speed(arguments: argparse.Namespace) -> None:
    taus = np.linspace(0.05, 0.95, 13)
    for spread in SPREADS:
        model = crossing_model(5000, spread)
        X, y = model.exog, model.endog
        crossed = (np.diff(model.fit(taus).fittedvalues) < -1e-9).any(axis=1).mean()
        residuals = model.fit(taus, noncrossing=True).resid.to_numpy()
        loss = np.sum(residuals * (taus - (residuals < 0)))
        print(f"13 quantiles at 5,000 x 20, {spread} spread: {crossed:.1%} of the rows cross")
        ordered = time_ordering(model, taus)
        for form in ("primal", "dual") if arguments.limit and spread == "linear" else ():
            start = time.process_time()
            solved = highs(X, y, taus, form, arguments.limit)
            seconds = time.process_time() - start
            end = "stopped" if solved.status else f"off by {abs(abs(solved.fun) / loss - 1):.0e}"
            print(f"  HiGHS, {form}: {seconds:.1f} s, {seconds / ordered:.0f} x ordered; {end}")
    crime = pqreg.rq("ViolentCrimesPerPop ~ . - division", pqreg.datasets.load_crime())
    print("13 quantiles on all the crime data")
    time_ordering(crime, taus)


def memory_of(n: int) -> None:
    model, taus = crossing_model(n, "curved"), np.linspace(0.05, 0.95, 19)
    peak = PeakMemory(os.getpid())
    seconds = cpu_seconds(partial(model.fit, taus, noncrossing=True), repeats=1)
    print(f"19 ordered quantiles at {n:,} x 20: {seconds:.1f} s, {peak.megabytes():.0f} MB")


def memory(arguments: argparse.Namespace) -> None:
    for n in (25_000, 50_000, 100_000, 200_000):
        # In a process of its own, a fit cannot reuse the memory that the last one freed.
        process = multiprocessing.get_context("spawn").Process(target=memory_of, args=(n,))
        process.start()
        process.join()


def fusion_draw(penalty: str, errors: str, seed: int) -> dict[str, float]:
    """Three location effects, two scale effects, and five predictors without effect."""
    rng, n = np.random.default_rng(seed), 1000
    normals = rng.normal(size=(n, 9)) @ np.linalg.cholesky(0.7 * np.eye(9) + 0.3).T
    X = np.column_stack([np.ones(n), rng.integers(2, size=n), 2 * stats.norm.cdf(normals)])
    location = np.array([1.5, -1.0, 2.0])
    noise = (0.5 + X[:, 4] + X[:, 5]) * ERRORS[errors].rvs(n, random_state=rng)
    model = pqreg.QuantReg(1 + X[:, 1:4] @ location + X[:, 4] + noise, X)
    coef = model.fit(SEVEN, penalty=penalty, fuse=True).coef.to_numpy()
    separate = model.fit(SEVEN[[0, -1]]).coef.to_numpy()
    varies = np.ptp(coef, axis=1) > 0
    one_value, several = coef[1:4].all() and not varies[1:4].any(), varies[4:6].all()
    return {
        "every location effect has one value": one_value,
        "every scale effect has several": several,
        "both": one_value and several,
        "no other predictor": not coef[6:].any(),
        "location error in the tails": np.abs(coef[1:4, [0, -1]].T - location).mean(),
        "that of the separate fits": np.abs(separate[1:4].T - location).mean(),
    }


def fusion(arguments: argparse.Namespace) -> None:
    for penalty, errors in (("alasso", "normal"), ("alasso", "t(3)"), ("scad", "normal")):
        draw = partial(fusion_draw, penalty, errors)
        table = run_draws(draw, arguments.draws or 100, arguments.jobs)
        report(f"Fusion of 7 quantiles, {penalty}, {errors} errors", table)


def band_draw(count: int, seed: int) -> dict[str, float]:
    rng, n, taus = np.random.default_rng(seed), 500, np.linspace(0.1, 0.9, count)
    X = np.column_stack([np.ones(n), rng.random(n), rng.normal(size=n)])
    y = X @ [1, 2, -1] + (1 + X[:, 1]) * rng.normal(size=n)
    fit, quantiles = pqreg.QuantReg(y, X).fit(taus), stats.norm.ppf(taus)
    truth = np.concatenate([1 + quantiles, 2 + quantiles, -np.ones(count)])
    figures = {}
    for kind, limits in (("band", fit.conf_band()), ("pointwise", fit.conf_int())):
        covered = ((limits[0] <= truth) & (truth <= limits[1])).to_numpy().reshape(3, count)
        for name, row in zip(("intercept", "scale", "location"), covered, strict=True):
            figures[f"{kind}, {name}"] = row.all()
    return figures


def bands(arguments: argparse.Namespace) -> None:
    for count in (9, 81):
        table = run_draws(partial(band_draw, count), arguments.draws or 1000, arguments.jobs)
        report(f"Whole curves covered, {count} quantiles", table)


def main() -> None:
    studies = {study.__name__: study for study in (speed, memory, fusion, bands)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.distribution", description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--draws", type=int, help="draws for each cell (fusion 100, bands 1000)")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the draws (1)")
    parser.add_argument("--limit", type=float, default=300, help="seconds for HiGHS; 0 skips it")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        studies[arguments.study](arguments)


if __name__ == "__main__":
    main()
