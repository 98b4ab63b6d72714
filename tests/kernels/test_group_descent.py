"""Group expectile paths, against cvxpy and against KKT conditions worked out here."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pqreg.core.equations import Equation, System
from pqreg.core.penalties import Lasso, Mcp, Scad
from pqreg.core.problem import Problem
from pqreg.solvers import group_expectile
from pqreg.solvers.expectile_path import ExpectilePath
from tests.support.grouped import grouped_design

PENALTIES = [Lasso(), Scad(4.0), Mcp(3.0), Mcp(1.2)]


def system_of(tau, nu=None):
    if nu is None:
        return System("expectile", (Equation(tau, tau),))
    equations = (Equation("mean", 0.5, weight=nu), Equation("scale", tau))
    return System("expectile", equations, ("part",), coupled=True)


def draw(seed, n, n_groups, intercept=True, spread=1.0):
    """Correlated, scattered groups of uneven units, with weights, factors and a repeated column."""
    rng = np.random.default_rng(seed)
    blocks = rng.permutation(np.repeat(np.arange(n_groups) + 1, rng.integers(1, 5, n_groups)))
    X = rng.normal(size=(n, len(blocks))) + rng.normal(size=(n, 1)) + 0.5
    X[:, -1] = X[:, 0]
    y = 1 + X[:, :3].sum(axis=1) + (1 + np.abs(X[:, 1])) * rng.normal(size=n)
    X *= spread ** rng.uniform(-1, 1, len(blocks))
    factor = rng.choice([0.5, 1, 2], n_groups + 1)[blocks] * (np.arange(len(blocks)) != 2)
    if intercept:
        X, blocks, factor = np.c_[np.ones(n), X], np.r_[0, blocks], np.r_[0, factor]
    return grouped_design(X, y, blocks, rng.uniform(0.5, 2, n), factor, 0 if intercept else None)


def groups_of(design):
    """Each penalized group's columns and weight."""
    for code in np.unique(design.blocks[design.penalty_factor > 0]):
        columns = np.flatnonzero((design.blocks == code) & (design.penalty_factor > 0))
        yield columns, np.sqrt(len(columns)) * design.penalty_factor[columns[0]]


def slope(penalty, t, lam):
    if isinstance(penalty, Scad):
        return lam if t <= lam else max(penalty.a * lam - t, 0) / (penalty.a - 1)
    return max(lam - t / penalty.a, 0) if isinstance(penalty, Mcp) else lam


def worst_violation(design, system, penalty, candidate):
    """The largest breach of stationarity, in the user's units and relative to the strength."""
    coef, v = candidate.estimate.coef(), design.weights / design.weights.sum()
    residuals = design.y - design.X @ np.cumsum(coef, axis=1)
    nus = np.array([equation.weight for equation in system.equations])
    derivative = -2 * nus * np.abs(system.taus - (residuals <= 0)) * residuals * v[:, None]
    worst = 0.0
    for e, lam in enumerate([candidate.lam, *candidate.other_strengths.values()]):
        gradient = design.X.T @ derivative[:, e:].sum(axis=1)
        worst = max(worst, np.abs(gradient[design.penalty_factor == 0]).max() / lam / 100)
        for columns, weight in groups_of(design):
            b, g = coef[columns, e], gradient[columns] / weight
            t = np.linalg.norm(b)
            breach = np.linalg.norm(g + slope(penalty, t, lam) * b / t if t else g)
            worst = max(worst, breach / lam - (t == 0))
    return worst


def cvxpy_optimum(design, system, strengths):
    cp = pytest.importorskip("cvxpy")
    coef, v = cp.Variable((design.n_columns, len(system))), design.weights / design.weights.sum()
    total = 0
    for e, equation in enumerate(system.equations):
        r = design.y[:, 0] - design.X @ cp.sum(coef[:, : e + 1], axis=1)
        loss = equation.tau * cp.square(cp.pos(r)) + (1 - equation.tau) * cp.square(cp.neg(r))
        penalty = sum(weight * cp.norm(coef[columns, e]) for columns, weight in groups_of(design))
        total += equation.weight * (v @ loss) + strengths[e] * penalty
    return cp.Problem(cp.Minimize(total)).solve(solver="CLARABEL")


