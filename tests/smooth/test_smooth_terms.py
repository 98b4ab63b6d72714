"""What s(...) means in a formula, and how it goes with the other features."""

import pickle

import dask.dataframe as dd
import numpy as np
import pytest

import pqreg
from tests.support.smooths import curved_frame

DATA = curved_frame()


def terms_of(result):
    return {name.split("[")[0] for name in result.selected}


def test_curves_by_level_differ_and_bring_their_factor():
    result = pqreg.rq("y ~ s(x, by=g, k=3)", DATA).fit()
    assert result.model.exog_names[:4] == ["Intercept", "g[T.b]", "g[T.c]", "s(x, by=g, k=3)[a][0]"]
    data = DATA.assign(y=DATA.y + 5 * (DATA.g == "b") * DATA.x**2)
    fitted = pqreg.rq("y ~ s(x, by=g) + z", data).fit().predict(data.assign(z=0))
    truth = np.sin(6 * data.x) + 5 * (data.g == "b") * data.x**2
    assert np.abs(fitted - truth).mean() < 0.12
    with pytest.raises(pqreg.DataError, match="'d'"):
        result.predict(DATA.assign(g="d"))


@pytest.mark.parametrize(
    ("terms", "plain"),
    [
        ("s(x) + .", ["z", "w", "g[T.b]", "g[T.c]", "unit"]),
        ("s(x, by=g) + C(g, Sum)", ["C(g, Sum)[S.a]", "C(g, Sum)[S.b]"]),
        ("s(x, by=unit % 2)", ["C(unit % 2)[T.1]"]),
        ("s(x, by=g) + absorb(g)", []),
    ],
)
def test_no_column_enters_twice(terms, plain):
    names = pqreg.rq(f"y ~ {terms}", DATA).exog_names
    assert [name for name in names if not name.startswith(("s(", "Intercept"))] == plain


def test_a_function_or_a_column_called_s_keeps_its_meaning():
    assert len(pqreg.rq("y ~ s(s, k=5) + I(s * z)", DATA.assign(s=DATA.x)).exog_names) == 6

    def own_function(s=np.sqrt):
        return pqreg.rq("y ~ s(x)", DATA)

    np.testing.assert_array_equal(own_function().exog[:, 1], np.sqrt(DATA.x))


def test_a_level_without_rows_gets_no_curve():
    model = pqreg.rq("y ~ s(x, by=g)", DATA.astype({"g": "category"}), subset=DATA.g != "a")
    assert len(model.exog_names) == 2 + 2 * 14


def test_missing_values_drop_their_rows_and_predict_nan():
    data = DATA.assign(x=DATA.x.mask(DATA.index < 3), g=DATA.g.mask(DATA.index == 3))
    result = pqreg.rq("y ~ s(np.sqrt(x), by=g)", data).fit()
    predicted = result.predict(data)
    assert result.nobs == 236 and predicted[:4].isna().all()
    np.testing.assert_allclose(predicted[4:], result.fittedvalues)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, z)", "takes one column"),
        ("s(x, df=4)", "by name"),
        ("s(x, k=2)", "at least 3"),
        ("s(x, shape='up')", "'increasing'"),
        ("s(g)", "column of numbers"),
        ("s(C(unit))", "column of numbers"),
        ("s(0 * x)", "two distinct values"),
        ("s(x, by=z)", "by= takes a factor"),
        ("s(x, by='g')", "without quotes"),
        ("s(x, by=unit) + unit", r"C\(unit\)"),
        ("s(x) * g", "by=g"),
        ("x + s(x)", "straight line"),
        ("np.exp(s(x))", "whole term"),
        ("s(y)", "both a response"),
    ],
)
def test_a_faulty_term_is_explained(terms, message):
    with pytest.raises(pqreg.PqregError, match=message):
        pqreg.rq(f"y ~ {terms}", DATA)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "boot"},
        {"cov_type": "nid"},
        {"screen": 3},
        {"penalty": "lasso", "refit": False},
        {"penalty": "elasticnet", "l1_ratio": 0},
        {"penalty": "lasso", "whole_terms": False},
        {"penalty": "lasso", "inference": "double"},
        {"penalty": "lasso", "fuse": True, "tau": [0.3, 0.6]},
    ],
)
def test_what_cannot_allow_for_smoothing_is_refused(options):
    with pytest.raises(pqreg.OptionError, match=r"s\(\.\.\.\)"):
        pqreg.rq("y ~ s(x) + keep(z)", DATA).fit(**options)


def test_other_models_data_and_later_errors_are_refused():
    for call in (
        lambda: pqreg.gper("y ~ s(x)", DATA),
        lambda: pqreg.rq("censored(np.maximum(y, 0), lower=0) ~ s(x)", DATA),
        lambda: pqreg.rq("y ~ s(x)", dd.from_pandas(DATA, 2)).fit(),
        lambda: pqreg.rq("y ~ s(x)", DATA).fit_path(),
        lambda: pqreg.rq("y ~ s(x)", DATA).fit().get_robustcov_results("boot"),
    ):
        with pytest.raises(pqreg.PqregError, match=r"s\(\.\.\.\)"):
            call()


