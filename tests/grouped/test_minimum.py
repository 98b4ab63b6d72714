"""The penalized `riaq` reaches a low minimum, judged by an objective that is written out here."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import pqreg
from pqreg.core.losses import check_loss


def objective(draw, coef, lam, gamma, tau=0.5):
    def mcp(t, strength):
        return np.where(t < 3 * strength, strength * t - t**2 / 6, 1.5 * strength**2).sum()

    data, b = draw.data.assign(Intercept=1.0), coef.to_numpy()
    fitted = (data[coef.index].to_numpy() * b.T[data["unit"] - 1]).sum(axis=1)
    first, second = np.triu_indices(b.shape[1], 1)
    slopes = coef.drop("Intercept", errors="ignore").to_numpy()
    penalty = mcp(abs(b[:, first] - b[:, second]), lam) + mcp(abs(slopes), gamma)
    return check_loss(data["y"] - fitted, tau).mean() + penalty


def oracle_of(draw, model, tau=0.5):
    truth = draw.coef(tau).loc[model.exog_names].to_numpy()
    labels = ((truth[:, :, None] == truth[:, None, :]).argmax(axis=2) + 1) * (truth != 0)
    return model.fit_structure(labels, tau)


@pytest.fixture(scope="module")
def draw():
    return pqreg.datasets.make_riaq(2, p=40, errors="t", random_state=301)


@pytest.fixture(scope="module")
def model(draw):
    return pqreg.riaq(draw.formula + " - 1", draw.data)


@pytest.mark.parametrize(("example", "errors", "tau"), [(2, "t", 0.5), (1, "mixture", 0.75)])
def test_no_strength_leaves_it_above_the_truth_or_the_single_start(example, errors, tau):
    draw = pqreg.datasets.make_riaq(example, p=40, errors=errors, random_state=300)
    model = pqreg.riaq(draw.formula + " - 1" * (tau == 0.5), draw.data)
    grid = {"lam": [0.3, 0.05, 0.02, 0.005], "gamma": [0.2, 0.05, 0.015], "standardize": False}
    path, single = (model.fit_path(tau, start=start, **grid) for start in (None, "lasso"))
    oracle = oracle_of(draw, model, tau).coef
    for k, strengths in enumerate(zip(path.lam, path.gamma, strict=True)):
        found = objective(draw, pd.DataFrame(path.coef[k], oracle.index), *strengths, tau)
        assert found == pytest.approx(path.objective[k])
        assert found <= objective(draw, oracle, *strengths, tau) + 1e-9
    assert path.converged.all() and (path.objective <= single.objective + 1e-9).all()
    assert (single.objective > 1.5 * path.objective).any()


def test_no_move_of_a_group_to_another_value_gains(draw, model):
    for lam, gamma in [(0.06, 0.02), (0.008, 0.02)]:
        coef = model.fit(lam=lam, gamma=gamma, standardize=False, refit=False).coef
        coef = coef[coef.any(axis=1)]
        lowest = objective(draw, coef, lam, gamma)
        for name, group in product(coef.index, coef.columns):
            for value in {0.0, *coef.loc[name]}:
                moved = coef.copy()
                moved.loc[name, group] = value
                assert objective(draw, moved, lam, gamma) >= lowest - 1e-8


@pytest.mark.parametrize("options", [{"select": "paper"}, {"refine": False}], ids=str)
def test_the_tuned_fit_is_the_truth_and_the_solution_at_its_strengths(draw, model, options):
    fit = model.fit(**options)
    assert fit.structure.equals(oracle_of(draw, model).structure)
    alone = model.fit(lam=fit.lam, gamma=fit.gamma, refit=False)
    np.testing.assert_array_equal(alone.coef, fit.coef_penalized)


def test_a_penalized_solution_does_not_depend_on_the_clusters(model):
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(400) // 8}}
    plain, clustered = (model.fit(lam=0.02, gamma=0.03, **more) for more in ({}, clusters))
    np.testing.assert_array_equal(plain.coef_penalized, clustered.coef_penalized)


def test_start_is_checked(model):
    with pytest.raises(pqreg.OptionError, match="start has no effect"):
        model.fit(start="lasso")
    with pytest.raises(pqreg.OptionError, match="start must be"):
        model.fit(select="paper", start="truth")
