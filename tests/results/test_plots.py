import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import pqreg
from tests.support.every_model import MODELS, formula_model

pyplot.switch_backend("agg")
pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(120, 3)), columns=["a", r"$\b$", "c"])
DATA = DATA.assign(y=DATA["a"] + DATA[r"$\b$"] + rng.normal(size=120), site=np.arange(120) % 3)
DEFAULT_LABELS = {
    "riaq": "",
    "hetqr": "tau",
    "mqr": "tau",
    "cogper": "effect on the mean per standard deviation",
}


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.mark.parametrize("name", MODELS)
def test_each_model_draws_the_plot_that_suits_it(name, ax):
    model = formula_model(name, "y ~ ." if name in ("riaq", "mqr") else "y ~ . - site", DATA)
    fit = model.fit(**({"penalty": "lasso"} if name == "rq" else {}))
    assert fit.plot(ax=ax) is ax
    assert ax.get_xlabel() == DEFAULT_LABELS.get(name, "lam")
    for drawn in (ax, fit.plot(), fit.plot("criterion"), fit.path.plot(), fit.plot("coef")):
        assert drawn.has_data()
        drawn.figure.canvas.print_raw(io.BytesIO())


def test_path_shows_the_coefficients_and_the_chosen_strength(ax):
    fit = pqreg.rq("y ~ a", DATA).fit(penalty="lasso")
    curve, chosen = fit.plot(ax).lines
    assert_allclose(curve.get_xydata(), np.column_stack([fit.path.lam, fit.path.coef[:, 1]]))
    assert chosen.get_xdata()[0] == fit.lam


def test_quantile_bands_are_the_intervals(ax):
    fit = pqreg.rq("y ~ a + c", DATA).fit([0.75, 0.25])
    fit.plot(ax=ax, columns=["a"])
    assert_allclose(ax.lines[0].get_ydata(), fit.coef.loc["a", [0.25, 0.75]])
    limits = fit.conf_int().filter(like="a[", axis=0).to_numpy().ravel()
    assert_allclose(np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]), np.sort(limits))


def _colours(boxes):
    """The colour at each group's place in a row of the map."""
    widths = [round(np.ptp(path.vertices[:, 0])) for path in boxes.get_paths()]
    return list(map(tuple, np.repeat(boxes.get_facecolor(), widths, axis=0)))


def test_map_gives_a_shared_effect_one_colour(ax):
    model = pqreg.riaq("y ~ a + c", DATA, groups="site")
    fit = model.fit_structure({"a": [[0, 2], 1], "c": [1]})
    _, a, c = (_colours(row) for row in fit.plot(ax=ax).collections)
    sites = [label.get_text() for label in ax.get_xticklabels()]
    a, c = ([row[sites.index(site)] for site in "012"] for row in (a, c))
    assert a[0] == a[2] != a[1]
    assert [colour == (1, 1, 1, 1) for colour in c] == [True, False, True]


def test_riaq_grid_draws_a_surface(ax):
    fit = pqreg.riaq("y ~ a", DATA, groups="site").fit(lam=[0.1, 0.01], gamma=[0.1, 0.01])
    squares = fit.plot("criterion", ax).collections[0]
    assert sorted(squares.get_array()) == sorted(fit.path.criterion)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "groups"}, "needs riaq"),
        ({"kind": "criterion"}, "no criterion"),
        ({"columns": ["aa"]}, "Did you mean 'a'"),
    ],
)
def test_plots_that_do_not_apply(options, message):
    with pytest.raises(pqreg.PqregError, match=message):
        pqreg.rq("y ~ a", DATA).fit().plot(**options)
