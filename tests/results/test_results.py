"""The attributes and predictions of results, their comparison, and table packages."""

import copy
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.iolib.summary2 import summary_col

import pqreg
from pqreg.errors import DataError, DataWarning, OptionError, UsageError
from tests.support.inference import make_frame

DATA = make_frame()
TERMS = "x1 + x2 + x3"
X = np.column_stack([np.ones(len(DATA)), DATA[["x1", "x2", "x3"]]])
#: Each model's fit, and a parameter that it should have.
CASES = {
    "rq": (lambda: pqreg.rq(f"y2 ~ {TERMS}", DATA).fit(penalty="scad"), "x1"),
    "riaq": (lambda: pqreg.riaq(f"y ~ {TERMS}", DATA, groups="site").fit(), "x2[east, north]"),
    "hetqr": (lambda: pqreg.hetqr(f"y2 ~ {TERMS}", DATA).fit(), "x1[tau=0.25]"),
    "mqr": (lambda: pqreg.mqr(f"y + y2 ~ {TERMS}", DATA).fit([0.25, 0.75]), "x1[y2, tau=0.75]"),
    "asglqr": (lambda: pqreg.asglqr(f"y2 ~ {TERMS}", DATA).fit(), "x1"),
    "gper": (lambda: pqreg.gper(f"y2 ~ {TERMS}", DATA).fit(0.8), "x1"),
    "cogper": (lambda: pqreg.cogper(f"y2 ~ {TERMS}", DATA).fit(), "x1[mean]"),
}


@cache
def fitted(name):
    return CASES[name][0]()


@pytest.mark.parametrize("name", CASES)
def test_every_attribute_describes_one_estimate(name):
    res = fitted(name)
    assert CASES[name][1] in res.params
    assert set(res.params) == set(np.ravel(res.coef)) - {0}
    assert_array_equal(np.r_[0, res.params][res.structure].ravel(), np.ravel(res.coef))
    assert res.selected[:2] == ["x1", "x2"]
    assert res.coef_penalized.shape == res.coef.shape
    assert res.summary_frame().index.equals(res.params.index)
    assert_allclose(np.diag(res.cov_params()), res.bse**2)
    assert_allclose(res.conf_int().mean(axis=1), res.params)
    expected = X @ res.coef.to_numpy()
    if name == "riaq":
        expected = expected[DATA.index, DATA.index % 3]
    for values in (res.fittedvalues, res.predict(DATA), res.get_prediction().predicted_mean):
        assert_allclose(values, expected)
    assert (res.nobs, res.converged) == (len(DATA), True)
    assert res.aic < res.bic
    assert 0.3 < res.prsquared < 1
    assert (hasattr(res, "gamma"), hasattr(res, "lam_scale")) == (name == "riaq", name == "cogper")


def test_counts_and_fit_match_statsmodels():
    ours, theirs = (m(f"y2 ~ {TERMS}", DATA).fit(q=0.3) for m in (pqreg.rq, smf.quantreg))
    assert (ours.nobs, ours.df_model, ours.df_resid) == (240, theirs.df_model, theirs.df_resid)
    assert ours.prsquared == pytest.approx(theirs.prsquared, abs=1e-5)
    assert_allclose(ours.resid, DATA["y2"] - ours.fittedvalues)
    ours = pqreg.gper(f"y2 ~ {TERMS}", DATA, weights="w").fit(0.5, lam=0)
    theirs = smf.wls(f"y2 ~ {TERMS}", DATA, weights=DATA["w"]).fit()
    assert ours.prsquared == pytest.approx(theirs.rsquared)


@pytest.mark.parametrize("model", ["rq", "gper"])
def test_a_constant_explains_nothing(model):
    options = {"lam": 1e3} if model == "gper" else {"penalty": "lasso", "lam": 1e3}
    res = getattr(pqreg, model)("y ~ x1", DATA, weights="w").fit(0.8, **options)
    assert res.prsquared == pytest.approx(0, abs=1e-10)


def test_changing_an_attribute_does_not_change_the_result():
    res = pqreg.rq("y2 ~ x1", DATA).fit()
    before = res.summary_frame()
    for values in (res.params, res.coef, res.bse):
        values[:] = 0
    assert res.summary_frame().equals(before)


def test_a_copy_keeps_the_formulas_own_functions():
    def double(x):
        return 2 * x

    res = pqreg.rq("y2 ~ double(x1)", DATA).fit()
    assert copy.deepcopy(res).predict(DATA).equals(res.predict(DATA))


def test_rows_may_have_labels_of_mixed_types():
    data = DATA.set_axis(pd.Index([1.5, "a", (1, 2)] * 80))
    assert pqreg.rq("y2 ~ x1", data).fit().nobs == 240


