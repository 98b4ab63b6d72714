"""Default selection takes whole terms, respects their hierarchy, and finds masked effects."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pqreg
from benchmarks.selection.designs import Cell, outcome
from benchmarks.selection.masking import DESIGNS, one_draw
from pqreg.selection.full_model import MOST_ENTRIES
from tests.support.every_model import MODELS, formula_model

pytestmark = pytest.mark.filterwarnings("ignore:The dropped terms")
FORMULA = "y ~ x * z + w * C(f) + bs(t, df=4)"
RECODED = "y ~ I(x + 5) * I(z - 3) + I(w + 2) * C(f, Treatment('c')) + bs(1 - t, df=4)"
THREE = [0.25, 0.5, 0.75]


def frame(seed=0, n=400):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "w"])
    data = data.assign(t=rng.random(n), f=rng.choice(list("abcd"), n), site=np.arange(n) % 2)
    signal = 0.7 * data.x * data.z + 1.2 * (data.f == "b") + np.sin(6 * data.t)
    return data.assign(y=signal + rng.standard_t(5, n))


def default_fit(name, formula, data, **options):
    penalty = {"penalty": "scad"} if name == "rq" else {}
    return formula_model(name, formula, data).fit(**penalty | options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in MODELS if name != "asglqr"),
        ("rq", {"tau": THREE, "fuse": True}),
        ("rq", {"inference": "double"}),
    ],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_baselines_bases_and_origins_change_nothing(name, options, seed):
    kept = " + keep(site)" * ("inference" in options)
    first, second = (
        default_fit(name, f + kept, frame(seed), **options) for f in (FORMULA, RECODED)
    )
    assert {"x", "z", "x:z"} <= set(first.selected)
    assert len(first.params) == len(second.params)
    assert first.prsquared == pytest.approx(second.prsquared, rel=1e-6)


@pytest.mark.parametrize("name", ["rq", "hetqr", "mqr"])
def test_a_factor_with_one_unusual_level_enters_whole_unless_asked_otherwise(name):
    levels = {"C(f)[T.b]", "C(f)[T.c]", "C(f)[T.d]"}
    assert levels <= set(default_fit(name, FORMULA, frame()).selected)
    by_column = default_fit(name, FORMULA, frame(), whole_terms=False)
    assert levels & set(by_column.selected) == {"C(f)[T.b]"}
    assert "z" not in by_column.selected and "x:z" in by_column.selected
    assert "C(f) (1 of 3 columns)" in " ".join(str(by_column.summary()).split())


def test_asglqr_may_split_a_term_but_an_interaction_brings_its_lower_terms():
    fit = pqreg.asglqr(FORMULA, frame()).fit()
    assert {"x", "z", "x:z", "C(f)[T.b]"} <= set(fit.selected) and "C(f)[T.c]" not in fit.selected
    assert "Selected only in part" in str(fit.summary())


def test_rq_selects_a_group_together():
    data = frame().assign(y=lambda d: d.y + d.w)
    assert default_fit("rq", "y ~ group(w + site) + x", data).selected == ["w", "site"]


def test_a_kept_interaction_keeps_its_lower_terms():
    fit = default_fit("rq", "y ~ x + w + keep(x:w) + t", frame())
    assert {"x", "w", "x:w"} <= set(fit.selected)


def test_a_screen_passes_whole_terms_with_their_lower_ones():
    fit = default_fit("rq", "y ~ x * z + w + C(f)", frame(), screen=2)
    assert set(fit.selected) == {"x", "z", "x:z", "C(f)[T.b]", "C(f)[T.c]", "C(f)[T.d]"}


def test_a_factor_with_more_levels_than_the_size_cap_enters_whole():
    rng = np.random.default_rng(0)
    codes = np.arange(600) % 120
    data = {"f": codes, "x": rng.normal(size=600)}
    data["y"] = 2 * rng.normal(size=120)[codes] + rng.normal(size=600)
    assert len(pqreg.rq("y ~ C(f) + x", data).fit(penalty="scad").selected) == 119


def test_a_split_term_is_tested_whole():
    model = pqreg.rq("y ~ C(f)", frame())
    split = model.fit(penalty="scad", select="bic")
    assert split.selected == ["C(f)[T.b]"]
    pd.testing.assert_frame_equal(
        split.wald_test_terms().table, model.fit().wald_test_terms().table
    )


@pytest.mark.parametrize(
    "options", [{"lam": 0.1}, {"select": "bic"}, {"penalty": None}, {"whole_terms": "no"}]
)
def test_the_option_is_refused_where_it_would_do_nothing(options):
    with pytest.raises(pqreg.PqregError, match="whole_terms"):
        default_fit("rq", FORMULA, frame(), **{"whole_terms": False} | options)


@pytest.mark.parametrize("name", MODELS)
def test_effects_that_mask_each_other_are_found(name):
    assert [one_draw(DESIGNS[0], name, seed)["all found"] for seed in (500, 501)] == [100, 100]


@pytest.mark.parametrize("name", MODELS)
def test_masked_effects_are_found_on_too_many_rows_for_a_full_fit(name):
    rng, n = np.random.default_rng(2), 27_000
    data = pd.DataFrame(rng.normal(size=(n, 40))).add_prefix("x")
    assert data.size > MOST_ENTRIES
    data["x1"] = data.x0 + 0.02 * data.x1
    data["y"] = 4 * (data.x0 - data.x1) + data.x2 + rng.normal(size=n)
    fit = default_fit(name, "y ~ . - site", data.assign(site=np.arange(n) % 2))
    assert fit.selected[:3] == ["x0", "x1", "x2"]
    assert len(fit.selected) <= 4


@pytest.mark.parametrize("name", ["rq", "mqr", "riaq"])
def test_weak_effects_on_many_rows_bring_a_warning(name):
    rng, n = np.random.default_rng(3), 12_000
    data = pd.DataFrame(rng.normal(size=(n, 100))).add_prefix("x")
    assert data.size > MOST_ENTRIES
    data = data.assign(y=0.015 * data.sum(axis=1) + rng.normal(size=n), site=np.arange(n) % 2)
    with pytest.warns(pqreg.SelectionWarning, match="jointly significant"):
        default_fit(name, "y ~ . - site", data)


@pytest.mark.parametrize("name", MODELS)
def test_many_weak_effects_bring_a_warning_and_noise_does_not(name):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(800, 40))).add_prefix("x")
    noise, signal = rng.normal(size=800), 0.065 * data.sum(axis=1)
    data["site"], formula = np.arange(800) % 2, "y ~ . - site"
    with pytest.warns(pqreg.SelectionWarning, match="jointly significant"):
        fit = default_fit(name, formula, data.assign(y=signal + noise))
    assert "jointly significant" in str(fit.summary())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        default_fit(name, formula, data.assign(y=noise))
        default_fit(name, formula, data.assign(y=noise), screen=5)


def test_a_skewed_column_that_drives_the_spread_is_seldom_selected_at_an_expectile():
    cell = Cell("gper", "noise", 0.1, "hetero", "skewed", 400, 20)
    default, by_column = (
        sum(outcome(cell, options, seed)["false"] > 0 for seed in range(500, 560))
        for options in ({}, {"whole_terms": False})
    )
    assert default < by_column
    assert default <= 6


def test_a_large_effect_of_an_indicator_is_not_taken_for_spread():
    cell = Cell("gper", "eight", 0.9, "lognormal", "binary", 500, 20)
    assert [outcome(cell, {}, seed)["found"] for seed in range(500, 505)] == [100] * 5
