"""How often a joint test at 5% rejects a true hypothesis, with few clusters or periods.

Each cell has that percentage, and in brackets the one with ``hotelling=False``. Half of the
variance of the t(4) errors is a cluster's, or they are AR(0.5). The predictors are alike.
"""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pqreg
from benchmarks.coverage_cases import autoregression
from benchmarks.montecarlo import Figures, run_draws

#: Clusters of 20 rows on average, or runs of as many periods, and the constraints.
SIZES = ((20, 2), (20, 6), (50, 4), (50, 14))
DESIGNS = (
    "equal clusters",
    "unequal clusters",
    "cluster-level predictors",
    "expectile",
    "equal slopes",
    "time",
)


def draw(design: str, n_clusters: int, count: int, seed: int) -> Figures:
    rng, sizes = np.random.default_rng([seed, n_clusters, count]), np.full(n_clusters, 20)
    if design in ("unequal clusters", "expectile"):
        sizes = 2 + rng.negative_binomial(2, 0.1, n_clusters)
    cluster = np.repeat(np.arange(n_clusters), sizes)
    shared = rng.standard_normal((n_clusters, count + 1))[cluster]
    Z = (shared + rng.standard_normal(shared.shape)) / np.sqrt(2)
    options: dict[str, Any] = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    if design == "cluster-level predictors":
        Z[:, 1:] = shared[:, 1:] > 0
    elif design == "time":
        Z, options = autoregression(rng, 0.5, Z.shape), {"cov_type": "hac"}
    data = pd.DataFrame(Z[:, 1:]).add_prefix("x").assign(y=stats.t.ppf(stats.norm.cdf(Z[:, 0]), 4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pqreg.PqregWarning)
        if design == "equal slopes":
            model = pqreg.rq("y ~ .", data.iloc[:, count // 2 :])
            test = model.fit([0.25, 0.5, 0.75], **options).test_equal_slopes
        else:
            model = (pqreg.gper if design == "expectile" else pqreg.rq)("y ~ .", data)
            fit = model.fit_structure(list(data.columns[:-1]), 0.6, **options)
            test = partial(fit.wald_test, np.eye(len(fit.params))[1:])
        return {"corrected": test().pvalue < 0.05, "plain": test(hotelling=False).pvalue < 0.05}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.joint_tests", description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="draws for each cell (1000)")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the draws (1)")
    arguments = parser.parse_args()
    print("design", *(f"{count} of {n_clusters}" for n_clusters, count in SIZES), sep=" | ")
    for design in DESIGNS:
        draws = (partial(draw, design, *size) for size in SIZES)
        means = (100 * run_draws(one, arguments.draws, arguments.jobs).mean() for one in draws)
        print(design, *(f"{m.corrected:.1f} ({m.plain:.0f})" for m in means), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
