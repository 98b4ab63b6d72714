"""Standard errors and tests against numbers frozen from R's quantreg."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.datasets
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pqreg
from pqreg.inference.median_line import median_slope
from tests.support.highs import highs_lasso, lasso_objective

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.errors.InferenceWarning")

REFERENCE = Path(__file__).parents[1] / "reference"
ERRORS = pd.read_csv(REFERENCE / "quantreg_errors.csv").groupby(["data", "weighted", "se"])
ANOVA = pd.read_csv(REFERENCE / "quantreg_anova.csv").groupby(["data", "weighted"])
FORMULAS = {
    "engel": "foodexp ~ income",
    "stackloss": "STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC",
    "birthwt": "bwt ~ age + lwt + smoke",
    "crime": "I(1e4 * ViolentCrimesPerPop) ~ PctIlleg + PctKids2Par + NumStreet + PopDens",
}


@cache
def model(name, weighted):
    if name in ("birthwt", "crime"):
        data = getattr(pqreg.datasets, f"load_{name}")()
    else:
        data = getattr(statsmodels.datasets, name).load_pandas().data
    weights = 1.5 + np.sin(np.arange(1, len(data) + 1)) if weighted else None
    return pqreg.rq(FORMULAS[name], data, weights=weights)


@pytest.mark.parametrize(("name", "weighted", "se"), ERRORS.groups)
def test_standard_errors_match_summary_rq(name, weighted, se):
    for tau, expected in ERRORS.get_group((name, weighted, se)).groupby("tau"):
        res = model(name, weighted).fit(tau, cov_type="kernel" if se == "ker" else se)
        assert_allclose(res.params, expected["coef"], rtol=1e-8, atol=1e-10)
        assert_allclose(res.bse, expected["bse"], rtol=1e-6)
        assert_allclose(res.pvalues, expected["pvalue"], atol=1e-6)


@pytest.mark.parametrize(("name", "weighted"), ANOVA.groups)
def test_equal_slopes_match_anova_rq(name, weighted):
    expected = ANOVA.get_group((name, weighted))[["Tn", "pvalue", "ndf", "ddf"]].to_numpy()
    res = model(name, weighted).fit([0.25, 0.5, 0.75], cov_type="nid")
    test = res.test_equal_slopes()
    ours = [test.statistic, test.pvalue, test.df_num, test.df_denom]
    assert_allclose(ours, expected[0], rtol=1e-6, atol=1e-6)
    assert_allclose(res.test_equal_slopes(joint=False).table, expected[1:], rtol=1e-6, atol=1e-6)


@given(st.lists(st.integers(-6, 6), min_size=2, max_size=25))
def test_median_slope_is_optimal_even_with_ties(values):
    y = np.sort(np.array(values, dtype=float))
    x = np.arange(1, len(y) + 1) / 30
    rest = y - median_slope(x, y) * x
    X = np.column_stack([np.ones(len(x)), x])
    best = lasso_objective(X, y, 0.5, highs_lasso(X, y, 0.5))
    assert np.abs(rest - np.median(rest)).sum() / 2 == pytest.approx(best, abs=1e-8)
