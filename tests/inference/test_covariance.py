"""Covariances against textbook formulas on explicit stacked designs, and their invariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse, stats

import pqreg
from pqreg.errors import DataError, InferenceError, InferenceWarning, OptionError, UsageError
from tests.support.inference import make_frame, nid_bread

pytestmark = pytest.mark.filterwarnings("ignore:Standard errors from the 'iid' density")

DATA = make_frame()
X = np.column_stack([np.ones(len(DATA)), DATA[["x1", "x2"]]])
Y = DATA["y2"].to_numpy()
FORMULA = "y2 ~ x1 + x2"
QUANTILE_TYPES = [
    ("nid", None),
    ("kernel", None),
    ("iid", None),
    ("cluster", {"groups": "id"}),
    ("boot", {"reps": 10}),
    ("sandwich", None),
    ("hac", None),
]


def by_equation(res, equations, columns=("Intercept", "x1", "x2")):
    names = [f"{column}[{equation}]" for equation in equations for column in columns]
    return res.cov_params().loc[names, names].to_numpy()


def test_joint_covariance_across_quantiles():
    res = pqreg.rq(FORMULA, DATA).fit([0.3, 0.6], cov_type="nid")
    bread = linalg.block_diag(nid_bread(X, Y, 0.3), nid_bread(X, Y, 0.6))
    meat = np.kron([[0.21, 0.12], [0.12, 0.24]], X.T @ X)
    assert_allclose(by_equation(res, ["tau=0.3", "tau=0.6"]), bread @ meat @ bread, rtol=1e-6)


def test_quantiles_with_different_predictors():
    res = pqreg.rq("y2 ~ x1 + x2", DATA).fit([0.05, 0.5], penalty="lasso", lam=0.11, cov_type="nid")
    masks = [(res.coef[tau] != 0).to_numpy() for tau in (0.05, 0.5)]
    assert masks[0].sum() < masks[1].sum()
    low, middle = X[:, masks[0]], X[:, masks[1]]
    cross = 0.025 * nid_bread(low, Y, 0.05) @ low.T @ middle @ nid_bread(middle, Y, 0.5)
    ours = res.cov_params().filter(like="0.05", axis=0).filter(like="=0.5", axis=1)
    assert_allclose(ours, cross, rtol=1e-6)


def test_riaq_is_one_regression_on_the_stacked_design():
    structure = {"Intercept": "shared", "x1": "shared", "x2": [["east", "north"], "west"]}
    res = pqreg.riaq("y ~ x1 + x2 + x3", DATA, groups="site").fit_structure(
        structure, cov_type="nid"
    )
    assert list(res.params.index) == ["Intercept", "x1", "x2[east, north]", "x2[west]"]
    west = (DATA["site"] == "west").to_numpy()
    Z = np.column_stack([X[:, :2], X[:, 2] * ~west, X[:, 2] * west])
    bread = nid_bread(Z, DATA["y"].to_numpy(), 0.5)
    assert_allclose(res.cov_params(), bread @ Z.T @ Z @ bread / 4, rtol=1e-6)
    assert res.df_resid == len(DATA) - 4
    for cov_type, cov_kwds in [*QUANTILE_TYPES[1:4], *QUANTILE_TYPES[5:]]:
        options = cov_kwds and {"groups": DATA["id"]}
        plain = pqreg.QuantReg(DATA["y"], Z).fit(cov_type=cov_type, cov_kwds=options)
        assert_allclose(res.get_robustcov_results(cov_type, cov_kwds).bse, plain.bse, rtol=1e-8)


def test_experiments_on_different_rows_are_independent():
    res = pqreg.mqr(FORMULA, DATA, experiments="site").fit(0.5, lam=0)
    alone = [pqreg.rq(FORMULA, rows).fit().cov_params() for _, rows in DATA.groupby("site")]
    names = [f"{site}, tau=0.5" for site in ("east", "north", "west")]
    assert_allclose(by_equation(res, names), linalg.block_diag(*alone), atol=1e-10)


def test_responses_keep_their_own_covariance_and_gain_a_correlation():
    data = DATA.assign(twin=2 * Y, other=make_frame(seed=1)["y2"].where(DATA.index > 20))
    res = pqreg.mqr("y2 + twin + other ~ x1 + x2", data).fit([0.3, 0.6], lam=0)
    for response in ("y2", "other"):
        alone = pqreg.rq(f"{response} ~ x1 + x2", data).fit([0.3, 0.6])
        ours = by_equation(res, [f"{response}, tau=0.3", f"{response}, tau=0.6"])
        assert_allclose(ours, by_equation(alone, ["tau=0.3", "tau=0.6"]), rtol=1e-7)
    correlation = res.cov_params() / np.outer(res.bse, res.bse)
    assert correlation.loc["x1[y2, tau=0.3]", "x1[twin, tau=0.3]"] == pytest.approx(1)
    assert abs(correlation.loc["x1[y2, tau=0.3]", "x1[other, tau=0.3]"]) < 0.25
    assert np.linalg.eigvalsh(correlation).min() > -1e-10


@pytest.mark.filterwarnings("ignore:The rows that determine")
def test_clustered_quantile_errors_over_several_chunks():
    data = make_frame(40_000)
    data.loc[:25_000, "id"] = 7
    res = pqreg.rq(FORMULA, data).fit(
        0.3, cov_type="cluster", cov_kwds={"groups": "id", "density": "nid"}
    )
    Z = np.column_stack([np.ones(len(data)), data[["x1", "x2"]]])
    # The nid covariance, B (0.21 Z'Z) B, gives away the bread B.
    root = linalg.sqrtm(0.21 * Z.T @ Z)
    nid = res.get_robustcov_results("nid").cov_params().to_numpy()
    bread = linalg.inv(root) @ linalg.sqrtm(root @ nid @ root) @ linalg.inv(root)
    signs = np.where(res.resid.abs() < 1e-9, 0, 0.3 - (res.resid < 0))
    sums = pd.DataFrame(Z * signs[:, None]).groupby(data["id"]).sum().to_numpy(copy=True)
    for cluster, rows in data.groupby("id").indices.items():
        sums[cluster] += Z[rows].T @ Z[rows] @ np.linalg.solve(Z.T @ Z, sums[cluster])
    assert_allclose(res.cov_params(), 39 / 40 * bread @ sums.T @ sums @ bread, rtol=1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
def test_expectile_errors_at_one_half_are_those_of_least_squares(weights):
    res = pqreg.gper(FORMULA, DATA, weights=weights).fit(0.5, lam=0, cov_type="robust")
    wls = sm.WLS(Y, X, weights=DATA[weights] if weights else 1.0)
    assert_allclose(res.cov_params(), wls.fit(cov_type="HC0").cov_params(), rtol=1e-7)
    ours = res.get_robustcov_results("cluster", groups="id")
    theirs = wls.fit(cov_type="cluster", cov_kwds={"groups": DATA["id"]}, use_t=True)
    assert_allclose(ours.bse, theirs.bse, rtol=0.03)  # The small-sample corrections differ.
    assert_allclose(ours.conf_int()[1] - ours.params, stats.t.ppf(0.975, 39) * ours.bse)


def test_clustered_expectile_errors_are_near_the_jackknife():
    res = pqreg.gper(FORMULA, DATA, weights="w").fit(0.8, lam=0)
    left_out = [
        pqreg.GPER(Y, X, weights=DATA["w"] * (DATA["id"] != cluster)).fit(0.8, lam=0).params
        for cluster in range(40)
    ]
    jackknife = np.sqrt(39) * np.std(left_out, axis=0)
    assert_allclose(res.get_robustcov_results("cluster", groups="id").bse, jackknife, rtol=0.04)


def test_cogper_stacks_both_estimating_equations():
    data = make_frame(1500)
    res = pqreg.cogper("y2 ~ x1 + x2 + x3", data).fit(0.85, nu=2.0, lam=0.02, cov_type="robust")
    full = np.column_stack([np.ones(len(data)), data[["x1", "x2", "x3"]]])
    mean, scale = (full[:, res.coef[part] != 0] for part in ("mean", "scale"))
    assert 0 < scale.shape[1] < mean.shape[1]
    first, second = np.hstack([mean, 0 * scale]), np.hstack([mean, scale])
    u, v = res.resid.to_numpy().T
    side = np.where(v > 0, 0.85, 0.15)
    bread = np.linalg.inv(first.T @ first + second.T @ (side[:, None] * second))
    scores = first * u[:, None] + second * (side * v)[:, None]
    assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    names = [*res.params.filter(like="mean").index, *res.params.filter(like="scale").index]
    assert_allclose(res.cov_params().loc[names, names], bread @ scores.T @ scores @ bread, 1e-7)


@settings(max_examples=8)
@given(st.sampled_from([1e-8, 1e8]), st.sampled_from([1e-8, 1, 1e8]), st.integers(0, 50))
def test_errors_follow_the_units(y_unit, x_unit, seed):
    data = make_frame(120, seed)
    scaled = data.assign(y2=data["y2"] * y_unit, x1=data["x1"] * x_unit, w=data["w"] * x_unit)
    fits = [pqreg.rq(FORMULA, frame, weights="w").fit(0.4) for frame in (data, scaled)]
    for cov_type, cov_kwds in QUANTILE_TYPES:
        plain, other = (fit.get_robustcov_results(cov_type, cov_kwds) for fit in fits)
        assert_allclose(other.bse, plain.bse * y_unit / [1, x_unit, 1], rtol=1e-7)


@pytest.mark.parametrize(("cov_type", "cov_kwds"), QUANTILE_TYPES)
def test_raw_polynomials_of_a_large_variable(cov_type, cov_kwds):
    data = DATA.assign(year=2000 + 15 * DATA["x1"])
    raw, orthogonal = (
        pqreg.rq(formula, data).fit(cov_type=cov_type, cov_kwds=cov_kwds)
        for formula in ("y2 ~ year + I(year**2) + I(year**3)", "y2 ~ poly(year, 3)")
    )
    assert_allclose(raw.get_prediction().se_mean, orthogonal.get_prediction().se_mean, rtol=1e-5)
    tests = [fit.wald_test(np.eye(4)[1:]).statistic for fit in (raw, orthogonal)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-5)


@pytest.mark.parametrize(("cov_type", "cov_kwds"), QUANTILE_TYPES)
def test_sparse_and_dense_agree(cov_type, cov_kwds):
    cov_kwds = {"groups": DATA["id"]} if cov_type == "cluster" else cov_kwds
    dense, thin = (
        pqreg.QuantReg(Y, exog).fit(cov_type=cov_type, cov_kwds=cov_kwds)
        for exog in (X, sparse.csr_matrix(X))
    )
    assert_allclose(thin.cov_params(), dense.cov_params(), rtol=1e-7)
    assert_allclose(thin.get_prediction().se_mean, dense.get_prediction().se_mean, rtol=1e-7)


def test_clusters_stay_aligned_when_rows_are_dropped():
    holed = DATA.assign(x1=DATA["x1"].where(DATA.index % 17 > 0)).sample(frac=1, random_state=0)
    expected = pqreg.rq(FORMULA, holed.dropna()).fit().get_robustcov_results("cluster", groups="id")
    res = pqreg.rq(FORMULA, holed).fit()
    for groups in ("id", holed["id"].to_numpy(), DATA["id"], holed.dropna()["id"].to_numpy()):
        assert_allclose(res.get_robustcov_results("cluster", groups=groups).bse, expected.bse)
    assert (res.cov_type, expected.cov_type) == ("sandwich", "cluster")
    with pytest.raises(DataError, match="cluster is missing on 1 "):
        res.get_robustcov_results("cluster", groups=DATA["id"].where(DATA.index != 1))


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "error", "text"),
    [
        ("robust", None, OptionError, "'nid', 'kernel'"),
        ("ker", None, OptionError, "Did you mean 'kernel'"),
        ("cluster", None, OptionError, "needs cov_kwds"),
        (None, {"groups": "id"}, OptionError, "Use cov_type='cluster'"),
        ("boot", {"rep": 5}, OptionError, "Did you mean 'reps'"),
        ("boot", {"reps": 1}, OptionError, "at least 2"),
        ("cluster", "id", UsageError, "must be a dict"),
    ],
)
def test_bad_choices_are_refused(cov_type, cov_kwds, error, text):
    with pytest.raises(error, match=text):
        pqreg.rq(FORMULA, DATA).fit(cov_type=cov_type, cov_kwds=cov_kwds)


def test_the_penalized_estimate_has_no_errors():
    res = pqreg.rq(FORMULA, DATA).fit(penalty="lasso", lam=0.05, refit=False)
    assert_array_equal(res.coef, res.coef_penalized)
    for ask in (lambda: res.bse, res.conf_int, res.get_prediction, lambda: res.t_test("x1")):
        with pytest.raises(InferenceError, match="refit=False"):
            ask()


def warned(fit, *arguments, **options):
    """A fit's standard errors and the text of its warnings, which must come once and alone."""
    with pytest.warns(InferenceWarning) as caught:
        res = fit(*arguments, **options)
        table = res.summary_frame()
    assert {warning.category for warning in caught} == {InferenceWarning}
    expected = [
        *(text for text, _ in res._state.record.outcome.notes),
        *res._state.covariance.notes,
    ]
    assert [str(warning.message) for warning in caught] == expected
    return table["std_err"], " ".join(res._state.covariance.notes)