@pytest.mark.parametrize(
    "options",
    [{}, {"select": "bic"}, {"lam": 0.15}, {"inference": "split"}, {"penalty": "elasticnet"}],
    ids=str,
)
def test_a_penalty_takes_a_smooth_whole_and_the_refit_smooths_it(options):
    result = pqreg.rq("y ~ s(x) + s(z) + s(w) + g", DATA).fit(**{"penalty": "mcp", **options})
    assert terms_of(result) == {"s(x)", "s(z)"} and len(result.selected) == 28
    assert 6 < pqreg.compare(result)["size"].item() < 14
    if "inference" not in options:
        direct = pqreg.rq("y ~ s(x) + s(z)", DATA).fit()
        np.testing.assert_allclose(result.fittedvalues, direct.fittedvalues, atol=1e-8)


def test_a_smooth_that_the_effects_explain_is_named():
    with pytest.warns(pqreg.DataWarning, match="constant within unit"):
        result = pqreg.rq("y ~ s(unit) + absorb(unit)", DATA).fit()
    assert result.selected == []


def test_the_summary_has_a_line_for_each_curve_and_quantile():
    result = pqreg.rq("y ~ s(x) + z + s(w)", DATA).fit([0.3, 0.7], penalty="scad")
    text = str(result.summary())
    lines = [line.split() for line in text.splitlines() if line.startswith("s(")]
    assert [line[0] for line in lines] == ["s(x)[tau=0.3]", "s(x)[tau=0.7]"]
    assert "Dropped (1): s(w)." in text and "s(x)[0]" not in text
    assert "unpenalized" not in text + result.describe_methods()
    assert "Wood, S. N." in result.describe_methods()
    size = pqreg.compare(result)["size"].item()
    assert sum(float(line[1]) for line in lines) + 4 == pytest.approx(size, abs=0.011)


def test_a_curve_that_uses_all_its_knots_asks_for_more():
    def summary(k):
        return str(pqreg.rq(f"y ~ s(x, k={k}) + z", DATA).fit().summary())

    assert "larger k" in summary(4) and "larger k" not in summary(20)


def test_a_curve_that_was_smoothed_to_a_line_is_named():
    summary = " ".join(str(pqreg.rq("y ~ s(x) + s(z)", DATA).fit().summary()).split())
    assert "nearly a line in s(z). " in summary
    assert "nearly a line" not in str(pqreg.rq("y ~ s(x) + z", DATA).fit().summary())


def test_the_mean_slope_of_a_curve_that_bends_at_its_end_is_covered():
    # Centred on the penalized estimate, 41 of these 60 intervals would cover.
    covered = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=600)
        fit = pqreg.rq("y ~ s(x)", {"x": x, "y": 4 * np.exp(-9 * x) + rng.normal(size=600)}).fit()
        row = fit.get_margeff().summary_frame().loc["x"]
        covered += row.ci_lower < np.mean(-36 * np.exp(-9 * x)) < row.ci_upper
    assert covered >= 54
    assert "corrected for the bias of smoothing" in " ".join(str(fit.get_margeff()).split())


def test_a_linear_term_beside_a_smooth_has_its_coefficient_as_its_mean_slope():
    result = pqreg.rq("y ~ s(x, shape='concave') + z + absorb(unit)", DATA).fit()
    row = result.get_margeff().summary_frame().loc["z"]
    np.testing.assert_allclose([row.std_err, row.t], [result.bse["z"], result.tvalues["z"]])


def test_equal_slopes_compares_the_curves():
    data = curved_frame(800)
    bent = data.assign(y=data.y + 3 * (data.x - 0.5) ** 2 * data.w * np.sign(np.sin(data.index)))
    same, different = (
        pqreg.rq("y ~ s(x) + z", own).fit([0.2, 0.8]).test_equal_slopes() for own in (data, bent)
    )
    assert same.pvalue > 0.05 and different.pvalue < 1e-4


def test_effects_and_intervals_follow_the_curves():
    result = pqreg.rq("y ~ s(x, by=g) + s(z)", DATA).fit([0.1, 0.9], noncrossing=True)
    rows, new = DATA[DATA.g == "b"], curved_frame(2000, 1)
    curve = result.partial_effect("x", by="g", at=0.5).loc["b"]
    np.testing.assert_allclose(curve.estimate, result.predict(rows.assign(x=0.5)).mean())
    effects = result.get_margeff().summary_frame()
    np.testing.assert_allclose(effects.coef.loc["z"], 0.5, atol=0.1)
    contrast = (result.predict(DATA.assign(g="b")) - result.predict(DATA.assign(g="a"))).mean()
    np.testing.assert_allclose(effects.coef.loc["g[b vs a]"], contrast)
    interval = result.predict_interval(new)
    assert new.y.between(interval.lower, interval.upper).mean() == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("more", ["", "+ absorb(unit)"])
@pytest.mark.parametrize("noncrossing", [False, True])
def test_a_saved_fit_reports_and_predicts_as_it_did(more, noncrossing, tmp_path):
    model = pqreg.rq(f"y ~ s(x, by=g, shape='concave') + s(z) {more}", DATA)
    result = model.fit([0.3, 0.7], noncrossing=noncrossing)
    result.save(tmp_path / "fit", remove_data=True)
    for loaded in (pqreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        assert str(loaded.summary()) == str(result.summary())
        predicted = [own.predict(DATA, rearrange=True) for own in (loaded, result)]
        np.testing.assert_array_equal(*predicted)
