"""rq's elastic net and ridge, with the other features."""

import pickle

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pqreg
from pqreg.sklearn import RQRegressor
from tests.support.censored import FLOOR, TIMES, censored_data

NET, RIDGE = {"penalty": "elasticnet"}, {"penalty": "elasticnet", "l1_ratio": 0}
COLUMNS = ["x0", "x1", "x2", "x3"]
SLOPES = " + ".join(COLUMNS)
DATA = censored_data(150, n_columns=4).assign(
    y=lambda d: 1 + d.x0 - d.x1 + np.random.default_rng(1).normal(size=len(d))
)
MODEL = pqreg.rq(f"y ~ {SLOPES}", DATA)
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


@pytest.fixture(scope="module")
def ridge():
    return MODEL.fit(**RIDGE)


def test_it_selects_and_refits_like_any_penalty():
    res = MODEL.fit(**NET)
    assert res.selected == ["x0", "x1"]
    plain = pqreg.rq("y ~ x0 + x1", DATA).fit()
    np.testing.assert_allclose([res.params, res.bse], [plain.params, plain.bse])
    assert "lam (0.5 sum |b| + 0.5 sum b^2 / 2)" in res.describe_methods()
    assert "elastic net" in str(res.summary())


def test_a_ratio_of_one_is_the_lasso():
    lasso, net = MODEL.fit_path(penalty="lasso"), MODEL.fit_path(**NET, l1_ratio=1)
    assert (lasso.lam == net.lam).all()
    assert (lasso.coef == net.coef).all()


def test_standardizing_is_as_the_manual_says():
    X, y = DATA[COLUMNS].to_numpy(), DATA.y.to_numpy()
    spread, mad = X.std(axis=0), 1.482602218505602 * np.median(np.abs(y - np.median(y)))
    a, b = cp.Variable(), cp.Variable(4)
    scaled = cp.multiply(spread, b)
    penalty = 0.3 * cp.norm1(scaled) + 0.7 * cp.sum_squares(scaled) / (2 * mad)
    cp.Problem(cp.Minimize(cp.mean(cp.abs(y - a - X @ b)) / 2 + 0.1 * penalty)).solve(cp.CLARABEL)
    res = MODEL.fit(**NET, l1_ratio=0.3, lam=0.1, refit=False)
    np.testing.assert_allclose(res.coef[COLUMNS], b.value, atol=1e-5)


@pytest.mark.parametrize("options", [RIDGE, {**NET, "cv": 3, "refit": False}])
def test_units_and_origins_do_not_matter(options):
    other = DATA.assign(y=1e4 * DATA.y + 7, x0=DATA.x0 / 1e3 + 5)
    ours, moved = MODEL.fit(**options), pqreg.rq(f"y ~ {SLOPES}", other).fit(**options)
    assert moved.lam == pytest.approx(ours.lam)
    np.testing.assert_allclose(moved.predict(), 1e4 * ours.predict() + 7, atol=1e-4)


def test_ridge_reports_the_cross_validated_penalized_estimate(ridge):
    assert ridge.path.select == "cv"
    assert ridge.lam == ridge.path.lam[ridge.path.criterion.argmin()]
    np.testing.assert_allclose(ridge.coef, MODEL.fit_path(**RIDGE, lam=ridge.lam).coef[0])
    assert "Ridge selects nothing" in str(ridge.summary())
    assert "penalized estimate, without standard errors" in ridge.describe_methods()
    for refused in (ridge.conf_int, ridge.stability):
        with pytest.raises(pqreg.InferenceError, match=r"[Rr]idge"):
            refused()
    assert MODEL.fit(**RIDGE, select="cv1se").lam > ridge.lam


def test_ridges_held_out_loss_by_hand():
    folds, grid = np.arange(150) % 2, [30, 0.3, 0.299]
    losses = []
    for k in (0, 1):
        path = pqreg.rq(f"y ~ {SLOPES}", DATA[folds != k]).fit_path(**RIDGE, lam=grid)
        residuals = MODEL.endog[folds == k, None] - MODEL.exog[folds == k] @ path.coef.T
        losses.append(np.abs(residuals).mean(axis=0) / 2)
    with pytest.warns(pqreg.SelectionWarning, match="small end"):
        res = MODEL.fit(**RIDGE, lam=grid, cv=folds)
    np.testing.assert_allclose(res.path.criterion, np.mean(losses, axis=0))


def test_ridges_grid_goes_lower_for_a_contrast_of_near_twins():
    data = DATA.assign(twin=DATA.x2 + DATA.x0 / 100)
    res = pqreg.rq("y ~ x2 + twin", data).fit(**RIDGE)
    assert res.coef["twin"] == pytest.approx(100, rel=0.3)
    assert len(res.path) > 50


def test_ridge_keeps_clusters_whole():
    # Each row has twins in its cluster, which reward overfitting if folds part them.
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(20, 31))).add_prefix("x").assign(site=range(20))
    model = pqreg.rq("x0 ~ . - site", pd.concat([noise] * 4, ignore_index=True))
    whole, parted = model.fit(**RIDGE, **CLUSTERS), model.fit(**RIDGE)
    assert len(whole.selected) == 30
    assert whole.path.criterion.min() > 10 * parted.path.criterion.min()
    assert "clusters kept whole" in whole.describe_methods()


