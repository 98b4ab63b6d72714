"""The elastic net's path is exact."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import pqreg

LITERAL = {"penalty": "elasticnet", "standardize": False}


def draw(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    return X[:, 0] - X[:, 1] + rng.standard_t(3, n), np.column_stack([np.ones(n), X])


def by_cvxpy(y, X, tau, lam, ratio, weights, factors):
    b = cp.Variable(X.shape[1])
    residuals = y - X @ b
    loss = weights / weights.sum() @ cp.maximum(tau * residuals, (tau - 1) * residuals)
    penalty = factors @ (ratio * cp.abs(b) + (1 - ratio) * cp.square(b) / 2)
    problem = cp.Problem(cp.Minimize(loss + lam * penalty))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return b.value, problem.value


def hard_case(name):
    y, X = draw(*{"wide": (25, 70), "tall": (900, 4)}.get(name, (80, 8)))
    weights, factors = np.ones(len(y)), np.r_[0.0, np.ones(X.shape[1] - 1)]
    if name == "weights":
        weights = np.exp(np.random.default_rng(1).normal(size=len(y)))
    elif name == "factors":
        factors[1:5] = 0, 3, 0.1, 0
    elif name == "ties":
        y, X = np.maximum(np.round(y), 0), np.round(X)
    elif name == "repeats":
        X[:, 3] = X[:, 1]
        y, X = np.repeat(y[:40], 2), np.repeat(X[:40], 2, axis=0)
    elif name == "no intercept":
        X, factors = X[:, 1:], factors[1:]
    elif name == "sparse":
        X = sparse.csc_array(X * (np.abs(X) >= 1))
    elif name == "scales":
        X = X * np.r_[1, np.geomspace(0.01, 1000, 8)]
    return y, X, weights, factors


@pytest.mark.parametrize("ratio", [0, 0.6])
@pytest.mark.parametrize(
    "name",
    ["wide", "tall", "weights", "factors", "ties", "repeats", "no intercept", "sparse", "scales"],
)
def test_it_reaches_cvxpys_minimum(name, ratio):
    y, X, weights, factors = hard_case(name)
    model = pqreg.QuantReg(y, X, weights=weights)
    path = model.fit_path(0.3, lam=[0.1, 0.004], l1_ratio=ratio, penalty_factor=factors, **LITERAL)
    assert path.gap.max() < 1e-10
    for lam, coef, objective in zip(path.lam, path.coef, path.objective, strict=True):
        expected, lowest = by_cvxpy(y, X, 0.3, lam, ratio, weights, factors)
        assert objective == pytest.approx(lowest, rel=1e-8)
        slopes, expected = coef[factors > 0], expected[factors > 0]
        np.testing.assert_allclose(slopes, expected, atol=1e-4)
        if ratio:
            assert ((slopes == 0) == (np.abs(expected) < 1e-7)).all()


def test_a_case_worked_by_hand():
    # Below b = 1 the loss is (1 - b) / 2, so lam (r + (1 - r) b) = 1 / 2 until b reaches that kink.
    model = pqreg.QuantReg([1.0, -1.0], np.array([[1.0], [-1.0]]))
    path = model.fit_path(lam=[2, 1, 0.8, 0.25], **LITERAL)
    np.testing.assert_allclose(path.coef[:, 0], [0, 0, 0.25, 1], rtol=1e-12)


@pytest.mark.parametrize("ratio", [0, 0.5])
def test_a_solution_depends_on_neither_the_grid_nor_the_order_of_rows(ratio):
    y, X = draw(60, 6)  # At large strengths, the median of 60 rows leaves the intercept open.
    path = pqreg.QuantReg(y, X).fit_path(penalty="elasticnet", l1_ratio=ratio)
    backwards = pqreg.QuantReg(y[::-1], X[::-1])
    for k in (0, 2, 30):
        alone = backwards.fit_path(penalty="elasticnet", l1_ratio=ratio, lam=path.lam[k])
        np.testing.assert_allclose(alone.coef[0], path.coef[k], atol=1e-9)


def test_equal_columns_share_their_slope():
    y, X = draw(80, 4)
    coef = pqreg.QuantReg(y, np.column_stack([X, X[:, 1]])).fit_path(penalty="elasticnet").coef
    assert coef[-1, 1] > 0.2
    np.testing.assert_allclose(coef[:, 1], coef[:, -1], atol=1e-10)


def test_default_grids_run_from_no_effect_to_nearly_no_penalty():
    y, X = draw(301, 4)
    model = pqreg.QuantReg(y, X)
    net, ridge = (model.fit_path(penalty="elasticnet", l1_ratio=r) for r in (0.2, 0))
    assert net.n_params[0] == 1 < net.n_params[1]
    assert np.abs(ridge.coef[0, 1:]).max() < 0.01
    for path in (net, ridge):
        np.testing.assert_allclose(path.coef[-1], model.fit().params, atol=0.05)


def test_several_quantiles_and_a_strength_of_zero():
    model = pqreg.QuantReg(*draw(81, 4))
    both = model.fit_path([0.2, 0.7], lam=[0.1, 0], **LITERAL).coef
    for k, tau in enumerate((0.2, 0.7)):
        np.testing.assert_allclose(both[0, :, k], model.fit_path(tau, lam=0.1, **LITERAL).coef[0])
        np.testing.assert_allclose(both[1, :, k], model.fit(tau).params)


def test_a_response_that_is_mostly_zero_keeps_exact_zeros():
    y, X = draw(600, 5)
    path = pqreg.QuantReg(np.maximum(y - 3, 0), X).fit_path(lam=[1, 0.01], **LITERAL)
    assert path.converged.all()
    assert not path.coef[:, 1:].any()
