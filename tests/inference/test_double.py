"""Double selection finds the confounders that a selection on the response drops."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pqreg
from pqreg.errors import DataError, DataWarning, InferenceError, OptionError, SelectionWarning

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.errors.InferenceWarning")
DOUBLE = {"penalty": "scad", "inference": "double"}


def controls(rng, n, p):
    return pd.DataFrame(rng.normal(size=(n, p)), columns=[f"x{j}" for j in range(p)])


def confounded(n=300, p=20, seed=0):
    """x0 drives d and hardly shows in y beside it; x1 moves y alone."""
    rng = np.random.default_rng(seed)
    data = controls(rng, n, p)
    data["d"] = 3 * data.x0 + rng.normal(size=n)
    data["y"] = 0.5 * data.d + 0.5 * data.x0 + data.x1 + rng.normal(size=n)
    return data


def text(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize("model", [pqreg.rq, pqreg.hetqr, pqreg.asglqr, pqreg.gper])
def test_it_is_the_plain_fit_on_controls_that_include_the_confounder(model):
    data = confounded()
    options = {"inference": "double"} | ({"penalty": "scad"} if model is pqreg.rq else {})
    double = model("y ~ keep(d) + .", data).fit(**options)
    assert {"d", "x0", "x1"} <= set(double.selected)
    assert len(double.selected) < 12
    plain = model("y ~ keep(d) + .", data).fit_structure(double.selected)
    expected = plain.summary_frame()
    expected.loc[~expected.index.str.startswith("d"), "t":] = np.nan
    pd.testing.assert_frame_equal(double.summary_frame(), expected, rtol=1e-6)


def test_intervals_cover_with_more_controls_than_rows_where_naive_ones_do_not():
    covered = {"naive": 0, "double": 0}
    for seed in range(12):
        model = pqreg.rq("y ~ keep(d) + .", confounded(150, 200, seed))
        for inference in covered:
            low, high = model.fit(penalty="scad", inference=inference).conf_int().loc["d"]
            covered[inference] += low < 0.5 < high
    assert covered["double"] >= 10
    assert covered["naive"] <= 6


def test_each_kept_term_gets_its_controls_at_every_quantile():
    data, rng = confounded(), np.random.default_rng(1)
    data["arm"] = pd.cut(data.x5 + rng.normal(size=300), [-9, -0.5, 0.5, 9], labels=list("abc"))
    result = pqreg.rq("y ~ keep(d + arm) + .", data).fit([0.25, 0.75], **DOUBLE)
    assert (result.structure.loc[["x0", "x1", "x5"]] > 0).all(axis=None)
    assert "only the rows of 'd', 'arm[T.b]', 'arm[T.c]' are valid" in text(result)


def test_a_factor_enters_whole_whatever_its_baseline_and_the_units():
    data, rng = confounded(), np.random.default_rng(2)
    data["site"] = rng.choice(list("abcd"), 300)
    data["d"] += 2.0 * (data.site == "a")
    other = data.assign(
        site=pd.Categorical(data.site, list("cabd")), x0=1e4 + 1e-2 * data.x0, d=data.d * 10
    )
    first = pqreg.rq("y ~ keep(d) + .", data).fit(**DOUBLE)
    second = pqreg.rq("y ~ keep(d) + .", other.iloc[::-1, ::-1]).fit(**DOUBLE)
    assert sum(name.startswith("site") for name in first.selected) == 3
    assert second.params["d"] * 10 == pytest.approx(first.params["d"], rel=1e-6)


def test_weights_decide_what_predicts_the_kept_column():
    data = confounded(1000)
    side = np.resize([1.0, -1.0], 1000)
    data["d"] += side * data.x7
    weighted = pqreg.rq("y ~ keep(d) + .", data, weights=5.5 + 4.5 * side).fit(**DOUBLE)
    assert "x7" in weighted.selected


def test_a_control_that_confounds_only_where_the_density_is_high_is_found():
    rng = np.random.default_rng(3)
    data = controls(rng, 1000, 200)
    data["x0"] = np.resize([1.0, -1.0], 1000)
    data["x1"] = np.repeat(rng.normal(size=500), 2)
    data["d"] = data.x0 * data.x1 + np.repeat(rng.normal(size=500), 2)
    data["y"] = data.d + np.exp(data.x0) * rng.normal(size=1000)
    assert abs(data.d.corr(data.x1)) < 0.05
    assert "x1" in pqreg.rq("y ~ keep(d) + .", data).fit(**DOUBLE).selected


def test_a_control_that_narrowly_misses_in_both_equations_is_taken():
    rng = np.random.default_rng(7)
    data = controls(rng, 400, 200)
    # Exactly orthogonal parts give x0 a t statistic of 2 for d, and of 3 for y.
    x0, v, e = (
        np.linalg.qr(np.column_stack([np.ones(400), rng.normal(size=(400, 3))]))[0].T[1:] * 20
    )
    data = data.assign(x0=x0, d=0.1 * x0 + v)
    data["y"] = data.d + 0.15 * x0 + e
    model = pqreg.rq("y ~ keep(d) + .", data)
    assert "x0" not in model.fit(penalty="scad").selected
    assert "x0" in model.fit(**DOUBLE).selected


def test_clusters_keep_chance_correlations_between_them_out():
    rng = np.random.default_rng(4)
    cluster = np.repeat(np.arange(50), 20)
    data = controls(rng, 50, 40).iloc[cluster].reset_index(drop=True)
    data["d"] = 2 * data.x0 + rng.normal(size=50)[cluster]
    data["y"] = data.d + rng.normal(size=1000)
    result = pqreg.rq("y ~ keep(d) + .", data).fit(
        **DOUBLE, cov_type="cluster", cov_kwds={"groups": cluster}
    )
    assert "x0" in result.selected
    assert len(result.selected) <= 6


def test_arrays_dense_or_sparse_mark_kept_columns_by_penalty_factor():
    data = confounded()
    X = np.column_stack([np.ones(300), data.drop(columns="y")])
    factors = np.r_[0, np.ones(20), 0]
    expected = pqreg.rq("y ~ . + keep(d)", data).fit(**DOUBLE).params["d"]
    for exog in (X, sparse.csc_array(X)):
        result = pqreg.QuantReg(data.y.to_numpy(), exog).fit(penalty_factor=factors, **DOUBLE)
        assert result.params.iloc[-1] == pytest.approx(expected)


def test_an_excluded_column_stays_out_and_a_screen_hides_no_confounder():
    model = pqreg.rq("y ~ keep(d) + .", confounded().assign(y=lambda data: data.y - 2 * data.x0))
    assert "x0" not in model.fit(penalty_factor={"x0": np.inf}, **DOUBLE).selected
    assert "x0" in model.fit(screen=1, **DOUBLE).selected


def test_summaries_point_to_it_and_say_so_after_saving():
    model = pqreg.rq("y ~ keep(d) + .", confounded())
    for inference in ("naive", "split"):
        assert "inference='double'" in text(model.fit(penalty="scad", inference=inference))
    assert "double" not in text(model.fit())
    assert "double" not in text(pqreg.rq("y ~ .", confounded()).fit(penalty="scad"))
    result = model.fit(**DOUBLE)
    assert text(pickle.loads(pickle.dumps(result))) == text(result)
    with pytest.raises(InferenceError, match="double"):
        result.stability()


def test_dense_confounding_is_flagged():
    rng = np.random.default_rng(5)
    data = controls(rng, 100, 60)
    data["d"] = data.to_numpy() @ 0.9 ** np.arange(60) + 0.01 * rng.normal(size=100)
    data["y"] = rng.normal(size=100)
    with pytest.warns(SelectionWarning, match="unreliable"):
        pqreg.rq("y ~ keep(d) + .", data).fit(**DOUBLE)


def test_refusals():
    data = confounded()
    with pytest.raises(OptionError, match="keep"):
        pqreg.rq("y ~ .", data).fit(**DOUBLE)
    with pytest.raises(OptionError, match="without a penalty"):
        pqreg.rq("y ~ keep(d) + .", data).fit(inference="double")
    with pytest.raises(OptionError, match="refit=False"):
        pqreg.rq("y ~ keep(d) + .", data).fit(refit=False, **DOUBLE)
    with pytest.raises(DataError, match="'d' is a combination"):
        pqreg.rq("y ~ keep(d) + .", data.assign(d=data.x2 - data.x3)).fit(**DOUBLE)
    halves = data.assign(half=np.arange(300) % 2)
    for model in (
        pqreg.cogper("y ~ keep(d) + .", data),
        pqreg.mqr("y ~ keep(d) + . + experiment(half)", halves),
        pqreg.riaq("y ~ keep(d) + . + experiment(half)", halves),
    ):
        with pytest.raises(OptionError, match="rq, hetqr, asglqr and gper"):
            model.fit(0.7, inference="double")
    with pytest.raises(OptionError, match="fuse"):
        pqreg.rq("y ~ keep(d) + .", data).fit([0.3, 0.6], fuse=True, **DOUBLE)


def test_with_absorbed_effects_only_variation_within_units_counts():
    data, rng = confounded(400), np.random.default_rng(6)
    data["unit"] = np.arange(400) // 10
    level = rng.normal(size=40)[data.unit]
    data["x9"] = level
    data["d"] += 5 * level
    with pytest.warns(DataWarning, match="x9"):
        result = pqreg.rq("y ~ keep(d) + . + absorb(unit)", data).fit(**DOUBLE)
    assert {"x0", "x1"} <= set(result.selected)
    assert "x9" not in result.selected
    plain = pqreg.rq(f"y ~ {' + '.join(result.selected)} + C(unit)", data).fit()
    assert result.params["d"] == pytest.approx(plain.params["d"], abs=0.02)
