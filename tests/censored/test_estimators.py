"""Powell's and Peng and Huang's estimates, against crq, Kaplan and Meier, and brute force."""

from itertools import combinations, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from statsmodels.duration.survfunc import SurvfuncRight

import pqreg
from tests.support.censored import CAPS, FLOOR, TIMES, censored_data, check_loss

REFERENCE = Path(__file__).parents[1] / "reference"
DATA = pd.read_csv(REFERENCE / "quantreg_censored.csv")
CRQ = pd.read_csv(REFERENCE / "quantreg_censored_fits.csv", index_col=["method", "tau"])


def test_times_equal_crq_on_a_shared_grid():
    theirs = CRQ.loc["PengHuang"]
    model = pqreg.rq(f"{TIMES} ~ x0 + x1 + x2", DATA)
    gaps = np.abs(model.fit(theirs.index).coef.T.to_numpy() - theirs).max(axis=1)
    # At some levels crq has a neighbouring vertex, or another of many solutions. The next test
    # shows that ours solve the equations. A standard error is about 0.15.
    assert np.count_nonzero(gaps < 1e-6) >= 45
    assert gaps[0.2:].max() < 0.04


def test_weighted_times_solve_each_steps_equations_as_highs_does():
    model, is_event = pqreg.rq(f"{TIMES} ~ x0 + x1 + x2", DATA, weights="w"), DATA.event == 1
    X, y = model.exog * DATA.w.to_numpy()[:, None], (DATA.time * DATA.w).to_numpy()
    hazard, at_risk = np.zeros(len(y)), np.ones(len(y))
    for first, last in pairwise(np.r_[0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1:51] / 100):
        hazard += at_risk * (last - first) / (1 - first)
        dual = linprog(y[is_event], A_eq=X[is_event].T, b_eq=hazard @ X, bounds=(0, 1))
        at_risk = 1.0 * (y >= X @ dual.eqlin.marginals)
        at_risk[is_event] = 1 - dual.x
    np.testing.assert_allclose(model.fit().params, dual.eqlin.marginals, atol=1e-7)


def test_powells_objective_is_no_higher_than_crqs():
    model = pqreg.rq(f"{FLOOR} ~ x0 + x1 + x2", DATA)
    for tau, coef in CRQ.loc["Powell"].iterrows():
        res = model.fit(tau)
        ours, theirs = (
            check_loss(DATA.hours - np.maximum(model.exog @ b, 0), tau).mean()
            for b in (res.coef, coef)
        )
        assert ours <= theirs * (1 + 1e-12)
        assert pqreg.compare(res).loss.iloc[0] == pytest.approx(ours)


@pytest.mark.parametrize("seed", range(6))
def test_powell_finds_the_best_line_through_any_two_rows(seed):
    data = censored_data(120, seed).assign(low=-1.0)
    data = data[data.cap > -1].assign(y=lambda d: d.time.clip(lower=-1))
    model = pqreg.rq("censored(y, low, cap) ~ x1", data, weights="w")
    pairs = np.array(list(combinations(range(len(data)), 2)))
    lines = np.linalg.solve(model.exog[pairs], model.endog[pairs, None])[..., 0]
    fitted = np.clip(lines @ model.exog.T, -1, data.cap.to_numpy())
    least = np.average(check_loss(model.endog - fitted, 0.4), axis=1, weights=data.w).min()
    assert pqreg.compare(model.fit(0.4)).loss.iloc[0] == pytest.approx(least, rel=1e-10)


@pytest.mark.parametrize("decimals", [1, 8])
def test_without_predictors_the_times_are_kaplan_and_meiers(decimals):
    data = censored_data(500).round(decimals)
    curve, taus = SurvfuncRight(data.time, data.event), np.arange(0.053, 0.8, 0.04)
    found = pqreg.rq(f"{TIMES} ~ 1", data).fit(taus).coef.iloc[0].to_numpy()
    assert (found >= [curve.quantile(tau - 0.01) - 1e-9 for tau in taus]).all()
    assert (found <= [curve.quantile(tau + 0.01) + 1e-9 for tau in taus]).all()


def test_without_censored_rows_the_fit_and_its_errors_are_the_ordinary_ones():
    data, taus = censored_data(601).assign(event=True), [0.125, 0.5, 0.9]
    ours, plain = (pqreg.rq(f"{y} ~ x0 + x1", data).fit(taus) for y in (TIMES, "time"))
    np.testing.assert_allclose(ours.params, plain.params, atol=1e-10)
    np.testing.assert_allclose(ours.bse, plain.bse, rtol=0.1)
    assert ours.bic == pytest.approx(plain.bic)
    assert ours.prsquared == pytest.approx(plain.prsquared)


@pytest.mark.parametrize("response", [TIMES, FLOOR, CAPS])
class TestEachKind:
    def test_it_recovers_the_slopes_that_the_plain_fit_misses(self, response):
        data, seen = censored_data(3000), "hours" if response == FLOOR else "time"
        res = pqreg.rq(f"{response} ~ x0 + x1 + x2", data).fit()
        assert np.abs((res.params.iloc[1:] - [1, -1, 0]) / res.bse.iloc[1:]).max() < 3
        assert res.bse.max() < 0.06
        X = np.column_stack([np.ones(3000), data[["x0", "x1", "x2"]]])
        assert np.abs(np.linalg.lstsq(X, data[seen], rcond=None)[0][2] + 1) > 0.25

    def test_weights_count_as_repeated_rows(self, response):
        data, formula = censored_data(200), f"{response} ~ x0 + x1"
        repeated = pqreg.rq(formula, data.loc[data.index.repeat(data.w)]).fit(0.45)
        np.testing.assert_allclose(
            pqreg.rq(formula, data, weights="w").fit(0.45).params, repeated.params, atol=1e-9
        )

    def test_units_origins_order_and_other_quantiles_change_nothing(self, response):
        data = censored_data()
        res = pqreg.rq(f"{response} ~ x0 + x1", data).fit(0.5)
        moved = data.assign(x0=data.x0 * 1e-3 + 50).iloc[::-1]
        moved[["time", "cap", "hours"]] = 1e3 * moved[["time", "cap", "hours"]] + 1e8
        formula = f"{response.replace('=0', '=1e8')} ~ x1 + x0"
        other = pqreg.rq(formula, moved).fit([0.5, 0.4, 0.555])
        assert other.params["x0[tau=0.5]"] == pytest.approx(1e6 * res.params["x0"], rel=1e-6)
        assert other.bse["x1[tau=0.5]"] == pytest.approx(1e3 * res.bse["x1"], rel=1e-4)


def test_a_floor_is_a_mirrored_cap():
    data = censored_data()
    floor = pqreg.rq(f"{FLOOR} ~ x0 + x1", data).fit(0.6)
    cap = pqreg.rq("censored(-hours, upper=0) ~ x0 + x1", data).fit(0.4)
    np.testing.assert_allclose(cap.params, -floor.params)
    np.testing.assert_allclose(cap.bse, floor.bse, rtol=0.02)
