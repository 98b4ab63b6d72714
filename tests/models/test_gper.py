"""gper and cogper as a user calls them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pqreg
from pqreg.datasets import load_birthwt, make_gper

BIRTH_WEIGHT = "bwt ~ poly(age, 3) + poly(lwt, 3) + C(race) + smoke + C(ptl) + ht + ui + C(ftv)"
both_models = pytest.mark.parametrize("model", [pqreg.gper, pqreg.cogper])


@pytest.fixture(scope="module")
def data():
    """`m` moves the mean, `s` the scale and `b` both; `z1` and `z2` do nothing."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(size=(400, 6)), columns=["m1", "m2", "s", "b", "z1", "z2"])
    noise = (0.1 + 2 * frame.s + 2 * frame.b) * rng.normal(size=400)
    return frame.assign(y=3 * frame.m1 - 3 * frame.m2 + 4 * frame.b + noise)


FORMULA = "y ~ group(m1, m2) + s + b + group(z1, z2)"


def test_gper_without_a_penalty_at_the_mean_is_least_squares(data):
    model = pqreg.gper(FORMULA, data)
    expected = np.linalg.lstsq(model.exog, data.y, rcond=None)[0]
    np.testing.assert_allclose(model.fit(0.5, lam=0).coef, expected, rtol=1e-9)
    np.testing.assert_allclose(model.fit_path(0.5, lam=[0.1, 0]).coef[1], expected, atol=1e-6)


def test_cogper_without_a_penalty_is_the_mean_and_the_distance_to_the_expectile(data):
    coef = pqreg.cogper(FORMULA, data).fit(0.9, lam=0, nu=3).coef
    mean, upper = (pqreg.gper(FORMULA, data).fit(tau, lam=0).coef for tau in (0.5, 0.9))
    np.testing.assert_allclose(coef[["mean", "scale"]].T, [mean, upper - mean], atol=1e-9)


def test_lam_scale_acts_on_the_scale_alone(data):
    model = pqreg.cogper(FORMULA, data)
    only_mean, only_scale = model.fit(lam=0, lam_scale=50).coef, model.fit(lam=50, lam_scale=0).coef
    assert (only_mean[1:] != 0).all().to_dict() == {"mean": True, "scale": False}
    assert not only_mean["scale"][1:].any()
    assert only_scale["scale"].all()
    assert not only_scale["mean"][1:].any()
    following = model.fit(lam=0.05).coef_penalized
    np.testing.assert_allclose(
        model.fit(lam=0.05, lam_scale=0.05).coef_penalized, following, atol=1e-6
    )


def test_cogper_tells_the_mean_from_the_scale(data):
    coef = pqreg.cogper(FORMULA, data).fit(lam=0.05).coef.drop("Intercept")
    assert list(coef.index[coef["mean"] != 0]) == ["m1", "m2", "b"]
    assert list(coef.index[coef["scale"] != 0]) == ["s", "b"]


@pytest.mark.parametrize("method", ["direct", "lla"])
@pytest.mark.parametrize(("penalty", "a"), [("lasso", None), ("scad", 4), ("mcp", 3)])
def test_one_orthonormal_group_is_thresholded_as_by_hand(penalty, a, method):
    """At tau = 0.5 the loss is half the mean square, so the norm solves t + P'(t) = ||X'y / n||."""
    X = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    slope = {
        "lasso": lambda t: 2,
        "scad": lambda t: min(2, (a * 2 - t) / (a - 1)),
        "mcp": lambda t: 2 - t / a,
    }[penalty]
    fit = pqreg.GPER(X @ [3, 4], X, blocks=["g", "g"]).fit(
        penalty=penalty, method=method, lam=2, group_weights=[1], standardize=False, refit=False
    )
    norm = optimize.brentq(lambda t: t + slope(t) - 5, 0, 6)
    np.testing.assert_allclose(fit.coef, norm * np.array([0.6, 0.8]), rtol=1e-7)


@both_models
@pytest.mark.parametrize(("select", "refit"), [("cv", True), ("cv", False), ("ebic", True)])
def test_the_baseline_level_changes_nothing_even_with_levels_seen_once(model, select, refit):
    recoded = (
        BIRTH_WEIGHT.replace("C(race)", "C(race, Sum)")
        .replace("C(ptl)", "C(ptl, Treatment(3))")
        .replace("C(ftv)", "C(ftv, Treatment(2))")
    )
    first, second = (
        model(formula, load_birthwt()).fit(tau=0.85, select=select, refit=refit)
        for formula in (BIRTH_WEIGHT, recoded)
    )
    assert first.converged
    np.testing.assert_allclose(first.path.criterion, second.path.criterion, rtol=1e-5)
    np.testing.assert_allclose(first.fittedvalues, second.fittedvalues, rtol=1e-5, atol=1e-2)


