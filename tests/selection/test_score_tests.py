"""The score tests, against exact laws and cases worked by hand."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pqreg
from pqreg.core.dependence import Dependence
from pqreg.selection.row_scores import quantile_scores
from pqreg.selection.saddlepoint import saddlepoint_deviance
from pqreg.selection.score_tests import ScoreTests


def saddlepoint_p_value(column, scores):
    z = np.corrcoef(column, scores)[0, 1] * np.sqrt(len(column))
    return stats.norm.sf(np.sqrt(saddlepoint_deviance(np.sign(z) * column, scores, abs(z))))


@pytest.mark.parametrize("both", [6, 8, 10])
def test_a_rare_column_in_a_tail_follows_the_hypergeometric_law(both):
    rows = np.arange(400)
    column, above = 1.0 * (rows < 20), 1.0 * ((rows >= 20 - both) & (rows < 40 - both))
    law = stats.hypergeom(400, 20, 20)
    exact = law.sf(both) + law.pmf(both) / 2
    assert 1 / 3 < saddlepoint_p_value(column, above) / exact < 3
    assert stats.norm.sf(20 * np.corrcoef(column, above)[0, 1]) < exact / 1000


def test_skewed_vectors_follow_their_shuffles():
    rng = np.random.default_rng(0)
    column, scores = rng.lognormal(size=100), rng.exponential(size=100)
    shuffles = rng.permuted(np.tile(scores, (40_000, 1)), axis=1)
    order = np.argsort(shuffles @ column)
    assert 0.001 < saddlepoint_p_value(column, shuffles[order[-80]]) < 0.004
    assert 0.001 < saddlepoint_p_value(column, shuffles[order[80]]) < 0.004


def test_a_column_for_one_row_is_no_more_surprising_than_that_row():
    scores = np.random.default_rng(0).lognormal(size=2000)
    assert saddlepoint_p_value(1.0 * (scores == scores.max()), scores) > 0.5 / 2000


def test_rank_scores_rise_over_the_root_of_n_rows_on_either_side():
    scores, slope = quantile_scores((np.arange(101.0) - 50) ** 3, 0.5)
    assert_allclose(
        scores, np.clip((np.arange(101) - 50) / (2 * np.sqrt(101)), -0.5, 0.5), atol=1e-12
    )
    assert slope > 0


def log_p(fit, column, *clusterings):
    record = fit._record
    estimate, equations = record.outcome.estimate, list(range(len(record.system)))
    design = replace(record.design, dependence=Dependence.in_clusters(clusterings))
    scores = ScoreTests(design, record.system).at(estimate)
    return scores.term(estimate.structure, np.array([column]), equations, True).at_levels


def test_at_the_mean_it_is_the_less_significant_of_the_usual_and_the_robust_t_test():
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(2000), rng.normal(size=(2000, 2))])
    for spread in (np.abs(X[:, 2]), 1 / (1 + X[:, 2] ** 2)):
        y = X @ [1, 1, 0.05] + spread * rng.normal(size=2000)
        influence = np.linalg.pinv(X)[2]
        residuals = y - X @ np.linalg.lstsq(X, y, rcond=None)[0]
        variance = max(influence**2 @ residuals**2, influence @ influence * residuals.var())
        found = log_p(pqreg.GPER(y, X).fit_structure(["x1"]), 2)
        assert stats.norm.isf(np.exp(found) / 2) == pytest.approx(
            abs(influence @ y) / np.sqrt(variance), rel=0.03
        )


def test_copies_of_a_row_within_its_cluster_add_no_evidence():
    rng = np.random.default_rng(2)
    X = np.column_stack([np.ones(300), rng.normal(size=300)])
    y, copies = 0.2 * X[:, 1] + rng.normal(size=300), np.repeat(np.arange(300), 4)
    once = log_p(pqreg.GPER(y, X).fit_structure([], 0.7), 1)
    repeated = pqreg.GPER(y[copies], X[copies]).fit_structure([], 0.7)
    assert log_p(repeated, 1, copies) == pytest.approx(once, rel=0.05)
    assert log_p(repeated, 1) < 2.5 * once


def test_of_two_clusterings_the_one_that_holds_the_dependence_counts():
    rng, (firm, year) = np.random.default_rng(3), np.divmod(np.arange(2400), 30)
    x = rng.normal(size=80)
    y = (0.4 * x + rng.normal(size=80))[firm] + rng.normal(size=2400)
    fit = pqreg.QuantReg(y, np.column_stack([np.ones(2400), x[firm]])).fit_structure([])
    assert log_p(fit, 1, year, firm) == pytest.approx(log_p(fit, 1, firm), rel=0.05)
    assert log_p(fit, 1, year) < 3 * log_p(fit, 1, firm)
