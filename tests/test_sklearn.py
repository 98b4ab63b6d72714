"""The scikit-learn regressors follow its conventions and give the models' own fits."""

import subprocess
import sys

import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pqreg
from pqreg.errors import OptionError
from pqreg.sklearn import ASGLQRRegressor, GPERRegressor, RQRegressor

REGRESSORS = [RQRegressor, ASGLQRRegressor, GPERRegressor]
BLOCKS = ["a", "a", "b", "b", "c", "c"]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 6))
    return X, 1 + 2 * X[:, 0] - X[:, 1] + 0.5 * rng.standard_normal(120)


@pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")
@pytest.mark.parametrize("regressor", REGRESSORS)
def test_passes_check_estimator(regressor):
    check_estimator(regressor(), on_skip=None)


def test_a_literal_lasso_is_scikit_learns(data):
    weights = np.linspace(0.5, 2, 120)
    ours = RQRegressor(0.7, lam=0.05, standardize=False, refit=False).fit(*data, weights)
    theirs = QuantileRegressor(quantile=0.7, alpha=0.05).fit(*data, weights)
    np.testing.assert_allclose(ours.predict(data[0]), theirs.predict(data[0]), atol=1e-8)


@pytest.mark.parametrize(
    ("regressor", "model"), [(ASGLQRRegressor, pqreg.ASGLQR), (GPERRegressor, pqreg.GPER)]
)
def test_grouped_regressors_give_the_models_fit(data, regressor, model):
    X, y = data
    ours = regressor(0.7, blocks=BLOCKS).fit(X, y)
    direct = model(y, np.c_[np.ones(120), X], blocks=["constant", *BLOCKS]).fit(0.7)
    np.testing.assert_allclose(np.r_[ours.intercept_, ours.coef_], direct.coef)
    assert ours.lam_ == pytest.approx(direct.lam)


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_grid_search_over_a_pipeline(data, regressor):
    pipeline = make_pipeline(StandardScaler(), regressor(0.7))
    lam = f"{regressor.__name__.lower()}__lam"
    loss = make_scorer(mean_pinball_loss, alpha=0.7, greater_is_better=False)
    search = GridSearchCV(pipeline, {lam: [1000, 0.02]}, scoring=loss, cv=3).fit(*data)
    assert search.best_params_ == {lam: 0.02}


def test_the_summary_uses_a_frames_names():
    births = pqreg.datasets.load_birthwt()
    fitted = RQRegressor(penalty=None).fit(births[["lwt", "smoke"]], births["bwt"])
    assert list(fitted.results_.params.index) == ["const", "lwt", "smoke"]


def test_penalty_factor_and_fit_intercept_refer_to_the_columns_of_x(data):
    for fit_intercept in (True, False):
        fitted = RQRegressor(lam=10, penalty_factor=[1, 0, 1, 1, 1, 1], fit_intercept=fit_intercept)
        assert np.flatnonzero(fitted.fit(*data).coef_).tolist() == [1]
        assert (fitted.intercept_ != 0) == fit_intercept


def test_blocks_of_the_wrong_length_are_refused(data):
    with pytest.raises(OptionError, match="each of the 6 columns"):
        GPERRegressor(blocks=[1, 1, 2]).fit(*data)


def test_without_scikit_learn_the_import_names_the_extra():
    script = "import sys; sys.modules['sklearn'] = None; import pqreg.sklearn"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install -U scikit-learn" in run.stderr.splitlines()[-1]
