"""The formula language, against patsy, R and designs worked by hand."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pqreg.errors import DataError, DataWarning, OptionError, UsageError
from pqreg.formula.read import read_formula
from pqreg.formula.variables import caller_namespace


def make_frame(n=48):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y", "a", "b", "c"])
    return frame.assign(
        p=rng.uniform(1, 2, n),
        g=np.array(["u", "v", "w"])[rng.permutation(n) % 3],
        k=rng.permutation(n) % 4,
    )


DATA = make_frame()


def design_of(formula, data=DATA, **options):
    return read_formula(formula, data, namespace=caller_namespace(1), **options).design


def blocks_of(design):
    return [design.block_names[code] for code in design.blocks]


FACTORS = st.sampled_from(
    [
        *(
            "a",
            "b",
            "g",
            "C(k)",
            "C(g, Sum)",
            "C(k, Treatment(2))",
            "C(k, Poly)",
            "I(a > 0)",
            "C((a > 1) | (b > 0))",
        ),
        *("np.log(p)", "center(c)", "standardize(p)", "bs(c, df=4)", "cr(b, df=3)", 'Q("c")'),
    ]
)
TERMS = st.recursive(
    FACTORS,
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("+:*/"), inner),
    max_leaves=3,
)
FORMULAS = st.builds(
    lambda terms, ending: "y ~ " + " + ".join(terms) + ending,
    st.lists(TERMS, min_size=1, max_size=3),
    st.sampled_from(["", " - 1", " + 0", " - a + b"]),
)
seeded = settings(derandomize=True, deadline=None, max_examples=25)


@seeded
@given(FORMULAS)
def test_columns_are_patsys(formula):
    expected = patsy.dmatrices(formula, DATA, return_type="dataframe")[1]
    design = design_of(formula)
    assert sorted(design.columns) == sorted(expected.columns)
    assert_allclose(design.X, expected[list(design.columns)], atol=1e-12)
    for term, columns in expected.design_info.term_name_slices.items():
        places = [design.columns.index(name) for name in expected.columns[columns]]
        assert {blocks_of(design)[j] for j in places if j != design.intercept} <= {term}


@seeded
@given(FORMULAS, st.lists(st.integers(0, len(DATA) - 1), min_size=1, max_size=5))
def test_new_rows_are_encoded_like_the_old(formula, rows):
    dataset = pickle.loads(pickle.dumps(read_formula(formula, DATA)))
    new = dataset.encoder.encode(DATA.drop(columns="y").iloc[rows])
    assert_allclose(new.X, dataset.design.X[rows], atol=1e-12)


@seeded
@given(FORMULAS, st.lists(st.tuples(st.integers(0, 47), st.sampled_from(list(DATA))), max_size=4))
def test_a_design_is_that_of_its_complete_rows(formula, holes):
    holed = DATA.convert_dtypes()
    for row, column in holes:
        holed.loc[row, column] = pd.NA
    design = design_of(formula, holed)
    expected = design_of(formula, DATA.iloc[design.rows])
    assert set(DATA.index) - set(design.rows) <= {row for row, _ in holes}
    assert not any(row in design.rows for row, column in holes if column == "y")
    assert design.columns == expected.columns
    assert_allclose(design.X, expected.X, atol=1e-12)


@seeded
@given(st.lists(st.text(max_size=6).filter(lambda s: s != "y"), min_size=1, unique=True))
def test_any_text_can_name_a_column(names):
    frame = pd.DataFrame({"y": DATA.y, **{name: DATA.a + k for k, name in enumerate(names)}})
    swept = design_of("y ~ .", frame)
    assert swept.columns == ("Intercept", *names)
    quoted = design_of("y ~ " + " + ".join(f"I(Q({name!r}))" for name in names), frame)
    assert_array_equal(quoted.X, swept.X)


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(st.sampled_from([*"ab.+-*:/(),012~ ", "**", "keep(", "group(", "C("]), max_size=8))
def test_any_text_gives_a_design_or_our_error(pieces):
    try:
        design = design_of("y ~ " + "".join(pieces))
    except DataError as error:
        assert str(error)
    else:
        assert design.X.shape == (len(DATA), len(set(design.columns)))


def test_poly_and_bs_match_r_on_old_and_new_rows():
    table = pd.read_csv(Path(__file__).parents[1] / "reference" / "polynomials.csv").assign(y=1.0)
    encoder = read_formula("y ~ 0 + poly(x, 3) + bs(x, df=5)", table[~table.is_new]).encoder
    with pytest.warns(DataWarning, match="extrapolated on 2 of 15 rows"):
        X = encoder.encode(table).X
    assert_allclose(X, table.filter(regex="poly|bs"), atol=1e-12)


def test_poly_is_orthonormal_far_from_the_origin():
    X = design_of("y ~ 0 + poly(x, 6)", DATA.assign(x=1e9 + 1e3 * DATA.a)).X
    assert_allclose(X.T @ X, np.eye(6), atol=1e-9)


def test_bs_with_knots_on_its_bounds_matches_patsy():
    frame = DATA.assign(x=DATA.a.clip(0, 10))
    assert_allclose(design_of("y ~ bs(x, df=6)", frame).X, patsy.dmatrix("bs(x, df=6)", frame))


def test_powers_of_integers_do_not_overflow():
    income = 100_000 + DATA.k
    design = design_of("y ~ I(x**5) + poly(x, 4, raw=True)", DATA.assign(x=income))
    assert_allclose(design.X[:, 1:], income.to_numpy(float)[:, None] ** [5, 1, 2, 3, 4])


@pytest.mark.parametrize(
    ("formula", "options", "columns"),
    [
        ("y ~ .", {}, "Intercept a b c p g[T.v] g[T.w] k"),
        ("y ~ . - g - Q('a') - 1", {}, "b c p k"),
        ("np.log(p) + y ~ . - g", {}, "Intercept a b c k"),
        ("y ~ . + experiment(g)", {"weights": "p"}, "Intercept a b c k"),
        ("y ~ .", {"weights": DATA.p, "experiments": DATA.g}, "Intercept a b c k"),
        ("y ~ C(k > 1) + . - g - p - b - c", {}, "Intercept C(k>1)[T.True] a k"),
        ("y ~ center(a) + . + I(b**2) - g - p - k", {}, "Intercept center(a) b c I(b**2)"),
        ("y ~ (. - g - p - k)**2", {}, "Intercept a b c a:b a:c b:c"),
        ("y ~ a:b + g + c", {}, "Intercept a:b g[T.v] g[T.w] c"),
        ("y ~ keep(c) + . - c - g - p - k", {}, "Intercept c a b"),
        ("DATA.y + DATA['c'] ~ . - g", {}, "Intercept a b p k"),
        ("y ~ 1", {}, "Intercept"),
    ],
)
def test_columns_in_formula_order(formula, options, columns):
    names = design_of(formula, **options).columns
    assert [name.replace(" ", "") for name in names] == columns.split()


def test_group_and_keep():
    design = design_of("y ~ . + group(a, keep(c), g) + keep(C(k)) + group(b, p):a")
    assert dict(zip(design.columns, blocks_of(design), strict=True)) == {
        "Intercept": "Intercept",
        **dict.fromkeys(["a", "c", "g[T.v]", "g[T.w]"], "group(a, keep(c), g)"),
        "b": "b",
        "p": "p",
        **dict.fromkeys(["C(k)[T.1]", "C(k)[T.2]", "C(k)[T.3]"], "C(k)"),
        **dict.fromkeys(["b:a", "p:a"], "a:group(b, p)"),
    }
    free = [design.columns[j] for j in np.flatnonzero(design.penalty_factor == 0)]
    assert free == ["Intercept", "c", "C(k)[T.1]", "C(k)[T.2]", "C(k)[T.3]"]


def test_thousands_of_columns_by_dot_and_by_name():
    values = np.random.default_rng(1).normal(size=(5, 20_001))
    frame = pd.DataFrame(values).add_prefix("x")
    assert_array_equal(design_of("x0 ~ . - x1", frame).X[:, 1:], values[:, 2:])
    written = design_of("x0 ~ " + " + ".join(frame.columns[1:2001]), frame)
    assert_array_equal(written.X[:, 1:], values[:, 1:2001])


def test_experiment_labels_are_sorted_or_in_a_categoricals_order():
    design = design_of("y ~ a + experiment(k)")
    assert (design.experiment_labels, design.experiment_name) == ((0, 1, 2, 3), "k")
    assert {type(label) for label in design.experiment_labels} == {int}
    assert_array_equal(design.experiment, DATA.k)
    ordered = pd.Categorical(DATA.g, ["w", "none", "u", "v"])
    assert design_of("y ~ a", experiments=ordered).experiment_labels == ("w", "u", "v")
    with pytest.raises(OptionError, match="experiments= must be left out"):
        design_of("y ~ a + experiment(k)", experiments="g")


def test_an_experiment_made_by_code_is_made_again_for_new_rows():
    encoder = read_formula("y ~ a + experiment(k > 1)", DATA).encoder
    assert_array_equal(encoder.encode(DATA).experiment, DATA.k > 1)
    assert encoder.encode(DATA[["a"]]).experiment is None


def test_a_series_computed_from_a_column_is_not_mistaken_for_it():
    encoder = read_formula("y ~ a", DATA, experiments=3 - DATA.k).encoder
    with pytest.raises(DataError, match="pass experiments="):
        encoder.encode(DATA, need_experiment=True)


def test_a_missing_response_drops_the_row_from_that_response_only():
    frame = DATA.copy()
    frame.loc[[0, 1], "y"] = frame.loc[[1, 2], "c"] = np.nan
    design = design_of("y + c ~ center(a)", frame)
    assert (design.responses, design.n_missing) == (("y", "c"), 1)
    assert_array_equal(design.y, frame[["y", "c"]].drop(1))
    assert abs(design.X[:, 1].sum()) < 1e-12
    with pytest.raises(DataError, match=r"'y' \(2 rows\), 'c' \(2 rows\)"):
        design_of("y + c ~ a", frame, missing="raise")


def test_transforms_and_levels_come_from_the_rows_that_a_transform_leaves():
    frame = DATA.assign(p=DATA.p.where(DATA.index != 5, -1.0), k=DATA.k.where(DATA.index != 5, 9))
    formula = "y ~ poly(a, 2) + C(k) + center(np.log(p))"
    with pytest.warns(DataWarning, match=r"np.log\(p\)\) is undefined \(NaN\) on 1 of 48"):
        design = design_of(formula, frame)
    assert design.n_missing == 1
    assert_allclose(design.X, design_of(formula, frame.drop(5)).X)


def test_code_cannot_hide_a_missing_value_but_can_fill_it():
    frame = DATA.assign(a=DATA.a.where(DATA.index != 3))
    assert design_of("y ~ I(a > 0)", frame).n_missing == 1
    assert design_of("y ~ a.fillna(0) + np.isnan(a)", frame).n_missing == 0


def test_summaries_of_a_column_keep_their_values_for_new_rows():
    frame = DATA.assign(day=pd.date_range("2020-01-01", periods=len(DATA)))
    formula = "y ~ I(a - a.mean()) + I(b / np.std(frame.b)) + I((day - day.min()).dt.days)"
    X = read_formula(formula, frame).encoder.encode(frame.tail(1)).X
    expected = [1, frame.a[47] - frame.a.mean(), frame.b[47] / np.std(frame.b), 47]
    assert_allclose(X, [expected])


def test_the_callers_functions_and_variables():
    def double(x):
        x *= 2
        return x

    power, a, C = 3, "hidden by the column", 1.0  # noqa: F841
    outside, matrix = DATA.c[::-1], DATA[["b", "p"]].to_numpy()
    dataset = read_formula("y ~ double(a) + I(a**power) + outside + matrix + C(k)", DATA)
    expected = np.column_stack([2 * DATA.a, DATA.a**power, DATA.c, matrix])
    assert_allclose(dataset.design.X[:, 1:6], expected)
    assert DATA.equals(make_frame())
    power = 4
    new = {"a": DATA.a, "k": DATA.k, "outside": outside, "matrix": matrix}
    assert_allclose(dataset.encoder.encode(new).X, dataset.design.X)
    with pytest.raises(DataError, match="no column 'outside'"):
        dataset.encoder.encode(DATA)


def test_names_are_never_run_and_never_clash():
    frame = DATA.rename(columns={"a": "1/0", "b": "Intercept", "c": "Sepal.Length", "p": 7})
    design = design_of("y ~ . - g - k - Sepal.Length", frame)
    assert design.columns == ("Intercept", "1/0", "Q('Intercept')", "7")
    with pytest.raises(DataError, match=r"Did you mean Q\('Sepal.Length'\)"):
        design_of("y ~ np.exp(Sepal.Length)", frame)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ A", "'A', which is not a column of the data. Did you mean 'a'"),
        ("y ~ np.log(pp)", "Did you mean 'p'"),
        ("y ~ Q('gg')", "Did you mean 'g'"),
        ("y ~ . - kk", "removes 'kk'.*Did you mean 'k'"),
        ("y ~ a + experiment(gg)", "Did you mean 'g'"),
        ("y ~ type", "'type', which is not a column"),
        ("y ~ log(p)", "Did you mean 'np.log'"),
        ("y ~ a b", "Q\\("),
        ("y ~ a**2", r"Write I\(a\*\*2\)"),
        ("y ~ I(k^2)", "not a power"),
        ("y ~ a | k", "not an operator of formulas"),
        ("y ~ 2*a", "'2' out of place"),
        ("y ~ (a", "cannot be read"),
        ("a + b", "no response"),
        (". ~ a", "on the right"),
        ("y*a ~ b", "Left of '~'"),
        ("y - a ~ b", "Left of '~'"),
        ("y ~ 0", "no predictors"),
        ("y ~ y + a", "both a response and a predictor"),
        ("g ~ a", "response 'g' must be numeric"),
        ("y ~ group(a, b) + group(b, c)", "'b' is in two groups"),
        ("y ~ keep()", "needs a column"),
        ("y ~ np.exp(keep(a))", "cannot be inside"),
        ("y ~ a:experiment(g)", "by itself"),
        ("y ~ experiment(g) + experiment(k)", "one experiment"),
        ("y ~ poly(k, 4)", "below the 4 distinct"),
        ("y ~ C(k, Treatment(9))", "contrasts of 'C"),
        ("y ~ C(k, levels=[0, 1])", "2, 3, which the model does not know"),
        ("y ~ np.log(k)", r"'np.log\(k\)' is infinite"),
        ("y ~ a.mean()", "a value per row"),
    ],
)
def test_mistakes_are_explained(formula, message):
    with pytest.raises(DataError, match=message):
        design_of(formula)


def test_arguments_in_the_wrong_place():
    with pytest.raises(UsageError, match="take arrays"):
        design_of(DATA.y, DATA)
    with pytest.raises(UsageError, match="DataFrame"):
        design_of("y ~ a", DATA.to_numpy())


def test_a_design_too_large_for_memory_is_refused_at_once():
    frame = pd.DataFrame(dict.fromkeys("yab", np.arange(20_000)))
    with pytest.raises(DataError, match="GB of memory, and the limit"):
        design_of("y ~ C(a):C(b)", frame)
