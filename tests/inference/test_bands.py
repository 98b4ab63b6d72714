"""Simultaneous bands, against closed forms and scipy's multivariate t."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import pqreg
from pqreg.inference.bands import largest_t_quantile

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.InferenceWarning")

TAUS = [0.5, 0.2, 0.35, 0.8]
rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.random((400, 2)), columns=["a", "b"])
DATA = DATA.assign(y=DATA["a"] + (1 + DATA["b"]) * rng.normal(size=400), site=np.arange(400) % 2)


def multiples(fit, alpha=0.05):
    """The half-widths in standard errors."""
    band = fit.conf_band(alpha)
    assert_allclose(band.mean(axis=1), fit.params)
    return (band[1] - fit.params) / fit.bse


@pytest.mark.parametrize("alpha", [0.2, 0.05, 0.001])
@pytest.mark.parametrize("size", [2, 9, 81])
def test_independent_estimates_give_sidak_and_identical_ones_the_pointwise_value(size, alpha):
    sidak = stats.norm.isf((1 - (1 - alpha) ** (1 / size)) / 2)
    assert largest_t_quantile(np.eye(size), 1e8, alpha) == pytest.approx(sidak, rel=0.01)
    pointwise = stats.t.isf(alpha / 2, 12)
    assert largest_t_quantile(np.ones((size, 1)), 12, alpha) == pytest.approx(pointwise, rel=0.01)


def test_correlated_estimates_are_covered_with_the_stated_chance():
    root = np.random.default_rng(1).normal(size=(4, 7)).cumsum(axis=0)
    limits = largest_t_quantile(root, 8, 0.1) * np.linalg.norm(root, axis=1)
    law = stats.multivariate_t(shape=root @ root.T, df=8, seed=0)
    assert (np.abs(law.rvs(100_000)) < limits).all(axis=1).mean() == pytest.approx(0.9, abs=0.004)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_type": "kernel"},
        {"cov_type": "boot", "cov_kwds": {"reps": 50}},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) // 10}},
    ],
)
def test_a_fit_uses_each_columns_joint_covariance(options):
    fit = pqreg.rq("y ~ a + b", DATA).fit(TAUS, **options)
    # Hall and Sheather's bandwidths at 400 rows, for the four quantiles.
    windows = 400 * np.array([0.1318, 0.0776, 0.1142, 0.0776])
    df = 1 / (1 / (39 if "cluster" in options.values() else 397) + np.mean(1 / windows))
    for column in ("Intercept[", "a[", "b["):
        own = multiples(fit).filter(like=column)
        law = stats.multivariate_t(shape=fit.cov_params().loc[own.index, own.index], df=df, seed=0)
        largest = np.abs(law.rvs(50_000) / fit.bse[own.index].to_numpy()).max(axis=1)
        assert_allclose(own, np.quantile(largest, 0.95), rtol=0.012)


def test_a_slope_shared_by_all_quantiles_has_its_interval():
    fit = pqreg.rq("y ~ a + b", DATA).fit_structure({"a": "shared", "b": "separate"}, TAUS)
    assert_allclose(fit.conf_band(0.1).loc["a"], fit.conf_int(0.1).loc["a"])
    assert (multiples(fit, 0.1).drop("a") > 2).all()


def test_each_experiment_has_its_own_band():
    fit = pqreg.mqr("y ~ a + experiment(site)", DATA).fit_structure(["a"], TAUS)
    alone = pqreg.rq("y ~ a", DATA[DATA["site"] == 1]).fit(TAUS)
    assert_allclose(multiples(fit).filter(like="[1,"), multiples(alone), rtol=0.01)


def test_bands_survive_the_loss_of_the_rows_and_any_order_of_tau(tmp_path):
    model = pqreg.rq("y ~ a + b", DATA)
    band = model.fit(TAUS).conf_band()
    model.fit(sorted(TAUS)).save(tmp_path / "fit", remove_data=True)
    assert_allclose(pqreg.load(tmp_path / "fit").conf_band().loc[band.index], band, rtol=1e-6)


def test_the_quantile_plot_draws_the_band_around_the_intervals():
    pyplot.switch_backend("agg")
    fit = pqreg.rq("y ~ a + b", DATA).fit(TAUS)
    outline = fit.plot(columns=["b"]).collections[1].get_paths()[0].vertices[:, 1]
    pyplot.close("all")
    assert_allclose(np.unique(outline), np.unique(fit.conf_band().filter(like="b[", axis=0)))


def test_refusals():
    model = pqreg.rq("y ~ a", DATA)
    with pytest.raises(pqreg.InferenceError, match="several quantiles"):
        model.fit().conf_band()
    with pytest.raises(pqreg.InferenceError, match="refit=False"):
        model.fit(TAUS, penalty="lasso", lam=0.01, refit=False).conf_band()
    with pytest.raises(pqreg.OptionError, match="alpha"):
        model.fit(TAUS).conf_band(95)
