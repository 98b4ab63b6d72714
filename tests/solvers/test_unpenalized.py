import numpy as np
import pytest

import pqreg
from pqreg.solvers import unpenalized
from pqreg.solvers.conditioning import find_basis
from pqreg.solvers.quantile import QuantileSolver
from pqreg.solvers.unpenalized import Unpenalized, solve_quantiles
from tests.support.highs import highs_lasso, lasso_objective

NONE = np.empty(0, np.intp)
KINDS = ["normal", "heavy columns", "uncentred", "factor", "integers", "weights", "little noise"]


def draw(kind, n, p, seed=0):
    rng = np.random.default_rng(seed)
    X, noise, weights = rng.normal(size=(n, p)), rng.standard_t(2, n), np.ones(n)
    if kind == "heavy columns":
        X = np.asfortranarray(rng.standard_t(2, (n, p)))
    if kind == "uncentred":
        X += rng.uniform(0, 100, p)
    if kind == "factor":
        X[:, 3:] = rng.integers(p - 2, size=(n, 1)) == np.arange(p - 3)
    if kind == "weights":
        weights = rng.lognormal(size=n)
    X[:, 0] = 1
    y = X @ rng.normal(size=p) + noise * (1e-6 if kind == "little noise" else 1)
    if kind == "integers":
        y = np.round(y)
    if kind == "mostly zero":
        y = noise * (rng.random(n) < 0.3)
    return X, y, weights / weights.sum()


@pytest.fixture
def always_near(monkeypatch):
    monkeypatch.setattr(unpenalized, "_MUCH_WORK", 0)


@pytest.mark.parametrize("kind", [*KINDS, "mostly zero"])
def test_a_near_start_ends_at_the_optimum_of_highs(kind, always_near):
    X, y, weights = draw(kind, 500, 30)
    tau, basis, no_penalty = 0.3, find_basis(X, weights, NONE), np.zeros(30)
    solution = Unpenalized(basis, y, weights).solve(np.array([tau]))
    coefs = basis.to_original(solution.coef), highs_lasso(X, y, tau, weights, no_penalty)
    ours, best = (lasso_objective(X, y, tau, coef, weights, no_penalty) for coef in coefs)
    assert solution.converged
    assert ours <= best * (1 + 1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tau", [0.05, 0.5])
def test_a_near_start_saves_pivots_and_changes_no_coefficient(kind, tau):
    """With a factor at the median there are many optima."""
    X, y, weights = draw(kind, 4000, 60)
    basis = find_basis(X, weights, NONE)
    near = Unpenalized(basis, y, weights).solve(np.array([tau]))
    cold = QuantileSolver(basis.Z, y, tau, weights).solve()
    np.testing.assert_allclose(near.coef, cold.coef, atol=1e-8)
    assert near.iterations < min(3 * 60, cold.iterations)


@pytest.mark.parametrize("kind", ["normal", "factor", "integers"])
def test_quantiles_that_start_from_each_other_are_the_separate_fits(kind):
    X, y, weights = draw(kind, 2000, 8)
    taus = np.r_[0.9, np.arange(30, 1, -1) / 50, 0.5, 0.5 + 1e-9, 0.001][:, None]
    fits = solve_quantiles(find_basis(X, weights, NONE), y, weights, list(taus), [None] * len(taus))
    alone = [QuantileSolver(X, y, tau, weights).solve() for tau in taus]
    np.testing.assert_allclose([fit.coef for fit in fits], [fit.coef for fit in alone], atol=1e-9)


def test_a_resample_that_leaves_out_a_level_is_solved_from_the_estimate():
    X, y, weights = draw("factor", 4000, 60)
    regression, tau = Unpenalized(find_basis(X, weights, NONE), y, weights), np.array([0.4])
    counts = np.random.default_rng(1).poisson(size=len(y)) * (X[:, 5] == 0)
    drawn = weights * np.maximum(counts, 1e-7)
    solution = regression.solve(tau, regression.solve(tau).coef, 1000, drawn)
    assert solution.loss == pytest.approx(QuantileSolver(X, y, tau, drawn).solve().loss, rel=1e-11)


@pytest.mark.parametrize("scale", [1.0, 1e-30, 1e30])
def test_single_precision_hides_no_aliased_column(scale):
    X, _, weights = draw("normal", 7000, 125)
    X *= scale
    assert len(find_basis(X, weights, NONE).kept) == 125
    X[:, -1] = X[:, 1:-1] @ np.linspace(-1, 1, 123)
    assert find_basis(X, weights, NONE).kept.tolist() == list(range(124))


@pytest.mark.parametrize("options", [{}, {"penalty": "lasso", "lam": 0.05}])
def test_a_second_core_changes_no_bit_of_one_large_fit(options):
    X, y, _ = draw("normal", 30_000, 101)
    one, two = (pqreg.QuantReg(y, X).fit(n_jobs=jobs, **options).coef for jobs in (1, 2))
    np.testing.assert_array_equal(one, two)
