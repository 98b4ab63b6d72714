"""Terms that read other rows, or hide a missing value, against the same sums done by hand."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.preprocessing import minmax_scale, robust_scale  # noqa: F401

from pqreg.errors import DataError, DataWarning
from pqreg.formula.read import read_formula

pytestmark = pytest.mark.filterwarnings("ignore:.*(were dropped)", "error:.*other rows")

N = 60
RNG = np.random.default_rng(5)
FULL = pd.DataFrame(RNG.normal(size=(N, 3)), columns=["y", "x", "z"]).assign(
    asked=RNG.permutation(N) % 2,
    g=np.array(["a", "b", "c"])[RNG.permutation(N) % 3],
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.permutation(N), "D"),
)
HOLED = FULL.assign(
    x=FULL.x.mask(FULL.index % 7 == 3),
    z=FULL.z.mask(FULL.index % 5 == 3),
    asked=FULL.asked.mask(FULL.index == 20),
    g=FULL.g.mask(FULL.index == 30),
)
x, z, asked, g = HOLED.x, HOLED.z, HOLED.asked, HOLED.g


def lag(values):
    return values.shift(1)


def if_asked(flag, values):
    return np.where(flag == 1, values, 0.0)


def is_huge(values):
    return 1.0 * (values > 100)


def rescaled(values):
    return (values - values.mean()) / values.std()


def winsorized(values):
    return values.clip(upper=values.quantile(0.98))


def truth(condition, *columns):
    """A comparison in pandas' logic of true, false and unknown."""
    return condition.astype("boolean").mask(pd.concat(columns, axis=1).isna().any(axis=1))


ANSWER = x.where(asked == 1, 0).mask(asked.isna())
KNOWN_VALUES = {
    "x.shift(1)": x.shift(1),
    "lag(x)": x.shift(1),
    "np.roll(x, 2)": np.roll(x, 2),
    "x.diff()": x.diff(),
    "x.groupby(g).shift(1)": x.groupby(g).shift(1),
    "x.shift(1).rolling(2).mean()": x.shift(1).rolling(2).mean(),
    "np.exp(x.shift(1)):z": np.exp(x.shift(1)) * z,
    "I(x.shift(1) > 0)": truth(x > 0, x).shift(1),
    "I((x > 0).shift(1))": truth(x > 0, x).shift(1),
    "lag((x > 0).astype(int))": truth(x > 0, x).shift(1),
    "np.where(asked == 1, x, 0)": ANSWER,
    "np.where(asked, x, 0)": ANSWER,
    "x.where(asked == 1, 0)": ANSWER,
    "x.mask(asked != 1, 0)": ANSWER,
    "np.select([asked == 1, asked == 0], [x, 0])": ANSWER,
    "if_asked(asked, x)": ANSWER,
    "np.where(x > 0, np.log(x), 0)": np.log(x.where(x > 0, 1)).mask(x.isna()),
    "I((x > 0) & (z > 0))": truth(x > 0, x) & truth(z > 0, z),
    "I((x > 0) | ~(z > 0))": truth(x > 0, x) | ~truth(z > 0, z),
    "I(x.fillna(0) + (z > 0))": x.fillna(0) + truth(z > 0, z).astype(float),
    "I(2 * x.isna() + (x > 0))": 2 * x.isna() + (x > 0),
    "x.apply(lambda v: 0 if np.isnan(v) else v)": x.fillna(0),
    "x.replace(np.nan, 0)": x.fillna(0),
    "x.add(z, fill_value=0)": pd.concat([x, z], axis=1).sum(axis=1, min_count=1),
    "g.str.contains('a', na=False)": g == "a",
    "I((x > 0).astype(int).replace(0, -1))": np.sign(x),
    "I(g == 'a')": truth(g == "a", g),
    "g.isin(['a', 'b'])": truth(g != "c", g),
    "g.str.startswith('a')": truth(g == "a", g),
    "is_huge(x)": 0 * x,
    "np.fmax(x, z)": np.maximum(x, z),
    "I([v > 0 for v in x])": truth(x > 0, x),
    "I(HOLED.x > 0)": truth(x > 0, x),
}