@pytest.mark.parametrize(("cov_type", "cov_kwds"), QUANTILE_TYPES)
@pytest.mark.parametrize(
    ("data", "tau", "text", "is_nan"),
    [
        (DATA.head(3), 0.5, "too few rows", True),
        (DATA.head(7), 0.5, "so few rows", None),
        (DATA, 0.001, "extreme a tau", None),
        (DATA.assign(y2=4.0), 0.5, "constant response", True),
        (DATA.assign(y2=Y * (DATA.index % 10 == 0)), 0.5, "tied", None),
    ],
)
def test_hard_data_gets_a_reason(data, tau, text, is_nan, cov_type, cov_kwds):
    bse, notes = warned(pqreg.rq(FORMULA, data).fit, tau, cov_type=cov_type, cov_kwds=cov_kwds)
    assert text in notes
    assert (bse > 1e-6).all() or "NaN" in notes
    assert not is_nan or bse.isna().all()


@pytest.mark.parametrize(("cov_type", "cov_kwds"), QUANTILE_TYPES)
def test_a_level_seen_once_is_named_and_spares_the_rest(cov_type, cov_kwds):
    data = DATA.assign(rare=1.0 * (DATA.index == 5))
    options = {"cov_type": cov_type, "cov_kwds": {"reps": 60} if cov_type == "boot" else cov_kwds}
    bse, notes = warned(pqreg.rq(FORMULA + " + rare", data).fit, **options)
    assert "A single row determines 'rare'," in notes
    assert_allclose(bse[:3], pqreg.rq(FORMULA, data.drop(5)).fit(**options).bse, rtol=0.3)


