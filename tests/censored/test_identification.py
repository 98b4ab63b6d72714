"""A quantile that censoring hides is NaN, and says which is the last that it does not."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pqreg

RESPONSES = ["Surv(y, y < 0.6)", "censored(y, upper=0.6)"]


def stopped(n=600, seed=0, effect=0.0):
    """Follow-up ends at the level 0.6, or in group 1 that much less `effect`."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]).assign(g=np.arange(n) % 2)
    return data.assign(y=np.minimum(rng.random(n) + effect * data.g, 0.6))


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("terms", ["1", "a + b"])
def test_the_message_gives_a_level_that_can_be_fitted(response, terms):
    model = pqreg.rq(f"{response} ~ {terms}", stopped())
    with pytest.warns(pqreg.InferenceWarning, match="tau = 0.8, 0.9 are NaN") as caught:
        res = model.fit([0.3, 0.8, 0.9])
    np.testing.assert_array_equal(res.coef.isna().all(), [False, True, True])
    np.testing.assert_array_equal(res.bse.isna(), res.params.isna())
    last = float(re.search(r"highest .* tau = (0\.\d+)", str(caught[0].message))[1])
    assert last == pytest.approx(0.6, abs=0.07)
    with pytest.warns(pqreg.InferenceWarning, match="barely identify"):
        assert model.fit(last).params.notna().all()


def test_a_floor_hides_the_low_quantiles():
    with pytest.warns(pqreg.InferenceWarning, match=r"lowest .* tau = 0\.[34]"):
        res = pqreg.rq("censored(-y, lower=-0.6) ~ a + b", stopped()).fit([0.1, 0.6, 0.8])
    predicted = res.predict(stopped().head(3), rearrange=True)
    np.testing.assert_array_equal(predicted.isna().all(), [True, False, False])


@pytest.mark.parametrize("response", RESPONSES)
def test_a_group_whose_quantile_is_hidden_is_named(response):
    with pytest.warns(pqreg.InferenceWarning, match=r"NaN.* to determine 'g'.* tau = 0\.[123]"):
        res = pqreg.rq(f"{response} ~ g + a + b", stopped(effect=0.4)).fit(0.45)
    assert res.params.isna().all()


@pytest.mark.parametrize("response", RESPONSES)
def test_selection_does_not_dodge_the_term_that_hides_it(response):
    with pytest.warns(pqreg.InferenceWarning, match="NaN"):
        res = pqreg.rq(f"{response} ~ g + a + b", stopped(effect=0.4)).fit(0.35, penalty="lasso")
    assert res.selected == ["g"]


def test_a_level_without_events_identifies_nothing():
    with pytest.warns(pqreg.InferenceWarning, match="determine 'g'. They identify no quantile"):
        res = pqreg.rq(f"{RESPONSES[0]} ~ g + a", stopped(effect=0.7)).fit(0.2)
    assert np.isnan([*res.params, *res.pvalues, res.bic, res.prsquared]).all()


@pytest.mark.parametrize("response", RESPONSES)
def test_the_other_quantiles_keep_all_that_they_have_alone(response, tmp_path):
    model = pqreg.rq(f"{response} ~ a + b", stopped())
    with pytest.warns(pqreg.InferenceWarning, match="NaN"):
        res = model.fit([0.2, 0.9, 0.4])
    alone, test = model.fit([0.2, 0.4]), "a[tau=0.2] = a[tau=0.4]"
    pd.testing.assert_frame_equal(res.conf_band().dropna(), alone.conf_band(), atol=1e-3)
    assert res.t_test(test).pvalue == pytest.approx(alone.t_test(test).pvalue)
    with pytest.warns(pqreg.InferenceWarning, match="without that tau"):
        assert np.isnan(res.test_equal_slopes().pvalue)
    res.save(tmp_path / "fit", remove_data=True)
    assert "tau = 0.9 are NaN" in str(pqreg.load(tmp_path / "fit").summary())
    with pytest.warns(pqreg.InferenceWarning, match="path at tau = 0.9 means little"):
        model.fit_path([0.2, 0.9])


def test_a_dropped_column_is_not_shown_as_zero_there():
    data = stopped().assign(y=lambda d: np.minimum(d.y + 0.02 * d.g, 0.6))
    with pytest.warns(pqreg.InferenceWarning, match="NaN"):
        res = pqreg.rq(f"{RESPONSES[0]} ~ a", data).fit_structure({"a": [0.2]}, [0.2, 0.9])
    assert np.isnan(res.coef.loc["a", 0.9])
    assert "a[tau=0.9]" not in str(res.summary())
    ax = res.plot("coef", columns=["a"])
    assert "set to zero" not in ax.get_xlabel()
    pyplot.close(ax.figure)
