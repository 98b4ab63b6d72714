"""`asglqr` and `gper` at several levels."""

import numpy as np
import pandas as pd
import pytest

import pqreg

LEVELS = [0.2, 0.5, 0.8]
FORMULA = "y ~ group(x0 + x1) + x2 + x3 + x4"
both_models = pytest.mark.parametrize("model", [pqreg.asglqr, pqreg.gper])


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((600, 5))).add_prefix("x")
    return frame.assign(y=2 * frame.x0 - frame.x1 + (0.2 + 2 * frame.x2) * rng.normal(size=600))


@both_models
def test_at_one_strength_each_level_is_its_own_fit(model, data):
    together = model(FORMULA, data).fit(LEVELS, lam=0.02)
    for tau in LEVELS:
        alone = model(FORMULA, data).fit(tau, lam=0.02)
        np.testing.assert_allclose(together.coef_penalized[tau], alone.coef_penalized, atol=1e-6)
        np.testing.assert_allclose(together.coef[tau], alone.coef, atol=1e-6)


@both_models
def test_the_default_finds_a_scale_effect_away_from_the_centre(model, data):
    fit = model(FORMULA, data).fit(LEVELS)
    assert fit.selected == ["x0", "x1", "x2"]
    assert np.sign(fit.coef.loc["x2"]).tolist() == [-1, 0, 1]
    p_values = fit.test_equal_slopes(joint=False).table["pvalue"]
    assert p_values["x2"] < 1e-6 < 0.01 < p_values["x0"]


@both_models
@pytest.mark.parametrize("select", ["cv", "bic"])
def test_other_rules_choose_one_strength_for_all(model, select, data):
    fit = model(FORMULA, data).fit(LEVELS, select=select, lam=np.geomspace(0.2, 0.002, 8))
    again = model(FORMULA, data).fit(LEVELS, lam=fit.lam)
    assert {"x0", "x2"} <= set(fit.selected) and fit.selected == again.selected


def test_the_expectiles_joint_covariance_is_newey_and_powells(data):
    fit = pqreg.gper("y ~ x2", data).fit_structure(["x2"], LEVELS)
    X, residuals = np.column_stack([np.ones(600), data.x2]), fit.resid.to_numpy()
    sides = np.abs(np.array(LEVELS) - (residuals < 0))
    influence = [
        (X * (w * r)[:, None]) @ np.linalg.inv((X.T * w) @ X)
        for w, r in zip(sides.T, residuals.T, strict=True)
    ]
    stacked = np.stack(influence, axis=2).reshape(600, -1)
    # Ours also corrects for leverage, which is slight here.
    np.testing.assert_allclose(fit.cov_params(), stacked.T @ stacked, rtol=0.04)


def test_the_quantiles_joint_covariance_is_that_of_rq(data):
    ours = pqreg.asglqr("y ~ x0 + x2", data).fit_structure(["x0", "x2"], LEVELS)
    pd.testing.assert_frame_equal(
        ours.cov_params(), pqreg.rq("y ~ x0 + x2", data).fit(LEVELS).cov_params()
    )


@pytest.mark.parametrize("name", ["RQRegressor", "ASGLQRRegressor", "GPERRegressor"])
def test_a_regressor_refuses_several(name, data):
    regressors = pytest.importorskip("pqreg.sklearn", exc_type=ImportError)
    with pytest.raises(pqreg.OptionError, match="one tau"):
        getattr(regressors, name)(LEVELS).fit(data.drop(columns="y"), data.y)