def test_crossing_quantiles_warn_and_can_be_sorted():
    res = pqreg.rq("y2 ~ x1 + x2", DATA).fit([0.75, 0.25, 0.5])
    new = pd.DataFrame({"x1": [1, -50, np.nan], "x2": 1.0}, index=list("abc"))
    with pytest.warns(DataWarning, match="cross in 1 of 3 rows, first at row 'b'"):
        raw = res.predict(new)
    ordered = res.predict(new, rearrange=True)
    assert_array_equal(ordered[[0.25, 0.5, 0.75]], np.sort(raw, axis=1))
    assert ordered.loc["c"].isna().all()
    with pytest.raises(OptionError, match="no effect"):
        fitted("rq").predict(DATA, rearrange=True)


def test_responses_are_not_sorted_against_each_other():
    assert fitted("mqr").predict(rearrange=True).equals(fitted("mqr").predict())


def test_a_row_of_mqr_gets_the_quantiles_of_its_own_experiment():
    res = pqreg.MQR(DATA["y"], X, experiments=DATA["site"]).fit([0.25, 0.75], lam=0)
    predicted = res.predict(X[:2], experiments=["west", "east"])
    assert predicted.columns.tolist() == [0.25, 0.75]
    assert_allclose(predicted, [X[0] @ res.coef["west"], X[1] @ res.coef["east"]])
    assert_allclose(res.resid, DATA[["y"]].to_numpy() - res.fittedvalues)
    with pytest.raises(OptionError, match="no effect"):
        fitted("rq").predict(DATA, groups="site")


def test_compare_applies_one_definition():
    pooled, split = pqreg.rq("y ~ x1", DATA), pqreg.mqr(f"y ~ {TERMS}", DATA, experiments="site")
    fits = [pooled.fit(), fitted("riaq"), split.fit(0.5, lam=0)]
    table = pqreg.compare(*fits)
    assert table.index.tolist() == ["rq", "riaq", "mqr"]
    losses = np.array([np.abs(np.ravel(fit.resid)).mean() / 2 for fit in fits])
    sizes, predictors = np.array([2, 6, 12]), np.array([1, 2, 3])
    assert_allclose(table[["loss", "size", "predictors"]].T, [losses, sizes, predictors])
    assert_allclose(table["aic"], np.log(losses) + sizes / 240)
    assert_allclose(table["bic"], np.log(losses) + sizes * np.log(240) / 480)
    assert_allclose(table["mqbic"], np.log(losses) + predictors * np.log(3) / 3 * np.log(240) / 480)


def test_compare_accepts_the_same_rows_in_another_form():
    labelled = DATA.set_axis(DATA.index + 1000)
    fits = [pqreg.rq(f"y ~ {TERMS}", data).fit() for data in (DATA, DATA[::-1], labelled)]
    table = pqreg.compare(*fits, pqreg.QuantReg(DATA["y"].to_numpy(), X).fit(), names=list("abcd"))
    assert_allclose(table, table.loc[["a"] * 4])


@pytest.mark.parametrize(
    ("other", "text"),
    [
        (lambda: pqreg.rq("y ~ x1", DATA).fit(), "different rows, 239 against 240"),
        (lambda: pqreg.rq("y ~ x1", DATA[:-1]).fit(), "different rows"),
        (lambda: pqreg.rq("y2 ~ x1", DATA[1:]).fit(), "different responses, 'y' against 'y2'"),
        (lambda: pqreg.rq("y ~ x1", DATA[1:], weights="w").fit(), "weights"),
        (lambda: pqreg.rq("y ~ x1", DATA[1:]).fit(0.6), "different quantiles"),
        (lambda: pqreg.gper("y ~ x1", DATA[1:]).fit(0.5, lam=0), "expectile loss"),
    ],
)
def test_compare_refuses_what_is_not_comparable(other, text):
    with pytest.raises(DataError, match=text):
        pqreg.compare(pqreg.rq("y ~ x1", DATA[1:]).fit(), other())


def test_compare_takes_results():
    with pytest.raises(UsageError, match="fitted results"):
        pqreg.compare(pqreg.rq("y ~ x1", DATA))


@pytest.mark.parametrize("name", CASES)
def test_table_packages_show_our_numbers_beside_those_of_statsmodels(name):
    maketables = pytest.importorskip("maketables")
    stargazer = pytest.importorskip("stargazer.stargazer")
    res, parameter = fitted(name), CASES[name][1]
    both = [res, smf.ols("y ~ x1", DATA).fit()]
    for text in (
        summary_col(both, float_format="%.3f", stars=True).as_text(),
        maketables.ETable(both, coef_fmt="b:.3f \n (se:.3f)", cat_template="").df.to_string(),
        stargazer.Stargazer(both).render_html(),
        stargazer.Stargazer(both).render_latex(),
    ):
        # maketables gives each quantile a column.
        assert parameter in text or (len(res.to_list()) > 1 and "x1 " in text)
        assert f"{res.params[parameter]:.3f}" in text
        assert f"({res.bse[parameter]:.3f})" in text


def test_stargazer_may_be_imported_after_the_fit():
    pytest.importorskip("stargazer")
    script = """
import sys, pqreg
res = pqreg.rq("bwt ~ lwt", pqreg.datasets.load_birthwt()).fit()
assert not {"stargazer", "maketables", "statsmodels"} & set(sys.modules)
from stargazer.stargazer import Stargazer
assert "lwt" in Stargazer([res]).render_html()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
