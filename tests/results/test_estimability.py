"""Predictions that the fitted rows do not determine, and those for groups that were not fitted."""

import numpy as np
import pandas as pd
import pytest

import pqreg
from pqreg.errors import DataError, DataWarning
from tests.support.panels import panel

pytestmark = pytest.mark.filterwarnings("ignore:.*set to zero:pqreg.errors.DataWarning")

rng = np.random.default_rng(0)
CELLS = pd.DataFrame({"a": list("ppqqrr"), "b": list("uvuvuv")})
DATA = CELLS[:5].sample(200, replace=True, random_state=0, ignore_index=True)
DATA = DATA.assign(x=rng.normal(size=200), y=rng.normal(size=200), g=rng.choice(list("AB"), 200))


def unknown_rows(result, new, **options):
    with pytest.warns(DataWarning, match="not estimable"):
        predicted = result.predict(new, **options)
    return np.flatnonzero(pd.DataFrame(predicted).isna().any(axis=1)).tolist()


@pytest.mark.parametrize("terms", ["a * b", "C(a, Treatment('r')) * C(b, Sum)", "0 + a:b"])
@pytest.mark.parametrize("name", ["rq", "gper", "cogper"])
def test_an_empty_cell_is_nan_under_any_coding(terms, name, tmp_path):
    model = getattr(pqreg, name)(f"y ~ {terms}", DATA)
    result = model.fit(0.7, penalty="lasso", lam=0)
    result.save(tmp_path / "fit", remove_data=True)
    assert unknown_rows(result, CELLS) == unknown_rows(pqreg.load(tmp_path / "fit"), CELLS) == [5]
    with pytest.warns(DataWarning, match="not estimable"):
        errors = pd.DataFrame(result.get_prediction(CELLS).se_mean)
    assert errors.isna().all(axis=1).tolist() == [False] * 5 + [True]


def test_a_row_off_an_exact_relation_is_nan():
    data = DATA.assign(year=rng.integers(1990, 2020, 200), age=rng.uniform(20, 60, 200))
    data["born"] = data.year - data.age
    result = pqreg.rq("y ~ year + age + born", data).fit()
    new = pd.DataFrame({"year": 2500, "age": 30.1, "born": [2469.9, 2469.91]})
    assert unknown_rows(result, new) == [1]
    assert result.predict(data).notna().all()


def test_only_the_group_that_lacks_the_variation_is_affected():
    data = DATA.assign(d=(DATA.x > 0) * (DATA.g == "A") * 1.0)
    result = pqreg.riaq("y ~ d + experiment(g)", data).fit_structure({"d": "separate"})
    new = pd.DataFrame({"d": [1.0, 0.0, 1.0, 0.0, 1.0], "g": list("ABBCC")})
    assert unknown_rows(result, new, unseen="average") == [2, 4]


@pytest.mark.parametrize("effects", ["absorb(firm)", "C(firm)"])
def test_a_change_in_what_was_constant_within_a_unit_is_nan(effects):
    data = panel(0, 120, 3).assign(size=lambda d: d.groupby("firm").x2.transform("mean"))
    result = pqreg.rq(f"y ~ x0 + size + {effects}", data).fit()
    assert unknown_rows(result, data.assign(size=data["size"] + (data.index == 7))) == [7]


def test_levels_that_no_rows_link_are_nan():
    data = panel(1, 10, 6).query("(firm < 'f005') == (year < 2003)")
    result = pqreg.rq("y ~ x0 + absorb(firm, year)", data).fit()
    new = pd.DataFrame({"x0": 0.0, "firm": ["f000", "f000", "f009"], "year": [2001, 2004, 2004]})
    assert unknown_rows(result, new) == [1]


def test_an_unseen_group_gets_the_average_coefficients_and_their_error():
    result = pqreg.riaq("y ~ x + experiment(g)", DATA).fit_structure({"x": "shared"})
    new = pd.DataFrame({"x": [2.0, 2.0], "g": ["A", "C"]})
    with pytest.raises(DataError, match=r"'C'.*unseen='average'"):
        result.predict(new)
    prediction = result.get_prediction(new, unseen="average")
    expected = result.t_test([[1, 0, 2], [0.5, 0.5, 2]])
    np.testing.assert_allclose(prediction.predicted_mean, expected.effect)
    np.testing.assert_allclose(prediction.se_mean, expected.sd)
