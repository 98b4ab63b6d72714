"""`riaq` as a user meets it."""

import numpy as np
import pandas as pd
import pytest

import pqreg
from pqreg.core.losses import check_loss

SLOPES = [[-1, -1, 1, 1], [2, 2, 2, 2], [0, 1.5, 1.5, 0]]


def draw(slopes=SLOPES, rows=60, p=8, seed=0, intercepts=1.0, noise=0.5, mean=0.0):
    """A frame with columns y, g, x0, x1..., and the true slopes of all predictors."""
    rng = np.random.default_rng(seed)
    K = len(slopes[0])
    truth = np.zeros((p, K))
    truth[: len(slopes)] = slopes
    g = np.repeat(np.arange(K), rows)
    X = mean + rng.standard_normal((len(g), p)) + 0.6 * rng.standard_normal((len(g), 1))
    errors = np.broadcast_to(noise, K)[g] * rng.standard_normal(len(g))
    y = np.broadcast_to(intercepts, K)[g] + (X * truth.T[g]).sum(axis=1) + errors
    return pd.DataFrame(X).add_prefix("x").assign(y=y, g=g), truth


def model_of(data, formula="y ~ .", **options):
    return pqreg.riaq(formula, data, groups="g", **options)


def slopes_of(fit):
    return fit.coef.drop("Intercept", errors="ignore").to_numpy()


def pattern(coef):
    """Which coefficients of each row equal each other, or zero."""
    padded = np.c_[np.zeros(len(coef)), coef]
    return (padded[:, :, None] == padded[:, None, :]).tolist()


@pytest.fixture(scope="module")
def data():
    return draw()[0]


@pytest.fixture(scope="module")
def model(data):
    return model_of(data)


DESIGNS = {
    "one effect that cancels": {"slopes": [[-1, 1] * 3], "p": 60},
    "fifteen effects": {"slopes": [[-1, 1, 1, -1], [1] * 4, [0, 0, 2, 2]] * 5, "p": 40},
    "no heterogeneity": {"slopes": [[1] * 10, [-0.5] * 10], "rows": 30, "p": 50},
    "pure noise": {"slopes": [[0] * 10], "rows": 30, "p": 100},
    "two groups": {"slopes": [[1, 2], [0, 1]]},
    "fifty groups": {"slopes": [[-1, 1] * 25, [1] * 50], "rows": 20, "p": 5},
    "one group of thirty differs": {"slopes": [[1] * 29 + [2]], "rows": 30, "p": 5},
    "groups smaller than p": {"rows": [15, 80, 25, 40], "p": 100},
    "unequal noise": {"noise": [0.1, 0.2, 0.4, 1.5], "p": 100},
    "uncentred, with split intercepts": {"mean": 5.0, "intercepts": [0, 3, 3, 6]},
    "no noise": {"noise": 0.0},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_search_finds_the_true_structure(design):
    data, truth = draw(**DESIGNS[design])
    assert pattern(slopes_of(model_of(data).fit())) == pattern(truth)


@pytest.mark.parametrize(("example", "errors", "tau"), [(1, "mixture", 0.75), (2, "t", 0.5)])
def test_the_papers_examples(example, errors, tau):
    simulation = pqreg.datasets.make_riaq(example, errors=errors)
    fit = pqreg.riaq(simulation.formula, simulation.data).fit(tau)
    assert pattern(slopes_of(fit)) == pattern(simulation.coef(tau).drop("Intercept").to_numpy())


def test_with_fused_intercepts_crime_reaches_a_low_bic():
    crime = pqreg.datasets.load_crime()
    fit = pqreg.riaq("ViolentCrimesPerPop ~ .", crime, groups="division").fit(intercept="fused")
    n, loss = len(crime), check_loss(crime["ViolentCrimesPerPop"] - fit.predict(crime), 0.5).mean()
    values = sum(len(set(row) - {0}) for row in fit.coef.to_numpy())
    assert fit.bic == pytest.approx(np.log(loss) + values * np.log(np.log(9 * 99)) * np.log(n) / n)
    assert fit.bic <= -3.03 and fit.converged


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": "scad", "intercept": "fused"},
        {"select": "cv1se", "cv": 3},
        {"select": "cv1se", "cv": 3, "intercept": "fused"},
        {"select": "bic"},
        {"refine": False},
        {"refine": False, "penalty": "scad", "refit": False},
        {"lam": 0.08, "gamma": 0.06},
        {"lam": 0.08},
        {"gamma": 0.06},
        {"lam": [0.5, 0.08, 0.001], "gamma": [1, 0.06], "cv": 3},
        {"select": "cv", "cv": 3, "intercept": "fused"},
        {"select": "mqbic"},
    ],
    ids=str,
)
def test_every_route_finds_a_clear_structure(model, options):
    fit = model.fit(**options)
    assert pattern(slopes_of(fit)) == pattern(draw()[1])
    assert fit.converged and fit.gap < 1e-8
    for name in {"lam", "gamma"} & set(options):
        assert getattr(fit, name) in np.atleast_1d(options[name])