@both_models
def test_integer_weights_are_repeated_rows(model, data):
    counts = np.arange(400) % 3
    weighted = model(FORMULA, data, weights=counts).fit(0.8, lam=0.04)
    repeated = model(FORMULA, data.loc[data.index.repeat(counts)]).fit(0.8, lam=0.04)
    np.testing.assert_allclose(weighted.coef_penalized, repeated.coef_penalized, atol=1e-7)


@both_models
def test_weights_and_factors_free_and_exclude_groups(model, data):
    fit = model(FORMULA, data).fit(
        0.8, lam=0.1, group_weights={"group(z1, z2)": 0, "b": 1e3}, penalty_factor={"s": np.inf}
    )
    assert set(fit.selected) == {"m1", "m2", "z1", "z2"}


@pytest.mark.parametrize("model", [pqreg.GPER, pqreg.COGPER])
def test_a_group_may_be_far_wider_than_the_data_is_long(model):
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(40), rng.normal(size=(40, 704))]
    y = 3 * X[:, 1] + rng.normal(size=40)
    built = model(y, X, blocks=[0, 1, 1, 2, 2] + [3] * 700)
    assert built.fit(0.8).selected[:2] == ["x1", "x2"]
    path = built.fit_path(0.8, penalty="lasso")
    assert path.gap.max() < 1e-5
    assert path.coef[-1, 5:].any()


@both_models
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ keep(s)", "y ~ 0 + s", "y ~ 0 + I(0 * s)"])
def test_models_with_little_or_nothing_to_select(model, formula, data):
    fit, plain = (model(formula, data).fit(0.8, lam=lam, refit=False) for lam in (1e-9, [1, 0]))
    np.testing.assert_allclose(fit.coef, plain.path.coef[-1].reshape(fit.coef.shape), atol=1e-5)


def test_default_tuning_finds_the_mean_groups_and_its_lam_gives_the_same_fit_alone():
    draw = make_gper(random_state=1)
    model = pqreg.gper(draw.formula, draw.data)
    fit = model.fit(0.85)
    assert set(draw.blocks[fit.selected]) >= {6, 12, 15, 20}
    assert len(fit.selected) < 30
    alone = model.fit(0.85, lam=fit.lam)
    np.testing.assert_allclose(alone.coef_penalized, fit.coef_penalized, atol=1e-7)


def test_the_default_search_ends_at_the_full_model(data):
    is_full = pqreg.gper(FORMULA, data).fit(0.85).path.coef.all(axis=1)
    assert list(np.flatnonzero(is_full)) == [len(is_full) - 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0.5}, "zero by construction"),
        ({"tau": [0.2, 0.8]}, "one tau"),
        ({"nu": 0}, "nu must be"),
        ({"lam_scale": -1}, "lam_scale must be"),
        ({"penalty": None}, "penalty must be"),
        ({"method": "LLA"}, "Did you mean 'lla'"),
        ({"penalty": "lasso", "a": 3}, "no effect"),
        ({"group_weights": [1, 2]}, "4 penalized groups"),
    ],
)
def test_bad_options_are_refused(options, message, data):
    with pytest.raises(pqreg.PqregError, match=message):
        pqreg.cogper(FORMULA, data).fit(**options)


@both_models
@pytest.mark.parametrize("formula", [FORMULA, FORMULA + " + keep(I(m1 + 1e-5 * z1))"])
def test_the_memory_saving_routes_of_tall_data_change_no_result(model, formula, data, monkeypatch):
    expected = model(formula, data).fit(0.85, select="cv")
    monkeypatch.setattr("pqreg.solvers.regressions._LARGE_STACK", 0)
    monkeypatch.setattr("pqreg.solvers.expectile_path._LARGE_BASIS", 0)
    fit = model(formula, data).fit(0.85, select="cv")
    np.testing.assert_allclose(fit.path.criterion, expected.path.criterion, rtol=1e-8)
    np.testing.assert_allclose(fit.fittedvalues, expected.fittedvalues, atol=1e-7)
    np.testing.assert_array_equal(fit.coef_penalized, expected.coef_penalized)
