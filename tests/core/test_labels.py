"""A quantile can be looked up as it prints, and as it was given."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pqreg
from tests.support.frames import clean_frame

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")

DATA = clean_frame()
TAUS = np.arange(0.1, 1, 0.1)


@pytest.mark.parametrize("key", [0.3, TAUS[2]])
def test_either_key_finds_the_third_quantile(key):
    assert TAUS[2] != 0.3
    res = pqreg.rq("y ~ x", DATA).fit(TAUS)
    tables = [res.coef, res.structure, res.predict(DATA), res.resid, res.coef * 2]
    tables += [pickle.loads(pickle.dumps(res)).coef, pickle.loads(pickle.dumps(res.coef))]
    tables.append(pqreg.mqr("y ~ x", DATA, experiments="site").fit(TAUS, lam=0).predict(DATA))
    for table in tables:
        assert list(table.columns) == list(TAUS)
        assert key in table
        for found in (table[key], table.loc[:, key], table[[0.1, key]].iloc[:, 1]):
            np.testing.assert_array_equal(found, table.iloc[:, 2])
    assert res.coef.loc[:, 0.2:key].shape == (2, 2)
    with pytest.raises(KeyError):
        res.coef[0.31]


@pytest.mark.parametrize("key", [0.3, TAUS[2]])
def test_either_key_works_beside_an_experiment_and_in_options(key):
    coef = pqreg.mqr("y + z ~ x", DATA).fit(TAUS, lam=0).coef
    for found in (coef["y", key], coef["y"][key], coef.xs(key, axis=1, level="tau")["y"]):
        np.testing.assert_array_equal(found, coef.iloc[:, 2])
    model = pqreg.hetqr("y ~ x", DATA)
    assert model.fit_structure({"x": [key]}, TAUS).coef.loc["x"].to_numpy().nonzero()[0] == [2]
    by_name = model.fit(TAUS[1:3], lam=0.01, tau_weights={key: 3, 0.2: 1})
    assert by_name.bic == model.fit(TAUS[1:3], lam=0.01, tau_weights=[1, 3]).bic


def test_round_quantiles_get_a_plain_index():
    columns = pqreg.rq("y ~ x", DATA).fit([0.3, 0.7]).coef.columns
    pd.testing.assert_index_equal(columns, pd.Index([0.3, 0.7], name="tau"), exact=True)
