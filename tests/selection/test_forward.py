"""The score test that adds groups which cross-validation passed over."""

import numpy as np
import pytest
from scipy.stats import chi2

import pqreg
from pqreg.datasets import make_gper
from pqreg.selection.score_tests import ScoreTests

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")


def draw(seed, n=300):
    """x1 moves the mean and x2 the scale; x3 and x4 do nothing."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.random((n, 4))])
    return 2 * X[:, 1] + (0.3 + X[:, 2]) * rng.normal(size=n), X


def scores_at(fit):
    record, estimate = fit._record, fit._state.estimate
    return ScoreTests(record.design, record.system).at(estimate), estimate.structure


def test_at_the_mean_it_is_wooldridges_robust_lagrange_multiplier_test():
    y, X = draw(0)
    fit = pqreg.GPER(y, X).fit_structure(["x1"])
    rest = X[:, 3:] - X[:, :2] @ np.linalg.lstsq(X[:, :2], X[:, 3:], rcond=None)[0]
    unexplained = np.linalg.lstsq(rest * fit.resid.to_numpy()[:, None], np.ones(300), rcond=None)[1]
    scores, structure = scores_at(fit)
    log_p = scores.robust(structure, np.array([3, 4]), 0)
    assert log_p == pytest.approx(chi2.logsf(300 - unexplained[0], 2))


def test_copies_of_a_row_within_its_cluster_add_no_evidence():
    (y, X), copies = draw(0), np.repeat(np.arange(300), 3)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": copies}}
    fits = (
        pqreg.GPER(y, X).fit_structure(["x1"]),
        pqreg.GPER(y[copies], X[copies]).fit_structure(["x1"], **clustered),
    )
    once, thrice = (s.robust(given, np.array([3, 4]), 0) for s, given in map(scores_at, fits))
    assert thrice == pytest.approx(once)


def test_mean_and_scale_are_told_apart_and_the_level_holds():
    p_values = []
    for seed in range(300):
        fit = pqreg.COGPER(*draw(seed)).fit_structure({"x1": ["mean"]})
        scores, given = scores_at(fit)
        cases = [(1, 1), (2, 0), (2, 1)]
        p_values.append(np.exp([scores.joint(given, np.array([j]), [part]) for j, part in cases]))
    x1_scale, x2_mean, x2_scale = np.mean(np.array(p_values) < 0.05, axis=0)
    assert x2_scale > 0.9
    assert 0.02 < x1_scale < 0.09 and 0.02 < x2_mean < 0.09


def test_the_forward_test_is_an_option_that_finds_a_scale_group():
    simulation = make_gper(random_state=4)
    model = pqreg.gper(simulation.formula, simulation.data)
    group = set(simulation.blocks.index[simulation.blocks == 1])
    fit = model.fit(0.85, select="cv")
    assert group <= set(fit.selected)
    assert "Added to the penalized solution" in str(fit.summary())
    without = model.fit(0.85, select="cv", forward_test=False)
    assert not group & set(without.selected)
    np.testing.assert_array_equal(without.path.criterion, fit.path.criterion)
    assert model.fit(0.85, select="cv", lam=fit.path.lam).selected == without.selected
    assert model.fit(0.85, cv=5, lam=fit.path.lam, forward_test=True).selected == fit.selected


@pytest.mark.parametrize("options", [{}, {"lam": 0.1}, {"select": "cv", "refit": False}])
def test_the_forward_test_is_refused_where_it_would_not_run(options):
    with pytest.raises(pqreg.OptionError, match="forward_test has no effect"):
        pqreg.GPER(*draw(0)).fit(forward_test=True, **options)
