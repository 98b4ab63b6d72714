"""The scikit-learn regressors follow its conventions and give the models' own fits."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pqreg
from pqreg.errors import DataError, OptionError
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


@pytest.mark.parametrize("names", [list("uvwxyz"), [5, 4, 3, 2, 1, 0]])
def test_a_series_or_a_dict_is_read_by_name(data, names):
    X, y = pd.DataFrame(data[0], columns=names), data[1]
    factors = pd.Series([1, 0, 1, 1, 1, 1], names).iloc[[1, 0, 2, 3, 4, 5]]
    for given in (factors, {names[1]: 0}):
        assert np.flatnonzero(RQRegressor(lam=10, penalty_factor=given).fit(X, y).coef_) == [1]
    shuffled = pd.Series(BLOCKS, names).iloc[[2, 0, 4, 1, 3, 5]]
    by_name, in_order = (GPERRegressor(blocks=b, lam=0.1).fit(X, y) for b in (shuffled, BLOCKS))
    np.testing.assert_array_equal(by_name.coef_, in_order.coef_)


def test_names_that_x_lacks_are_refused(data):
    with pytest.raises(OptionError, match=r"'u', which X does not have\. X has no names"):
        RQRegressor(penalty_factor=pd.Series({"u": 0.0})).fit(*data)


def test_a_missing_weight_is_refused(data):
    with pytest.raises(DataError, match="sample_weight is missing"):
        RQRegressor().fit(*data, sample_weight=np.r_[np.nan, np.ones(119)])


@pytest.mark.parametrize("regressor", REGRESSORS)
def test_without_an_intercept_a_constant_column_is_penalized(data, regressor):
    X, y = np.c_[np.ones(120), data[0]], data[1] + 5
    assert not regressor(lam=1000, fit_intercept=False).fit(X, y).coef_.any()
    assert regressor(fit_intercept=False).fit(X, y).coef_[0] == pytest.approx(6, abs=0.3)


def test_a_literal_lasso_with_a_constant_column_is_scikit_learns(data):
    X, y = np.c_[np.ones(120), data[0]], data[1]
    ours = RQRegressor(lam=0.1, standardize=False, refit=False, fit_intercept=False).fit(X, y)
    theirs = QuantileRegressor(alpha=0.1, fit_intercept=False).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-8)


@pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")
@pytest.mark.parametrize("cv", [2, [(np.arange(30), np.arange(30, 40))]])
def test_large_weights_do_not_lift_the_size_cap(cv):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((40, 16))
    y = X.sum(axis=1) + 0.01 * rng.standard_normal(40)
    fitted = RQRegressor(cv=cv).fit(X, y, sample_weight=1000 * rng.integers(1, 4, 40))
    assert np.count_nonzero(fitted.coef_) <= 40 / np.log(40)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array, pd.DataFrame, "named"])
def test_the_results_predict_from_x_with_or_without_the_constant(data, convert):
    X, y = data
    given = pd.DataFrame(X, columns=["const", *"vwxyz"]) if convert == "named" else convert(X)
    fitted = RQRegressor(select="cv1se", lam=[0.1, 0.01]).fit(given, y)
    results = pickle.loads(pickle.dumps(fitted.results_))
    for new in (given, np.c_[np.ones(120), X]):
        np.testing.assert_allclose(results.predict(new), fitted.predict(given))
