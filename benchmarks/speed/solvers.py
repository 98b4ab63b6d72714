"""The Python solvers, and the worker that times one: ``python -m ... FUNCTION FOLDER``.

Each function prepares its input, untimed, and returns two more: the call to time, and one that
turns its result into coefficients, grid x equations x (intercept and columns). A value of the
grid that was not solved is NaN. Peers keep their default tolerances.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import pqreg
from benchmarks.speed.problems import Problem
from pqreg.core.arrays import Floats

Prepared = tuple[Callable[[], Any], Callable[[Any], Any]]


def pqreg_lasso(problem: Problem) -> Prepared:
    return _our_path(problem, pqreg.QuantReg, {}, penalty="lasso")


def pqreg_elastic_net(problem: Problem) -> Prepared:
    ratio = problem.l1_ratio[0]
    return _our_path(problem, pqreg.QuantReg, {}, penalty="elasticnet", l1_ratio=ratio)


def pqreg_mqr(problem: Problem) -> Prepared:
    return _our_path(problem, pqreg.MQR, {"experiments": problem.experiment}, penalty="scad")


def pqreg_asglqr(problem: Problem) -> Prepared:
    return _our_path(problem, pqreg.ASGLQR, _blocks(problem), alpha=1, adaptive=False)


def pqreg_asglqr_value(problem: Problem) -> Prepared:
    """One value is a `fit`, which solves to a tighter gap than a path does."""
    exog = _with_constant(problem)

    def solve() -> Any:
        model = pqreg.ASGLQR(problem.y, exog, **_blocks(problem))
        literal = {"adaptive": False, "standardize": False, "refit": False}
        return model.fit(problem.tau[0], lam=problem.lam[0], alpha=1, **literal)

    return solve, lambda fit: fit.coef


def pqreg_gper(problem: Problem) -> Prepared:
    return _our_path(problem, pqreg.GPER, _blocks(problem), penalty="lasso")


def pqreg_cogper(problem: Problem) -> Prepared:
    return _our_path(problem, pqreg.COGPER, _blocks(problem), penalty="lasso")


def pqreg_plain(problem: Problem) -> Prepared:
    exog = _with_constant(problem)
    return lambda: pqreg.QuantReg(problem.y, exog).fit(problem.tau[0]), lambda fit: fit.coef


def pqreg_process(problem: Problem) -> Prepared:
    exog = _with_constant(problem)
    return lambda: pqreg.QuantReg(problem.y, exog).fit(problem.tau), lambda fit: fit.coef.T


def pqreg_riaq(problem: Problem) -> Prepared:
    exog = _with_constant(problem)
    return (
        lambda: pqreg.RIAQ(problem.y, exog, groups=problem.experiment).fit(problem.tau[0]),
        lambda fit: fit.coef.T,
    )


def sklearn_lasso(problem: Problem) -> Prepared:
    """It has no path, so it solves the middle of the grid alone."""
    from sklearn.linear_model import QuantileRegressor

    middle = len(problem.lam) // 2
    model = QuantileRegressor(quantile=problem.tau[0], alpha=problem.lam[middle])

    def coefficients(fit: Any) -> Floats:
        coef = np.full((len(problem.lam), 1 + problem.X.shape[1]), np.nan)
        coef[middle] = np.r_[fit.intercept_, fit.coef_]
        return coef

    return lambda: model.fit(problem.X, problem.y), coefficients


def statsmodels_plain(problem: Problem) -> Prepared:
    from statsmodels.regression.quantile_regression import QuantReg

    exog = _with_constant(problem)
    return lambda: QuantReg(problem.y, exog).fit(problem.tau[0]), lambda fit: fit.params


def quantes_lasso(problem: Problem) -> Prepared:
    from quantes.linear import high_dim

    return (
        lambda: high_dim(problem.X, problem.y).l1_path(problem.tau[0], problem.lam),
        lambda fit: fit["beta_seq"].T,
    )


def quantes_plain(problem: Problem) -> Prepared:
    from quantes.linear import low_dim

    return lambda: low_dim(problem.X, problem.y).fit(problem.tau[0]), lambda fit: fit["beta"]


def asgl_groups(problem: Problem) -> Prepared:
    from asgl import Regressor

    model = Regressor("qr", "gl", quantile=problem.tau[0], lambda1=problem.lam[0])
    return (
        lambda: model.fit(problem.X, problem.y, group_index=problem.groups),
        lambda fit: np.r_[np.ravel(fit.intercept_), np.ravel(fit.coef_)],
    )


def _with_constant(problem: Problem) -> Floats:
    return np.column_stack([np.ones(len(problem.y)), problem.X])


def _blocks(problem: Problem) -> dict[str, Any]:
    return {"blocks": np.r_[0, problem.groups]}


def _our_path(problem: Problem, model: type, arguments: dict[str, Any], **options: Any) -> Prepared:
    """The peers check their input inside the timed call, so ours builds its model there too."""
    exog = _with_constant(problem)
    tau = problem.tau if len(problem.tau) > 1 else problem.tau[0]

    def solve() -> Any:
        built = model(problem.y, exog, **arguments)
        return built.fit_path(tau, lam=problem.lam, standardize=False, **options)

    return solve, lambda path: np.atleast_3d(path.coef).transpose(0, 2, 1)


def _serve(function: str, folder: Path) -> None:
    """Speak the protocol that measure.py describes."""
    try:
        solve, coefficients = globals()[function](Problem.read(folder))
    except ModuleNotFoundError as error:
        print(f"@missing {error.name} is not installed", flush=True)
        return
    print("@ready", flush=True)
    while sys.stdin.readline():
        wall, cpu = time.perf_counter(), time.process_time()
        fit = solve()
        print(f"\n@took {time.perf_counter() - wall} {time.process_time() - cpu}", flush=True)
    np.asarray(coefficients(fit), dtype=float).tofile(folder / "coef")


if __name__ == "__main__":
    _serve(sys.argv[1], Path(sys.argv[2]))
