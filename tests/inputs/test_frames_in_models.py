"""Untidy data through each model's fit and predict."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pqreg
from pqreg.errors import DataError, DataWarning
from tests.support.every_model import (
    MODELS,
    SPLIT_BY,
    array_model,
    formula_model,
    quick_fit,
    split_by,
)
from tests.support.frames import FORMS, clean_frame

pytestmark = [
    pytest.mark.parametrize("name", MODELS),
    pytest.mark.filterwarnings(
        "ignore::pqreg.InferenceWarning", "ignore:.*cross:pqreg.DataWarning"
    ),
]

DATA = clean_frame()
FORMULA = "y ~ poly(x, 2) + C(k) + g + flag"
HOLED = DATA.astype({"flag": object})
for row, column in enumerate(["y", "w", "x", "k", "g", "flag"]):
    HOLED[column] = HOLED[column].where(HOLED.index != row)


@cache
def clean_fit(name):
    return quick_fit(formula_model(name, FORMULA, DATA[6:], weights="w"))


def test_every_form_of_a_frame_gives_the_clean_fit_and_its_predictions(name):
    expected = np.array(clean_fit(name).predict(DATA))
    expected[2:6] = np.nan
    for convert in FORMS.values():
        data = convert(HOLED)
        before = copy.deepcopy(data)
        result = quick_fit(formula_model(name, FORMULA, data, weights="w"))
        assert result.params.equals(clean_fit(name).params)
        predicted = result.predict(data)
        assert_allclose(predicted, expected, atol=1e-12)
        if isinstance(data, pd.DataFrame):
            assert predicted.index.equals(data.index)
            assert data.equals(before)


def test_one_mask_serves_clusters_and_experiments_too(name):
    data = HOLED.assign(firm=(HOLED.index // 3).where(HOLED.index != 6))
    lost = 7
    if name in SPLIT_BY:
        data.loc[7, "site"], lost = None, 8
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    result, expected = (
        quick_fit(formula_model(name, FORMULA, rows, weights="w"), **options)
        for rows in (data, data[lost:])
    )
    assert result.summary_frame().equals(expected.summary_frame())
    assert result.nobs == len(DATA) - lost
    assert f"{lost} dropped" in str(result.summary())
    with pytest.raises(DataError, match="missing in 'firm'"):
        quick_fit(
            formula_model(name, FORMULA, data.drop([*range(6), 7]), missing="raise"), **options
        )


def test_zero_weights_and_a_subset_drop_rows(name):
    for options in (
        {"weights": DATA.w * (DATA.index >= 6)},
        {"weights": "w", "subset": DATA.index >= 6},
    ):
        result = quick_fit(formula_model(name, FORMULA, DATA, **options))
        assert result.params.equals(clean_fit(name).params)


def test_bad_columns_are_named_in_fit(name):
    for change, message in (
        ({"x": DATA.x.replace(DATA.x[3], np.inf)}, "'x' is infinite"),
        ({"z": DATA.z.astype(str).str.replace(".", ",")}, "'z' looks numeric"),
        ({"day": pd.date_range("2020-01-01", periods=len(DATA))}, "'day' holds dates"),
        ({"who": DATA.index.map("p{}".format)}, "'who' looks like an identifier"),
    ):
        with pytest.raises(DataError, match=message):
            formula_model(name, "y ~ .", DATA.assign(**change))
    with pytest.warns(DataWarning, match="'z' \\(30 rows\\)"):
        formula_model(name, "y ~ .", DATA.assign(z=DATA.z[30:]))


def test_bad_columns_are_named_in_predict(name):
    cases = [
        (DATA.assign(g="d"), "g has 'd'.*known values are 'a', 'b', 'c'"),
        (DATA.assign(k=7), r"C\(k\) has 7.*known values are 0, 1, 2"),
        (DATA.assign(x=np.inf), "'x' is infinite"),
        (DATA.assign(x="1,5"), "'1,5'"),
        (DATA.rename(columns={"flag": "flags"}), "no column 'flag'. Did you mean 'flags'"),
    ]
    if name in SPLIT_BY:
        cases.append((DATA.assign(site="west"), "site has 'west'.*are 'north', 'south'"))
        cases.append((DATA.drop(columns="site"), "add the column 'site', or pass"))
    for new, message in cases:
        with pytest.raises(DataError, match=message):
            clean_fit(name).predict(new)


def test_one_new_row_is_predicted_with_the_training_state(name):
    result = clean_fit(name)
    assert_allclose(result.predict(DATA[9:10]), result.fittedvalues.loc[[9]], atol=1e-12)


def test_odd_names_and_the_callers_namespace(name):
    def shrink(values):
        return values / 2

    data = DATA[["y", "x", "z", "site"]].set_axis(["y", "it's x.1", "年齢", "site"], axis=1)
    formula = "y ~ . - site - Q('年齢') + keep(shrink(Q('年齢')))"
    result = quick_fit(getattr(pqreg, name)(formula, data, **split_by(name, "site")))
    assert list(result.coef.index) == ["Intercept", "it's x.1", "shrink(Q('年齢'))"]
    assert_allclose(result.predict(data), result.fittedvalues)


def test_arrays_with_holes(name):
    exog = DATA[["x", "z"]].assign(const=1.0)
    holed = exog.assign(x=exog.x[1:])
    expected = quick_fit(array_model(name, DATA.y[1:], exog[1:], DATA.site[1:]))
    for convert in (pd.DataFrame.convert_dtypes, pd.DataFrame.to_numpy, pl.from_pandas):
        result = quick_fit(array_model(name, DATA.y, convert(holed), DATA.site))
        assert_array_equal(result.params, expected.params)
        predicted = np.asarray(result.predict(convert(holed), **split_by(name, DATA.site)))
        assert np.isnan(predicted[0]).all()
        assert_allclose(predicted[1:], expected.fittedvalues)


@pytest.mark.filterwarnings("ignore:.*were dropped")
def test_lags_and_learned_terms_in_a_panel_indexed_by_its_levels(name):
    panel = DATA.assign(x=DATA.x.mask(DATA.index % 9 == 4), firm=DATA.index // 4)
    by_hand = panel.assign(
        lagged=panel.y.shift(1),
        asked=np.where(panel.flag, panel.x, 0),
        quartile=pd.qcut(panel.z, 4, labels=False),
    )
    panel = panel.set_index(["firm", "site"])
    formula = "y ~ y.shift(1) + np.where(flag, x, 0) + pd.qcut(z, 4, labels=False)"
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    result = quick_fit(getattr(pqreg, name)(formula, panel, **split_by(name, "site")), **options)
    expected = quick_fit(formula_model(name, "y ~ lagged + asked + quartile", by_hand), **options)
    assert_allclose(result.summary_frame(), expected.summary_frame())
    with pytest.warns(DataWarning, match=r"y.shift\(1\) depends on the other rows"):
        forecast = result.predict(panel[:2].assign(y=[panel.y.iloc[0], np.nan]))
    assert_allclose(forecast[1:], expected.predict(by_hand[1:2]))


def test_a_variant_spelling_is_named(name):
    with pytest.warns(DataWarning, match="'a' and 'a '"):
        formula_model(name, "y ~ x + g", DATA.assign(g=DATA.g.mask(DATA.index == 0, "a ")))
