"""partial_effect and get_margeff, against sums worked by hand and against predict on every row."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse, stats

import pqreg
from pqreg import DataError, DataWarning, InferenceWarning, OptionError
from pqreg.results.effects import variables
from tests.support.every_model import MODELS, formula_model, quick_fit
from tests.support.frames import FORMS, clean_frame

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")

DATA = clean_frame(240).assign(
    size=lambda d: np.exp(d.z / 2), firm=lambda d: d.index // 12, year=lambda d: d.index % 12
)
FORMULA = "y ~ ns(x, df=3) + x:z + np.log(size) * g + C(k)"
AT = [-1.0, 0.25, 1.0]
LIMITS = ["std_err", "ci_lower", "ci_upper", "band_lower", "band_upper"]


def mean_prediction(result, rows, weights=None, **values):
    """Over the outputs."""
    return np.atleast_1d(np.average(result.predict(rows.assign(**values)), 0, weights))


def assert_matches_predict(result, rows, curves, effects, weights=None):
    expected = np.array([mean_prediction(result, rows, weights, x=value) for value in AT])
    assert_allclose(curves.estimate, expected.T.ravel(), atol=1e-9)
    up, down = (mean_prediction(result, rows, weights, x=rows.x + h) for h in (1e-5, -1e-5))
    b, a = (mean_prediction(result, rows, weights, k=level) for level in (2, 0))
    assert_allclose(effects.coef.loc["x"], (up - down) / 2e-5, atol=1e-6)
    assert_allclose(effects.coef.loc["k[2 vs 0]"], b - a, atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_averages_its_own_predictions(name):
    result = quick_fit(formula_model(name, FORMULA, DATA, weights="w"))
    curves, effects = result.partial_effect("x", at=AT), result.get_margeff().summary_frame()
    assert list(effects) == list(result.summary_frame())
    assert np.isfinite(curves.to_numpy()).all()
    rows = DATA
    if name == "mqr":
        rows = DATA[DATA.site == "south"]
        curves, effects = curves.loc["south"], effects.xs("south", level="site")
    assert_matches_predict(result, rows, curves, effects, rows.w)


@pytest.mark.parametrize(
    ("response", "terms", "options"),
    [
        ("y", "", {"tau": [0.4, 0.5], "noncrossing": True}),
        ("y", "", {"tau": [0.3, 0.7], "penalty": "lasso", "lam": 0.01, "fuse": True}),
        ("y", "", {"penalty": "lasso", "lam": 0.005, "refit": False}),
        ("y", "", {"penalty": "lasso", "lam": 0.005, "inference": "split"}),
        ("y", "+ absorb(firm, year)", {"tau": [0.3, 0.7]}),
        ("y", "+ absorb(firm[year])", {}),
        ("y", "+ absorb(firm)", {"jackknife": True}),
        ("censored(np.maximum(y, -1), lower=-1)", "", {}),
        ("Surv(y, w > 1)", "", {"tau": 0.3}),
    ],
)
def test_every_kind_of_fit_averages_its_own_predictions(response, terms, options):
    result = pqreg.rq(f"{response} ~ ns(x, df=3) + x:z + C(k) {terms}", DATA).fit(**options)
    curves, effects = result.partial_effect("x", at=AT), result.get_margeff().summary_frame()
    assert_matches_predict(result, DATA.loc[result.fittedvalues.index], curves, effects)
    assert effects.std_err.loc[["x"]].notna().all() == options.get("refit", True)


def test_derivatives_contrasts_and_their_errors_by_hand():
    model = pqreg.rq("y ~ x + I(x**2) + np.log(size) + x:flag + g", DATA)
    result = model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})
    by_hand = {
        "x": {"x": 1, "I(x ** 2)": 2 * DATA.x.mean(), "x:flag[T.True]": DATA.flag.mean()},
        "size": {"np.log(size)": (1 / DATA["size"]).mean()},
        "flag[True vs False]": {"x:flag[T.True]": DATA.x.mean()},
        "g[b vs a]": {"g[T.b]": 1},
        "g[c vs a]": {"g[T.c]": 1},
    }
    names = [name.replace("x**2", "x ** 2") for name in result.params.index]
    test = result.t_test(pd.DataFrame(by_hand).reindex(names).fillna(0).T.to_numpy())
    expected = np.column_stack([test.effect, test.sd, test.tvalue, test.pvalue, test.conf_int(0.1)])
    margins = result.get_margeff()
    assert_allclose(margins.summary_frame(0.1).loc[list(by_hand)], expected, rtol=1e-6)
    assert "flag[True vs False]" in str(margins)


def test_a_curve_of_one_variable_is_get_prediction_and_its_band_holds_at_once():
    result = pqreg.rq("y ~ bs(x, df=5)", DATA).fit([0.25, 0.75])
    curve = result.partial_effect("x").loc[0.75]
    assert_allclose(curve.index, np.linspace(DATA.x.min(), DATA.x.max(), 100))
    expected = result.get_prediction({"x": curve.index}).summary_frame().xs(0.75, level="tau")
    assert_allclose(curve.iloc[:, :4], expected)

    own = result.params.index.str.endswith("0.75]")
    X = result._state.encoder.encode({"x": curve.index}).X
    law = stats.multivariate_t(shape=result.cov_params().loc[own, own], df=result.df_resid, seed=0)
    largest = np.abs(law.rvs(20_000) @ X.T / curve.std_err.to_numpy()).max(axis=1)
    critical = (curve.band_upper - curve.estimate) / curve.std_err
    # It also allows for the noise in the errors, which these draws lack.
    assert 0.95 < np.mean(largest < critical.mean()) < 0.985


def test_units_and_origins_change_nothing():
    fits = [
        pqreg.rq("y ~ cr(x, df=4) + x:z + z", DATA.assign(x=a + b * DATA.x)).fit().get_margeff("x")
        for a, b in ((0, 1), (2e9, 1e5), (0, 1e-8))
    ]
    assert_allclose([one.summary_frame().t for one in fits], fits[0].summary_frame().t.x, rtol=1e-5)


def test_each_level_keeps_to_its_own_rows():
    data = DATA.assign(x=DATA.x + 3 * (DATA.g == "c"))
    result = pqreg.rq("y ~ poly(x, 2) * g + z + C(k)", data).fit()
    curves, rows = result.partial_effect("x", by="g"), data[data.g == "c"]
    assert curves.loc["c"].index[[0, -1]].tolist() == [rows.x.min(), rows.x.max()]
    with pytest.warns(DataWarning, match="beyond the fitted values of 'x' for 'c'"):
        curves = result.partial_effect("x", by="g", at=AT)
    effects = result.get_margeff(by="g").summary_frame().xs("c", level="g")
    assert_matches_predict(result, rows, curves.loc["c"], effects)


def test_groups_of_riaq_and_its_ridge():
    model, rows = pqreg.riaq("y ~ x + I(x**2) + C(k)", DATA, groups="g"), DATA[DATA.g == "b"]
    separate = model.fit_structure(model.exog_names[1:], [0.3, 0.6])
    ridge = model.fit(penalty="ridge")
    for result in (separate, ridge):
        curves = result.partial_effect("x", by="g", at=AT).loc["b"]
        effects = result.get_margeff(by="g").summary_frame().xs("b", level="g")
        assert_matches_predict(result, rows, curves, effects)
        assert curves.std_err.notna().all() == (result is separate)
    mean_slope = ridge.summary_frame().loc["C(k)[T.2]"].drop("spread")
    assert_allclose(ridge.get_margeff("k").summary_frame().loc["k[2 vs 0]"], mean_slope)
    with pytest.warns(InferenceWarning, match="one group's own effects"):
        ridge.get_margeff(by="g")


def test_the_errors_of_groups_add_up_by_their_shares():
    result = pqreg.riaq("y ~ x", DATA[:200], groups="g").fit_structure(["x"])
    shares = DATA.g[:200].value_counts(normalize=True)
    test = result.t_test(" + ".join(f"{s} * x[{g}]" for g, s in shares.items()) + " = 0")
    assert_allclose(result.get_margeff().summary_frame().iloc[0, :2], [*test.effect, *test.sd])


def test_with_fixed_effects_only_the_shape_has_bands():
    result = pqreg.rq("y ~ x + absorb(firm)", DATA).fit()
    with pytest.warns(InferenceWarning, match="centered=True"):
        assert result.partial_effect("x")[LIMITS].isna().all(axis=None)
    curve, distance = result.partial_effect("x", at=AT, centered=True), AT - DATA.x.mean()
    assert_allclose(curve.estimate, result.params.x * distance)
    assert_allclose(curve.std_err, result.bse.x * np.abs(distance))
    assert (curve.band_upper >= curve.ci_upper).all()


def test_arrays_and_several_responses():
    exog = DATA[["x", "z"]].assign(const=1.0)
    for given in (exog, sparse.csr_matrix(exog)):
        result = pqreg.QuantReg(DATA.y, given).fit()
        assert_allclose(result.get_margeff().summary_frame(), result.summary_frame()[:2])
        curve = result.partial_effect(result.params.index[0], at=0)
        assert_allclose(curve.estimate, result.params.to_numpy()[1:] @ [DATA.z.mean(), 1])
    result = pqreg.MQR(DATA[["y", "w"]], exog).fit_structure(["x"], [0.3, 0.7])
    assert_allclose(result.get_margeff().summary_frame().coef.x, result.coef.loc["x"])


def test_what_selection_set_to_zero_has_no_false_precision():
    result = pqreg.rq("y ~ x + ns(z, df=3)", DATA).fit(penalty="scad")
    assert list(result.get_margeff().summary_frame().index) == ["x"]
    with pytest.warns(InferenceWarning, match="'z' is not in the fitted structure"):
        assert result.partial_effect("z")[LIMITS].isna().all(axis=None)
    assert result.get_margeff("z").summary_frame().iloc[0].fillna(9).tolist() == [0] + [9] * 5

    model = pqreg.rq("y ~ x + C(k)", DATA)
    result = model.fit([0.3, 0.7], penalty="scad", whole_terms=False)
    assert "C(k)[T.1]" not in result.selected
    found, free = (r.get_margeff("k").summary_frame() for r in (result, model.fit([0.3, 0.7])))
    assert not found.coef["k[1 vs 0]"].any()
    assert_allclose(found[["std_err", "pvalue"]], free[["std_err", "pvalue"]])


def test_the_controls_of_double_selection_have_no_intervals():
    result = pqreg.rq("y ~ keep(z) + x + w", DATA).fit(penalty="lasso", inference="double")
    assert_allclose(result.get_margeff().summary_frame(), result.summary_frame().loc[["z"]])
    with pytest.warns(InferenceWarning, match="'x' enters a control"):
        assert result.get_margeff("x").summary_frame().pvalue.isna().all()


def test_what_the_rows_do_not_determine_is_nan():
    data = DATA[(DATA.g != "c") | (DATA.k != 2)].assign(twice=2 * DATA.x, big=DATA.firm % 3)
    for model, name in (
        (pqreg.rq("y ~ x + twice", data), "x"),
        (pqreg.rq("y ~ x + big + absorb(firm)", data), "big"),
        (pqreg.riaq("y ~ x + big", data, groups="firm"), "big"),
    ):
        result = model.fit_structure(model.exog_names[-2:])
        with pytest.warns(InferenceWarning, match="do not determine"):
            assert result.get_margeff(name).summary_frame().isna().all(axis=None)
    effects = pqreg.rq("y ~ g * C(k)", data).fit().get_margeff("g").summary_frame()
    assert effects.coef.isna().tolist() == [False, True]
    result = pqreg.rq("Surv(y, y < 1) ~ x", DATA).fit([0.1, 0.97])
    assert result.get_margeff().summary_frame().coef.isna().tolist() == [False, True]
    assert result.partial_effect("x").loc[0.1].notna().all(axis=None)


def test_a_number_that_enters_by_one_step_gets_its_contrast():
    result = pqreg.rq("y ~ I(x > 0) + pd.cut(z, [-9, 0, 1, 9]) + w:I(k)", DATA).fit()
    effects = result.get_margeff(["x", "z"]).summary_frame()
    assert effects.index[0] == "I(x > 0)[True vs False]"
    assert_allclose(effects, result.summary_frame()[1:4])


@pytest.mark.parametrize(
    "terms",
    [
        "x + I(x > 2)",
        "I(1 * (x > 0))",
        "np.floor(x)",
        "I(x * (x > 1))",
        "I(x > z)",
        "np.sqrt(x - x.min())",
    ],
)
def test_a_derivative_that_would_miss_a_jump_is_refused(terms):
    result = pqreg.rq(f"y ~ {terms} + w", DATA).fit()
    with pytest.raises(DataError, match="jump or an infinite slope"):
        result.get_margeff("x")
    with pytest.warns(InferenceWarning, match="'x' is left out"):
        assert list(result.get_margeff().summary_frame().index) == ["w"]
    assert_allclose(result.partial_effect("x", at=1).estimate, mean_prediction(result, DATA, x=1))


def test_slopes_that_cancel_give_no_small_p_value():
    result = pqreg.rq("I(y + 5 * x * z) ~ x:center(z)", DATA).fit()
    effect = result.get_margeff("x").summary_frame().iloc[0]
    assert result.pvalues.iloc[1] < 1e-6
    assert effect.coef == 0
    assert np.isnan(effect.pvalue)


def test_a_kink_is_no_jump():
    result = pqreg.rq("y ~ x + I((x > 0) * x)", DATA).fit()
    expected = result.params.iloc[1:] @ [1, (DATA.x > 0).mean()]
    assert_allclose(result.get_margeff().summary_frame().coef, expected)


def test_variables_that_cannot_be_set_are_refused_and_spoil_no_other():
    outside = DATA.w  # noqa: F841
    terms = "poly(x, 2) + z.shift() + np.log(outside) + k:year + absorb(year)"
    result = pqreg.rq(f"y ~ {terms}", DATA).fit()
    for name, cause in {"z": "other rows", "outside": "not one column", "year": "absorbed"}.items():
        with pytest.raises(DataError, match=cause):
            result.partial_effect(name)
    assert list(result.get_margeff().summary_frame().index) == ["x", "k"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "np.log(size)"}, "not among the model's variables.*Did you mean|'size'"),
        ({"variable": "x", "by": "site"}, "not among"),
        ({"variable": "x", "by": "z"}, "takes a factor"),
        ({"variable": "x", "by": ["g"]}, "name of one factor"),
        ({"variable": "g", "by": "g"}, "another variable"),
        ({"variable": "x", "at": []}, "at least one"),
        ({"variable": "x", "at": "mean"}, "must be numeric"),
        ({"variable": "g", "at": "d"}, "does not know"),
        ({"variable": "x", "alpha": 95}, "alpha"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((OptionError, DataError), match=message):
        pqreg.rq(FORMULA, DATA).fit().partial_effect(**options)


def test_later_changes_are_either_unseen_or_found():
    data, power = DATA.copy(), [2]

    def bend(x):
        return x ** power[0]

    result = pqreg.rq("y ~ bend(x) * g", data).fit()
    before = result.partial_effect("x")
    data.loc[:, ["x", "g"]] = 0.0, "a"
    assert_frame_equal(result.partial_effect("x"), before)
    power[0] = 3
    with pytest.raises(DataError, match="no longer come out"):
        result.partial_effect("x")


def test_pieces_of_rows_add_up(monkeypatch):
    result = pqreg.rq(FORMULA, DATA).fit()
    whole = result.partial_effect("x", at=AT)
    monkeypatch.setattr(variables, "PIECE_ENTRIES", 2000)
    assert_frame_equal(result.partial_effect("x", at=AT), whole)


@pytest.mark.parametrize("form", ["nullable", "arrow dictionary", "polars", "repeated index"])
def test_any_frame_gives_the_same_before_and_after_saving(form):
    data, formula = clean_frame(), "y ~ poly(x, 2) * flag + g + C(k)"
    expected = pqreg.rq(formula, data).fit().get_margeff().summary_frame()
    result = pqreg.rq(formula, FORMS[form](data)).fit()
    for own in (result, pickle.loads(pickle.dumps(result))):
        assert_frame_equal(own.get_margeff().summary_frame(), expected, atol=1e-6)


def test_dates_and_dropped_rows_survive_a_file(tmp_path):
    days = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(DATA.index, "D")
    data = DATA.assign(day=days, x=DATA.x.mask(DATA.index < 9)).set_index("g")
    result = pqreg.rq("y ~ ns(x, df=3) * g + C(day.dt.quarter)", data).fit()
    result.save(tmp_path / "fit")
    loaded = pqreg.load(tmp_path / "fit")
    for name in ("x", "g", "day"):
        assert_frame_equal(loaded.partial_effect(name), result.partial_effect(name))
    assert "C(day.dt.quarter)[3 vs 1]" in loaded.get_margeff().summary_frame().index


def test_results_without_the_variables_say_so_and_keep_their_old_plot(tmp_path):
    pqreg.rq(FORMULA, DATA).fit().save(tmp_path / "fit", remove_data=True)
    old = pqreg.load(Path(__file__).parents[1] / "saved" / "rq-format2.pqreg")
    curved = variables.FittedVariables(old._state).curved[0]
    for result, name, cause in (
        (pqreg.load(tmp_path / "fit"), "x", "remove_data=True"),
        (old, curved, r"before 0\.3"),
    ):
        with pytest.raises(DataError, match=cause):
            result.partial_effect(name)
        assert "fitted" not in result.plot(new_axes()).get_ylabel()


def test_a_dask_fit_is_refused():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    result = pqreg.rq("y ~ x", frame).fit([0.1, 0.9])
    for call in (result.get_margeff, lambda: result.predict_interval(DATA)):
        with pytest.raises(DataError, match="Dask DataFrame holds no rows"):
            call()


def new_axes():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_the_default_plot_of_a_spline_is_a_centile_chart():
    result = pqreg.rq("y ~ ns(x, df=3)", DATA).fit([0.1, 0.5, 0.9])
    *curves, points = result.plot(new_axes()).lines
    expected = result.predict({"x": curves[0].get_xdata()})
    assert_allclose([curve.get_ydata() for curve in curves], expected.T)
    assert_allclose(points.get_xydata(), DATA[["x", "y"]])
    assert "coefficient" in result.plot(ax=new_axes(), columns=["Intercept"]).get_ylabel()
    with pytest.raises(OptionError, match="no effect on the coef plot"):
        result.plot("coef", variables="x")


def test_panels_by_variable_and_by_the_factor_of_an_interaction():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    result = pqreg.rq("y ~ ns(x, df=2) * flag + z + g", DATA).fit([0.25, 0.75])
    assert [ax.get_title() for ax in result.plot().figure.axes] == ["flag = False", "flag = True"]
    assert [ax.get_xlabel() for ax in result.plot(variables=["z", "g"]).figure.axes] == ["z", "g"]
    pyplot.close("all")
