"""The ADMM and its exact finish, against linear programs solved by HiGHS."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize

from pqreg.core.penalties import Mcp, Scad
from pqreg.solvers.fusion.admm import Admm
from pqreg.solvers.fusion.exact import Objective
from pqreg.solvers.fusion.grouped import Grouped

NEARLY_LASSO = Mcp(1e12)


def grouped(seed, sizes=(30, 20, 25), p=4, tau=0.4, intercept=1.0, tied=False):
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    X = rng.standard_normal((len(group), p)) * rng.uniform(0.5, 2, p)
    X[:, 0] = 1
    y = X[:, 1] * np.where(group == 0, -1, 1) + group % 2 + 0.5 * rng.standard_normal(len(group))
    weights = rng.integers(1, 4, len(y)).astype(float)
    sparsity, fusion = np.r_[0, rng.uniform(0.5, 2, p - 1)], np.r_[intercept, np.ones(p - 1)]
    if tied:
        X, y = X.round(), y.round()
    return Grouped(X, y, weights / weights.sum(), group, len(sizes), tau, sparsity, fusion)


def loss(data, coef):
    return data.loss(data.y - (data.X * coef.T[data.group]).sum(axis=1))


def tangent_gap(objective, coef):
    """How far `coef` is from minimizing the loss plus the penalty's tangent at `coef`."""
    data, slope = objective.data, objective.penalty.slope
    p, K = coef.shape
    first, second = np.triu_indices(K, 1)
    design = (data.X[:, :, None] * np.eye(K)[data.group][:, None, :]).reshape(-1, p * K)
    differences = linalg.block_diag(*[np.eye(K)[first] - np.eye(K)[second]] * p)
    pairs = (
        slope(abs(coef[:, first] - coef[:, second]), objective.lam) * (data.fusion == 1)[:, None]
    )
    pairs[np.isinf(data.fusion)] = 1e3
    zeros = data.sparsity[:, None] * slope(abs(coef), objective.gamma)
    A, costs = np.vstack([design, differences, np.eye(p * K)]), np.r_[pairs.ravel(), zeros.ravel()]
    target = np.r_[data.y, np.zeros(len(costs))]
    above, below = (np.r_[share * data.weights, costs] for share in (data.tau, 1 - data.tau))
    dual = optimize.linprog(-target, A_eq=A.T, b_eq=np.zeros(p * K), bounds=np.c_[-below, above])
    residuals = target - A @ coef.ravel()
    return np.maximum(above * residuals, -below * residuals).sum() + dual.fun


def run_admm(objective, start, **limits):
    admm = Admm(objective.data, objective.penalty, np.arange(len(start)))
    return admm.solve(start, objective.lam, objective.gamma, **limits)


@pytest.mark.parametrize("intercept", [0.0, 1.0, np.inf])
@pytest.mark.parametrize(("sizes", "p"), [((30, 20, 25), 4), ((6, 1, 9, 5), 30)])
def test_admm_alone_solves_the_convex_limit(sizes, p, intercept):
    objective = Objective(grouped(0, sizes, p, intercept=intercept), NEARLY_LASSO, 0.01, 0.02)
    coef = run_admm(objective, np.zeros((p, len(sizes))), tolerance=1e-8, most_iterations=50_000)
    assert -1e-9 < tangent_gap(objective, coef) < 1e-5
    assert (coef == 0).any() and any(
        len(set(row[row != 0])) < np.count_nonzero(row) for row in coef
    )


@pytest.mark.parametrize("penalty", [Mcp(3), Scad(3.7)])
def test_admm_alone_reaches_a_stationary_point_with_exact_ties_and_zeros(penalty):
    objective = Objective(grouped(1, (60, 50, 70)), penalty, 0.15, 0.1)
    noise = 0.1 * np.random.default_rng(0).standard_normal((4, 3))
    start = np.array([[0, 1, 0], [-1, 1, 1], [0, 0, 0], [0, 0, 0]]) + noise
    coef = run_admm(objective, start, tolerance=1e-8, most_iterations=50_000)
    assert tangent_gap(objective, coef) < 1e-6
    assert coef[0, 0] == coef[0, 2] != coef[0, 1] and coef[1, 0] != coef[1, 1] == coef[1, 2]
    assert not coef[2:].any()


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10_000),
    sizes=st.lists(st.integers(1, 15), min_size=2, max_size=5),
    p=st.integers(2, 8),
    tau=st.sampled_from([0.05, 0.5, 0.8]),
    intercept=st.sampled_from([0.0, 1.0, np.inf]),
    tied=st.booleans(),
    penalty=st.sampled_from([NEARLY_LASSO, Mcp(3), Scad(3.7), Mcp(30)]),
    lam=st.sampled_from([0, 0.003, 0.02, 0.3]),
    gamma=st.sampled_from([0, 0.01, 0.05]),
)
def test_the_finish_is_stationary(seed, sizes, p, tau, intercept, tied, penalty, lam, gamma):
    objective = Objective(grouped(seed, sizes, p, tau, intercept, tied), penalty, lam, gamma)
    start = run_admm(objective, np.random.default_rng(seed).standard_normal((p, len(sizes))))
    point = objective.minimize(start)
    assert point.converged and point.gap < 1e-8
    assert abs(tangent_gap(objective, point.coef)) < 1e-8
    assert point.loss == pytest.approx(loss(objective.data, point.coef), abs=1e-10)
    before = loss(objective.data, start) + objective.penalty_value(start)
    assert point.loss + objective.penalty_value(point.coef) <= before + 1e-10


def test_a_finish_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("pqreg.solvers.fusion.exact._MOST_ROUNDS", 1)
    objective = Objective(grouped(0), Mcp(3), 0.01, 0.02)
    point = objective.minimize(np.zeros((4, 3)))
    assert not point.converged and point.gap > 0.01
    assert tangent_gap(objective, point.coef) > 0.01