def test_kept_and_excluded_columns():
    model = pqreg.rq("y ~ keep(x0) + x1 + x2", DATA)
    res = model.fit(0.35, **RIDGE, lam=1e7, penalty_factor={"x2": np.inf})
    plain = pqreg.rq("y ~ x0", DATA).fit(0.35).params
    np.testing.assert_allclose(res.coef, [*plain, 0, 0], atol=1e-6)
    assert res.selected == ["x0", "x1"]


@pytest.mark.parametrize(
    "options",
    [
        {"tau": [0.3, 0.7], "noncrossing": True},
        {"screen": 3},
        {"inference": "split"},
        {"select": "bic"},
        {"cv": 3, "n_jobs": 2, "tau": [0.4, 0.6]},
        CLUSTERS,
    ],
)
def test_it_finds_the_truth_with_other_options(options):
    assert {"x0", "x1"} <= set(MODEL.fit(**NET, **options).selected)


def test_double_selection_and_dask():
    double = pqreg.rq("y ~ keep(x2) + x0 + x1 + x3", DATA).fit(**NET, inference="double")
    assert set(double.selected) == {"x0", "x1", "x2"}
    apart = pqreg.rq(f"y ~ {SLOPES}", dd.from_pandas(DATA, 2)).fit(**NET)
    assert apart.selected == ["x0", "x1"]


@pytest.mark.filterwarnings("ignore::pqreg.InferenceWarning")
@pytest.mark.parametrize("response", [TIMES, FLOOR])
def test_a_censored_path_meets_the_lassos(response):
    model = pqreg.rq(f"{response} ~ {SLOPES}", DATA)
    assert model.fit(**NET).selected == ["x0", "x1"]
    lasso = model.fit_path(penalty="lasso", lam=[0.1, 0.01])
    nearly = model.fit_path(**NET, l1_ratio=1 - 1e-7, lam=[0.1, 0.01])
    np.testing.assert_allclose(nearly.objective, lasso.objective, rtol=1e-6)


def test_storage_and_plots(ridge, tmp_path):
    for res in (ridge, MODEL.fit(**NET, l1_ratio=0.2), MODEL.fit(**RIDGE, **CLUSTERS, cv=2)):
        res.save(tmp_path / "fit.pqreg", remove_data=True)
        for loaded in (pqreg.load(tmp_path / "fit.pqreg"), pickle.loads(pickle.dumps(res))):
            assert str(loaded.summary()) == str(res.summary())
            assert loaded.describe_methods() == res.describe_methods()
            np.testing.assert_array_equal(loaded.predict(DATA), res.predict(DATA))
        for kind in ("path", "criterion"):
            assert res.plot(kind, ax=Figure().subplots()).lines


def test_the_regressor_is_the_model(ridge):
    fitted = RQRegressor(**RIDGE).fit(DATA[COLUMNS], DATA.y)
    np.testing.assert_allclose([fitted.intercept_, *fitted.coef_], ridge.coef)
    twice, halves = pd.concat([DATA] * 2), [(np.arange(100), np.arange(100, 150))]
    assert RQRegressor(**RIDGE, cv=halves).fit(twice[COLUMNS], twice.y).coef_.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "ridge"}, "'elasticnet' with l1_ratio=0"),
        ({"penalty": "lasso", "l1_ratio": 0.5}, "no effect on penalty='lasso'"),
        ({"l1_ratio": 0}, "no effect on penalty=None"),
        *(({**NET, "l1_ratio": bad}, "from 0") for bad in (-0.1, 2, np.nan, True, "1", [0, 1])),
        ({**NET, "a": 3}, "concavity"),
        ({**NET, "tau": [0.3, 0.7], "fuse": True}, "fuse"),
        *(({**RIDGE, "select": rule}, "Use 'cv'") for rule in ("stepwise", "bic")),
        ({**RIDGE, "max_size": 2}, "keeps every column"),
        ({**RIDGE, "whole_terms": False}, "keeps every column"),
        *(({**RIDGE, "inference": way}, "no standard errors") for way in ("split", "double")),
        *(({**RIDGE, "cov_type": name}, "no standard errors") for name in ("boot", "sandwich")),
        ({**RIDGE, **CLUSTERS, "lam": 1}, "random folds"),
        ({**RIDGE, **CLUSTERS, "cv": "w"}, "random folds"),
        ({**RIDGE, "tau": [0.3, 0.7], "noncrossing": True}, "has none"),
    ],
)
def test_refused_options(options, message):
    with pytest.raises(pqreg.OptionError, match=message):
        MODEL.fit(**options)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ x0 + absorb(site)", DATA, NET, "keep"),
        (f"{TIMES} ~ x0", DATA, RIDGE, "censored"),
        ("y ~ x0", dd.from_pandas(DATA, 2), RIDGE, "all rows at once"),
    ],
    ids=["absorb", "censored", "dask"],
)
def test_refused_data(formula, data, options, message):
    with pytest.raises(pqreg.OptionError, match=message):
        pqreg.rq(formula, data).fit(**options)
