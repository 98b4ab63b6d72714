"""Frames, arrays and row vectors as people have them, read into the right design."""

import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from pqreg.errors import DataError, DataWarning, OptionError, UsageError
from pqreg.formula.read import read_formula
from pqreg.inputs.from_arrays import read_arrays
from tests.support.frames import FORMS, clean_frame

DATA = clean_frame()
N = len(DATA)
X = np.column_stack([DATA.x, np.ones(N), DATA.z])
Y = DATA.y.to_numpy()


def design_of(data=DATA, formula="y ~ x", **options):
    return read_formula(formula, data, **options).design


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("formula", ["y ~ .", "y ~ C(k) * x + I(k**2) + I(g == 'a') + flag"])
def test_every_form_of_a_frame_gives_one_design(form, formula):
    holed = DATA.astype({"flag": object})
    for row, column in enumerate(holed):
        holed[column] = holed[column].where(holed.index != row)
    options = {"weights": "w", "experiments": "site"}
    design = design_of(FORMS[form](holed), formula, **options)
    expected = design_of(DATA.iloc[design.rows], formula, **options)
    assert design.n_missing == (8 if "." in formula else 7)
    assert design.columns == expected.columns
    assert design.experiment_labels == expected.experiment_labels
    for field in ("X", "y", "weights", "experiment"):
        assert_array_equal(getattr(design, field), getattr(expected, field))


def test_decimals_records_and_lazy_frames():
    small = DATA[["y", "x"]]
    decimals = small.apply(lambda column: column.map(Decimal))
    for data in (
        decimals,
        decimals.astype("object").convert_dtypes(),
        pl.DataFrame(decimals.to_dict("list")),
        small.to_records(index=False),
        small.to_dict("records"),
        pl.from_pandas(small).lazy(),
        small.astype(pd.SparseDtype(float, 0.0)),
    ):
        assert_array_equal(design_of(data, "y ~ .").X[:, 1], small.x)


def test_large_integer_labels_stay_distinct():
    labels = pd.array([2**60 + k for k in DATA.k], dtype="Int64")
    labels[0] = pd.NA
    assert design_of(experiments=labels).experiment_labels == (2**60, 2**60 + 1, 2**60 + 2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (DATA.x.astype(str).str.replace(".", ","), r"looks numeric.*'-?\d,\d+'"),
        (DATA.x.astype(str).where(DATA.index != 7, "?"), r"looks numeric.*'\?'"),
        (DATA.x.astype(object).where(DATA.index != 7, "n/a"), "looks numeric.*'n/a'"),
        (DATA.x.astype(str).where(DATA.index < 20, "?"), r"looks numeric.*'\?'"),
        (DATA.x.astype(str), "looks numeric"),
        (DATA.x.astype(str).astype("category"), "looks numeric"),
        (DATA.x.map("${:,.2f}".format), r"looks numeric.*\$"),
        (DATA.x.map("{:.2f} kg".format), "looks numeric.*kg"),
        (pd.date_range("2020-01-01", periods=N), "dates.*2020-01-01"),
        (pd.date_range("2020-01-01", periods=N).date, "dates.*2020-01-01"),
        (pd.date_range("2020-01-01", periods=N).strftime("%d/%m/%Y"), "dates.*/2020"),
        (pd.period_range("2020-01", periods=N, freq="M"), "dates.*2020-01"),
    ],
)
def test_text_that_is_not_categories_is_refused_unless_in_c(values, message):
    frame = DATA[["y"]].assign(odd=values)
    for formula in ("y ~ .", "y ~ odd"):
        with pytest.raises(DataError, match=f"Column 'odd' .*{message}.*C\\(odd\\)"):
            design_of(frame, formula)
    assert design_of(frame, "y ~ . + C(odd)").n_columns == frame.odd.nunique()


def test_numeric_text_is_named_when_code_fails_on_it():
    frame = DATA.assign(w=DATA.w.astype(object).where(DATA.index != 7, "?"))
    with pytest.raises(DataError, match=r"Column 'w' looks numeric, but holds text such as '\?'"):
        design_of(frame, "y ~ np.log(w)")


@pytest.mark.parametrize("values", [[f"p{k // 2}" for k in range(N)], np.arange(N)])
def test_identifiers_are_not_swept_in(values):
    frame = DATA[["y", "x"]].assign(person_id=values)
    with pytest.raises(DataError, match="'person_id' looks like an identifier"):
        design_of(frame, "y ~ .")
    assert design_of(frame, "y ~ . - person_id").n_columns == 2
    assert design_of(frame, "y ~ . + person_id").n_columns > 2


