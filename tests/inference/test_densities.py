"""The default density against known laws, and the warnings of the classical ones."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pqreg
from benchmarks import coverage_cases
from pqreg.errors import InferenceWarning
from tests.support.inference import make_frame

pytestmark = pytest.mark.filterwarnings("error::pqreg.errors.InferenceWarning")

DATA = make_frame(600)


@pytest.mark.parametrize(
    ("law", "tau"), [(stats.norm, 0.5), (stats.cauchy, 0.3), (stats.expon, 0.9)]
)
def test_errors_are_those_of_the_true_densities(law, tau):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(40_000), rng.uniform(-1, 1, 40_000)])
    spread = 0.3 + np.abs(X[:, 1]) + 0.2 * X[:, 1]
    y = X.sum(axis=1) + spread * (law.rvs(size=40_000, random_state=rng) - law.ppf(tau))
    bread = np.linalg.inv(X.T * (law.pdf(law.ppf(tau)) / spread) @ X)
    expected = np.sqrt(np.diag(tau * (1 - tau) * bread @ X.T @ X @ bread))
    assert_allclose(pqreg.QuantReg(y, X).fit(tau).bse, expected, rtol=0.08)


def test_errors_do_not_depend_on_order_coding_or_other_quantiles():
    expected = pqreg.rq("y ~ x1 + x2 + C(site)", DATA, weights="w").fit(0.3)
    shuffled = DATA.sample(frac=1, random_state=0)
    other = pqreg.rq("y ~ C(site, Sum) + I(x2 - x1 + 100) + x1", shuffled, weights="w").fit(
        [0.3, 0.8]
    )
    ours, theirs = (res.get_prediction(DATA.head()).se_mean for res in (other, expected))
    assert_allclose(ours[0.3], theirs, rtol=1e-6)


@pytest.mark.parametrize("case", ["effects-5-clustered", "rows-10-0.25"])
def test_intervals_cover_with_many_parameters(case):
    hits = pd.DataFrame([coverage_cases.CASES[case](seed) for seed in range(2000, 2040)])
    assert not hits.pop("warned").any()
    assert hits.to_numpy().mean() > 0.87


def test_a_quantile_on_or_beside_a_mass_has_no_interval():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(800)
    data = pd.DataFrame({"x": x, "y": np.maximum(0.2 + 0.4 * x + rng.standard_normal(800), 0)})
    model = pqreg.rq("y ~ x", data)
    for options in ({}, {"cov_type": "hac"}, {"cov_type": "boot", "cov_kwds": {"reps": 5}}):
        with (
            pytest.warns(InferenceWarning, match="reaches a limit"),
            pytest.warns(InferenceWarning, match=r"mass point.*censored.* concerns 'tau=0.15'"),
        ):
            limits = model.fit([0.15, 0.85], **options).conf_int()
        assert limits.filter(like="0.15", axis=0).isna().all(axis=None)
        assert limits.filter(like="0.85", axis=0).notna().all(axis=None)
    with pytest.warns(InferenceWarning, match="reaches a limit"):
        res = model.fit(0.38)
    with pytest.warns(InferenceWarning, match="near the fitted quantile are tied"):
        assert res.bse.notna().all()


@pytest.mark.parametrize(
    ("formula", "weights", "options", "text"),
    [
        ("y2 ~ x2 + C(id)", None, {"cov_type": "nid"}, "so many parameters"),
        ("y2 ~ x2 + absorb(id)", None, {"cov_type": "nid"}, "so many parameters"),
        ("x3 ~ x2", "w", {"cov_type": "iid"}, "weights are unequal"),
        ("y2 ~ x1 + x2", None, {"cov_type": "iid"}, "spread varies"),
        ("y2 ~ x1 + x2", None, {"cov_type": "kernel", "tau": 0.98}, "too few rows lie near"),
        ("y2 ~ x1 + absorb(id)", None, {"tau": 0.95}, "typical id"),
        ("y2 ~ x1 + I(x3 < 0.02)", None, {"tau": 0.95}, "all but a few rows"),
    ],
)
def test_errors_that_run_short_warn(formula, weights, options, text):
    model = pqreg.rq(formula, DATA, weights=weights)
    with pytest.warns(InferenceWarning, match=text):
        model.fit(**options).summary()
    assert "Powell window" in " ".join(str(model.fit().summary()).split())


@pytest.mark.parametrize("cov_type", ["nid", "kernel", "iid"])
def test_classical_errors_are_silent_on_easy_data(cov_type):
    assert pqreg.rq("x3 ~ x1 + x2", DATA).fit(cov_type=cov_type).bse.notna().all()


def test_the_expectile_default_is_near_the_jackknife():
    data = DATA.head(60)
    model = pqreg.gper("y2 ~ x1 + x2 + x3", data)
    left_out = [
        pqreg.GPER(model.endog, model.exog, weights=np.arange(60) != row).fit(0.7, lam=0).params
        for row in range(60)
    ]
    assert_allclose(model.fit(0.7, lam=0).bse, np.sqrt(59) * np.std(left_out, axis=0), rtol=0.05)
