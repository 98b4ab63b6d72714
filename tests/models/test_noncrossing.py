"""``noncrossing=True`` gives the optimum of the constrained program, and reports it throughout."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pqreg
from tests.support.joint_quantiles import differences, highs_noncrossing, summed_loss

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.InferenceWarning")

TAUS = [0.5, 0.2, 0.35, 0.42, 0.8]


def crossing_data(n=120, seed=0):
    """The spread is not linear in the predictors, so the separate fits cross."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    noise = np.exp(data["a"]) * rng.normal(size=n)
    return data.assign(y=data["a"] + 2 * data["b"] + noise, site=np.arange(n) % 2)


def least_rise(X, fit):
    return (X @ fit.coef.to_numpy() @ differences(fit.tau).T).min()


def assert_optimal(fit, X, y, weights=None, shares=1.0, ordered_on=None):
    labels = fit.structure.to_numpy()
    least = highs_noncrossing(X, y, fit.tau, labels, weights, shares, ordered_on)
    assert summed_loss(X, y, fit.tau, fit.coef.to_numpy(), weights, shares) == pytest.approx(
        least, rel=1e-9, abs=1e-12
    )
    assert least_rise(X if ordered_on is None else ordered_on, fit) > -1e-11
    assert fit.converged


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([12, 60, 150]),
    tied=st.booleans(),
    weighted=st.booleans(),
    intercept=st.booleans(),
    as_sparse=st.booleans(),
)
def test_the_fit_is_the_optimum_that_highs_finds(seed, n, tied, weighted, intercept, as_sparse):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    y = X[:, 0] + np.exp(X[:, 1]) * rng.standard_t(3, size=n)
    if tied:
        X, y = X.round(), y.round()
    X = np.column_stack([np.ones(n), X]) if intercept else X
    weights = rng.lognormal(size=n) if weighted else None
    model = pqreg.QuantReg(y, sparse.csr_array(X) if as_sparse else X, weights=weights)
    assert_optimal(model.fit(TAUS, noncrossing=True), X, y, weights)


@pytest.mark.parametrize("tied", [False, True])
def test_many_parameters_are_approached_by_newton_steps(tied):
    rng = np.random.default_rng(1)
    X, taus = np.column_stack([np.ones(250), rng.normal(size=(250, 11))]), np.linspace(0.3, 0.7, 8)
    y, weights = X[:, 1] + np.exp(X[:, 2]) * rng.normal(size=250), rng.lognormal(size=250)
    X, y = (X.round(), y.round()) if tied else (X, y)
    fit = pqreg.QuantReg(y, X, weights=weights).fit(taus, noncrossing=True)
    assert_optimal(fit, X, y, weights)


def test_a_case_worked_by_hand():
    # Without an intercept, rows on both sides of zero leave the quantiles one slope. It minimizes
    # the two losses, whose sum is the absolute error: the |x|-weighted median of y / x.
    x, y = np.array([-1.0, 1, 1, 2, 2]), np.array([-1.0, 2, 3, 8, 10])
    model = pqreg.QuantReg(y, x[:, None])
    assert np.ptp(model.fit([0.1, 0.9]).params) > 0
    assert_allclose(model.fit([0.1, 0.9], noncrossing=True).params, [4, 4])


def test_where_nothing_crosses_the_fit_is_unchanged():
    model = pqreg.rq("y ~ b", crossing_data())
    fit = model.fit([0.1, 0.9], noncrossing=True)
    assert_array_equal(fit.params, model.fit([0.1, 0.9]).params)
    assert "0 of 120 constraints bind" in str(fit.summary())


