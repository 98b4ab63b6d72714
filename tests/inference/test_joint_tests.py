"""Joint tests with few clusters or periods, and HAC's warning of a persistent series."""

import pickle
import warnings
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import pqreg
from benchmarks.joint_tests import draw
from pqreg.errors import InferenceWarning

BY_CLUSTER = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
SLOPES = "x0 = x1 = x2 = x3 = 0"
FORMULA = "y ~ x0 + x1 + x2 + x3"


def clustered(sizes, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    Z = rng.normal(size=(len(g), 5)) + rng.normal(size=(len(sizes), 5))[g]
    return pd.DataFrame(Z[:, 1:]).add_prefix("x").assign(y=Z[:, 0], g=g)


def test_with_like_clusters_it_is_hotellings_test_of_their_own_estimates():
    data = clustered([12] * 16)
    data.iloc[:, :4] = np.tile(data.iloc[:12, :4], (16, 1))
    X = np.column_stack([np.ones(12), data.iloc[:12, :4]])
    own = np.linalg.lstsq(X, data.y.to_numpy().reshape(16, 12).T, rcond=None)[0][1:]
    T2 = 16 * own.mean(axis=1) @ np.linalg.solve(np.cov(own), own.mean(axis=1))
    test = pqreg.gper(FORMULA, data).fit(lam=0, **BY_CLUSTER).wald_test(SLOPES)
    assert (test.df_num, test.df_denom) == (4, 12)
    # The correction for leverage is a jackknife's only to first order.
    assert_allclose(test.fvalue, T2 * 12 / (15 * 4), rtol=0.01)


def test_one_constraint_is_the_t_test_and_the_plain_test_is_there_by_name():
    res = pqreg.rq(FORMULA, clustered([5, 40] * 15)).fit(**BY_CLUSTER)
    assert_allclose(res.wald_test("x0 = 0").pvalue, res.pvalues["x0"])
    b, V = res.params.iloc[1:], res.cov_params().iloc[1:, 1:]
    plain = res.wald_test(SLOPES, hotelling=False)
    assert_allclose(plain.pvalue, stats.f.sf(b @ np.linalg.solve(V, b) / 4, 4, 29))
    assert res.wald_test(SLOPES).df_denom < 29 - 3
    assert "Hotelling" in res.describe_methods()
    assert "Hotelling" not in res.get_robustcov_results("sandwich").describe_methods()


@pytest.mark.parametrize("design", ["unequal clusters", "equal slopes", "time"])
def test_a_true_hypothesis_is_seldom_rejected(design):
    rejected = pd.DataFrame([draw(design, 20, 10, seed) for seed in range(2000, 2060)]).mean()
    assert rejected["corrected"] < 0.13 < rejected["plain"]


def test_terms_and_equal_slopes_are_scaled_too():
    data = clustered([15] * 20)
    res = pqreg.rq("y ~ group(x0, x1, x2, x3)", data).fit([0.3, 0.7], **BY_CLUSTER)
    assert res.wald_test_terms().pvalues[-1] > res.wald_test_terms(hotelling=False).pvalues[-1]
    assert res.test_equal_slopes().pvalue > res.test_equal_slopes(hotelling=False).pvalue


def test_the_chi_squared_test_warns_where_it_would_mislead():
    res = pqreg.rq(FORMULA, clustered([15] * 16)).fit(**BY_CLUSTER)
    with pytest.warns(InferenceWarning, match="rejects too often"):
        res.wald_test(SLOPES, use_f=False)
    many = pqreg.rq(FORMULA, clustered([5] * 200)).fit(**BY_CLUSTER)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        many.wald_test(SLOPES, use_f=False)


def test_a_fit_from_an_earlier_release_keeps_its_numbers_and_warns():
    res = pqreg.rq(FORMULA, clustered([15] * 16)).fit(**BY_CLUSTER)
    old = pqreg.Results(replace(res._state, record=replace(res._state.record, version=None)))
    with pytest.warns(InferenceWarning, match="Fit again"):
        assert old.wald_test(SLOPES).pvalue == res.wald_test(SLOPES, hotelling=False).pvalue


def test_it_is_the_same_saved_pickled_and_on_dask(tmp_path):
    data = clustered([200, 1500] * 14)
    res = pqreg.rq(FORMULA, data).fit(**BY_CLUSTER)
    test = res.wald_test(SLOPES)
    res.save(tmp_path / "fit", remove_data=True)
    for same in (pqreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert same.wald_test(SLOPES).pvalue == test.pvalue
    on_dask = pqreg.rq(FORMULA, dd.from_pandas(data, 3)).fit(**BY_CLUSTER).wald_test(SLOPES)
    assert on_dask.df_denom == test.df_denom < 27 - 3


@pytest.mark.filterwarnings("ignore::pqreg.InferenceWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"cov_type": "boot", "cov_kwds": {"groups": "g", "reps": 30}}),
        (FORMULA + " + absorb(g)", {"jackknife": True, **BY_CLUSTER}),
        (FORMULA.replace("y", "Surv(y, y < 1)"), {"tau": [0.4, 0.95], **BY_CLUSTER}),
    ],
)
def test_each_kind_of_fit_allows_for_unequal_clusters(formula, options):
    data = clustered([8, 60] * 15)
    res = pqreg.rq(formula, data.assign(y=np.minimum(data.y, 1))).fit(**options)
    is_slope = res.params.notna() & res.params.index.str.startswith("x")
    assert res.wald_test(np.eye(len(res.params))[is_slope]).df_denom < 29 - 3


def series(rho, seed, periods=1000):
    Z = signal.lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=(2, periods)))
    return {"x": Z[0], "y": Z[0] + Z[1]}


def test_more_constraints_than_hac_has_degrees_of_freedom_give_nan():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 16))).add_prefix("x")
    res = pqreg.rq("x0 ~ .", data).fit(cov_type="hac")
    with pytest.warns(InferenceWarning, match="too few for 15 constraints"):
        assert np.isnan(res.wald_test(np.eye(16)[1:]).pvalue)


@pytest.mark.parametrize(("rho", "tau"), [(0.95, 0.5), (0.9, 0.1), (0.7, 0.5)])
def test_hac_warns_of_a_persistent_series_in_nearly_every_draw(rho, tau):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(20):
            pqreg.rq("y ~ x", series(rho, seed)).fit(tau, cov_type="hac").conf_int()
    count = sum("too persistent" in str(each.message) for each in caught)
    assert count >= 19 if rho > 0.8 else count == 0
