"""Errors, selection, predictions, comparison and storage of censored fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import fair
from statsmodels.duration.survfunc import SurvfuncRight

import pqreg
from pqreg.solvers.censored.pilot import with_pilot
from tests.support.censored import CAPS, FLOOR, TIMES, censored_data, check_loss

each_kind = pytest.mark.parametrize("response", [TIMES, FLOOR, CAPS])
DATA = censored_data()


def test_the_error_of_a_median_time_is_greenwoods_over_the_true_density():
    rng = np.random.default_rng(0)
    time, stop = rng.normal(size=6000), rng.normal(-0.4, size=6000)
    data = pd.DataFrame({"time": np.minimum(time, stop), "event": time < stop})
    curve = SurvfuncRight(data.time, data.event)
    greenwood = curve.surv_prob_se[np.argmax(curve.surv_prob < 0.5)]
    assert greenwood > 1.3 * 0.5 / np.sqrt(6000)
    res = pqreg.rq(f"{TIMES} ~ 1", data).fit()
    assert res.bse.iloc[0] == pytest.approx(greenwood * np.sqrt(2 * np.pi), rel=0.12)


def test_powells_errors_are_his_formula_with_the_true_density():
    data = censored_data(6000)
    model = pqreg.rq(f"{FLOOR} ~ x0 + x1", data)
    inside = model.exog[0.6 + data.x0 - data.x1 > 0]
    expected = np.sqrt(np.linalg.inv(inside.T @ inside).diagonal() * np.pi / 2)
    np.testing.assert_allclose(model.fit().bse, expected, rtol=0.12)


@each_kind
def test_the_bootstrap_agrees_and_clusters_undo_copied_rows(response):
    model = pqreg.rq(f"{response} ~ x0 + x1", DATA)
    res, boot = model.fit(), model.fit(cov_type="boot", cov_kwds={"reps": 40})
    np.testing.assert_allclose(boot.bse, res.bse, rtol=0.45)
    twice = pqreg.rq(f"{response} ~ x0 + x1", pd.concat([DATA, DATA]).reset_index()).fit()
    clustered = twice.get_robustcov_results("cluster", groups="index")
    np.testing.assert_allclose(clustered.bse / twice.bse, np.sqrt(2), rtol=0.15)
    np.testing.assert_allclose(
        res.get_robustcov_results("hac", {"maxlags": 0}).bse, res.bse, rtol=0.15
    )


@each_kind
@pytest.mark.parametrize("penalty", ["lasso", "alasso", "scad", "mcp"])
def test_selection_finds_the_effects_and_not_what_moves_the_censoring(response, penalty):
    model = pqreg.rq(f"{response} ~ x0 + x1 + x2", DATA)
    res = model.fit(penalty=penalty)
    assert res.selected == ["x0", "x1"]
    pd.testing.assert_frame_equal(
        res.summary_frame(), model.fit_structure(["x0", "x1"]).summary_frame()
    )


@each_kind
def test_selection_with_more_columns_than_rows_and_from_noise(response):
    for effect, wanted in ((1.5, ["x0", "x1"]), (0, [])):
        data = censored_data(200, 1, 250, effect)
        formula = f"{response} ~ {' + '.join(data.filter(regex='^x'))}"
        assert pqreg.rq(formula, data).fit(penalty="lasso").selected == wanted


@each_kind
def test_criteria_are_not_drawn_to_what_moves_the_censoring(response):
    model = pqreg.rq(f"{response} ~ x0 + x1 + x2", censored_data(800))
    for options in ({"select": "bic"}, {"select": "cv1se", "cv": 3}, {"inference": "split"}):
        assert model.fit(penalty="lasso", **options).selected == ["x0", "x1"]


@each_kind
def test_the_path_ends_near_the_estimator(response):
    model = pqreg.rq(f"{response} ~ x0 + x1 + x2", DATA)
    res, plain = model.fit(penalty="lasso", lam=1e-9, refit=False), model.fit()
    assert (np.abs(res.params - plain.params) < 0.3 * plain.bse).all()
    assert "Powell" not in str(res.summary())
    assert "from a pilot fit" in str(res.summary())
    assert not model.fit(penalty="lasso", lam=9, refit=False).selected


def test_a_penalized_fit_of_times_minimizes_the_redistributed_loss():
    cvxpy = pytest.importorskip("cvxpy")
    model = pqreg.rq(f"{TIMES} ~ x0 + x1 + x2", DATA)
    res = model.fit(0.4, penalty="lasso", lam=0.03, standardize=False, refit=False)
    pilot = with_pilot(model._dataset.design, res._record.system, res._state.workers).censoring
    b, stays = cvxpy.Variable(4), pilot.stays[:, 0]
    assert (stays[DATA.event] == 1).all()
    assert 0 < stays[~DATA.event].max() < 0.4
    loss = sum(
        shares @ cvxpy.maximum(0.4 * (y - model.exog @ b), -0.6 * (y - model.exog @ b))
        for shares, y in ((stays, model.endog), (1 - stays, pilot.later[:, 0]))
    )
    cvxpy.Problem(cvxpy.Minimize(loss / 300 + 0.03 * cvxpy.norm1(b[1:]))).solve()
    np.testing.assert_allclose(res.coef, b.value, atol=1e-4)


def test_predictions_are_latent_unless_asked_otherwise():
    res, new = pqreg.rq(f"{CAPS} ~ x0 + x1", DATA).fit([0.3, 0.5]), censored_data(20, 5)
    latent = res.predict(new.drop(columns="cap"))
    assert (latent[0.5] > new.cap).any()
    pd.testing.assert_frame_equal(
        res.predict(new, observed=True), latent.clip(None, new.cap, axis=0)
    )
    pd.testing.assert_frame_equal(res.predict(observed=True), res.predict(DATA, observed=True))
    X = np.column_stack([np.ones(300), DATA.x0, DATA.x1])
    res = pqreg.QuantReg(DATA.hours, X, limits=(0, None)).fit()
    np.testing.assert_array_equal(res.predict(X, observed=True), res.predict().clip(lower=0))
    for model in (
        pqreg.QuantReg(DATA.time, X, limits=(None, DATA.cap)),
        pqreg.QuantReg(DATA.time, X, event=DATA.event),
        pqreg.QuantReg(DATA.time, X),
    ):
        with pytest.raises(pqreg.OptionError, match="observed=True"):
            model.fit().predict(X, observed=True)


def test_the_summary_counts_the_rows_that_inform_powells_fit():
    res = pqreg.rq(f"{FLOOR} ~ x0 + x1", DATA).fit()
    text, fitted = " ".join(str(res.summary()).split()), res.predict()
    assert f"Informative rows: {(fitted > 1e-9).sum()} " in text
    assert f"{(DATA.hours == 0).sum()} rows" in text
    assert "local minimum" in text
    loss = check_loss(DATA.hours - fitted.clip(lower=0), 0.5).sum()
    null = check_loss(DATA.hours - DATA.hours.median(), 0.5).sum()
    assert res.prsquared == pytest.approx(1 - loss / null)
    assert "Powell, J. L. (1986)" in res.describe_methods()


def test_a_comparison_of_times_has_one_footing():
    data, taus = censored_data(800), [0.3, 0.5]
    fits = [pqreg.rq(f"{TIMES} ~ {x}", data).fit(taus) for x in ("x0", "x0 + x1", "x0 + x1 + x2")]
    table = pqreg.compare(*fits)
    assert table.bic.argmin() == 1
    assert table.loss.is_monotonic_decreasing
    fits[0] = pqreg.rq(f"{TIMES} ~ x0", data.iloc[::-1]).fit(taus[::-1])
    pd.testing.assert_frame_equal(pqreg.compare(*fits), table)
    assert "Peng, L. and Huang, Y. (2008)" in fits[0].describe_methods()
    with pytest.raises(pqreg.DataError, match="censored otherwise"):
        pqreg.compare(fits[1], pqreg.rq("time ~ x0", data).fit(taus))


@each_kind
def test_it_is_saved_whole(response, tmp_path):
    res = pqreg.rq(f"{response} ~ x0 + x1 + x2", DATA, weights="w").fit([0.4, 0.5], penalty="mcp")
    copy = pickle.loads(pickle.dumps(res))
    res.save(tmp_path / "fit", remove_data=True)
    for loaded in (copy, pqreg.load(tmp_path / "fit")):
        assert str(loaded.summary()) == str(res.summary())
        pd.testing.assert_frame_equal(loaded.conf_band(), res.conf_band())
        observed = {"observed": response != TIMES, "rearrange": True}
        pd.testing.assert_frame_equal(
            loaded.predict(DATA, **observed), res.predict(DATA, **observed)
        )
    assert copy.stability(2).frequency["x0"] == 1


@pytest.mark.filterwarnings("ignore::pqreg.InferenceWarning")
def test_errors_with_tied_residuals_do_not_depend_on_the_order_of_rows():
    data, response = fair.load_pandas().data, "censored(affairs, lower=0)"
    models = (
        pqreg.rq(f"{response} ~ rate_marriage + religious + age", own) for own in (data, data[::-1])
    )
    np.testing.assert_allclose(*(model.fit(0.8).bse for model in models), rtol=1e-7)