@pytest.mark.parametrize(
    ("n", "intercept", "tau", "nu", "lam_scale"),
    [
        (60, True, 0.85, None, None),
        (15, False, 0.02, None, None),
        (60, True, 0.85, 1.0, None),
        (15, True, 0.1, 0.3, 0.02),
        (60, False, 0.7, 4.0, 0.0),
    ],
)
def test_group_lasso_matches_cvxpy(n, intercept, tau, nu, lam_scale):
    design, system = draw(n, n, 10, intercept, spread=10), system_of(tau, nu)
    solver = ExpectilePath(Problem(design, system, False), Lasso(), False, None, lam_scale)
    for candidate in list(solver.path(solver.default_grid()[[8, 40]])):
        strengths = [candidate.lam, candidate.lam if lam_scale is None else lam_scale]
        assert candidate.objective == pytest.approx(cvxpy_optimum(design, system, strengths), 1e-6)
        assert candidate.gap < 1e-5
        assert solver.polish(candidate).gap < 1e-8


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([8, 30, 120]),
    n_groups=st.sampled_from([4, 25]),
    tau=st.sampled_from([0.001, 0.3, 0.85, 0.99]),
    nu=st.sampled_from([None, 0.2, 1.0]),
    penalty=st.sampled_from(PENALTIES),
    lla=st.booleans(),
    intercept=st.booleans(),
    spread=st.sampled_from([1.0, 30.0]),
)
def test_no_group_breaks_its_kkt_condition(
    seed, n, n_groups, tau, nu, penalty, lla, intercept, spread
):
    design, system = draw(seed, n, n_groups, intercept, spread), system_of(tau, nu)
    solver = ExpectilePath(Problem(design, system, False), penalty, lla, None)
    for candidate in solver.path(solver.default_grid()[:40:3]):
        assert candidate.converged
        assert worst_violation(design, system, penalty, candidate) < 1e-5


@pytest.mark.parametrize("penalty", PENALTIES)
def test_objective_is_that_of_the_coefficients(penalty):
    design, system = draw(3, 50, 8), system_of(0.8, 2.0)
    solver = ExpectilePath(Problem(design, system, False), penalty, False, None)
    for candidate in solver.path(solver.default_grid()[::7]):
        coef = candidate.estimate.coef()
        r = design.y - design.X @ np.cumsum(coef, axis=1)
        losses = np.average(np.abs(system.taus - (r <= 0)) * r**2, axis=0, weights=design.weights)
        total = sum(
            weight * penalty.value(np.linalg.norm(coef[columns], axis=0), candidate.lam).sum()
            for columns, weight in groups_of(design)
        )
        assert candidate.objective == pytest.approx(losses @ [2, 1] + total, rel=1e-10)


@pytest.mark.parametrize("nu", [None, 1.0])
def test_the_grid_starts_where_the_first_group_enters(nu):
    design = draw(0, 50, 8)
    solver = ExpectilePath(Problem(design, system_of(0.85, nu), True), Scad(4.0), False, None)
    empty, entered = solver.path(solver.default_grid()[0] * np.array([1, 0.999]))
    assert not design.penalty_factor[empty.estimate.structure.support].any()
    assert design.penalty_factor[entered.estimate.structure.support].any()


@pytest.mark.parametrize("lla", [False, True])
@pytest.mark.parametrize("nu", [None, 1.0])
def test_concave_paths_do_not_depend_on_units_or_order(nu, lla):
    design, rng = draw(5, 80, 20), np.random.default_rng(0)
    design = design.take_columns(np.arange(design.n_columns - 1))
    order, units = rng.permutation(design.n_columns), 10 ** rng.uniform(-8, 8, design.n_columns)
    other = replace(
        design,
        X=design.X[:, order] * units,
        y=design.y * 1e8,
        blocks=rng.permutation(21)[design.blocks[order]],
        penalty_factor=design.penalty_factor[order],
        intercept=int(np.argmin(order)),
    ).take_rows(rng.permutation(80))
    paths = []
    for one in (design, other):
        solver = ExpectilePath(Problem(one, system_of(0.85, nu), True), Mcp(3.0), lla, None)
        paths.append(np.array([c.estimate.coef() for c in solver.path(solver.default_grid()[:30])]))
    np.testing.assert_allclose(paths[1] * units[:, None] / 1e8, paths[0][:, order], atol=1e-4)


def test_a_solve_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(group_expectile, "_PATIENCE", 2)
    monkeypatch.setattr(group_expectile, "_MOST_ROUNDS", 1)
    solver = ExpectilePath(Problem(draw(0, 50, 8), system_of(0.85), True), Lasso(), False, None)
    (candidate,) = solver.path(solver.default_grid()[[20]])
    assert not candidate.converged
    assert candidate.gap > 1e-5
