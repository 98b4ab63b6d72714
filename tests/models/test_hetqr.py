import numpy as np
import pytest
from numpy.testing import assert_allclose

import pqreg
from pqreg.datasets import make_hetqr
from tests.support.highs import highs_lasso, lasso_objective

TAUS = (0.25, 0.5, 0.75)


def test_solution_is_the_papers_iteration_run_on_highs():
    data = make_hetqr(n=121, p=6).data
    model, shares, lam = pqreg.hetqr("y ~ .", data), np.array([1, 2, 0.5]), 0.02
    X, y = model.exog, model.endog
    coef = np.array([highs_lasso(X, y, tau) for tau in TAUS])
    adaptive = 1 / np.abs(coef[:, 1:])
    for _ in range(12):
        roots = np.sqrt((adaptive * np.abs(coef[:, 1:])).sum(axis=0))
        weights = lam * adaptive / (2 * np.maximum(roots, 1e-6)) / shares[:, None]
        pairs = zip(TAUS, weights, strict=True)
        coef = np.array([highs_lasso(X, y, tau, 1 / 121, np.r_[0, w]) for tau, w in pairs])
    path = model.fit_path(lam=[0.2, lam], tau_weights=shares, standardize=False)
    assert 0 < np.count_nonzero(coef[:, 1:]) < 18
    assert_allclose(path.coef[1], coef.T, atol=1e-7)
    losses = [lasso_objective(X, y, tau, b, 1 / 121) for tau, b in zip(TAUS, coef, strict=True)]
    assert path.objective[1] == pytest.approx(shares @ losses + lam * roots.sum())


def test_bic_by_hand():
    fit = pqreg.hetqr("y ~ .", make_hetqr(n=200, p=30).data).fit(select="bic")
    residuals = fit.resid.to_numpy()
    loss = (residuals * (np.array(TAUS) - (residuals < 0))).mean(axis=0).sum()
    complexity = len(fit.params) * np.log(30) / 3 * np.log(200) / (2 * 200 * 3)
    assert fit.bic == pytest.approx(np.log(loss) + complexity)
    assert fit.path.criterion.min() == pytest.approx(fit.bic)


@pytest.mark.parametrize("p", [20, 600])
def test_finds_the_true_predictors(p):
    assert pqreg.hetqr("y ~ .", make_hetqr(p=p).data).fit().selected == ["x1", "x2", "x6"]


def test_an_effect_can_be_zero_at_one_quantile_only():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    data = {"x": x, "y": (0.2 + 2 * x) * rng.normal(size=2000)}
    slopes = pqreg.hetqr("y ~ x", data).fit().coef.loc["x"]
    assert slopes[0.25] < -1 and slopes[0.5] == 0 and slopes[0.75] > 1