@pytest.mark.parametrize("model", ["gper", "cogper"])
def test_an_expectile_on_one_row_is_not_taken_as_exact(model):
    data = DATA.assign(rare=1.0 * (DATA.index == 5))
    bse, notes = warned(getattr(pqreg, model)(FORMULA + " + rare", data).fit, 0.7, lam=0)
    assert "A single row determines 'rare" in notes
    assert bse.filter(like="rare").iloc[0] > 0.4


def test_clustered_nid_gives_way_to_the_kernel_where_most_densities_fail():
    centred = DATA.assign(x=DATA["x1"] - 1, y=DATA["x1"] - 1 + np.sin(DATA.index))
    model = pqreg.rq("y ~ 0 + x", centred)
    by_id = {"groups": "id", "density": "nid"}
    bse, notes = warned(model.fit, cov_type="cluster", cov_kwds=by_id)
    assert "kernel estimate is used instead" in notes
    assert_allclose(bse, model.fit(cov_type="cluster", cov_kwds=by_id | {"density": "kernel"}).bse)
    assert "non-positive" in warned(model.fit, cov_type="nid")[1]


def test_clusters_that_cannot_be_trusted():
    res = pqreg.rq(FORMULA + " + I(id == 3)", DATA).fit()
    assert "only 3 clusters" in warned(res.get_robustcov_results, "cluster", groups="site")[1]
    assert "single cluster" in warned(res.get_robustcov_results, "cluster", groups="id")[1]
    bse, notes = warned(res.get_robustcov_results, "cluster", groups=np.zeros(len(DATA)))
    assert bse.isna().all()
    assert "one cluster" in notes


def test_a_quantile_without_errors_spares_the_others():
    censored = DATA.assign(y2=np.maximum(np.sin(DATA.index) + 0.1 * DATA["x1"], 0))
    with pytest.warns(InferenceWarning, match="This concerns 'tau=0.1'"):
        res = pqreg.rq(FORMULA, censored).fit([0.1, 0.8], cov_type="sandwich")
    assert res.bse.filter(like="0.1").isna().all()
    alone = pqreg.rq(FORMULA, censored).fit(0.8).bse["x1"]
    assert res.t_test("x1[tau=0.8]").sd == pytest.approx(alone)