def test_labels_that_resemble_numbers_are_categories():
    for labels in (["1st", "2nd", "3rd"], ["18-24", "25-34", "35+"], ["Jan", "Feb", "Mar"]):
        assert design_of(DATA.assign(x=np.array(labels)[DATA.k])).n_columns == 3


def test_repeated_column_names_matter_only_if_used():
    frame = pd.concat([DATA, DATA.z], axis=1)
    assert design_of(frame).n_columns == 2
    with pytest.raises(DataError, match="several columns named 'z'"):
        design_of(frame, "y ~ .")


def test_zero_weights_and_subsets_drop_rows_without_counting_them_missing():
    weights = np.where(DATA.k == 2, 0.0, DATA.w)
    frame = DATA.assign(x=DATA.x.where(DATA.k < 2, np.inf))
    for options in ({"weights": weights}, {"subset": DATA.k < 2}):
        design = design_of(frame, "y ~ x + C(k)", missing="raise", **options)
        assert_array_equal(design.rows, np.flatnonzero(DATA.k < 2))
        assert (design.n_missing, design.n_given, design.n_columns) == (0, N, 3)


def test_forms_of_subset():
    frame = DATA.set_axis(DATA.index + 100).assign(use=DATA.index < 9)
    for subset in ("use", frame.use[::-1], frame.use * 1, frame.index[:9], slice(100, 108)):
        assert_array_equal(design_of(frame, subset=subset).rows, np.arange(9))


def test_a_series_is_matched_by_its_labels():
    shuffled = DATA.sample(frac=1, random_state=0)
    assert_array_equal(design_of(shuffled, weights=DATA.w).weights, shuffled.w)
    assert_array_equal(design_of(shuffled[:30], weights=DATA.w).weights, shuffled.w[:30])
    assert_array_equal(design_of(DATA.set_axis(DATA.k), weights=DATA.w).weights, DATA.w)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": -DATA.w}, DataError, "must not be negative"),
        ({"weights": DATA.w / 0}, DataError, "weights is infinite"),
        ({"weights": "g"}, DataError, r"weights \('g'\) must be numeric"),
        ({"weights": "ww"}, DataError, "Did you mean 'w'"),
        ({"weights": [1, 2]}, DataError, f"weights has 2 values, but the data has {N}"),
        ({"weights": 2}, UsageError, "a value per row"),
        ({"weights": X}, DataError, "must be one column"),
        ({"weights": DATA.w.set_axis(DATA.index + 1)}, DataError, "index of weights"),
        ({"weights": np.zeros(N)}, DataError, "No rows are left"),
        ({"subset": [0, 1, 999]}, DataError, "999"),
        ({"subset": [5, 5]}, DataError, "repeats 5"),
        ({"subset": "x"}, DataError, "true or false"),
        ({"subset": [True, False]}, DataError, "subset has 2 values"),
        ({"missing": "none"}, OptionError, "'drop', 'raise'"),
    ],
)
def test_bad_row_options(options, error, message):
    with pytest.raises(error, match=message):
        design_of(**options)


