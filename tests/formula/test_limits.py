"""The stated limits: what lies within them works, and what lies beyond is refused unbuilt."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pqreg.errors import DataError
from pqreg.formula import terms
from pqreg.formula.read import read_formula
from pqreg.runtime import memory

RNG = np.random.default_rng(2)
NUMBERS = pd.DataFrame(RNG.normal(size=(20, 1200))).add_prefix("x")
DATA = NUMBERS.join(pd.DataFrame(RNG.random((20, 30)) < 0.5).add_prefix("b")).assign(y=1.0)


def joined(prefix, count, sign="+"):
    return f" {sign} ".join(f"{prefix}{k}" for k in range(count))


@pytest.fixture(autouse=True)
def four_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 4e9)


def test_a_sum_of_hundreds_of_columns():
    encoder = read_formula(f"y ~ I({joined('x', 400)} - x0.mean())", DATA).encoder
    expected = NUMBERS.iloc[:3, :400].sum(axis=1) - NUMBERS.x0.mean()
    assert_allclose(encoder.encode(DATA[:3]).X[:, 1], expected)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        (f"({joined('x', 30)})**6", "terms, and the limit is 600,000"),
        (joined("x", 25, "*"), "terms, and the limit"),
        ("keep(.)**99", "billions of terms"),
        (". * .", "terms, and the limit"),
        (joined("b", 14, "*"), "crosses too many"),
        (f"({joined('b', 30)})**5", "crosses too many"),
    ],
    ids=lambda text: text[-12:],
)
def test_too_many_interactions_are_refused_before_one_is_made(right, message, monkeypatch):
    monkeypatch.setattr(terms, "_product", None)
    with pytest.raises(DataError, match=message):
        read_formula("y ~ " + right, DATA)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        (joined("b", 14, ":"), "limit is 10 in one interaction"),
        (":".join(f"I(x{k} > 0)" for k in range(11)), "limit is 10 in one interaction"),
        (f"I({joined('x', 1100)})", "can have 1,000 operators"),
        ("I(x0" + ".abs()" * 450 + ")", "too deeply nested"),
        ("I" + "(" * 300 + "x0" + ")" * 300, "too deeply nested"),
        (joined("x", 1000, ":"), "nested too deeply"),
        ("bs(x0, df=10**6)", "GB of memory"),
        ("cr(x0, df=50000)", "GB of memory"),
        ("poly(x0, 10**9, raw=True)", "GB of memory"),
    ],
    ids=lambda text: text[-12:],
)
def test_other_limits(right, message):
    with pytest.raises(DataError, match=message):
        read_formula("y ~ " + right, DATA)


def test_the_rows_count_before_the_terms_are_made(monkeypatch):
    monkeypatch.setattr(terms, "_product", None)
    tall = DATA.filter(regex="^(y|x[0-2]?.)$").sample(5000, replace=True, random_state=0)
    with pytest.raises(DataError, match=r"terms on 5,000 rows would need about 7\.2 GB"):
        read_formula("y ~ .**5", tall)


@pytest.mark.parametrize("right", ['Q("x0)', "x0 + 1_x", "x0 + 0x", "I(x0 \\ x1)"])
def test_text_that_python_cannot_tokenize_is_a_data_error_in_every_version(right):
    with pytest.raises(DataError):
        read_formula("y ~ " + right, DATA)
