"""The table of what each model takes is true of the models."""

import dask.dataframe as dd
import pytest

import pqreg
from pqreg.core.features import FEATURES, MODELS
from tests.support.every_model import formula_model
from tests.support.frames import clean_frame

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")

DATA = clean_frame()
TAUS = [0.3, 0.7]
#: A formula and options that ask for each feature.
CALLS = {
    "several_taus": ("y ~ x", {"tau": TAUS}),
    "several_responses": ("y + z ~ x", {}),
    "data_sets": ("y ~ x + experiment(site)", {}),
    "ridge": ("y ~ x", {"penalty": "ridge"}),
    "absorb": ("y ~ x + absorb(g)", {}),
    "jackknife": ("y ~ x + absorb(g)", {"jackknife": True}),
    "noncrossing": ("y ~ x", {"tau": TAUS, "noncrossing": True}),
    "fuse": ("y ~ x", {"tau": TAUS, "fuse": True}),
    "forward_test": ("y ~ x + z", {"select": "bic", "forward_test": True}),
    "double": ("y ~ keep(x) + z", {"inference": "double"}),
    "smooth": ("y ~ x + s(z)", {}),
    "elasticnet": ("y ~ x", {"penalty": "elasticnet"}),
    "dask": ("y ~ x", {}),
}


def fit(model, feature):
    formula, options = CALLS[feature]
    data = dd.from_pandas(DATA, 2) if feature == "dask" else DATA
    if model == "rq":
        options = {"penalty": "lasso"} | options
    if model == "riaq" and feature != "data_sets":
        return formula_model(model, formula, data).fit(**options)
    return getattr(pqreg, model)(formula, data).fit(**options)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("feature", CALLS)
def test_a_model_fits_what_the_table_gives_it_and_refuses_the_rest(feature, model):
    if model in FEATURES[feature].models:
        assert "x" in fit(model, feature).selected
    else:
        with pytest.raises(pqreg.PqregError):
            fit(model, feature)