def test_lost_rows_are_blamed_on_their_columns():
    frame = DATA.assign(x=DATA.x.where(DATA.index >= N // 10), g=DATA.g.where(DATA.index < N - 1))
    assert design_of(frame).n_missing == N // 10
    with pytest.warns(DataWarning, match=rf"'x' \({N // 10} rows\), 'g' \(1 row\)"):
        design_of(frame, "y ~ g + x")
    with pytest.raises(DataError, match="No rows are left: values are missing in 'z'"):
        design_of(frame.assign(z=None), "y ~ center(z)")
    with pytest.raises(DataError, match="has no rows"):
        design_of(DATA[:0])


def test_rows_without_a_cluster_leave_before_anything_is_learned():
    frame = DATA.assign(k=DATA.k.where(DATA.index != 4, 9), site=DATA.site.where(DATA.index != 4))
    dataset = read_formula("y ~ C(k) + poly(x, 2)", frame)
    codes = dataset.source.codes("site", "clusters", dataset.design)
    design = dataset.drop_missing(codes < 0, "site").design
    assert design.n_missing == 1
    assert_array_equal(design.X, design_of(frame.drop(4), "y ~ C(k) + poly(x, 2)").X)


def test_clusters_by_name_by_given_row_or_by_kept_row():
    dataset = read_formula("y ~ x", DATA, subset=DATA.index >= 5)
    for value in ("k", DATA.k, list(DATA.k), DATA.k[5:][::-1], DATA.k.to_numpy()[5:]):
        assert_array_equal(dataset.source.codes(value, "clusters", dataset.design), DATA.k[5:])
    with pytest.raises(DataError, match="clusters has 3 values"):
        dataset.source.codes([1, 2, 3], "clusters", dataset.design)


def test_new_rows_may_be_scalars_a_series_empty_or_all_missing():
    encoder = read_formula("y ~ bs(x, df=3) + g + flag", DATA).encoder
    expected = encoder.encode(DATA[:1]).X
    assert_array_equal(encoder.encode(DATA.iloc[0]).X, expected)
    assert_array_equal(encoder.encode(DATA.iloc[0].to_dict()).X, expected)
    assert encoder.encode(DATA[:0]).X.shape == (0, 7)
    assert_array_equal(encoder.encode({"x": [None], "g": ["a"], "flag": [True]}).complete, [False])
    with pytest.raises(DataError, match="differ in length"):
        encoder.encode({"x": [0.0, 0.1], "g": ["a"], "flag": [True]})


def masked(values):
    return np.ma.array(np.where(np.isnan(values), 0, values), mask=np.isnan(values))


@pytest.mark.parametrize(
    "convert",
    [np.asfortranarray, np.ndarray.tolist, np.float32, masked, sparse.csr_matrix],
)
def test_arrays_are_named_as_in_statsmodels(convert):
    holed = X.copy()
    holed[3, 0] = np.nan
    dataset = read_arrays(list(Y), convert(holed))
    design, new = dataset.design, dataset.encoder.encode(convert(holed))
    assert (design.columns, design.responses, design.intercept) == (
        ("x1", "const", "x2"),
        ("y",),
        1,
    )
    assert isinstance(design.X, sparse.csc_array) == (convert is sparse.csr_matrix)
    assert_array_equal(design.X @ np.eye(3), np.delete(X, 3, axis=0))
    assert_array_equal(new.X @ np.eye(3), X * new.complete[:, None])
    assert_array_equal(np.flatnonzero(~new.complete), [3])
    holed[5, 2] = -np.inf
    with pytest.raises(DataError, match=r"'x2' is infinite.*index 5"):
        read_arrays(Y, convert(holed))


@pytest.mark.parametrize("convert", [pd.DataFrame.convert_dtypes, pl.from_pandas])
def test_exog_with_names(convert):
    exog = DATA[["x", "flag", "w", "site"]].assign(one=1)
    dataset = read_arrays(convert(DATA)["z"], convert(exog), weights="w", experiments="site")
    design = dataset.design
    assert (design.columns, design.responses, design.intercept) == (("x", "flag", "one"), ("z",), 2)
    new = dataset.encoder.encode(convert(exog.iloc[:, ::-1]))
    assert_array_equal(new.X, design.X)
    assert_array_equal(new.experiment, design.experiment)


def test_small_inputs_are_copied():
    y, exog, weights = Y.copy(), X.copy(), np.ones(N)
    design = read_arrays(y, exog, weights=weights).design
    y[:] = exog[:] = weights[:] = 7
    assert_array_equal(design.X, X)
    assert_array_equal(design.y[:, 0] * design.weights, Y)


@pytest.mark.parametrize("order", "CF")
def test_a_large_exog_is_read_without_a_copy(order):
    exog = np.ones((50_000, 100), order=order)
    tracemalloc.start()
    design = read_arrays(np.zeros(len(exog)), exog).design
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(design.X, exog)
    assert peak < exog.nbytes / 10


def test_blocks():
    design = read_arrays(Y, X, blocks=["b", "b", "b"]).design
    assert (list(design.blocks), design.block_names) == ([0, 1, 0], ("b", "const"))
    design = read_arrays(Y, X, blocks=np.array([7, 0, 2])).design
    assert (list(design.blocks), design.block_names) == ([2, 1, 0], ("2", "const", "7"))
    design = read_arrays(Y, DATA[["x", "k", "z"]], blocks={"z": "b", "x": "b"}).design
    assert (list(design.blocks), design.block_names) == ([0, 1, 0], ("b", "k"))
    with pytest.raises(OptionError, match="2 labels, but exog has 3"):
        read_arrays(Y, X, blocks=[1, 2])


@pytest.mark.parametrize(
    ("endog", "exog", "message"),
    [
        (Y[1:], X, "rows, but exog has"),
        (DATA.y[::-1], DATA[["x"]], "not aligned"),
        (Y, DATA[["x", "g"]], "Column 'g' must be numeric.*use a formula"),
        (Y, DATA[["k"]].astype("category"), "categorical"),
        (Y, X + 1j, "must be numeric"),
        (DATA.g, X, "must be numeric"),
        (Y, X[:, :0], "no columns"),
        (Y, X[:, :, None], "dimensions"),
        ([1, 2], [[1, 2], [3]], "differ in length"),
    ],
)
def test_bad_arrays(endog, exog, message):
    with pytest.raises(DataError, match=message):
        read_arrays(endog, exog)
