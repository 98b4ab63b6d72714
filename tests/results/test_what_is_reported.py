"""Plots and tables describe the model that was fitted."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col

import pqreg

pytestmark = pytest.mark.filterwarnings("ignore:The dropped terms")
THREE = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def crime():
    return pqreg.datasets.load_crime()


@pytest.fixture
def ax():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def test_the_path_plot_names_the_reported_columns_and_what_the_steps_changed(crime, ax):
    fit = pqreg.rq("ViolentCrimesPerPop ~ . - division", crime).fit(penalty="scad")
    on_path = set(fit.coef_penalized.index[fit.coef_penalized != 0]) - {"Intercept"}
    assert on_path - set(fit.selected) and set(fit.selected) - on_path
    labels = fit.plot("path", ax).get_legend_handles_labels()[1]
    (removed,) = [label for label in labels if label.endswith("(removed)")]
    named = {name + " (added)" * (name not in on_path) for name in fit.selected}
    assert set(labels) == {*named, removed, f"chosen lam = {fit.lam:.3g}", "reported refit"}
    assert sorted(ax.collections[0].get_offsets()[:, 1]) == sorted(fit.coef[fit.selected])


def test_the_coefficient_plot_is_free_of_units(crime, ax, tmp_path):
    data = crime.assign(PopDens=1e6 * crime.PopDens)
    fit = pqreg.rq("ViolentCrimesPerPop ~ PopDens + PctIlleg", data).fit()
    fit.save(tmp_path / "fit.pq", remove_data=True)
    drawn = pqreg.load(tmp_path / "fit.pq").plot("coef", ax).lines[0].get_xdata()
    expected = fit.coef[fit.selected] * data[fit.selected].std(ddof=0)
    np.testing.assert_allclose(drawn.astype(float), expected)
    assert "per standard deviation" in ax.get_xlabel()


def test_pooled_means_are_drawn_in_the_units_of_their_slopes(crime, ax):
    model = pqreg.riaq("ViolentCrimesPerPop ~ PopDens + PctIlleg", crime, groups="division")
    fit = model.fit(penalty="ridge")
    means = [line.get_ydata()[0] for line in fit.plot(ax=ax).lines[1::2]]
    assert means == fit.params[["PopDens", "PctIlleg"]].tolist()


def test_controls_get_no_stars_and_no_intervals(crime, ax):
    formula = "ViolentCrimesPerPop ~ keep(PctKids2Par) + PctIlleg + PopDens + MedRent"
    fit = pqreg.rq(formula, crime).fit(penalty="scad", inference="double")
    cells = summary_col([fit], stars=True).tables[0].iloc[:, 0]
    assert {"PctIlleg", "Intercept"} <= set(cells.index)
    assert list(cells.index[cells.str.contains("*", regex=False)]) == ["PctKids2Par"]
    assert [label.get_text() for label in fit.plot(ax=ax).get_yticklabels()] == ["PctKids2Par"]
    assert list(fit.wald_test_terms().table.index) == ["PctKids2Par"]
    assert "Controls, which are not to be interpreted" in str(fit.summary())
    with pytest.warns(pqreg.InferenceWarning, match="only tests of the kept"):
        fit.t_test("PctIlleg = 0")


def test_each_quantiles_column_is_what_its_own_fit_gives(crime):
    model = pqreg.rq("ViolentCrimesPerPop ~ PopDens + PctIlleg", crime)
    parts = model.fit(THREE).to_list()
    for part, alone in zip(parts, map(model.fit, THREE), strict=True):
        pd.testing.assert_series_equal(part.params, alone.params)
        pd.testing.assert_series_equal(part.bse, alone.bse)
        for name in ("prsquared", "bic", "aic", "nobs", "df_model", "df_resid"):
            assert getattr(part, name) == pytest.approx(getattr(alone, name))
    assert summary_col(parts).tables[0].shape[1] == 3


def test_table_packages_give_each_quantile_its_statistics(crime):
    maketables = pytest.importorskip("maketables")
    stargazer = pytest.importorskip("stargazer.stargazer")
    fit = pqreg.hetqr("ViolentCrimesPerPop ~ PopDens + PctIlleg", crime).fit(THREE)
    table = maketables.ETable([fit], model_stats=["pseudo_r2"]).df
    html = stargazer.Stargazer(fit.to_list()).render_html()
    shown = [f"{part.prsquared:.3f}" for part in fit.to_list()]
    assert list(map(float, table.iloc[-1])) == list(map(float, shown))
    assert all(one in html for one in shown)


@pytest.mark.parametrize("tau", [0.5, [0.5, 0.6]])
def test_a_tie_that_the_q_test_contradicts_is_marked_in_its_row(tau):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(900, 3)), columns=["varies", "same", "fine"])
    data["g"] = np.arange(900) % 3
    data["y"] = data.varies * data.g + data.same + data.fine + rng.normal(size=900)
    model = pqreg.riaq("y ~ varies + same + fine", data, groups="g")
    structure = pd.DataFrame([[1, 2, 3], [1, 1, 1], [1, 2, 2], [1, 1, 1]], model.exog_names)
    if np.ndim(tau):
        structure = pd.concat({t: structure + 3 * k for k, t in enumerate(tau)}, axis=1)
        structure = structure.swaplevel(axis=1).sort_index(axis=1)
    lines = str(model.fit_structure(structure, tau).summary()).splitlines()
    assert {line.split()[0] for line in lines if line.endswith(" !")} == {"varies", "same"}
