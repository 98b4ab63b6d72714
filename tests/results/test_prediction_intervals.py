"""predict_interval, against folds that are fitted through the public API, and against new rows."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pqreg
from pqreg import DataError, InferenceError, InferenceWarning
from pqreg.results import calibration
from pqreg.results.prediction import Calibration

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")

ENDS = [0.1, 0.9]
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def sample(n, seed):
    rng, rows = np.random.default_rng(seed), np.arange(n)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "u"])
    data = data.assign(firm=rows % 20, year=rows // 20 % 10, site=rows % 2, w=rng.integers(1, 4, n))
    return data.assign(y=2 * data.x + 0.3 * data.z + (1 + 2 * data.site) * rng.normal(size=n))


DATA, NEW = sample(200, 0), sample(2000, 1)


@pytest.fixture
def folds(monkeypatch):
    """Those that the next calibration uses."""
    used, make = [], calibration._folds
    monkeypatch.setattr(calibration, "_folds", lambda *args: used.extend(make(*args)) or used)
    return used


@pytest.mark.parametrize(
    ("name", "formula", "split", "options"),
    [
        ("rq", "y ~ x + z + u", {}, {}),
        ("rq", "y ~ x + z + u", {}, {"penalty": "scad", "lam": [0.1, 0.02], **BY_FIRM}),
        ("rq", "y ~ x + z + u", {}, {"penalty": "lasso", "lam": 0.02, "refit": False}),
        ("rq", "y ~ x + keep(z) + u", {}, {"penalty": "lasso", "lam": 0.02, "inference": "double"}),
        ("rq", "y ~ x + z + u", {}, {"noncrossing": True}),
        ("hetqr", "y ~ x + z + u", {}, {"lam": 0.01}),
        ("riaq", "y ~ x + z", {"groups": "site"}, {}),
        ("riaq", "y ~ x + z", {"groups": "site"}, {"penalty": "ridge"}),
    ],
)
def test_each_end_moves_by_its_quantile_of_held_out_residuals(
    name, formula, split, options, folds, monkeypatch
):
    monkeypatch.setattr(calibration, "_FOLDS", 2)

    def fit(rows):
        return getattr(pqreg, name)(formula, rows, **split).fit(ENDS, **options)

    result = fit(DATA)
    found = result.predict_interval(NEW)
    reported, residuals, distances = result.predict(DATA, rearrange=True), [], []
    for train, test in folds:
        ends = fit(DATA.iloc[train]).predict(DATA, rearrange=True)
        residuals.append(ends.rsub(DATA.y, axis=0).iloc[test])
        distances.append((ends - reported).iloc[train].mean())
    residuals = pd.concat(residuals)
    assert sorted(residuals.index) == list(DATA.index)
    shifts = [np.quantile(residuals[tau], tau, method="weibull") for tau in ENDS]
    shifts += np.mean(distances, axis=0)
    assert list(found) == ["lower", "upper"]
    assert_allclose(found, np.sort(result.predict(NEW, rearrange=True) + shifts), atol=1e-6)


def test_an_overfitted_interval_comes_to_cover():
    rng, raw, calibrated = np.random.default_rng(0), [], []
    for _ in range(20):
        X = np.column_stack([np.ones(600), rng.normal(size=(600, 15))])
        y = X[:, 1] + rng.normal(size=600)
        result = pqreg.QuantReg(y[:100], X[:100]).fit([0.9, 0.5, 0.1])
        ends = result.predict(X[100:])[ENDS], result.predict_interval(X[100:])
        for shares, own in zip((raw, calibrated), ends, strict=True):
            shares.append(pd.Series(y[100:]).between(*own.to_numpy().T).mean())
    assert np.mean(raw) < 0.7
    assert np.mean(calibrated) == pytest.approx(0.8, abs=0.03)


def test_a_short_panel_covers_though_its_folds_take_other_order_statistics():
    data, new = (sample(n, n).assign(firm=np.arange(n) % 100) for n in (1100, 4000))
    found = pqreg.rq("y ~ x + absorb(firm)", data).fit(ENDS).predict_interval(new)
    assert new.y.between(found.lower, found.upper).mean() == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: pqreg.rq("y ~ x + absorb(firm)", DATA).fit(ENDS, **BY_FIRM),
        lambda: pqreg.rq("y ~ x + absorb(firm)", DATA).fit(ENDS, jackknife=True),
        lambda: pqreg.rq("y ~ x + z", DATA).fit(ENDS, penalty="scad", inference="split"),
        lambda: pqreg.rq("y ~ x + z", DATA).fit(ENDS, cov_type="hac"),
        lambda: pqreg.rq("y ~ x + z", DATA).fit_structure({"x": "shared"}, ENDS),
        lambda: pqreg.riaq("y ~ x", DATA, groups="firm").fit_structure({"x": "shared"}, ENDS),
        lambda: pqreg.asglqr("y ~ x + z", DATA).fit(ENDS, lam=0.002),
        lambda: pqreg.mqr("y ~ x + z", DATA, experiments="site").fit(ENDS, lam=0.01),
    ],
)
def test_other_fits_cover_and_survive_saving(fit, tmp_path):
    result = fit()
    for remove_data in (False, True):
        result.save(tmp_path / str(remove_data), remove_data=remove_data)
    found = result.predict_interval(NEW)
    assert NEW.y.between(found.lower, found.upper).mean() == pytest.approx(0.8, abs=0.08)
    for path in tmp_path.iterdir():
        assert_frame_equal(pqreg.load(path).predict_interval(NEW), found)


def test_each_experiment_and_response_has_its_own_shifts():
    data = DATA.assign(y=DATA.y * 1000**DATA.site, v=(1000 * DATA.y).mask(DATA.index < 10))
    result = pqreg.mqr("y ~ x", data, experiments="site").fit_structure(["x"], ENDS)
    moved = (result.predict_interval(data).to_numpy() - result.predict(data)).abs()
    assert moved[data.site == 0].max(axis=None) < 1 < moved[data.site == 1].min(axis=None)
    result = pqreg.mqr("z + v ~ x", data).fit_structure(["x"], ENDS)
    found = result.predict_interval(data)
    for name in ("z", "v"):
        inside = data[name].between(found.lower[name], found.upper[name])[data[name].notna()]
        assert inside.mean() == pytest.approx(0.8, abs=0.04)


def test_weights_are_shares_of_the_population():
    data = NEW.assign(w=np.where(NEW.site, 1, 20))
    found = pqreg.rq("y ~ x", data, weights="w").fit(ENDS).predict_interval(data)
    inside = data.y.between(found.lower, found.upper)
    assert np.average(inside, weights=data.w) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    ("terms", "clusters", "whole"),
    [
        ("", ["firm"], ["firm"]),
        ("", ["firm", "year"], ["firm", "year"]),
        ("+ absorb(firm)", ["firm", "year"], ["year"]),
    ],
)
def test_folds_keep_clusters_whole_unless_new_rows_share_them(terms, clusters, whole, folds):
    result = pqreg.rq(f"y ~ x {terms}", DATA).fit(ENDS)
    result.get_robustcov_results("cluster", groups=clusters).predict_interval(NEW)
    for name in clusters:
        shared = [set(DATA[name][train]) & set(DATA[name][test]) for train, test in folds]
        assert any(shared) == (name not in whole)


def test_few_clusters_warn():
    result = pqreg.rq("y ~ x", DATA[DATA.firm < 6]).fit(ENDS, **BY_FIRM)
    with pytest.warns(InferenceWarning, match="only 6 clusters"):
        result.predict_interval(NEW)


def test_many_rows_need_few_folds(folds, monkeypatch):
    monkeypatch.setattr(calibration, "_ENOUGH", 400)
    pqreg.rq("y ~ x", NEW).fit(ENDS).predict_interval(DATA)
    assert len(folds) == 2


def test_the_order_of_the_rows_does_not_matter():
    fits = (pqreg.rq("y ~ x + z", rows).fit(ENDS) for rows in (DATA, DATA[::-1]))
    assert_frame_equal(*(fit.predict_interval(NEW) for fit in fits))


def test_the_ends_never_cross_and_gaps_stay_gaps():
    state = pqreg.rq("y ~ x + z", DATA).fit(ENDS)._state
    inwards = pqreg.Results(replace(state, known_calibration=Calibration(np.array([[3.0, -3.0]]))))
    found = inwards.predict_interval(NEW.assign(z=100 * NEW.z.mask(NEW.index == 0)))
    assert found.iloc[0].isna().all()
    assert (found.lower <= found.upper)[1:].all()


def test_a_dask_frame_gets_lazy_intervals():
    frame = pytest.importorskip("dask.dataframe").from_pandas(NEW, npartitions=2)
    result = pqreg.rq("y ~ x", DATA).fit(ENDS)
    assert_frame_equal(result.predict_interval(frame).compute(), result.predict_interval(NEW))


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (lambda: pqreg.rq("y ~ x", DATA).fit(), "several quantiles"),
        (lambda: pqreg.gper("y ~ x", DATA).fit(ENDS, lam=0.01), "an expectile"),
        (lambda: pqreg.rq("Surv(y, w > 1) ~ x", DATA).fit([0.2, 0.5]), "censored response"),
        (lambda: pqreg.rq("y ~ x", DATA).fit([0.001, 0.9]), "needs 999 held-out rows"),
        (lambda: pqreg.rq("y ~ x + C(firm)", DATA).fit(ENDS, **BY_FIRM), "level of its own"),
        (
            lambda: pqreg.hetqr("y ~ x", DATA).fit(
                ENDS, select="paper", lam=[0.1, 0.01], cv=np.where(DATA.year < 3, 0, -1)
            ),
            "validation set",
        ),
    ],
)
def test_refusals_name_the_cause_and_do_not_stop_saving(fit, cause, tmp_path):
    result = fit()
    with pytest.raises(InferenceError, match=cause):
        result.predict_interval(NEW)
    result.save(tmp_path / "fit", remove_data=True)


def test_new_levels_and_old_selections_are_refused():
    result = pqreg.rq("y ~ x + absorb(firm)", DATA).fit(ENDS)
    with pytest.raises(DataError, match="fitted levels of 'firm', and these were not fitted: 99"):
        result.predict_interval(NEW.assign(firm=99))
    old = pqreg.load(Path(__file__).parents[1] / "saved" / "hetqr-format2.pqreg")
    with pytest.raises(InferenceError, match="Fit it again"):
        old.predict_interval(NEW)
