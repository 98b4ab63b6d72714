"""Which solvers meet on which problem, and how many times faster ours aims to be."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from benchmarks.speed import problems


@dataclass(frozen=True)
class Solver:
    """`function` is defined in solvers.py or in solvers.R, as `language` says."""

    label: str
    language: Literal["Python", "R"]
    function: str
    target: float | None = None


@dataclass(frozen=True)
class Job:
    """`ours` names a function of solvers.py. `limit` is the seconds that one call may take."""

    title: str
    make: Callable[[], problems.Problem]
    objective: problems.Objective
    ours: str
    peers: list[Solver]
    equations: int = 1
    limit: float = 60


def _lasso(n: int, p: int, target: float, sklearn_target: float | None = None) -> Job:
    return Job(
        f"lasso path, 50 values, {n} x {p}",
        partial(problems.lasso, n, p),
        problems.lasso_objective,
        "pqreg_lasso",
        [
            Solver("FastSQR", "R", "fastsqr_lasso", 3),
            Solver("hqreg", "R", "hqreg_lasso", target),
            Solver("hdqr", "R", "hdqr_lasso", target),
            Solver("conquer", "R", "conquer_lasso", target),
            Solver("quantreg", "R", "quantreg_lasso", target),
            Solver("quantes", "Python", "quantes_lasso", target),
            Solver("scikit-learn, one value", "Python", "sklearn_lasso", sklearn_target),
        ],
    )


def _elastic_net(make: Callable[[int, int], problems.Problem], n: int, p: int) -> Job:
    return Job(
        f"{make.__name__.replace('_', ' ')} path, 50 values, {n} x {p}",
        partial(make, n, p),
        problems.elastic_net_objective,
        "pqreg_elastic_net",
        [
            Solver("hqreg", "R", "hqreg_elastic_net", 1),
            Solver("conquer", "R", "conquer_elastic_net", 1),
        ],
    )


def _dense(n: int, p: int, conquer_target: float) -> Job:
    return Job(
        f"unpenalized, {n:,} x {p:,}",
        partial(problems.linear, n, p),
        problems.lasso_objective,
        "pqreg_plain",
        [
            Solver("conquer", "R", "conquer_plain", conquer_target),
            Solver("quantreg fn", "R", "quantreg_interior"),
        ],
    )


JOBS = {
    "lasso-200x1000": _lasso(200, 1000, target=10),
    "lasso-500x600": _lasso(500, 600, target=5, sklearn_target=1),
    "lasso-2000x100": _lasso(2000, 100, target=3),
    "lasso-5000x500": _lasso(5000, 500, target=3),
    "lasso-1000x10000": Job(
        "lasso path, 50 values, 1000 x 10000",
        partial(problems.lasso, 1000, 10_000),
        problems.lasso_objective,
        "pqreg_lasso",
        [Solver("FastSQR", "R", "fastsqr_lasso", 3)],
    ),
    **{
        f"{name}-{n}x{p}": _elastic_net(make, n, p)
        for name, make in (("elasticnet", problems.elastic_net), ("ridge", problems.ridge))
        for n, p in ((200, 1000), (500, 600), (2000, 100), (5000, 500))
    },
    "dense-20000x200": _dense(20_000, 200, conquer_target=1.5),
    "dense-5000x1000": _dense(5000, 1000, conquer_target=1),
    "process": Job(
        "unpenalized, 99 quantiles, 50,000 x 20",
        partial(problems.process, 50_000, 20),
        problems.process_objective,
        "pqreg_process",
        [Solver("quantreg pfnb", "R", "quantreg_process", 10)],
        equations=99,
    ),
    "tall": Job(
        "unpenalized, 1,000,000 x 20",
        partial(problems.linear, 1_000_000, 20),
        problems.lasso_objective,
        "pqreg_plain",
        [
            Solver("quantreg pfn", "R", "quantreg_plain", 3),
            Solver("conquer", "R", "conquer_plain", 1),
            Solver("quantes", "Python", "quantes_plain"),
            Solver("statsmodels", "Python", "statsmodels_plain"),
        ],
    ),
    "riaq": Job(
        "tuned fit of Example 1, 10 groups of 40 x 200; the objective is the paper's BIC",
        problems.riaq_example,
        problems.riaq_bic,
        "pqreg_riaq",
        [Solver("RIAQ", "R", "authors_riaq", 300)],
        equations=10,
        limit=600,
    ),
    "mqr": Job(
        "SCAD path, 30 values, 2 experiments of 100 x 100, 5 quantiles",
        problems.mqr_example,
        problems.mqr_objective,
        "pqreg_mqr",
        [Solver("the authors' Fortran", "R", "authors_mqr", 200)],
        equations=10,
        limit=180,
    ),
    "asglqr-path": Job(
        "group lasso quantile path, 100 values, 300 rows, 300 groups of 3",
        partial(problems.group_quantile, 300, 300),
        problems.group_quantile_objective,
        "pqreg_asglqr",
        [Solver("hrqglas", "R", "hrqglas_groups", 10)],
    ),
    "asglqr-value": Job(
        "group lasso quantile fit, one value, 300 rows, 300 groups of 3",
        partial(problems.group_quantile_value, 300, 300),
        problems.group_quantile_objective,
        "pqreg_asglqr_value",
        [Solver("asgl", "Python", "asgl_groups", 50)],
    ),
    "gper": Job(
        "group lasso expectile path, 100 values, 100 rows, 1000 groups of 3",
        partial(problems.group_expectile, 100, 1000, coupled=False),
        problems.gper_objective,
        "pqreg_gper",
        [Solver("GPER", "R", "authors_gper", 5)],
    ),
    "cogper": Job(
        "group lasso mean and scale path, 100 values, 100 rows, 1000 groups of 3",
        partial(problems.group_expectile, 100, 1000, coupled=True),
        problems.cogper_objective,
        "pqreg_cogper",
        [Solver("GPER", "R", "authors_cogper", 10)],
        equations=2,
    ),
}
