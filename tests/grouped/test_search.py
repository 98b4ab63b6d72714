"""The default search of `riaq`, on data unlike its paper's."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pqreg
from pqreg.core.losses import check_loss
from tests.models.test_riaq import draw, model_of, pattern, slopes_of

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "room"}}


def with_factor(seed=0, rows=90):
    """The effects of the factor `f` are reversed in two of four groups."""
    rng, (data, _) = np.random.default_rng(seed), draw([[1, 1, 1, 1]], rows, p=2, seed=seed)
    level, other = rng.integers(3, size=(2, len(data)))
    y = data["y"] + np.array([0, 0.1, 1.5])[level] * np.where(data["g"] < 2, 1, -1)
    return data.assign(y=y, f=np.array(list("abc"))[level], idle=np.array(list("uvw"))[other])


def classrooms(seed, gap=0.0, K=12, per_group=4, rows=15):
    """Treatment is by room, rooms have their own levels, and groups differ in spread."""
    rng, room = np.random.default_rng(seed), np.repeat(np.arange(K * per_group), rows)
    g, treated = room // per_group, room % 2
    noise = rng.standard_normal(K * per_group)[room] + rng.standard_normal(len(room))
    y = gap * (g % 2) * treated + np.exp(rng.normal(0, 0.4, K))[g] * noise
    return model_of(pd.DataFrame({"y": y, "t": treated, "g": g, "room": room}), "y ~ keep(t)")


@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_origins_and_levels_do_not_matter(tau):
    data, truth = draw(intercepts=[0, 0.3, 0.6, 5])
    moved = data.assign(x0=data["x0"] + 2000, x2=data["x2"] - 10, y=data["y"] + 7 * data["g"])
    first, second = (slopes_of(model_of(frame).fit(tau)) for frame in (data, moved))
    assert pattern(first) == pattern(truth)
    np.testing.assert_allclose(second, first, atol=1e-9)


def test_a_factor_is_one_term_whatever_its_baseline():
    data = with_factor()
    first = model_of(data, "y ~ x0 + f + idle").fit()
    second = model_of(data, "y ~ x0 + C(f, Treatment('c')) + idle").fit()
    assert first.selected == ["x0", "f[T.b]", "f[T.c]"]
    assert pattern(first.coef.filter(like="f[", axis=0).to_numpy()) == pattern([[1, 1, 2, 2]] * 2)
    np.testing.assert_allclose(second.fittedvalues, first.fittedvalues, atol=0.05)
    assert second.bic == pytest.approx(first.bic)
    np.testing.assert_allclose(second.path.criterion, first.path.criterion, rtol=1e-6)


def test_the_estimate_is_that_of_rq_on_the_interactions():
    data = draw()[0].assign(high=lambda d: d["g"] >= 2, middle=lambda d: d["g"].isin([1, 2]))
    fit = model_of(data, "y ~ x0 + x1 + x2 + x3").fit()
    plain = pqreg.rq("y ~ C(g) + x0:high + x1 + I(x2 * middle)", data).fit()
    assert check_loss(fit.resid, 0.5).sum() == pytest.approx(check_loss(plain.resid, 0.5).sum())


def test_clusters_prevent_false_splits_but_not_true_ones():
    models = [classrooms(seed) for seed in range(6)]
    assert sum(model.fit().df_model > 1 for model in models) >= 3
    assert sum(model.fit(**CLUSTERED).df_model > 1 for model in models) == 0
    fit = classrooms(0, gap=6, K=4, per_group=24, rows=6).fit(**CLUSTERED)
    assert pattern(slopes_of(fit)) == pattern([[1, 2, 1, 2]])


def test_clusters_prevent_false_splits_in_the_fused_search_too():
    def n_slopes(seed, **options):
        return classrooms(seed, K=6, per_group=8).fit(intercept="fused", **options).df_model

    assert sum(n_slopes(seed) > 1 for seed in range(10)) >= 3
    assert sum(n_slopes(seed, **CLUSTERED) > 1 for seed in range(10)) <= 1


def test_a_far_quantile_borrows_the_medians_ties_but_keeps_its_own_effects():
    simulation = pqreg.datasets.make_riaq(errors="t", p=20, random_state=3)
    fit = pqreg.riaq(simulation.formula, simulation.data).fit(0.9)
    assert pattern(slopes_of(fit)) == pattern(simulation.coef(0.9).drop("Intercept").to_numpy())
    rng = np.random.default_rng(1)
    x, g = rng.random(1200), np.arange(1200) % 3
    data = pd.DataFrame({"x": x, "g": g, "y": (0.3 + 2 * x) * rng.standard_normal(1200)})
    coef = model_of(data).fit([0.5, 0.9]).coef.loc["x"]
    assert not coef[:, 0.5].any() and coef[:, 0.9].tolist() == [pytest.approx(2.56, abs=0.6)] * 3


@pytest.mark.parametrize(
    "options", [{}, {"intercept": "fused"}, {"lam": 0.08, "gamma": 0.06}], ids=str
)
def test_several_quantiles_are_the_single_fits_side_by_side(options):
    data = draw(p=4)[0]
    both = model_of(data).fit([0.3, 0.5], **options)
    assert both.coef.columns[:3].tolist() == [(0, 0.3), (0, 0.5), (1, 0.3)]
    one = model_of(data).fit(0.3, **options)
    np.testing.assert_allclose(both.coef.xs(0.3, axis=1, level="tau"), one.coef)
    np.testing.assert_allclose(both.predict(data[:9], rearrange=True)[0.3], one.predict(data[:9]))
    assert both.bse["x1[tau=0.3]"] == pytest.approx(one.bse["x1"])
    assert "tau=0.3" in str(both.summary()) and both.t_test("x1[tau=0.3] = x1[tau=0.5]").sd > 0
    if both.path.bic is not None:
        assert both.path.bic[both.path.best] == pytest.approx(both.bic)


def test_validation_repeats_the_search_without_the_held_out_rows():
    data = draw(p=4)[0]
    held_out = data.index % 4 == 0
    errors = data["y"][held_out] - model_of(data[~held_out]).fit().predict(data[held_out])
    # After the empty model and five stricter penalties comes the default one.
    loss = model_of(data).fit(cv=held_out).path.criterion[6]
    assert loss == pytest.approx(check_loss(errors, 0.5).mean())
    with pytest.raises(pqreg.PqregError, match="every row of 2"):
        model_of(data).fit(cv=(data["g"] == 2).to_numpy())


def test_the_path_has_each_candidates_bic():
    data = draw([[1] * 10], rows=30, p=40)[0]
    fit = model_of(data).fit(c=0.6)
    frame = fit.path.to_frame()
    for coef, bic, count in zip(fit.path.coef, frame["bic"], frame["n_params"], strict=True):
        loss = check_loss(data["y"] - (model_of(data).exog * coef.T[data["g"]]).sum(axis=1), 0.5)
        weight = 0.6 * np.log(np.log(400)) * np.log(300) / 300
        assert bic == pytest.approx(np.log(loss.mean()) + count * weight)
    assert frame["n_params"].max() > len(fit.params)


def test_the_summary_names_what_was_done():
    model = model_of(draw()[0])
    text = str(model.fit().summary())
    assert "stepwise search" in text and "no penalty" in text and "MCP" not in text
    assert "EBIC" not in text
    with pytest.warns(pqreg.PqregWarning, match="penalty does not affect"):
        model.fit(penalty="scad")


# With four predictors, two have no effect, so that the test of dropped terms runs too.
@pytest.mark.parametrize(("K", "p", "bytes_a_pair"), [(1000, 2, 16), (2000, 4, 8)])
def test_many_groups_take_little_memory_and_a_page(K, p, bytes_a_pair):
    data, truth = draw([[-2, 2] * (K // 2), [1] * K], rows=8, p=p, noise=0.2)
    tracemalloc.start()
    fit = model_of(data).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < bytes_a_pair * K * K and fit.df_model == 3
    assert np.mean(np.abs(slopes_of(fit) - truth) < 0.1) > 0.995
    assert len(str(fit.summary()).splitlines()) < 70 and max(map(len, fit.params.index)) < 30


def test_a_numbered_cluster_answers_to_the_list_of_its_members():
    data = draw([[-1, 1] * 6], rows=30, p=1)[0]
    fit = model_of(data.assign(g=data["g"].map("hospital {:02}".format))).fit()
    in_full = f"x0[{', '.join(f'hospital {k:02}' for k in range(1, 12, 2))}]"
    for result in (fit, pickle.loads(pickle.dumps(fit))):
        assert result.params.index[-2:].tolist() == ["x0[cluster 1]", "x0[cluster 2]"]
        assert result.params[in_full] == result.coef.loc["x0", "hospital 01"]
        assert result.bse[[in_full]].item() == result.bse["x0[cluster 2]"]
        assert in_full in result.pvalues and "x0[cluster 3]" not in result.pvalues
        assert result.cov_params().loc[in_full, in_full] == pytest.approx(result.bse.iloc[-1] ** 2)
        assert result.t_test(f"{in_full} = x0[cluster 1]").effect == pytest.approx(2, abs=0.3)
    assert pickle.loads(pickle.dumps(fit.params))[in_full] == fit.params.iloc[-1]
    assert str(fit.summary()).count("hospital 03") == 2  # As a member, and for its intercept.
