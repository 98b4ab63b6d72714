"""Constraints, t and Wald tests, and intervals for predictions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pqreg
from pqreg.errors import InferenceError, InferenceWarning, OptionError
from pqreg.inference.constraints import read_constraints
from tests.support.inference import make_frame

DATA = make_frame()
ODD_NAMES = [
    "x",
    "x1",
    "x1[tau=0.25]",
    "a[Mountain, Pacific]",
    "C(r)[T.b]",
    "a - b",
    "e",
    "年 %",
    "7",
]
WORDS = {name: position for position, name in enumerate(ODD_NAMES)}


@pytest.fixture(scope="module")
def twins():
    """Our expectile at one half, and the same least-squares fit by statsmodels."""
    formula = "y ~ C(site) + x1 + x2"
    theirs = smf.ols(formula, DATA).fit(cov_type="HC0", use_t=True)
    return pqreg.gper(formula, DATA).fit(0.5, lam=0, cov_type="robust"), theirs


@pytest.mark.parametrize(
    "constraints",
    [
        "x1 = 3",
        "x1 - x2, 2 * (x1 + 1) = x2 / 4 - -7",
        "C(site)[T.north] = C(site)[T.west] = 0",
        ["x1 = 3e0", "x2 = .5"],
        np.eye(5)[3:],
        (np.eye(5)[3:], [3, 2]),
    ],
)
def test_tests_match_statsmodels(twins, constraints):
    ours, theirs = twins
    assert list(ours.params.index) == list(theirs.params.index)
    tables = [fit.t_test(constraints).summary_frame() for fit in twins]
    assert_allclose(*tables, rtol=1e-6, atol=1e-12)
    for use_f in (True, False):
        first, second = (fit.wald_test(constraints, use_f=use_f, scalar=True) for fit in twins)
        assert_allclose([first.statistic, first.pvalue], [second.statistic, second.pvalue], 1e-5)


def test_term_tests_and_predictions_match_statsmodels(twins):
    ours, theirs = twins
    assert_allclose(ours.wald_test_terms().table, theirs.wald_test_terms(scalar=True).table, 1e-5)
    assert list(ours.wald_test_terms().table.index) == ["Intercept", "C(site)", "x1", "x2"]
    table = ours.get_prediction(DATA.head()).summary_frame(alpha=0.1)
    expected = theirs.get_prediction(DATA.head()).summary_frame(alpha=0.1)
    assert_allclose(table, expected[table.columns], rtol=1e-7)


@given(st.lists(st.tuples(st.integers(1, 6), st.sampled_from(ODD_NAMES)), min_size=1, max_size=5))
def test_odd_names_are_read_whole(terms):
    text = " + ".join(f"{factor}e-1*{name}" for factor, name in terms) + " = 2"
    expected = np.zeros(len(WORDS))
    for factor, name in terms:
        expected[WORDS[name]] += factor / 10
    R, q = read_constraints(text, WORDS, len(WORDS))
    assert_allclose(R, [expected])
    assert_allclose(q, [2])


@pytest.mark.parametrize(
    ("constraints", "text"),
    [
        ("x11 = 0", "No parameter is named 'x11'. Did you mean 'x1'"),
        ("x1[tau=0.26]", r"Did you mean 'x1\[tau=0.25\]'"),
        ("x * x1", "not linear"),
        ("x / 0", "divides by zero"),
        ("(x + x1", "not closed"),
        ("x =", "missing"),
        ("x x1", "unexpected"),
        ("x = 7", "`7` for the parameter"),
        ("x = x", "no parameter"),
        ("__import__('os')", "No parameter"),
        ([], "no constraint"),
        (np.eye(2), "column for each"),
        ((np.eye(9), [1, 2]), "each row"),
    ],
)
def test_bad_constraints_are_explained(constraints, text):
    with pytest.raises(OptionError, match=text):
        read_constraints(constraints, WORDS, len(WORDS))


def test_redundant_constraints_count_once_and_contradictions_are_refused(twins):
    res = twins[0]
    test = res.wald_test("x1 = 3, x2 = 2, x1 + x2 = 5")
    assert test.df_num == 2
    assert test.statistic == pytest.approx(res.wald_test({"x1": 3, "x2": 2}).statistic)
    with pytest.raises(InferenceError, match="contradict"):
        res.wald_test("x1 = 3, x1 = 4")


def test_more_constraints_than_resamples_warn(twins):
    res = twins[0].get_robustcov_results("boot", {"reps": 3})
    with pytest.warns(InferenceWarning, match="too few"):
        assert np.isnan(res.wald_test(np.eye(5)).pvalue)


def test_a_group_names_the_parameter_that_it_shares():
    res = pqreg.riaq("y ~ x1 + x2 + x3", DATA, groups="site").fit()
    test = res.t_test("x2[east, north] = x2[west]")
    assert test.tvalue == res.t_test("x2[north] = x2[west]").tvalue
    assert res.test_equal_slopes().statistic == pytest.approx(test.tvalue[0] ** 2)
    for constraint, text in [("x3", "is zero"), ("x2", "not one"), ("x1[east] = x1[west]", "ties")]:
        with pytest.raises(OptionError, match=text):
            res.t_test(constraint)


def test_equal_slopes_across_experiments_or_quantiles():
    res = pqreg.mqr("y ~ x1 + x2", DATA, experiments="site").fit([0.25, 0.75], lam=0)
    with pytest.raises(InferenceError, match="across="):
        res.test_equal_slopes()
    table = res.test_equal_slopes("experiments", joint=False).table
    chains = [
        " = ".join(f"x1[{site}, tau={tau}]" for site in ("east", "north", "west"))
        for tau in (0.25, 0.75)
    ]
    assert table.loc["x1", "statistic"] == pytest.approx(res.wald_test(chains).statistic)
    assert table.loc["x2", "pvalue"] < 1e-10
    assert res.test_equal_slopes("quantiles").df_num == 6
    with pytest.raises(InferenceError, match="several quantiles or experiments"):
        pqreg.rq("y ~ x1", DATA).fit().test_equal_slopes()


def test_equal_slopes_of_cogper_are_zero_scale_effects():
    res = pqreg.cogper("y2 ~ x1 + x2", DATA).fit(lam=0)
    expected = res.wald_test("x1[scale] = x2[scale] = 0").statistic
    assert res.test_equal_slopes().statistic == pytest.approx(expected)


def test_prediction_intervals_use_the_rows_own_experiment():
    res = pqreg.mqr("y ~ x1", DATA, experiments="site").fit([0.25, 0.75], lam=0)
    new = DATA.head(3).assign(x1=[1.0, np.nan, 2.0])
    table = res.get_prediction(new).summary_frame()
    expected = res.t_test("Intercept[west, tau=0.75] + 2 * x1[west, tau=0.75]")
    assert_allclose(table.loc[(2, 0.75)], [*expected.effect, *expected.sd, *expected.conf_int()[0]])
    assert table.loc[1].isna().all(axis=None)
