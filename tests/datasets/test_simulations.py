"""The true coefficients of each design describe the data that it draws."""

from functools import partial

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.special import ndtr

from pqreg.datasets import make_asglqr, make_gper, make_hetqr, make_mqr, make_riaq
from pqreg.errors import OptionError

ROWS = 20_000
QUANTILE_DESIGNS = [
    partial(make_riaq, 1, n=ROWS // 10, p=5),
    partial(make_riaq, 2, n=ROWS // 10, p=5, errors="t"),
    partial(make_riaq, 2, n=ROWS // 10, p=5, errors="mixture"),
    partial(make_hetqr, 1, n=ROWS, p=8),
    *(partial(make_hetqr, table, n=ROWS, p=9) for table in (2, 3, 4, 5)),
    partial(make_hetqr, 2, n=ROWS, p=9, correlation="compound"),
    *(partial(make_mqr, table, n=ROWS // 2, p=25) for table in (2, 3, 4, 5)),
    partial(make_asglqr, n=ROWS, n_groups=20),
    partial(make_asglqr, n=ROWS, n_groups=20, errors="heteroscedastic"),
    partial(make_asglqr, n=ROWS, n_groups=20, errors="asymmetric"),
]
MAKERS = [make_riaq, make_hetqr, make_mqr, make_asglqr, make_gper]


def design_and_residuals(draw, tau):
    coef = draw.coef(tau)
    X = np.column_stack([np.ones(len(draw.data)), draw.data[coef.index[1:]]])
    if coef.ndim == 2:
        coef = coef[draw.data.iloc[:, 1]].T
    return X, draw.data["y"].to_numpy() - (X * coef.to_numpy()).sum(axis=1)


def assert_uncorrelated(X, scores):
    terms = X * scores[:, None]
    assert np.abs(terms.sum(axis=0) / np.linalg.norm(terms, axis=0)).max() < 4.5


@pytest.mark.parametrize("make", QUANTILE_DESIGNS)
def test_true_coefficients_solve_the_quantile_equations(make):
    draw = make()
    for tau in (0.1, 0.5, 0.75):
        X, residuals = design_and_residuals(draw, tau)
        assert_uncorrelated(X, tau - (residuals < 0))


@pytest.mark.parametrize("scenario", [1, 2])
@pytest.mark.parametrize("tau", [0.2, 0.5, 0.85])
def test_true_coefficients_solve_the_expectile_equations(scenario, tau):
    X, residuals = design_and_residuals(make_gper(scenario, n=ROWS, n_groups=20), tau)
    assert_uncorrelated(X, np.abs(tau - (residuals < 0)) * residuals)


def test_spline_columns_are_those_of_bs():
    data = make_gper(n=50).data
    place = np.cbrt(data["x2_3"].to_numpy())
    np.testing.assert_allclose(data[["x2_1", "x2_2", "x2_3"]], patsy.bs(place, df=3), atol=1e-12)
    assert data["x1_3"].max() == pytest.approx(ndtr(1))


def test_correlations_are_the_papers():
    shared = make_riaq(n=2000, p=5).data
    assert shared["x1"].corr(shared["x5"]) == pytest.approx(0.3, abs=0.03)
    draw = make_mqr(n=10_000, p=20)
    assert draw.data["x5"].corr(draw.data["x7"]) == pytest.approx(0.25, abs=0.03)
    noise = design_and_residuals(draw, 0.5)[1] / draw.data["x3"].to_numpy()
    assert np.corrcoef(noise.reshape(2, -1))[0, 1] == pytest.approx(0.7, abs=0.03)


@pytest.mark.parametrize("make", MAKERS)
def test_the_seed_decides_the_draw(make):
    pd.testing.assert_frame_equal(make(random_state=3).data, make(random_state=3).data)
    assert not make(random_state=3).data["y"].equals(make(random_state=4).data["y"])


def test_several_levels_are_laid_out_by_experiment_then_level():
    draw = make_mqr()
    table = draw.coef([0.25, 0.75])
    assert list(table.columns) == [(1, 0.25), (1, 0.75), (2, 0.25), (2, 0.75)]
    assert table[2, 0.75].equals(draw.coef(0.75)[2])


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: make_riaq(3), "example"),
        (lambda: make_riaq(errors="cauchy"), "errors"),
        (lambda: make_hetqr(6), "table"),
        (lambda: make_hetqr(correlation="compound"), "no effect"),
        (lambda: make_mqr(4, p=22), "at least 25"),
        (lambda: make_gper(3), "scenario"),
        (lambda: make_mqr(p=10), "at least 20"),
        (lambda: make_gper(n=30.5), "whole number"),
        (lambda: make_hetqr().coef(1), "tau"),
    ],
)
def test_bad_options_are_named(call, named):
    with pytest.raises(OptionError, match=named):
        call()
