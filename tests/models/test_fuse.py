"""``fuse=True`` solves its program exactly, and tells location effects from scale effects."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pqreg
from benchmarks.distribution import fusion_draw
from pqreg.core.penalties import Scad
from tests.support.highs import highs_lasso, lasso_objective
from tests.support.joint_quantiles import differences

TAUS = [0.5, 0.1, 0.3, 0.9, 0.7]


def location_scale(n=600, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 3)), columns=["shift", "spread", "noise"])
    scale = 0.3 + 2 * data["spread"]
    return data.assign(y=3 * data["shift"] + 4 * data["spread"] + scale * rng.normal(size=n))


def assert_solves(coef, X, y, weights, levels, steps):
    """`coef` is optimal under these weights on its levels and steps (quantiles x columns)."""
    count, D = len(TAUS), np.kron(differences(TAUS), np.eye(X.shape[1]))
    # A step's penalty is the median's loss of one more row, whose response is zero.
    Z, response = np.vstack([np.kron(np.eye(count), X), D]), np.r_[np.tile(y, count), D[:, 0] * 0]
    tau = np.r_[np.repeat(TAUS, len(y)), np.full(len(D), 0.5)]
    rows = np.r_[np.tile(weights / weights.sum(), count), 2 * steps.ravel()]
    best = highs_lasso(Z, response, tau, rows, levels.ravel())
    ours, least = (
        lasso_objective(Z, response, tau, b, rows, levels.ravel()) for b in (coef.T.ravel(), best)
    )
    assert ours == pytest.approx(least, rel=1e-9)
    return ours


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(60, 3), (15, 20)]),
    tied=st.booleans(),
    as_sparse=st.booleans(),
)
def test_the_lasso_path_is_the_optimum_that_highs_finds(seed, shape, tied, as_sparse):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=shape) * rng.lognormal(size=shape[1])
    y = X[:, 0] + np.exp(np.tanh(X[:, 1])) * rng.normal(size=len(X))
    X, y = (X.round(), y.round()) if tied else (X, y)
    X, weights = np.column_stack([np.ones(len(X)), X]), rng.lognormal(size=len(X))
    factors = np.r_[0, 0, rng.uniform(0.5, 2, shape[1] - 1)]
    model = pqreg.QuantReg(y, sparse.csr_array(X) if as_sparse else X, weights=weights)
    options = {"penalty_factor": factors, "standardize": False, "fuse": True}
    path = model.fit_path(TAUS, lam=[0.1, 0.02, 0.004], **options)
    for lam, coef, objective in zip(path.lam, path.coef, path.objective, strict=True):
        levels = np.tile(lam * factors, (len(TAUS), 1))
        assert assert_solves(coef, X, y, weights, levels, levels[1:]) == pytest.approx(objective)


@pytest.mark.parametrize("penalty", ["alasso", "scad"])
def test_adaptive_and_concave_weights_cover_the_steps(penalty):
    model, lam = pqreg.rq("y ~ .", location_scale(101)), {"alasso": 0.003, "scad": 0.02}[penalty]
    fit = model.fit(TAUS, penalty=penalty, lam=lam, fuse=True, standardize=False, refit=False)
    at = (model.fit(TAUS) if penalty == "alasso" else fit).coef.to_numpy().T
    sizes = np.abs(np.vstack([at, differences(TAUS) @ at]))
    slopes = lam / sizes if penalty == "alasso" else Scad(3.7).slope(sizes, lam)
    slopes[:, 0] = 0
    assert len(fit.params) < np.count_nonzero(fit.coef)
    assert_solves(fit.coef.values, model.exog, model.endog, np.ones(101), *np.split(slopes, [5]))


def test_the_default_grid_starts_where_the_first_run_enters():
    model = pqreg.rq("y ~ .", location_scale(101))
    top = model.fit_path(TAUS, fuse=True).lam[0]
    empty, first = model.fit_path(TAUS, lam=[top, 0.999 * top], fuse=True).coef[:, 1:]
    assert not empty.any()
    assert first.any()


@pytest.mark.parametrize("penalty", ["lasso", "alasso", "scad", "mcp"])
def test_a_location_effect_gets_one_slope_and_a_scale_effect_several(penalty):
    fit = pqreg.rq("y ~ .", location_scale()).fit(TAUS, penalty=penalty, fuse=True)
    values = fit.coef.nunique(axis=1)
    assert fit.selected == ["shift", "spread"]
    assert values["shift"] == 1
    assert values["spread"] > 1
    assert values["Intercept"] == len(TAUS)


def test_a_weak_location_effect_keeps_its_tails():
    # The path's model leaves one location effect at zero for tau = 0.9.
    assert fusion_draw("alasso", "t(3)", seed=1006)["every location effect has one value"]


def test_the_result_is_that_of_its_structure(tmp_path):
    model = pqreg.rq("y ~ .", location_scale())
    fit = model.fit(TAUS, penalty="alasso", fuse=True)
    named = model.fit_structure(fit.structure, TAUS)
    assert_allclose(fit.summary_frame(), named.summary_frame(), rtol=1e-6)
    fit.save(tmp_path / "fit", remove_data=True)
    text = str(pqreg.load(tmp_path / "fit").summary())
    assert "One slope at all quantiles (1): shift." in text
    assert "Slope changes with the quantile (1): spread." in text


def test_units_and_the_order_of_the_quantiles_do_not_matter():
    data = location_scale(301)
    fit = pqreg.rq("y ~ .", data).fit(TAUS, penalty="alasso", fuse=True)
    moved = data.assign(shift=5 + 1e4 * data["shift"], y=7 + 1e-3 * data["y"])[::-1]
    other = pqreg.rq("y ~ .", moved).fit(sorted(TAUS), penalty="alasso", fuse=True)
    assert_allclose((other.fittedvalues[TAUS][::-1] - 7) * 1e3, fit.fittedvalues, atol=1e-7)


def test_kept_columns_are_not_fused():
    fit = pqreg.rq("y ~ keep(shift) + noise", location_scale(100)).fit(
        TAUS, penalty="lasso", lam=10, fuse=True
    )
    assert_array_equal(fit.structure.nunique(axis=1), [5, 5, 1])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tau": 0.5, "penalty": "lasso"}, "single quantile"), ({"tau": TAUS}, "without a penalty")],
)
def test_refusals(options, message):
    with pytest.raises(pqreg.OptionError, match=message):
        pqreg.rq("y ~ .", location_scale(50)).fit(fuse=True, **options)
