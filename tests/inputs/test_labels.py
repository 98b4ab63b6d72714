"""Labels that look alike, index levels, and columns as other programs leave them."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pqreg
from pqreg.errors import DataError, DataWarning
from pqreg.formula.read import read_formula
from pqreg.inputs.from_arrays import read_arrays
from pqreg.results.report import Summary
from tests.support.frames import clean_frame

DATA = clean_frame()
N = len(DATA)


def with_one(value, among=("West", "Côte")):
    return DATA.assign(g=pd.Series([value, *among * N][:N], dtype=object))


def clusters(frame):
    dataset = read_formula("y ~ x", frame)
    return dataset.source.code_columns(["k", "g"], "groups", dataset.design)


ROLES = {
    "level": lambda frame: read_formula("y ~ g", frame),
    "declared": lambda frame: read_formula("y ~ x:C(g)", frame),
    "data set": lambda frame: read_formula("y ~ x", frame, experiments="g"),
    "array": lambda frame: read_arrays(frame.y, frame[["x"]], experiments=frame.g),
    "block": lambda frame: read_arrays(frame.y, np.eye(N), blocks=list(frame.g)),
    "absorbed": lambda frame: read_formula("y ~ x + absorb(g)", frame),
    "crossed": lambda frame: read_formula("y ~ x + absorb(g:k)", frame),
    "compared": lambda frame: read_formula("y ~ I(g == 'West')", frame),
    "grouped by": lambda frame: read_formula("y ~ x.groupby(g).cumsum()", frame),
    "cluster": clusters,
}


@pytest.mark.parametrize("role", ROLES)
def test_labels_that_look_alike_in_every_role(role):
    for odd, named in {
        "West ": "'West' and 'West '",
        "West\0": r"'West' and 'West\\x00'",
        "west": "'West' and 'west'",
        "West\xa0": r"'West' and 'West\\xa0'",
        "\ufeffWest": r"'West' and '\\ufeffWest'",
        "Co\u0302te": r"'Co\\u0302te' and 'C\\xf4te'",
    }.items():
        if len(pd.factorize(pd.Series(["West", odd]))[1]) == 1:
            continue  # pandas 2 ends a label at a NUL, so these two are one level.
        with pytest.warns(DataWarning, match=f"{named}.*str.strip"):
            ROLES[role](with_one(odd))
    for blank in ("", "  "):
        with pytest.warns(DataWarning, match="blank text"):
            ROLES[role](with_one(blank))
    for text in ("1", "1.0"):
        with pytest.raises(DataError, match=f"both 1 and the text '{text}'"):
            ROLES[role](with_one(text, among=(1, "a", "b", "c")))


def test_the_remedies_work_and_silence_the_warnings():
    frame = with_one("west ")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cleaned = 'y ~ g.str.normalize("NFKC").str.strip().str.casefold()'
        assert read_formula(cleaned, frame).design.n_columns == 2
        assert (
            read_formula("y ~ C(g, levels=['West', 'west ', 'Côte'])", frame).design.n_columns == 3
        )
        blank = with_one(" ").replace(r"^\s*$", np.nan, regex=True)
        assert read_formula("y ~ g", blank).design.n_missing == 1


def test_a_variant_spelling_in_new_rows_is_pointed_out():
    with pytest.raises(DataError, match="'A ' and 'a' differ only"):
        read_formula("y ~ g", DATA).encoder.encode({"g": ["A "]})
    with pytest.raises(DataError, match="'1' and 1 differ only"):
        read_formula("y ~ C(k)", DATA).encoder.encode({"k": ["1"]})
    with pytest.warns(DataWarning, match="'a' and 'A '"):
        read_formula("y ~ I(g == 'a')", DATA).encoder.encode({"g": ["A "]})


@pytest.mark.parametrize(
    "values",
    [
        ["0", "1", ".", "?"] * 30,
        [0, 1, 1, "N/A", "refused", ".a"] * 20,
        ["0", "1"] * 58 + ["moved away", "too ill", "absent", "absent"],
    ],
)
def test_numbers_with_several_missing_markers_are_not_categories(values):
    with pytest.raises(DataError, match="'odd' looks numeric"):
        read_formula("y ~ odd", DATA.assign(odd=pd.Series(values, dtype=object)))


def test_categories_of_which_some_are_numbers_stay_categories():
    for labels in (["0", "1", "2-3", "4+"], ["1", "2", "A", "B"], ["1", "none", "x", "y"]):
        assert read_formula("y ~ odd", DATA.assign(odd=labels * 30)).design.n_columns == 4


def test_statas_extended_missing_values_are_missing():
    file = io.BytesIO()
    holed = DATA[["y", "x", "k", "w"]].astype(float)
    holed.iloc[0, 0] = holed.iloc[1, 1] = holed.iloc[2, 2] = holed.iloc[3, 3] = np.nan
    holed.to_stata(file, write_index=False)
    frame = pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)
    frame.loc[4, "x"] = pd.io.stata.StataMissingValue(102)
    assert str(frame.x[4]) == ".a"
    dataset = read_formula("y ~ x + C(k)", frame, weights="w")
    assert_array_equal(dataset.design.X, read_formula("y ~ x + C(k)", DATA[5:]).design.X)
    assert_array_equal(np.flatnonzero(~dataset.encoder.encode(frame).complete), [1, 2, 4])
    assert read_arrays(frame.y, frame[["x", "k"]].to_numpy()).design.n_missing == 4


def test_odd_polars_columns_matter_only_if_used(tmp_path):
    frame = pl.from_pandas(DATA[["y", "x", "k"]]).with_columns(
        wide=pl.col("k").cast(pl.Int128),
        huge=pl.Series([2**100] * N, dtype=pl.Int128),
        listed=pl.concat_list("x", "y"),
        nested=pl.struct("x", "k"),
        binary=pl.lit(b"a"),
        nothing=pl.lit(None),
    )
    result = pqreg.rq("y ~ x + wide", frame).fit()
    assert_array_equal(result.params, pqreg.rq("y ~ x + k", DATA).fit().params)
    result.save(tmp_path / "result")
    with pytest.raises(DataError, match="'listed' holds values that cannot be labels"):
        read_formula("y ~ listed", frame)


def test_index_levels_work_wherever_columns_do():
    panel = DATA.set_index(["site", "k", "w", "flag"])
    formula = "y ~ x + k + C(k):z + np.log(k + 1):x + x.groupby(site).cumsum() + experiment(site)"
    ours, expected = (read_formula(formula, d, weights="w", subset="flag") for d in (panel, DATA))
    for field in ("X", "weights", "rows", "experiment"):
        assert_array_equal(getattr(ours.design, field), getattr(expected.design, field))
    assert read_formula("y ~ .", panel).design.columns == (
        "Intercept",
        "x",
        "z",
        "g[T.b]",
        "g[T.c]",
    )
    arrays = read_arrays(panel.y, panel.x.to_numpy(), experiments="site", weights="w").design
    assert_array_equal(arrays.weights, DATA.w)
    assert_array_equal(read_formula("y ~ 0 + k", DATA).encoder.encode(panel).X[:, 0], DATA.k)


def test_a_variable_named_like_a_level_is_still_used_but_not_in_silence():
    panel = DATA.set_index("k")
    k = np.arange(N)
    with pytest.warns(DataWarning, match="'k' is both a level of the index and a variable"):
        dataset = read_formula("y ~ 0 + k", panel)
    assert_array_equal(dataset.design.X[:, 0], k)
    with pytest.raises(DataError, match="no column 'k'"):
        dataset.encoder.encode(panel)
    k = 5
    with pytest.warns(DataWarning, match="uses the variable"):
        assert_allclose(read_formula("y ~ 0 + I(x - k)", panel).design.X[:, 0], DATA.x - 5)
    for k in (5, np.sort(DATA.k)):  # noqa: B007
        assert_array_equal(read_formula("y ~ 0 + k", panel).design.X[:, 0], DATA.k)


@pytest.mark.parametrize("is_formula", [True, False])
def test_editing_the_frame_after_a_fit_changes_nothing(is_formula):
    frame = DATA[["y", "x"]].assign(firm=DATA.index // 4)
    model = (
        pqreg.rq("y ~ x", frame) if is_formula else pqreg.QuantReg(frame.y, frame[["x", "firm"]])
    )
    result = model.fit()
    before = result.get_robustcov_results("cluster", groups="firm").bse
    frame.loc[:60, "firm"] = 0
    frame.loc[:60, "x"] = 0.0
    assert result.get_robustcov_results("cluster", groups="firm").bse.equals(before)


@pytest.mark.parametrize("name", ["a\rb", "a\r\nb", "a\n", 'a,"b"'])
def test_a_line_break_in_a_name_stays_in_its_csv_cell(name):
    text = Summary("title", [(name, 1.5)], [], []).as_csv()
    assert list(csv.reader(io.StringIO(text, newline="")))[1] == [name, "1.5"]
