"""Tests, bands and intervals do not take a selected zero or tie as known."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pqreg
from benchmarks.after_selection import DESIGNS, TAUS, one_draw

pytestmark = pytest.mark.filterwarnings("ignore:The dropped terms")
FITS = {
    "hetqr": (pqreg.hetqr, {}),
    "scad": (pqreg.rq, {"penalty": "scad"}),
    "fused": (pqreg.rq, {"penalty": "scad", "fuse": True}),
    "at a strength": (pqreg.rq, {"penalty": "lasso", "lam": 0.04}),
    "asglqr": (pqreg.asglqr, {}),
}


def frame(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x")
    return data.assign(y=data.to_numpy()[:, :3] @ [0.5, 0.22, 0.2] + rng.normal(size=n))


@pytest.fixture(params=FITS, scope="module")
def restricted_and_plain(request):
    model, options = FITS[request.param]
    fit = model("y ~ .", frame()).fit(TAUS, **options)
    plain = pqreg.rq("y ~ " + " + ".join(fit.selected), frame()).fit(TAUS)
    assert len(fit.params) < len(plain.params)
    return fit, plain


def numbers(fit):
    return np.concatenate(
        [
            [fit.test_equal_slopes().pvalue],
            fit.test_equal_slopes(joint=False).table["pvalue"].astype(float),
            fit.wald_test_terms().table["statistic"].astype(float),
            fit.conf_band().to_numpy().ravel(),
            fit.t_test("x0[tau=0.1] = x0[tau=0.9]").tvalue.ravel(),
            fit.get_prediction(frame()[:3]).se_mean.to_numpy().ravel(),
        ]
    )


def test_they_are_those_of_the_plain_fit_on_the_selected_predictors(restricted_and_plain):
    fit, plain = restricted_and_plain
    np.testing.assert_allclose(numbers(fit), numbers(plain), rtol=1e-6)


def test_they_outlast_the_rows(restricted_and_plain, tmp_path):
    fit, _ = restricted_and_plain
    fit.save(tmp_path / "fit.pq", remove_data=True)
    for copy in (pqreg.load(tmp_path / "fit.pq"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(numbers(copy), numbers(fit), rtol=1e-9)


def test_a_prediction_lies_in_its_interval_which_holds_the_plain_fits(restricted_and_plain):
    fit, plain = restricted_and_plain
    ours, theirs = (each.get_prediction(frame()[:20]) for each in (fit, plain))
    lower, upper = np.moveaxis(ours.conf_int(), -1, 0)
    assert ((lower <= ours.predicted_mean) & (ours.predicted_mean <= upper)).all(axis=None)
    assert (lower <= theirs.conf_int()[..., 0] + 1e-8).all()
    assert (upper >= theirs.conf_int()[..., 1] - 1e-8).all()


def test_the_plot_shows_the_band_that_does_not_pinch(restricted_and_plain):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit, plain = restricted_and_plain
    column = fit.selected[-1]
    heights = fit.plot(columns=[column]).collections[-1].get_paths()[0].vertices[:, 1]
    pyplot.close("all")
    expected = plain.conf_band().filter(like=column, axis=0).to_numpy()
    np.testing.assert_allclose(np.unique(heights), np.unique(expected), atol=1e-6)


def test_a_structure_that_the_user_gives_is_taken_as_known():
    model = pqreg.hetqr("y ~ .", frame())
    fit = model.fit(TAUS)
    given = model.fit_structure(fit.structure, TAUS)
    assert list(given.conf_band().index) == list(fit.params.index)
    assert given.test_equal_slopes().pvalue < fit.test_equal_slopes().pvalue


def test_equal_slopes_are_seldom_rejected_on_a_location_shift():
    draws = pd.DataFrame(one_draw(DESIGNS[0], "hetqr", seed) for seed in range(900, 925))
    assert draws["size"].sum() <= 3 and draws["size, as given"].sum() >= 10
    assert draws["covered"].sum() >= 0.88 * draws["bands"].sum()


def test_a_dask_fit_frees_them_too():
    dd = pytest.importorskip("dask.dataframe")
    data = frame(1200).assign(y=lambda d: d.y + 0.5 * d.x3 * (d.y > 1.2))
    fit = pqreg.rq("y ~ .", dd.from_pandas(data, 3)).fit(TAUS, penalty="scad")
    band = fit.conf_band()
    assert len(band) == 5 * (len(fit.selected) + 1) > len(fit.params)
    assert (band[1] > band[0]).all()
