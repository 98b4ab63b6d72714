"""Random folds with clusters, and the one-standard-error rule."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pqreg
from pqreg.selection.folds import folds_of

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.SelectionWarning")
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
LASSO = {"penalty": "lasso", "lam": [0.3, 0.1, 0.03]}


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 6))).add_prefix("x")
    y = data @ [1, 0.5, 0.2, 0.15, 0, 0] + rng.normal(size=200)
    return data.assign(y=y, firm=np.arange(200) // 5, site=np.arange(200) // 100)


def fold_labels(fit):
    labels = np.full(fit.nobs, -1)
    for number, (_, held_out) in enumerate(folds_of(fit._record.design, fit._record.tuning)):
        labels[held_out] = number
    return labels


def test_folds_keep_clusters_whole_whatever_their_labels_and_order(data):
    formula = "y ~ . - firm - site"
    fit = pqreg.rq(formula, data).fit(cv=4, **LASSO, **BY_FIRM)
    labels = fold_labels(fit)
    assert (np.ptp(labels.reshape(40, 5), axis=1) == 0).all()
    assert np.bincount(labels).tolist() == [50] * 4
    by_hand = pqreg.rq(formula, data).fit(cv=labels, **LASSO)
    assert_allclose(fit.path.criterion, by_hand.path.criterion)
    shuffled = data.assign(firm=-data["firm"]).sample(frac=1, random_state=0)
    again = pqreg.rq(formula, shuffled).fit(cv=4, **LASSO, **BY_FIRM)
    assert_allclose(again.path.criterion, fit.path.criterion)


def test_clusters_are_spread_evenly_over_experiments(data):
    fit = pqreg.mqr("y ~ x0 + experiment(site)", data).fit(0.5, lam=[1, 0.1], cv=5, **BY_FIRM)
    assert (pd.crosstab(fold_labels(fit), data["site"]) == 20).all(axis=None)


def test_too_few_clusters_are_refused(data):
    with pytest.raises(pqreg.OptionError, match="only 2 clusters"):
        pqreg.rq("y ~ x0", data).fit(cv=5, cov_type="cluster", cov_kwds={"groups": "site"}, **LASSO)


@pytest.mark.parametrize("clusters", [{}, BY_FIRM])
def test_the_size_of_absorbed_effects_does_not_reach_the_held_out_loss(data, clusters):
    data["y"] += 1000 * data["firm"]
    fit = pqreg.rq("y ~ x0 + x1 + absorb(firm)", data).fit(cv=5, **LASSO, **clusters)
    assert fit.path.criterion.max() < 1


def test_one_standard_error_takes_the_smallest_model_near_the_best(data):
    model = pqreg.rq("y ~ . - firm - site", data)
    best, sparse = (model.fit(penalty="lasso", select=select) for select in ("cv", "cv1se"))
    path = best.path
    assert_allclose(sparse.path.criterion, path.criterion)
    near = path.criterion <= path.criterion[path.best] + path.criterion_se[path.best]
    assert near[sparse.path.best]
    assert len(sparse.params) == path.n_params[near].min() < len(best.params)
    with pytest.raises(pqreg.OptionError, match="two folds"):
        model.fit(select="cv1se", cv=data["site"] == 1, **LASSO)