@pytest.mark.parametrize("options", [{}, {"intercept": "fused"}, {"refine": False}], ids=str)
def test_the_result_is_the_lowest_point_of_its_path(model, options):
    fit = model.fit(**options)
    path = fit.path
    assert path.criterion.argmin() == path.best and not path.coef[0, 1:].any()
    bic = path.criterion if "refine" in options else path.bic
    assert bic[path.best] == pytest.approx(fit.bic)
    assert path.select == ("bic" if "refine" in options else "ebic")
    assert (fit.lam, fit.gamma) == (path.lam[path.best], path.gamma[path.best])
    np.testing.assert_allclose(path.coef[path.best], fit.coef_penalized)


def test_a_solution_does_not_depend_on_the_grid(model):
    path = model.fit_path(lam=[0.2, 0.02], gamma=[0.1, 0.01])
    assert (path.lam.tolist(), path.gamma.tolist()) == ([0.2, 0.2, 0.02, 0.02], [0.1, 0.01] * 2)
    np.testing.assert_array_equal(path.coef[3], model.fit(lam=0.02, gamma=0.01, refit=False).coef)


def test_the_default_path_starts_empty_and_gamma_follows_lam(model):
    path = model.fit_path()
    assert not path.coef[0, 1:].any() and path.n_params[0] == 1 and path.n_params[-1] > 10
    np.testing.assert_array_equal(path.gamma, path.lam)


def test_the_objective_is_the_papers(data, model):
    lam, gamma, a = 0.05, 0.02, 20

    def mcp(t, strength):
        return np.where(t < a * strength, strength * t - t**2 / (2 * a), a * strength**2 / 2).sum()

    path = model.fit_path(0.3, lam=lam, gamma=gamma, a=a, standardize=False)
    b, (first, second) = path.coef[0], np.triu_indices(4, 1)
    loss = check_loss(data["y"] - (model.exog * b.T[data["g"]]).sum(axis=1), 0.3).mean()
    expected = loss + mcp(abs(b[:, first] - b[:, second]), lam) + mcp(abs(b[1:]), gamma)
    assert path.objective[0] == pytest.approx(expected)


def test_the_searched_strengths_are_the_least_that_hold_the_structure(model, monkeypatch):
    fit = model.fit(standardize=False, intercept="fused")
    # Start the solver at the searched fit, and see whether it stays.
    monkeypatch.setattr("pqreg.solvers.fusion.path.FusionSolver._start", fit.coef.to_numpy())
    monkeypatch.setattr("pqreg.solvers.fusion.path.FusionSolver._admm", None)

    def stays(lam, gamma):
        moved = model.fit(lam=lam, gamma=gamma, start="lasso", standardize=False, refit=False)
        return pattern(moved.coef.to_numpy()) == pattern(fit.coef.to_numpy())

    assert stays(1.001 * fit.lam, 1.001 * fit.gamma)
    assert not stays(0.5 * fit.lam, fit.gamma) and not stays(fit.lam, 0.5 * fit.gamma)


def test_the_limits_are_separate_and_pooled_regressions(data, model):
    separate, pooled = model.fit(lam=0, gamma=0).coef, model.fit(lam=100, gamma=0).coef
    for k, rows in data.groupby("g"):
        np.testing.assert_allclose(separate[k], pqreg.rq("y ~ . - g", rows).fit().coef)
        np.testing.assert_allclose(pooled[k], pqreg.rq("y ~ . - g", data).fit().coef)


@pytest.mark.parametrize("options", [{}, {"lam": 0.08, "gamma": 0.06}], ids=str)
@pytest.mark.parametrize(("intercept", "values"), [("fused", 2), ("separate", 4), ("common", 1)])
def test_intercepts(intercept, values, options):
    fit = model_of(draw(intercepts=[0, 0, 3, 3])[0]).fit(intercept=intercept, **options)
    assert fit.coef.loc["Intercept"].nunique() == values and fit.coef.loc["Intercept"].all()


