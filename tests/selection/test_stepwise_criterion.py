"""What the default criterion selects, and what it does not depend on."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pqreg

#: A grid at which the path is empty, so that only the stepwise moves select.
EMPTY = {"lam": [1e3, 1e2]}


def with_constant(X):
    return np.column_stack([np.ones(len(X)), X])


def frame(seed=0, n=300, p=12):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    return data.assign(y=1.5 * data["x0"] - data["x5"] + rng.standard_t(5, n))


def test_noise_in_a_tail_is_left_alone_where_bic_selects_it():
    found = {"ebic": 0, "bic": 0}
    for seed in range(12):
        rng = np.random.default_rng(seed)
        model = pqreg.QuantReg(
            rng.lognormal(size=200), with_constant(rng.lognormal(size=(200, 15)))
        )
        for select in found:
            found[select] += bool(model.fit(0.95, penalty="lasso", select=select).selected)
    assert found["ebic"] <= 1 and found["bic"] >= 10


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (pqreg.rq, {"tau": 0.9, "penalty": "scad"}),
        (pqreg.hetqr, {}),
        (pqreg.mqr, {}),
        (pqreg.asglqr, {"tau": 0.2}),
        (pqreg.gper, {"tau": 0.9}),
        (pqreg.cogper, {}),
    ],
)
def test_it_is_the_default_and_its_own_grid_changes_nothing(model, options):
    model = model("y ~ .", frame(p=7))
    fit = model.fit(**options)
    assert fit.path.select == "ebic" and fit.selected == ["x0", "x5"]
    assert (
        fit.path.criterion[0] == 0 > fit.path.criterion[fit.path.best] == fit.path.criterion.min()
    )
    again = model.fit(lam=fit.path.lam, **options)
    assert_allclose(again.params, fit.params)
    assert_allclose(again.path.criterion, fit.path.criterion, atol=1e-4)


def test_units_origins_order_and_sparse_storage_change_nothing():
    data = frame(1)
    X, y = with_constant(data.drop(columns="y")), data["y"].to_numpy()
    rows, columns = np.random.default_rng(0).permutation(300), np.r_[0, 12:0:-1]
    moved = with_constant(1e4 * X[:, 1:] + 1e6)[np.ix_(rows, columns)]
    first, *others = (
        pqreg.QuantReg(*arrays).fit(0.831, penalty="scad").path.criterion
        for arrays in ((y, X), (y[rows] / 1e3 + 5, moved), (y, sparse.csr_array(X)))
    )
    for other in others:
        assert_allclose(other, first, atol=0.02)


def test_a_stand_in_that_enters_the_path_first_is_removed():
    data, rng = frame(2), np.random.default_rng(2)
    data["x1"] = data["x0"] - data["x5"] + 0.4 * rng.normal(size=300)
    data["y"] = data["x0"] - data["x5"] + 0.3 * rng.normal(size=300)
    fit = pqreg.gper("y ~ .", data).fit(penalty="lasso")
    assert fit.path.coef[fit.path.best, 2] != 0
    assert fit.selected == ["x0", "x5"]
    assert "Removed from the penalized solution" in str(fit.summary())


@pytest.mark.filterwarnings("ignore::pqreg.SelectionWarning")
class TestSteps:
    def test_a_scale_effect_is_kept_where_it_acts(self):
        rng = np.random.default_rng(0)
        X = rng.random((600, 5))
        y = X[:, 1] + (0.1 + 2 * X[:, 0]) * rng.normal(size=600)
        coef = pqreg.HetQR(y, with_constant(X)).fit([0.1, 0.5, 0.9], **EMPTY).coef
        assert (np.asarray(coef)[1:] != 0).tolist() == [[1, 0, 1], [1, 1, 1]] + [[0, 0, 0]] * 3
        coef = pqreg.COGPER(y, with_constant(X)).fit(**EMPTY).coef
        assert (np.asarray(coef)[1:] != 0).tolist() == [[0, 1], [1, 0]] + [[0, 0]] * 3

    def test_a_shift_of_the_rest_of_the_distribution_is_not_an_effect_at_the_quantile(self):
        rng = np.random.default_rng(0)
        X = rng.random((1000, 3))
        y = (0.3 + 2 * X[:, 0]) * (rng.normal(size=1000) - 1.2816)
        model = pqreg.QuantReg(y, with_constant(X))
        assert model.fit(0.5, penalty="scad", **EMPTY).selected == ["x1"]
        assert model.fit(0.9, penalty="scad", **EMPTY).selected == []

    def test_a_column_that_moves_the_share_of_zeros_but_not_the_median_stays_out(self):
        rng = np.random.default_rng(0)
        X = 1.0 * (rng.random((600, 2)) < 0.5)
        y = rng.exponential(size=600) * (rng.random(600) < 0.05 + 0.3 * X[:, 0])
        model = pqreg.QuantReg(y, with_constant(X))
        assert model.fit(0.5, penalty="scad", **EMPTY).selected == []
        assert model.fit(0.85, penalty="scad", **EMPTY).selected == ["x1"]

    def test_they_respect_the_cap_and_the_penalty_factors(self):
        model, options = pqreg.rq("y ~ .", frame()), {"penalty": "lasso", **EMPTY}
        assert model.fit(max_size=1, **options).selected == ["x0"]
        factors = {"x0": np.inf, "x5": 100, "x3": 0}
        assert model.fit(penalty_factor=factors, **options).selected == ["x3"]
        groups = pqreg.gper("y ~ .", frame()).fit(group_weights={"x3": 0}, **EMPTY)
        assert groups.selected == ["x0", "x3", "x5"]

    def test_clusters_take_away_effects_that_are_only_shared_noise(self):
        rng, firm = np.random.default_rng(0), np.repeat(np.arange(30), 20)
        X = np.column_stack([rng.normal(size=600), rng.normal(size=(30, 10))[firm]])
        y = 0.5 * X[:, 0] + rng.normal(size=30)[firm] + 0.5 * rng.normal(size=600)
        model = pqreg.QuantReg(y, with_constant(X))
        assert len(model.fit(penalty="scad", **EMPTY).selected) > 2
        clustered = {"cov_type": "cluster", "cov_kwds": {"groups": firm}}
        assert model.fit(penalty="scad", **EMPTY, **clustered).selected == ["x1"]


def test_a_screen_does_not_lower_the_bar():
    rng = np.random.default_rng(0)
    model = pqreg.GPER(rng.normal(size=100), with_constant(rng.normal(size=(100, 1000))))
    assert len(model.fit(screen=3, select="bic").selected) == 3
    assert model.fit(screen=3).selected == []


@pytest.mark.parametrize("options", [{}, {"screen": 2}, {"refit": False}])
def test_absorbed_effects_are_projected_out(options):
    data = frame(p=7).assign(firm=np.arange(300) // 5)
    effects = np.random.default_rng(1).normal(size=60)[data["firm"]]
    data = data.assign(y=data["y"] + 5 * effects, x1=data["x1"] + effects)
    fit = pqreg.rq("y ~ . - firm + absorb(firm)", data).fit(penalty="scad", **options)
    assert fit.selected == ["x0", "x5"]


def test_without_a_refit_the_least_shrunken_of_the_best_is_reported():
    path = pqreg.rq("y ~ .", frame()).fit(penalty="lasso", refit=False).path
    best = np.flatnonzero(path.criterion == path.criterion.min())
    assert len(best) > 1 and path.best == best[-1]
