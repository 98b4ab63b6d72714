"""A smoothed fit is the optimum that it claims to be, at strengths that suit the data."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import pqreg
from pqreg.formula.smooth_basis import SmoothBasis
from tests.support.smooths import curved_frame, objectives

DATA = curved_frame()
GRID = pd.DataFrame({"x": np.linspace(-1, 2, 601), "z": 0.0})


def edf(result, term="s(x"):
    return result._state.estimate.edf[result.params.index.str.startswith(term)].sum()


def test_the_columns_are_natural_splines_with_the_stated_roughness():
    x = np.random.default_rng(0).lognormal(size=300)
    basis, coef = SmoothBasis.learn(x, 7), np.random.default_rng(1).normal(size=(6, 2))
    columns, knots = basis.columns(x), basis.knots
    np.testing.assert_allclose(knots, np.quantile(x, np.linspace(0, 1, 7)))
    np.testing.assert_allclose(columns[:, 0], (x - x.mean()) / x.std())
    np.testing.assert_allclose(columns.T @ columns / 300, np.eye(6), atol=1e-10)
    ratios = []
    for own in coef.T:
        spline = CubicSpline(knots, basis.columns(knots) @ own, bc_type="natural")
        np.testing.assert_allclose(spline(x), columns @ own, atol=1e-9)
        gaps = pairwise(knots)
        bend = spline.derivative(2)
        roughness = sum((b - a) ** 2 * quad(lambda t, f=bend: f(t) ** 2, a, b)[0] for a, b in gaps)
        ratios.append(roughness / (basis.roughness @ own**2))
    assert ratios[0] == pytest.approx(ratios[1])


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("s(x) + z + s(w)", {"tau": 0.8}),
        ("s(x, by=g, k=6) + z", {"tau": [0.2, 0.5]}),
        ("s(x, shape='increasing') + s(w, shape='convex')", {}),
        ("s(x) + z + absorb(unit)", {"tau": 0.4}),
        ("s(x, shape='concave') + absorb(unit)", {}),
        ("s(x) + s(w, shape='decreasing')", {"tau": [0.52, 0.48, 0.5], "noncrossing": True}),
        ("s(x, shape='concave') + z + absorb(unit)", {"tau": [0.5, 0.45], "noncrossing": True}),
        ("s(x) + z + s(w)", {"tau": [0.5, 0.52], "noncrossing": True, "penalty": "scad"}),
    ],
)
def test_the_fit_is_the_optimum_that_cvxpy_finds(terms, options):
    model = pqreg.rq(f"y ~ {terms}", DATA, weights=0.5 + DATA.w)
    result = model.fit(**options)
    dummies = pd.get_dummies(DATA.unit).to_numpy(float) if "absorb" in terms else None
    ours, least = objectives(model, result, dummies, "noncrossing" in options)
    assert result.converged and ours == pytest.approx(least, rel=2e-7)
    if "noncrossing" in options:
        assert result._state.n_binding > 0
        assert result.fittedvalues.sort_index(axis=1).diff(axis=1).min().min() > -1e-12


def test_a_tall_fit_on_the_rows_near_it_is_the_optimum_of_all():
    model = pqreg.rq("y ~ s(x, k=6) + z", curved_frame(3000))
    ours, least = objectives(model, model.fit(0.7))
    assert ours == pytest.approx(least, rel=2e-7)


@pytest.mark.parametrize(
    ("shape", "order", "sign"),
    [("increasing", 1, 1), ("decreasing", 1, -1), ("convex", 2, 1), ("concave", 2, -1)],
)
def test_a_shape_holds_between_the_rows_and_beyond_them(shape, order, sign):
    result = pqreg.rq(f"y ~ s(x, shape={shape!r}) + z", DATA).fit()
    assert (sign * np.diff(result.predict(GRID), order)).min() > -1e-11
    assert "The shape binds" in str(result.summary())


def test_a_curve_is_straight_beyond_the_data():
    bends = np.abs(np.diff(pqreg.rq("y ~ s(x) + z", DATA).fit().predict(GRID), 2))
    assert bends[:195].max() < 1e-12 > bends[-195:].max() and bends.max() > 1e-4


def test_units_origins_and_the_order_of_rows_change_nothing():
    other = DATA.assign(x=5e8 - 1e3 * DATA.x, y=1e-6 * DATA.y + 3).sample(frac=1, random_state=0)
    first, second = (pqreg.rq("y ~ s(x) + z + s(w)", own).fit(0.75) for own in (DATA, other))
    back = (second.fittedvalues.sort_index() - 3) * 1e6
    np.testing.assert_allclose(back, first.fittedvalues, atol=1e-6)
    p_values = [own.wald_test_terms().table.pvalue["s(w)"] for own in (first, second)]
    assert p_values[0] == pytest.approx(p_values[1], rel=1e-4)


def test_a_line_gets_about_one_degree_of_freedom_and_a_wave_more():
    fits = [pqreg.rq("y ~ s(x) + s(z)", curved_frame(seed=seed)).fit() for seed in range(12)]
    assert 1 <= np.median([edf(own, "s(z") for own in fits]) < 1.2
    assert min(map(edf, fits)) > 4


def test_a_column_of_two_values_gives_the_plain_fit():
    data = DATA.assign(x=1.0 * (DATA.x > 0.5))
    smooth, plain = (pqreg.rq(f"y ~ {x} + z", data).fit(0.37) for x in ("s(x)", "x"))
    np.testing.assert_allclose(smooth.fittedvalues, plain.fittedvalues, atol=1e-9)
    assert smooth.bse["z"] == pytest.approx(plain.bse["z"])


def test_an_outer_quantile_finds_the_troughs_too():
    data = curved_frame(2000)
    inside = GRID[GRID.x.between(0.1, 0.9)]
    fitted = pqreg.rq("y ~ s(x) + z", data).fit(0.99).predict(inside)
    assert np.std(fitted - np.sin(6 * inside.x)) < 0.3


@pytest.mark.filterwarnings("ignore::pqreg.InferenceWarning")
def test_a_far_value_of_the_column_leaves_the_curve_and_its_errors():
    data = DATA.assign(x=DATA.x.mask(DATA.index == 0, 1e8))
    inside = GRID[GRID.x.between(0.05, 0.8)]
    found = pqreg.rq("y ~ s(x) + z", data).fit().get_prediction(inside)
    assert np.abs(found.predicted_mean - np.sin(6 * inside.x)).max() < 0.25
    assert found.se_mean.between(0.02, 0.2).all()


def test_clusters_do_not_make_a_curve_wiggle():
    found = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x, shocks = np.repeat(rng.normal(size=(2, 60)), 15, axis=1)
        data = pd.DataFrame({"x": x, "y": x + shocks + 0.3 * rng.normal(size=900), "id": shocks})
        model = pqreg.rq("y ~ s(x)", data)
        found.append(
            [edf(model.fit()), edf(model.fit(cov_type="cluster", cov_kwds={"groups": "id"}))]
        )
    ignored, clustered = np.median(found, axis=0)
    assert ignored > 6 and clustered < 2


@pytest.mark.filterwarnings("ignore::pqreg.InferenceWarning")
def test_short_units_do_not_make_a_curve_wiggle():
    frames = (curved_frame(600, seed).assign(unit=np.arange(600) // 5) for seed in range(5))
    fits = (pqreg.rq("y ~ s(x) + s(z) + absorb(unit)", own).fit(0.9) for own in frames)
    assert np.median([edf(own, "s(z") for own in fits]) < 2


def test_each_level_is_smoothed_for_its_own_spread():
    found = []
    for seed in range(5):
        data = curved_frame(600, seed)
        data["y"] = data.z * data.g.map({"a": 1, "b": 10, "c": 0.1})
        data["y"] += 0.1 * np.sin(6 * data.x) * (data.g == "c")
        result = pqreg.rq("y ~ s(x, by=g)", data).fit()
        found.append([edf(result, f"s(x, by=g)[{level}]") for level in "bc"])
    noisy, quiet = np.median(found, axis=0)
    assert noisy < 2 and quiet > 3


def test_bands_cover_along_the_curve_and_the_test_keeps_its_size():
    covered, p_values = [], []
    for seed in range(30):
        data = curved_frame(seed=seed)
        result = pqreg.rq("y ~ s(x) + z + s(w)", data).fit()
        limits, truth = result.get_prediction().conf_int(), np.sin(6 * data.x) + data.z / 2
        covered.append(np.mean((limits[:, 0] < truth) & (truth < limits[:, 1])))
        p_values.append(result.wald_test_terms().table.pvalue[["s(x)", "s(w)"]])
    wave, noise = np.transpose(p_values)
    assert 0.92 < np.mean(covered) < 0.99
    assert wave.max() < 1e-10 and np.mean(noise < 0.05) < 0.15 and 0.3 < noise.mean() < 0.7