@pytest.mark.parametrize("options", [{}, {"lam": 0.08, "gamma": 0.06}], ids=str)
def test_kept_and_excluded_columns(data, options):
    model = model_of(data, "y ~ x0 + x1 + x2 + keep(x7)")
    coef = model.fit(penalty_factor={"x2": np.inf}, **options).coef
    assert not coef.loc["x2"].any() and coef.filter(like="x7", axis=0).all(axis=None)


def test_c_and_max_size_limit_the_model(model):
    sizes = [len(model.fit(c=c).params) for c in (0.02, 1, 100)]
    assert sizes[0] > sizes[1] == 8 > sizes[2]
    for refine in (True, False):
        assert 0 < model.fit(max_size=2, refine=refine).df_model <= 2


def test_a_gross_outlier_does_not_empty_the_model(data):
    fit = model_of(data.assign(y=data["y"] + 1e7 * (data.index == 5))).fit()
    assert pattern(slopes_of(fit)) == pattern(draw()[1])


def test_a_gross_outlier_does_not_bend_its_group_at_a_high_quantile():
    simulation = pqreg.datasets.make_riaq(errors="mixture", random_state=12)
    assert simulation.data["y"].max() > 4000
    assert pqreg.riaq(simulation.formula, simulation.data).fit(0.9).selected == ["x1", "x2"]


@pytest.mark.parametrize("options", [{}, {"lam": 0.02, "gamma": 0.02, "refit": False}], ids=str)
def test_units_and_order_do_not_matter(options):
    data = draw(noise=2.0)[0]
    other = data.sample(frac=1, random_state=0).iloc[:, ::-1]
    other = other.assign(y=1e-6 * other["y"], x0=1e7 * other["x0"], g=3 - other["g"])
    first, second = (model_of(frame).fit(**options) for frame in (data, other))
    coef = 1e6 * second.coef.loc[first.coef.index, [3, 2, 1, 0]]
    coef.loc["x0"] *= 1e7
    np.testing.assert_allclose(coef, first.coef, rtol=1e-6)
    assert (second.lam, second.gamma) == pytest.approx((first.lam, first.gamma))


def test_integer_weights_repeat_rows(data):
    counts = np.random.default_rng(0).integers(1, 4, len(data))
    models = model_of(data, weights=counts), model_of(data.loc[data.index.repeat(counts)])
    first, second = (model.fit(lam=0.03, gamma=0.02, refit=False).coef for model in models)
    np.testing.assert_allclose(first, second, atol=1e-8)


def test_awkward_columns_and_a_group_of_one_row(data):
    awkward = data.assign(copy=data["x1"], in_one=1.0 * (data["g"] == 1), g=np.r_[9, data["g"][1:]])
    fit = model_of(awkward).fit()
    assert len(fit.selected) == 3 and fit.df_model == 4
    with pytest.warns(pqreg.InferenceWarning, match="single row"):
        assert np.isfinite(fit.bse.filter(regex="^(x|copy)")).all()


def test_a_tiny_model_still_pays_for_its_parameters():
    data = draw([[1, 1]], p=1)[0]
    fit = model_of(data, "y ~ x0 - 1").fit()
    n, loss = len(data), check_loss(fit.resid, 0.5).mean()
    assert len(fit.params) == 1 and fit.bic == pytest.approx(np.log(loss) + np.log(n) / n)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "lasso"}, "penalty must be"),
        ({"intercept": "shared"}, "intercept must be"),
        ({"gamma": -1}, "gamma must be"),
        ({"c": 0}, "c must be"),
        ({"tau": [0.25, 0.5], "refine": False}, "one tau"),
        ({"select": "ebic", "refine": False}, "structure search"),
        ({"lam": 0.1, "gamma": 0.1, "select": "bic"}, "no effect"),
    ],
)
def test_bad_options_are_refused(model, options, message):
    with pytest.raises(pqreg.PqregError, match=message):
        model.fit(**options)


def test_models_that_make_no_sense_are_refused(data):
    with pytest.raises(pqreg.PqregError, match="groups="):
        pqreg.riaq("y ~ x0", data)
    with pytest.raises(pqreg.PqregError, match="two or more groups"):
        model_of(data.assign(g="a"))
    with pytest.raises(pqreg.PqregError, match="no intercept"):
        model_of(data, "y ~ x0 - 1").fit(intercept="separate")


@pytest.mark.parametrize("option", ["standardize", "refit"])
def test_options_that_leave_the_default_estimate_alone_warn(model, option):
    with pytest.warns(pqreg.PqregWarning, match=f"{option}=False.* does not affect"):
        fit = model.fit(**{option: False})
    assert fit.coef.equals(model.fit().coef)
