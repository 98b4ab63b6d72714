"""The test of heterogeneity, and the effects that a group cannot identify."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pqreg
from tests.grouped.test_search import CLUSTERED, classrooms, with_factor
from tests.models.test_riaq import draw, model_of


def test_in_large_groups_it_is_cochrans_q_on_separate_fits():
    data = draw([[1, 1.06, 0.94, 1.1], [1, 2, 3, 4]], rows=4000, p=2, noise=[1, 1, 2, 0.5])[0]
    fits = [pqreg.rq("y ~ x0 + x1", rows).fit() for _, rows in data.groupby("g")]
    b, w = np.array([(fit.params["x0"], fit.bse["x0"] ** -2) for fit in fits]).T
    Q, df, pvalue, i2 = model_of(data).fit().test_heterogeneity().loc["x0"]
    assert pytest.approx(w @ (b - np.average(b, weights=w)) ** 2, rel=0.25) == Q and df == 3
    assert pvalue == pytest.approx(stats.chi2.sf(Q, 3)) and i2 == pytest.approx(1 - 3 / Q)


@pytest.mark.parametrize(("K", "rows", "tau"), [(6, 50, 0.5), (60, 8, 0.75)])
def test_its_pvalues_are_uniform_beside_a_term_that_differs(K, rows, tau):
    slopes, noise = [[1] * K] * 4 + [np.linspace(0, 3, K)], np.geomspace(0.3, 2, K)
    models = (model_of(draw(slopes, rows, 5, seed, noise=noise)[0]) for seed in range(10))
    shared = {f"x{j}": "shared" for j in range(5)}
    pvalues = np.array(
        [m.fit_structure(shared, tau).test_heterogeneity()["pvalue"] for m in models]
    )
    assert stats.kstest(pvalues[:, :4].ravel(), "uniform").pvalue > 0.01
    assert np.median(pvalues[:, 4]) < 0.02


def test_it_honours_clusters():
    fits = [classrooms(seed, per_group=6).fit_structure({"t": "shared"}) for seed in range(5)]
    naive = [fit.test_heterogeneity()["pvalue"].item() for fit in fits]
    robust = [fit.get_robustcov_results("cluster", groups="room") for fit in fits]
    assert np.median(naive) < 1e-4
    assert np.median([fit.test_heterogeneity()["pvalue"].item() for fit in robust]) > 0.2
    assert (
        classrooms(0, 5, per_group=8).fit(**CLUSTERED).test_heterogeneity()["pvalue"].item() < 1e-3
    )


@pytest.mark.filterwarnings("ignore::pqreg.InferenceWarning")
@pytest.mark.filterwarnings("ignore:The rows that determine")
def test_it_warns_where_a_typical_group_has_few_clusters():
    data = draw([[1] * 10], 60, 1)[0]
    fit = model_of(data).fit()
    few, many = (
        fit.get_robustcov_results("cluster", groups=np.arange(600) // size) for size in (15, 5)
    )
    with pytest.warns(pqreg.InferenceWarning, match="only a few clusters"):
        few.test_heterogeneity()
    assert "only a few clusters" in str(few.summary())
    assert "only a few clusters" not in str(many.summary()) + str(fit.summary())


def test_one_cluster_in_each_group_leaves_nothing_to_test_or_split():
    fit = model_of(draw([[1, 2] * 10], 30, 1)[0]).fit(cov_type="cluster", cov_kwds={"groups": "g"})
    assert fit.test_heterogeneity()["pvalue"].isna().all() and "A test is n/a" in str(fit.summary())


def test_a_factor_has_one_test_whatever_its_baseline():
    first, second = (
        model_of(with_factor(), f"y ~ x0 + {term}").fit().test_heterogeneity()
        for term in ("f", "C(f, Treatment('c'))")
    )
    assert first.index.tolist() == ["x0", "f"] and first["df"].tolist() == [3, 6]
    np.testing.assert_allclose(first["statistic"], second["statistic"], rtol=0.05)


def test_other_tests_say_what_they_are_not():
    data = draw()[0]
    with pytest.warns(pqreg.InferenceWarning, match="test_heterogeneity"):
        model_of(data).fit().test_equal_slopes()
    with pytest.raises(pqreg.PqregError, match="riaq"):
        pqreg.rq("y ~ x0", data).fit().test_heterogeneity()


@pytest.fixture(scope="module")
def partly_blind():
    """x0 is constant in group "one", x1 and x2 are aliased in "two", and z is by group."""
    data = draw([[1, 1, 3, 3, 1, 1], [1] * 6, [1] * 6], p=3)[0]
    x0, x2 = data["x0"].mask(data["g"] == 4, 7.0), data["x2"].mask(data["g"] == 5, 2 * data["x1"])
    y = data["y"] + (x0 - data["x0"]) + (x2 - data["x2"])
    names = pd.Series(["a", "b", "c", "d", "one", "two"])
    return model_of(data.assign(y=y, x0=x0, x2=x2, z=data["g"] ** 2, g=data["g"].map(names))).fit()


def test_a_group_is_no_evidence_for_what_it_cannot_identify(partly_blind, tmp_path):
    assert partly_blind.test_heterogeneity()["df"].tolist() == [4, 4, 4]
    lines = [line.split() for line in str(partly_blind.summary()).splitlines()]
    assert all(row in lines for row in (["x0", "one"], ["x1", "two"], ["x2", "two"]))
    assert [line[:4] for line in lines if line[:2] == ["x0", "a,"]] == [["x0", "a,", "b,", "two"]]
    assert "absorb any effect that they have: z." in str(partly_blind.summary())
    partly_blind.save(tmp_path / "fit", remove_data=True)
    assert str(pqreg.load(tmp_path / "fit").summary()) == str(partly_blind.summary())


def test_the_plot_hatches_those_effects(partly_blind):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = partly_blind.plot()
    names = [label.get_text() for label in ax.get_xticklabels()]
    hatched = [one.get_paths()[0].vertices.min(axis=0) for one in ax.collections if one.get_hatch()]
    assert [(names[int(x)], int(y)) for x, y in hatched] == [("one", 1), ("two", 2), ("two", 3)]
    pyplot.close(ax.figure)