@pytest.mark.parametrize("term", KNOWN_VALUES)
def test_a_term_is_missing_just_where_its_value_is_unknown(term):
    expected = pd.Series(KNOWN_VALUES[term]).astype("Float64").to_numpy(float, na_value=np.nan)
    dataset = read_formula(f"y ~ {term}", HOLED)
    assert_array_equal(dataset.design.rows, np.flatnonzero(~np.isnan(expected)))
    assert_allclose(dataset.design.X[:, 1], expected[dataset.design.rows])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        new = dataset.encoder.encode({**HOLED, "HOLED": HOLED})
    assert_allclose(np.where(new.complete, new.X[:, 1], np.nan), expected)


def test_one_new_row_needs_only_the_values_that_it_reads():
    encoder = read_formula("y ~ np.where(asked == 1, x, 0)", FULL).encoder
    assert encoder.encode({"asked": [0], "x": [None]}).complete.all()
    assert not encoder.encode({"asked": [1], "x": [None]}).complete.any()
    encoder = read_formula("y ~ x.between(0, 1) + g.str.upper()", FULL).encoder
    assert not encoder.encode({"x": [None], "g": ["a"]}).complete.any()
    assert not encoder.encode({"x": [0.5], "g": [None]}).complete.any()


def test_a_lag_of_a_learned_transform_loses_only_the_first_row():
    design = read_formula("y ~ center(x).shift(1)", FULL).design
    assert_allclose(design.X[:, 1], FULL.x[:-1] - FULL.x[1:].mean())


def test_an_infinite_term_is_harmless_on_a_row_that_is_dropped():
    frame = HOLED.assign(x=np.exp(FULL.x).mask(z.isna(), 0))
    design = read_formula("y ~ center(np.log(x)) + I(z > 0)", frame).design
    assert design.n_missing == z.isna().sum()


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("pd.qcut(x, 4, labels=False)", pd.qcut(x, 4, labels=False)),
        ("pd.qcut(x, q=[0, 0.3, 1])", pd.qcut(x, q=[0, 0.3, 1])),
        ("C(pd.qcut(day, 3, labels=False))", pd.qcut(FULL.day, 3, labels=False).astype("category")),
        ("pd.cut(x, 3)", pd.cut(x, 3)),
        ("pd.cut(x.to_numpy(), bins=3, right=False)", pd.cut(x, 3, right=False)),
        ("pd.cut(x, [-9, 0, 9])", pd.cut(x, [-9, 0, 9])),
        (
            "pd.cut(x, 3, labels=['out', 'in', 'out'], ordered=False)",
            pd.cut(x, 3, labels=["out", "in", "out"], ordered=False),
        ),
        ("stats.zscore(x, nan_policy='omit', ddof=1)", rescaled(x)),
        ("I(stats.zscore(day.dt.day) ** 2)", stats.zscore(FULL.day.dt.day) ** 2),
        ("minmax_scale(x)", (x - x.min()) / (x.max() - x.min())),
        ("robust_scale(x)", (x - x.median()) / (x.quantile(0.75) - x.quantile(0.25))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_common_learned_terms_are_frozen(term, column):
    expected = read_formula("y ~ made", HOLED.assign(made=column)).design
    dataset = read_formula(f"y ~ {term}", HOLED)
    assert_allclose(dataset.design.X, expected.X, atol=1e-12)
    encoder = pickle.loads(pickle.dumps(dataset.encoder))
    for part in (slice(0, 1), slice(5, 12), slice(None)):
        new = encoder.encode(HOLED.iloc[expected.rows[part]])
        assert_allclose(new.X, expected.X[part], atol=1e-12)


def test_a_value_beyond_the_learned_bins_goes_to_the_nearest():
    encoder = read_formula("y ~ 0 + pd.qcut(x, 4, labels=False)", FULL).encoder
    with pytest.warns(DataWarning, match="2 of 3 rows lie outside the bins"):
        new = encoder.encode({"x": [-99, 99, None]})
    assert (new.X[:2, 0].tolist(), new.complete.tolist()) == ([0, 3], [True, True, False])


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "x.cumsum()",
        "lag(x)",
        "rescaled(x)",
        "winsorized(x)",
        "I(x / len(x))",
        "I(x - x.iloc[0])",
        "x.groupby(g).transform('mean')",
        "x.groupby(g).transform(lambda s: pd.qcut(s, 2, labels=False))",
        "pd.qcut(x.rank(), 3, labels=False)",
        "pd.factorize(g)[0]",
        "g.astype('category').cat.codes",
        "pd.get_dummies(g, drop_first=True)",
    ],
)
def test_other_terms_that_read_across_rows_warn_in_predict(term):
    encoder = read_formula(f"y ~ {term}", FULL).encoder
    with pytest.warns(DataWarning, match="depends on the other rows"):
        encoder.encode(FULL[:20])


