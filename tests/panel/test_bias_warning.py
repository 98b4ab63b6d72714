"""Short panels say when their slopes are biased, and are otherwise silent."""

import warnings

import numpy as np
import pytest
from scipy import stats

import pqreg
from pqreg.errors import InferenceWarning


def short_panel(spread, units=300, periods=8, seed=0, errors=stats.norm):
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(units), periods)
    x, z = 2.0 * (rng.random(len(unit)) < 0.5), rng.normal(size=len(unit))
    noise = (1 + spread * x) * errors.rvs(size=len(unit), random_state=rng)
    return {"y": rng.normal(size=units)[unit] + z + noise, "x": x, "z": z, "unit": unit}


def warnings_of(model, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(*args, **options).conf_int()
    return " ".join(str(each.message) for each in caught)


def test_an_interval_that_misses_for_bias_is_named():
    with pytest.warns(InferenceWarning, match="estimates of 'x' may be biased"):
        limits = pqreg.rq("y ~ x + z + absorb(unit)", short_panel(1, 1000)).fit(0.8).conf_int()
    assert limits.loc["x", 1] < stats.norm.ppf(0.8)


@pytest.mark.parametrize(
    ("model", "effects", "options"),
    [
        (pqreg.rq, "C(unit)", {}),
        (pqreg.rq, "absorb(unit)", {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}),
        (pqreg.rq, "absorb(unit)", {"cov_type": "boot", "cov_kwds": {"reps": 20}}),
        (pqreg.gper, "absorb(unit)", {}),
        (pqreg.riaq, "experiment(unit)", {}),
    ],
)
def test_every_form_of_effects_warns(model, effects, options):
    fitted = model(f"y ~ keep(x + z) + {effects}", short_panel(1, 150))
    assert "may be biased" in warnings_of(fitted, 0.8, **options)


def test_the_warning_is_free_of_units_and_weights():
    data = short_panel(1) | {"w": np.full(2400, 1e6)}
    model = pqreg.rq("I(y * 1e-8) ~ I(x * 1e5 + 3e6) + z + absorb(unit)", data, weights="w")
    assert "estimates of 'I(x" in warnings_of(model, 0.8)


@pytest.mark.parametrize("errors", [stats.norm, stats.cauchy, stats.expon])
def test_a_shift_in_location_gives_none(errors):
    panels = (short_panel(0, 100, seed=seed, errors=errors) for seed in range(10))
    models = (pqreg.rq("y ~ x + z + absorb(unit)", data) for data in panels)
    assert not any(warnings_of(model, 0.8) for model in models)


def test_nor_do_the_median_of_symmetric_errors_and_long_units():
    assert not warnings_of(pqreg.rq("y ~ x + z + absorb(unit)", short_panel(1)), 0.5)
    assert not warnings_of(pqreg.rq("y ~ x + z + absorb(unit)", short_panel(1, 10, 400)), 0.8)


def test_the_jackknife_warns_only_where_its_halves_cannot_reach_tau():
    model = pqreg.rq("y ~ x + z + absorb(unit)", short_panel(1))
    assert "jackknife is unreliable at tau = 0.8:" in warnings_of(model, 0.8, jackknife=True)
    assert not warnings_of(model, 0.75, jackknife=True)
