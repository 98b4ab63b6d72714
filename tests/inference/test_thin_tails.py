"""Clusters that leave few independent rows beyond tau are reported."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pqreg
from pqreg.inference.thin_tails import is_thin

BY_STATE = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}


def table(shared, n_states=40):
    rng, state = np.random.default_rng(1), np.arange(2000) % n_states
    y = np.sqrt(shared) * rng.normal(size=n_states)[state]
    y += np.sqrt(1 - shared) * rng.normal(size=2000)
    other = rng.integers(100, size=2000)
    return pd.DataFrame({"y": y, "x": rng.normal(size=2000), "state": state, "other": other})


def notes(model, tau, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(tau, **BY_STATE | options).cov_params()
    return [text for own in caught if "few independent rows" in (text := str(own.message))]


@pytest.mark.parametrize(("n_clusters", "expected"), [(177, True), (178, False)])
def test_clusters_of_equal_rows_count_as_one_row_each(n_clusters, expected):
    # The skewness 0.8 / sqrt(0.09 n) is 0.2 at n = 177.8.
    scores = np.random.default_rng(0).normal(3, 2, n_clusters)
    assert is_thin(7 * np.column_stack([scores**0, scores, scores**2]), 0.9) is expected


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_kwds": {"groups": ["other", "state"]}},
        {"cov_type": "boot", "cov_kwds": {"groups": "state", "reps": 5}},
    ],
    ids=["one way", "two ways", "bootstrap"],
)
def test_only_the_far_quantiles_of_dependent_rows_are_named(options):
    (note,) = notes(pqreg.rq("y ~ x", table(0.7)), [0.05, 0.4, 0.9], **options)
    assert note.endswith("This concerns 'tau=0.05', 'tau=0.9'.")
    assert not notes(pqreg.rq("y ~ x", table(0.0)), [0.05, 0.4, 0.9], **options)


def test_an_expectile_is_judged_by_the_rows_beyond_it():
    model = pqreg.gper("y ~ x", table(0.7))
    assert notes(model, 0.98, lam=0)
    assert not notes(model, 0.83, lam=0)
    assert notes(pqreg.rq("y ~ x", table(0.7)), 0.83)


def test_effects_that_absorb_the_dependence_leave_no_note():
    assert not notes(pqreg.rq("y ~ x + absorb(state)", table(0.7)), 0.9)


def test_rows_of_little_weight_do_not_fill_a_tail():
    data = table(0.7, n_states=400).eval("w = 1e-3 + (state < 40)")
    assert not notes(pqreg.rq("y ~ x", data), 0.9)
    assert notes(pqreg.rq("y ~ x", data, weights="w"), 0.9)


@pytest.mark.parametrize("shared", [0.0, 0.7])
def test_a_dask_frame_gets_the_same_note(shared):
    frames = pytest.importorskip("dask.dataframe")
    data, taus = table(shared), [0.4, 0.9]
    found = notes(pqreg.rq("y ~ x", frames.from_pandas(data, npartitions=3)), taus)
    assert found == notes(pqreg.rq("y ~ x", data), taus)
    assert len(found) == (shared > 0)
