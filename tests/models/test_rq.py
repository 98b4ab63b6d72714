import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import QuantileRegressor

import pqreg
from pqreg.core.penalties import Mcp, Scad
from tests.support.highs import highs_lasso, lasso_objective


def draw(n=80, p=12, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(2, 1, size=(n, p)) * rng.uniform(0.5, 2, p)])
    return X[:, :4] @ [1, 2, -1.5, 1] + rng.standard_t(3, n), X


def penalized(p):
    return np.r_[0, np.ones(p)]


def test_lasso_strength_is_scikit_learns_alpha():
    y, X = draw()
    fit = pqreg.QuantReg(y, X).fit(0.3, penalty="lasso", lam=0.05, standardize=False, refit=False)
    peer = QuantileRegressor(quantile=0.3, alpha=0.05).fit(X[:, 1:], y)
    assert_allclose(fit.coef, np.r_[peer.intercept_, peer.coef_], atol=1e-8)


def test_path_keeps_the_order_of_the_grid_and_matches_highs():
    y, X = draw(30, 50)
    grid = [0.02, 0.3, 0.1]
    path = pqreg.QuantReg(y, X).fit_path([0.2, 0.7], lam=grid, standardize=False)
    assert path.lam.tolist() == grid
    assert path.coef.shape == (3, 51, 2)
    for lam, objective, coef in zip(grid, path.objective, path.coef, strict=True):
        terms = (1 / 30, lam * penalized(50))
        best = [lasso_objective(X, y, t, highs_lasso(X, y, t, *terms), *terms) for t in (0.2, 0.7)]
        assert objective == pytest.approx(sum(best), rel=1e-9)
        assert lasso_objective(X, y, 0.7, coef[:, 1], *terms) == pytest.approx(best[1], rel=1e-9)


def test_default_grid_starts_at_the_smallest_strength_that_selects_nothing():
    model = pqreg.QuantReg(*draw(81))
    top = model.fit_path().lam[0]
    coef = model.fit_path(lam=[top, 0.999 * top]).coef[:, 1:]
    assert not coef[0].any()
    assert coef[1].any()


def test_standardizing_is_the_lasso_with_each_columns_deviation_as_its_weight():
    y, X = draw()
    fit = pqreg.QuantReg(y, X).fit(penalty="lasso", lam=0.1)
    assert_allclose(fit.coef_penalized, highs_lasso(X, y, 0.5, 1 / 80, 0.1 * X.std(0)), atol=1e-8)


@pytest.mark.parametrize(("name", "penalty"), [("scad", Scad(3.7)), ("mcp", Mcp(3))])
def test_concave_solution_solves_its_own_tangent_problem(name, penalty):
    y, X = draw(60, 30)
    path = pqreg.QuantReg(y, X).fit_path(penalty=name, lam=[0.4, 0.15, 0.05], standardize=False)
    for lam, coef in zip(path.lam, path.coef, strict=True):
        terms = (1 / 60, penalty.slope(np.abs(coef), lam) * penalized(30))
        best = lasso_objective(X, y, 0.5, highs_lasso(X, y, 0.5, *terms), *terms)
        assert lasso_objective(X, y, 0.5, coef, *terms) == pytest.approx(best, rel=1e-9)


def test_penalties_by_hand():
    t = np.array([0.5, 2.0, 10.0])
    assert_allclose(Scad(3).value(t, 1), [0.5, (12 - 4 - 1) / 4, 2])
    assert_allclose(Scad(3).slope(t, 1), [1, 0.5, 0])
    assert_allclose(Mcp(4).value(t, 1), [0.5 - 0.25 / 8, 1.5, 2])
    assert_allclose(Mcp(4).slope(t, 1), [0.875, 0.5, 0])


def test_adaptive_lasso_divides_by_the_unpenalized_fit():
    y, X = draw()
    weights = 0.02 * penalized(12) / np.abs(highs_lasso(X, y, 0.4))
    fit = pqreg.QuantReg(y, X).fit(0.4, penalty="alasso", lam=0.02, standardize=False)
    assert_allclose(fit.coef_penalized, highs_lasso(X, y, 0.4, 1 / 80, weights), atol=1e-8)


@pytest.mark.parametrize("penalty", ["lasso", "alasso", "scad", "mcp"])
def test_tuned_fit_is_the_plain_fit_on_the_true_columns(penalty):
    y, X = draw(201, 300)
    fit = pqreg.QuantReg(y, X).fit(penalty=penalty)
    assert fit.selected == ["x1", "x2", "x3"]
    assert_allclose(fit.params, highs_lasso(X[:, :4], y, 0.5), atol=1e-8)


def test_penalty_factor_frees_and_excludes():
    model = pqreg.QuantReg(*draw())
    fit = model.fit(penalty="lasso", lam=0.1, penalty_factor={"x9": 0, "x1": np.inf})
    assert "x9" in fit.selected
    assert "x1" not in fit.selected


@pytest.mark.parametrize("options", [{}, {"penalty": "scad"}, {"penalty": "lasso", "cv": 3}])
def test_sparse_exog_gives_the_dense_result(options):
    y, X = draw(300)
    X[:, 1:] *= np.random.default_rng(1).random((300, 12)) < 0.3
    y = y / 3 + X[:, 1:3].sum(axis=1) * 3
    dense = pqreg.QuantReg(y, X).fit(0.41, **options)
    found = pqreg.QuantReg(y, sparse.csr_matrix(X)).fit(0.41, **options)
    assert_allclose(found.coef, dense.coef, atol=1e-8)
    assert_allclose(found.bse, dense.bse, rtol=1e-6)


def test_stopping_early_warns_with_the_gap(monkeypatch):
    monkeypatch.setattr("pqreg.solvers.quantile.MOST_PIVOTS_PER_VARIABLE", 0)
    with pytest.warns(pqreg.ConvergenceWarning, match=r"gap of \d"):
        assert not pqreg.QuantReg(*draw()).fit().converged


def test_more_columns_than_rows_needs_a_penalty():
    with pytest.raises(pqreg.PqregError, match="Use a penalty"):
        pqreg.QuantReg(*draw(10, 20)).fit()