def test_everything_reported_describes_the_constrained_fit(tmp_path):
    data = crossing_data()
    model = pqreg.rq("y ~ a + b + c", data)
    free, fit = model.fit(TAUS), model.fit(TAUS, noncrossing=True)
    with pytest.warns(pqreg.DataWarning, match="cross"):
        free.predict()
    with warnings.catch_warnings():
        warnings.simplefilter("error", pqreg.DataWarning)
        rises = fit.predict().to_numpy() @ differences(TAUS).T
    losses = [summed_loss(model.exog, model.endog, TAUS, one.coef.values) for one in (free, fit)]
    assert fit.bic - free.bic == pytest.approx(np.log(losses[1] / losses[0]))
    assert fit.prsquared < free.prsquared
    assert_allclose(fit.conf_int().mean(axis=1), fit.params)
    fit.save(tmp_path / "fit", remove_data=True)
    for kept in (fit, pqreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert f"{np.sum(rises < 1e-9)} of 480 constraints bind" in str(kept.summary())
    with pytest.warns(pqreg.DataWarning, match="cross"):
        fit.predict(data.assign(a=-50.0))


def test_units_origins_and_row_order_do_not_matter():
    data = crossing_data(121)
    fit = pqreg.rq("y ~ a + I(a**2) + b", data).fit(TAUS, noncrossing=True)
    moved = data.assign(a=2000 + data["a"], b=1e-6 * data["b"], y=1e5 + 1e3 * data["y"])[::-1]
    other = pqreg.rq("y ~ a + I(a**2) + b", moved).fit(TAUS, noncrossing=True)
    assert_allclose((other.fittedvalues[::-1] - 1e5) / 1e3, fit.fittedvalues, atol=1e-6)


def test_selected_and_given_structures_are_kept():
    data, shares = crossing_data(), np.array([1, 2, 3, 1, 0.5])
    rq, hetqr = pqreg.rq("y ~ a + b + c", data), pqreg.hetqr("y ~ a + b + c", data)
    fits = [
        (lambda **more: rq.fit(TAUS, penalty="lasso", lam=0.03, **more), 1.0),
        (lambda **more: rq.fit(TAUS, penalty="lasso", lam=0.01, fuse=True, **more), 1.0),
        (lambda **more: rq.fit_structure({"a": "separate", "b": "shared"}, TAUS, **more), 1.0),
        (lambda **more: hetqr.fit(TAUS, tau_weights=shares, lam=0.01, **more), shares),
    ]
    for fit, own_shares in fits:
        free, ordered = fit(), fit(noncrossing=True)
        assert least_rise(rq.exog, free) < -1e-3
        assert_array_equal(ordered.structure, free.structure)
        assert_optimal(ordered, rq.exog, rq.endog, shares=own_shares)


def test_after_a_split_both_halves_are_ordered():
    model = pqreg.rq("y ~ a + b + c", crossing_data(200))
    fit = model.fit(TAUS, penalty="lasso", lam=0.01, inference="split", noncrossing=True)
    rows = fit.fittedvalues.index
    assert_optimal(fit, model.exog[rows], model.endog[rows], ordered_on=model.exog)


@pytest.mark.parametrize("by_rows", [True, False])
def test_mqr_orders_each_experiment_by_itself(by_rows):
    data = crossing_data(160)
    data["z"] = (-3 * data["y"]).mask(data["a"] < -1.5)
    formula = "y ~ a + b + experiment(site)" if by_rows else "y + z ~ a + b"
    fit = pqreg.mqr(formula, data).fit(TAUS, lam=0.01, noncrossing=True)
    X = np.column_stack([np.ones(160), data[["a", "b"]]])
    for label in (0, 1) if by_rows else ("y", "z"):
        y = data["y" if by_rows else label].to_numpy()
        rows = data["site"] == label if by_rows else ~np.isnan(y)
        labels, coef = fit.structure[label].to_numpy(), fit.coef[label].to_numpy()
        least = highs_noncrossing(X[rows], y[rows], TAUS, labels, ordered_on=None if by_rows else X)
        assert summed_loss(X[rows], y[rows], TAUS, coef) == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0.5}, "single quantile"),
        ({"tau": TAUS, "penalty": "lasso", "refit": False}, "refit=False"),
        ({"tau": TAUS, "noncrossing": "yes"}, "True or False"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pqreg.PqregError, match=message):
        pqreg.rq("y ~ a", crossing_data()).fit(**{"noncrossing": True} | options)


def test_other_models_say_which_can():
    model = pqreg.gper("y ~ a", crossing_data())
    with pytest.raises(pqreg.PqregError, match=r"QuantReg\.fit"):
        model.fit(noncrossing=True)
    with pytest.raises(pqreg.OptionError, match="rq, hetqr and mqr can"):
        model.fit_structure(["a"], noncrossing=True)
