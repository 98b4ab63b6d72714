import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pqreg
from pqreg.core.penalties import Scad
from pqreg.datasets import make_mqr
from tests.support.highs import highs_lasso, lasso_objective

pytestmark = pytest.mark.filterwarnings("ignore:Fitted quantiles cross")
SIXTHS = np.arange(1, 6) / 6


def check(residuals, taus):
    residuals = np.asarray(residuals)
    return residuals * (taus - (residuals < 0))


def test_solution_solves_its_own_tangent_problem_with_unequal_experiments():
    data = make_mqr(n=60, p=20).data.iloc[17:]
    model, taus, shares = pqreg.mqr("y ~ .", data, experiments="study"), (0.3, 0.6), (2.0, 0.5)
    path = model.fit_path(taus, lam=0.25, experiment_weights=shares, standardize=False)
    sizes = np.abs(path.coef[0, 1:]).sum(axis=1)
    weights, total = np.r_[0, Scad(3.7).slope(sizes, 0.25)], Scad(3.7).value(sizes, 0.25).sum()
    assert 0 < np.count_nonzero(sizes) < 20
    for coef, (study, tau) in zip(path.coef[0].T, path.equations, strict=True):
        rows = (data["study"] == study).to_numpy()
        X, y, each = model.exog[rows], model.endog[rows], shares[study - 1] / rows.sum()
        best = lasso_objective(X, y, tau, highs_lasso(X, y, tau, each, weights), each, weights)
        assert lasso_objective(X, y, tau, coef, each, weights) == pytest.approx(best, rel=1e-9)
        total += lasso_objective(X, y, tau, coef, each)
    assert path.objective[0] == pytest.approx(total)


def test_mqbic_by_hand_and_every_equation_gets_every_predictor():
    simulation = make_mqr()
    fit = pqreg.mqr(simulation.formula, simulation.data).fit(SIXTHS, standardize=False)
    loss = check(fit.resid, SIXTHS).sum() / 100
    charge = len(fit.selected) * np.log(100) / 3 * np.log(100) / 200
    assert fit.mqbic == pytest.approx(np.log(loss) + charge)
    assert len(fit.params) == 10 * (1 + len(fit.selected))


def test_pooled_evidence_finds_a_predictor_that_the_path_misses():
    simulation = make_mqr(random_state=2)
    model = pqreg.mqr(simulation.formula, simulation.data)
    fit = model.fit(SIXTHS, select="mqbic")
    assert fit.selected == ["x1", "x3", "x6", "x12", "x15", "x20"]
    on_the_path = model.fit(SIXTHS, select="mqbic", forward_test=False)
    assert fit.mqbic < on_the_path.mqbic
    assert fit.path.criterion[fit.path.best] == pytest.approx(on_the_path.mqbic)
    assert model.fit(SIXTHS).selected == fit.selected


def test_each_experiment_has_its_own_units():
    simulation = make_mqr(n=80, p=20)
    data = simulation.data
    rescaled = data.assign(y=data["y"] * np.where(data["study"] == 1, 1e5, 1))
    fits = [pqreg.mqr(simulation.formula, frame).fit() for frame in (data, rescaled)]
    assert_allclose(fits[1].coef[1], 1e5 * fits[0].coef[1], rtol=1e-7)


def test_a_missing_response_leaves_its_own_experiment_only():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(61, 3)), columns=["x", "u", "v"])
    data.loc[:3, "u"] = np.nan
    fit = pqreg.mqr("u + v ~ x", data).fit(0.3, lam=0)
    for response in "uv":
        alone = pqreg.rq(f"{response} ~ x", data).fit(0.3)
        assert_allclose(fit.coef[response, 0.3], alone.coef)


def test_financial_indices_reproduce_the_paper(shared_data):
    data = pd.read_csv(shared_data / "financial_indices.csv")
    train, validation = (part.drop(columns="sample") for _, part in data.groupby("sample"))
    model, taus = pqreg.mqr("VIX + GSPC + DJI ~ .", train), np.arange(1, 20) / 20

    def losses(fit):
        predicted = fit.predict(validation)
        return [
            check(validation[[name]].to_numpy() - predicted[name].to_numpy(), taus).sum()
            for name in ("VIX", "DJI", "GSPC")
        ]

    assert_allclose(losses(model.fit(taus, lam=0)), [13408.46, 70.25, 49.83], atol=0.006)
    fit = model.fit(taus, lam=np.exp(np.linspace(-0.8, -2.9, 40)), T=np.log(46), standardize=False)
    assert fit.selected == ["DJT", "NBI", "OEX", "IRX"]
    assert losses(fit)[0] <= 1.01 * 10052.8


def test_liver_toxicity_selects_two_genes(shared_data):
    data = pd.read_csv(shared_data / "liver_toxicity.csv.gz")
    genes = (
        data.iloc[:, 13:].copy().assign(y=np.log10(data["cholesterol"]), high=data["dose"] > 200)
    )
    model = pqreg.mqr("y ~ . + experiment(high)", genes)
    fit = model.fit(np.arange(1, 10) / 10, select="mqbic", screen=200, standardize=False)
    assert len(fit.selected) == 2