def test_terms_that_treat_each_row_by_itself_do_not_warn():
    terms = (
        "is_huge(x) + x.clip(0, 1) + g.str.upper() + day.dt.month + I(x - x.mean()) + bs(z, df=4)"
    )
    assert read_formula(f"y ~ {terms}", FULL).encoder.encode(FULL[:3]).complete.all()


def test_natural_splines_match_r_on_old_and_new_rows():
    table = pd.read_csv(Path(__file__).parents[1] / "reference" / "natural_splines.csv").assign(y=1)
    bounded = "ns(x, knots=[2, 6], include_intercept=True, lower_bound=1, upper_bound=10)"
    encoder = read_formula(f"y ~ 0 + ns(x, 4) + ns(x) + {bounded}", table[~table.is_new]).encoder
    assert_allclose(encoder.encode(table).X, table.iloc[:, 2:-1], atol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "cr(x, df=3)",
        "cr(x.round(1), df=5, constraints='center', lower_bound=-1, upper_bound=1)",
        "cr(x, knots=[0.5, -0.5], constraints=[[1, 2, 0, 1], [0, 1, 1, 1]])",
        "cc(x, df=1)",
        "cc(x, df=2)",
        "cc(x, df=3)",
        "cc(x, df=4, constraints='center', lower_bound=-1, upper_bound=1)",
        "te(cr(x, df=3), cc(z, df=3), constraints='center')",
        "te(x, cr(z, df=3))",
    ],
)
def test_cubic_regression_splines_match_patsy_on_old_and_new_rows(term):
    expected = patsy.dmatrix(f"0 + {term}", FULL)
    new = FULL[["x", "z"]] * 2
    dataset = read_formula(f"y ~ 0 + {term}", FULL)
    assert_allclose(dataset.design.X, expected, atol=1e-12)
    assert_allclose(
        dataset.encoder.encode(new).X, patsy.dmatrix(expected.design_info, new), atol=1e-11
    )


def test_names_from_r_work_or_name_ours():
    design = read_formula("y ~ . + factor(asked) + ns(x, df=2)", FULL[["y", "x", "asked"]]).design
    assert design.columns[1:] == ("factor(asked)[T.1]", "ns(x, df=2)[0]", "ns(x, df=2)[1]")
    for term, advice in [("offset(x)", r"I\(y - x\)"), ("as.factor(g)", r"C\(")]:
        with pytest.raises(DataError, match=advice):
            read_formula(f"y ~ z + {term}", FULL)

    def factor(values):
        return 2 * values

    assert_array_equal(read_formula("y ~ 0 + factor(x)", FULL).design.X[:, 0], factor(FULL.x))
