import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pqreg.solvers import quantile
from pqreg.solvers.quantile import QuantileSolver
from tests.support.highs import highs_lasso, lasso_objective

KINDS = ["continuous", "counts", "binary", "repeated", "mostly zero", "exact"]
LAYOUTS = [np.ascontiguousarray, np.asfortranarray, sparse.csc_array]


def draw(kind, n, p, rng):
    X = rng.normal(size=(n, p))
    if kind in ("counts", "mostly zero"):
        X = rng.poisson(1.0, size=(n, p)).astype(float)
    if kind == "binary":
        X = (X > 0.5).astype(float)
    X[:, 0] = 1
    y = X[:, :3].sum(axis=1) + (kind != "exact") * rng.standard_t(2, n)
    if kind in ("counts", "binary"):
        y = np.round(y)
    if kind == "mostly zero":
        y = np.round(y) * (rng.random(n) < 0.2)
    if kind == "repeated":
        rows = rng.integers(n // 2 + 1, size=n) % n
        X, y = X[rows][:, rng.integers(p, size=p)], y[rows]
    return X, y


def check_against_highs(kind, n, p, tau, layout, seed):
    rng = np.random.default_rng(seed)
    X, y = draw(kind, n, p, rng)
    weights = [np.ones(n), rng.integers(1, 4, n), rng.lognormal(0, 2, n)][seed % 3] / n
    solver = QuantileSolver(layout(X), y, tau, weights)
    factors = rng.choice([0, 1, 1, 1, 2.5], p)
    for step, lam in enumerate(rng.permutation([0, 0.002, 0.02, 0.1])):
        start = rng.normal(size=p) if step == 2 else None
        solution = solver.solve(lam * factors, start)
        ours = lasso_objective(X, y, tau, solution.coef, weights, lam * factors)
        reference = highs_lasso(X, y, tau, weights, lam * factors)
        best = lasso_objective(X, y, tau, reference, weights, lam * factors)
        assert solution.converged
        assert ours == pytest.approx(best, rel=1e-9, abs=1e-11)
        assert solution.gap < 1e-7


@settings(max_examples=150)
@given(
    st.sampled_from(KINDS),
    st.integers(1, 60),
    st.integers(1, 80),
    st.sampled_from([0.01, 0.25, 0.5, 0.9]),
    st.sampled_from(LAYOUTS),
    st.integers(0, 10**6),
)
def test_objective_agrees_with_highs(kind, n, p, tau, layout, seed):
    check_against_highs(kind, n, p, tau, layout, seed)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tau", [0.01, 0.5])
def test_working_sets_of_rows_lose_nothing(kind, tau):
    check_against_highs(kind, 900, 12, tau, np.asarray, seed=KINDS.index(kind))


@pytest.mark.parametrize("tau", [0.002, 0.5])
@pytest.mark.parametrize("kind", [*KINDS, "rare level"])
def test_tall_solutions_come_with_duals_that_prove_them(kind, tau):
    rng = np.random.default_rng(0)
    X, y = draw(kind, 60_000, 6, rng)
    if kind == "rare level":
        X[:, 5] = np.arange(len(y)) < 3
    weights = rng.lognormal(size=len(y)) / len(y)
    solver = QuantileSolver(X, y, tau, weights)
    for penalty in np.outer([0.2 * tau, 0.02 * tau, 0], np.arange(6) > 0):
        coef, duals = solver.solve(penalty).coef, solver.duals()
        assert np.all(np.abs(duals / weights - tau + 0.5) <= 0.5 + 1e-7)
        assert np.all(np.abs(duals @ X) <= penalty + 1e-11)
        primal = lasso_objective(X, y, tau, coef, weights, penalty)
        assert primal == pytest.approx(duals @ y, rel=1e-9, abs=1e-12)


def test_median_by_hand():
    solution = QuantileSolver(np.ones((5, 1)), np.array([9.0, 1, 4, 100, 2]), 0.5).solve()
    assert solution.coef == [4]
    assert solution.loss == (5 + 3 + 96 + 2) / 2


@pytest.mark.parametrize("seed", range(20))
def test_choice_among_optima_ignores_order_units_and_start(seed):
    rng = np.random.default_rng(seed)
    X, y = draw("binary", 40, 5, rng)
    expected = QuantileSolver(X, y, 0.5).solve().coef
    rows, columns = rng.permutation(40), rng.permutation(5)
    shuffled = QuantileSolver(X[rows][:, columns] * 1e-8, y[rows] * 1e8, 0.5)
    found = shuffled.solve(start=rng.normal(size=5) * 1e16).coef
    np.testing.assert_allclose(found / 1e16, expected[columns], atol=1e-9)


def test_infinite_penalty_removes_an_active_column():
    X, y = draw("continuous", 50, 4, np.random.default_rng(0))
    solver = QuantileSolver(X, y, 0.3)
    assert solver.solve().coef[1] != 0
    coef = solver.solve(np.array([0, np.inf, 0, 0])).coef
    assert coef[1] == 0
    np.testing.assert_allclose(coef[[0, 2, 3]], highs_lasso(X[:, [0, 2, 3]], y, 0.3))


def test_stopping_early_is_reported(monkeypatch):
    monkeypatch.setattr(quantile, "MOST_PIVOTS_PER_VARIABLE", 0)
    solution = QuantileSolver(*draw("continuous", 50, 4, np.random.default_rng(0)), 0.5).solve()
    assert not solution.converged
    assert solution.gap > 1e-3


@pytest.mark.parametrize("order", ["C", "F"])
def test_large_models_come_with_duals_that_prove_them(order):
    """Pivots then work on a part of the tableau, and the rest catches up."""
    rng = np.random.default_rng(0)
    X, y = draw("continuous", 480, 1500, rng)
    solver, weights = QuantileSolver(np.asarray(X, order=order), y, 0.4), np.ones(len(y))
    for penalty in np.outer([9.0, 6.0], np.arange(1500) > 0):
        solution, duals = solver.solve(penalty), solver.duals()
        assert np.all(np.abs(duals + 0.1) <= 0.5 + 1e-9)
        assert np.all(np.abs(duals @ X) <= penalty + 1e-9)
        primal = lasso_objective(X, y, 0.4, solution.coef, weights, penalty)
        assert primal == pytest.approx(duals @ y, rel=1e-10)
    assert np.count_nonzero(solution.coef) > 350


@pytest.mark.parametrize("kind", KINDS)
def test_a_solver_that_was_set_aside_goes_on_from_its_vertex(kind):
    X, y = draw(kind, 3000, 8, np.random.default_rng(0))
    kept, freed = QuantileSolver(X, y, 0.3), QuantileSolver(X, y, 0.3)
    for penalty in np.outer([300.0, 30.0, 0.0], np.arange(8) > 0):
        expected, solution, duals = kept.solve(penalty), freed.solve(penalty), freed.duals()
        assert solution.loss == pytest.approx(expected.loss, rel=1e-9, abs=1e-9)
        freed.set_aside()
        np.testing.assert_allclose(freed.duals(), duals, atol=1e-14)
        freed.set_aside()
        np.testing.assert_allclose(freed.residuals(), y - X @ solution.coef, atol=1e-9)
        freed.set_aside()
        assert freed.solve(penalty).loss == pytest.approx(solution.loss, rel=1e-12, abs=1e-9)
        freed.set_aside()
