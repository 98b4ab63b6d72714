import numpy as np
import pytest
from scipy import stats

import pqreg
from pqreg.core.penalties import Mcp, Scad
from tests.support.sparse_group import grouped_data, objective, reference

BIRTH_WEIGHT = "bwt ~ poly(age, 3) + poly(lwt, 3) + C(race) + smoke + C(ptl) + ht + ui + C(ftv)"
LITERAL = {"adaptive": False, "standardize": False}


def plain_weights(blocks, lam, alpha):
    """Group 0 is the intercept."""
    sizes = np.bincount(blocks)
    return lam * (1 - alpha) * (blocks > 0), lam * alpha * np.sqrt([0, *sizes[1:]])


def penalized(X, y, blocks, weights=None, **options):
    model = pqreg.ASGLQR(y, X, blocks=blocks, weights=weights)
    return model.fit(refit=False, **options)


def assert_optimal(result, X, y, tau, l1, l2, blocks, weights=None):
    best, expected = reference(X, y, tau, l1, l2, blocks, weights)
    assert result.converged and result.gap <= 1e-7
    value = objective(X, y, tau, result.coef.to_numpy(), l1, l2, blocks, weights)
    assert value == pytest.approx(best, rel=1e-7)
    return expected


@pytest.mark.parametrize("alpha", [0, 0.05, 0.5, 1])
@pytest.mark.parametrize("tau", [0.02, 0.5, 0.8])
def test_scattered_groups_match_cvxpy_with_exact_zeros(alpha, tau):
    X, y, blocks = grouped_data(61, [4, 3, 1, 5, 2, 6])
    order = np.random.default_rng(0).permutation(len(blocks))
    X, blocks, lam = X[:, order], blocks[order], 0.3 * tau * (1 - tau)
    result = penalized(X, y, blocks, tau=tau, lam=lam, alpha=alpha, **LITERAL)
    expected = assert_optimal(result, X, y, tau, *plain_weights(blocks, lam, alpha), blocks)
    assert np.array_equal(result.coef != 0, np.abs(expected) > 1e-5)
    assert 1 < np.count_nonzero(result.coef) < len(blocks)


@pytest.mark.parametrize("alpha", [0.3, 1])
def test_a_group_of_700_columns_on_40_rows(alpha):
    X, y, blocks = grouped_data(40, [700, 3, 3])
    result = penalized(X, y, blocks, lam=0.02, alpha=alpha, **LITERAL)
    assert_optimal(result, X, y, 0.5, *plain_weights(blocks, 0.02, alpha), blocks)
    assert result.coef.iloc[1:701].any()
    assert pqreg.ASGLQR(y, X, blocks=blocks).fit(alpha=alpha).converged


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_rank_deficient_groups_with_columns_of_many_scales(alpha):
    X, y, blocks = grouped_data(50, [4, 3, 3])
    X[:, 2], X[:, 3], X[:, 6], X[:, 8] = X[:, 1], 1e3 * X[:, 4], 7, 1e-3 * X[:, 8]
    result = penalized(X, y, blocks, lam=0.02, alpha=alpha, **LITERAL)
    assert_optimal(result, X, y, 0.5, *plain_weights(blocks, 0.02, alpha), blocks)
    assert result.coef.iloc[6] == 0


@pytest.mark.parametrize("alpha", [0.4, 1])
def test_row_weights_group_weights_and_factors_without_an_intercept(alpha):
    X, y, blocks = grouped_data(50, [3, 2, 3, 2])
    X, blocks = X[:, 1:], blocks[1:]
    weights = np.random.default_rng(0).uniform(0.1, 3, 50)
    factor = np.array([1, 1, 0, 2, 2, 1, 1, 1, 1, 1])
    options = {"lam": 0.05, "alpha": alpha, "penalty_factor": factor, **LITERAL}
    result = penalized(X, y, blocks, weights, group_weights=[1, 0.5, 0, 3], **options)
    # The unpenalized third column leaves its group, and the second group's factor is 2.
    l1, l2 = 0.05 * (1 - alpha) * factor, 0.05 * alpha * np.array([0, 1, 1, 0, 3])
    assert_optimal(result, X, y, 0.5, l1, l2, blocks * (factor > 0), weights)
    by_name = penalized(X, y, blocks, weights, group_weights={1: 1, 2: 0.5, 3: 0, 4: 3}, **options)
    assert by_name.coef.equals(result.coef)


def test_the_path_is_within_its_reported_gap():
    X, y, blocks = grouped_data(40, [3] * 25)
    path = pqreg.ASGLQR(y, X, blocks=blocks).fit_path(0.7, **LITERAL)
    assert path.gap.max() <= 1e-4
    for k in range(1, len(path), 8):
        weights = plain_weights(blocks, path.lam[k], 0.5)
        value = objective(X, y, 0.7, path.coef[k], *weights, blocks)
        assert value == pytest.approx(path.objective[k], rel=1e-12)
        assert value - reference(X, y, 0.7, *weights, blocks)[0] <= path.gap[k] * value + 1e-12


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
@pytest.mark.parametrize("rounded", [False, True])
def test_the_grid_starts_at_the_least_strength_that_selects_nothing(alpha, rounded):
    X, y, blocks = grouped_data(81, [3, 2, 4])
    y = np.round(y / 3) if rounded else y
    path = pqreg.ASGLQR(y, X, blocks=blocks).fit_path(alpha=alpha, **LITERAL)
    assert not path.coef[0, 1:].any()
    for share, selects in ((1.001, False), (0.999, True)):
        _, coef = reference(X, y, 0.5, *plain_weights(blocks, share * path.lam[0], alpha), blocks)
        assert (np.abs(coef[1:]).max() > 1e-5) == selects


def test_adaptive_weights_come_from_the_documented_pilot():
    n, sizes = 60, np.array([3, 2, 4, 3])
    X, y, blocks = grouped_data(n, list(sizes))
    X[:, 1:] = (X[:, 1:] - X[:, 1:].mean(axis=0)) / X[:, 1:].std(axis=0)
    share, noise = 30 / (30 + sizes.sum()), np.sqrt(0.3 * 0.7 / n)
    l1 = 0.5 * noise * stats.chi.isf(share, 1) * (blocks > 0)
    l2 = 0.5 * noise * np.r_[0, stats.chi.isf(share, sizes)]
    _, pilot = reference(X, y, 0.3, l1, l2, blocks)
    error = objective(X, y, 0.3, pilot, 0 * pilot, np.zeros(5), blocks) / np.sqrt(n)
    l1, l2 = plain_weights(blocks, 0.02, 0.5)
    l1 = l1 / (np.abs(pilot) + error)
    l2 = l2 / (np.sqrt(np.bincount(blocks, pilot**2)) + error * np.sqrt([1, *sizes]))
    result = penalized(X, y, blocks, tau=0.3, lam=0.02, standardize=False)
    assert result.coef.to_numpy() == pytest.approx(
        reference(X, y, 0.3, l1, l2, blocks)[1], abs=1e-4
    )


@pytest.mark.parametrize(("name", "penalty"), [("scad", Scad(3.7)), ("mcp", Mcp(3))])
@pytest.mark.parametrize("alpha", [0.5, 1])
def test_concave_fits_solve_their_own_tangent_problem(name, penalty, alpha):
    X, y, blocks = grouped_data(80, [3, 2, 4, 3, 3])
    model = pqreg.ASGLQR(y, X, blocks=blocks)
    options = {"alpha": alpha, "penalty": name, **LITERAL}
    result = model.fit(lam=0.08, refit=False, **options)
    coef, (l1, l2) = result.coef.to_numpy(), plain_weights(blocks, 1, alpha)
    l1 = l1 * penalty.slope(np.abs(coef), 0.08)
    l2 = l2 * penalty.slope(np.sqrt(np.bincount(blocks, coef**2)), 0.08)
    assert l2[1] == 0
    assert_optimal(result, X, y, 0.5, l1, l2, blocks)
    path = model.fit_path(lam=[0.2, 0.1, 0.08], **options)
    assert path.objective[-1] == pytest.approx(result.path.objective[0], rel=1e-3)


def test_alpha_zero_is_the_lasso_of_rq():
    X, y, blocks = grouped_data(61, [3, 2, 4])
    ours = penalized(X, y, blocks, lam=0.05, alpha=0, adaptive=False)
    lasso = pqreg.QuantReg(y, X).fit(penalty="lasso", lam=0.05, refit=False)
    assert ours.coef.to_numpy() == pytest.approx(lasso.coef.to_numpy(), abs=1e-10)


@pytest.mark.parametrize("options", [{}, {"alpha": 1, "penalty": "scad", "adaptive": False}])
def test_units_and_order_do_not_matter(options):
    X, y, blocks = grouped_data(90, [3, 2, 4, 3, 1])
    y, rng = y.round(), np.random.default_rng(1)
    rows, columns = rng.permutation(90), rng.permutation(len(blocks))
    units = 10.0 ** rng.choice([-8, 0, 8], len(blocks))
    first = pqreg.ASGLQR(y, X, blocks=blocks).fit(**options)
    moved = pqreg.ASGLQR(1e8 * y[rows], (X * units)[rows][:, columns], blocks=blocks[columns])
    second = moved.fit(**options)
    assert second.lam == pytest.approx(first.lam, rel=1e-6)
    back = second.coef.to_numpy() * units[columns] / 1e8
    assert back == pytest.approx(first.coef.to_numpy()[columns], abs=1e-8)


@pytest.mark.parametrize("alpha", [0.5, 1])
def test_integer_weights_are_repeated_rows(alpha):
    X, y, blocks = grouped_data(40, [3, 2, 4])
    counts = np.random.default_rng(0).integers(1, 4, 40)
    weighted = penalized(X, y, blocks, counts, tau=0.37, lam=0.01, alpha=alpha)
    rows = np.repeat(np.arange(40), counts)
    repeated = penalized(X[rows], y[rows], blocks, tau=0.37, lam=0.01, alpha=alpha)
    assert weighted.coef.to_numpy() == pytest.approx(repeated.coef.to_numpy(), abs=1e-5)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_pure_group_penalty_ignores_the_baseline_level(adaptive):
    births = pqreg.datasets.load_birthwt()
    recoded = births.assign(race=(births.race + 1) % 3, ftv=-births.ftv, ptl=-births.ptl)
    first, second = (
        pqreg.asglqr(BIRTH_WEIGHT, data).fit(alpha=1, adaptive=adaptive, select="bic")
        for data in (births, recoded)
    )
    terms = [{name.split("[")[0] for name in fit.selected} for fit in (first, second)]
    assert terms[0] == terms[1] and "C(race)" in terms[0]
    assert second.path.objective == pytest.approx(first.path.objective, rel=2e-4)


@pytest.mark.parametrize("options", [{}, {"select": "cv"}])
def test_birth_weight_with_levels_seen_once(options):
    result = pqreg.asglqr(BIRTH_WEIGHT, pqreg.datasets.load_birthwt()).fit(tau=0.85, **options)
    assert result.converged and result.gap <= 1e-7
    assert result.coef["smoke"] < 0


def test_tuning_finds_the_groups_of_the_papers_design():
    simulation = pqreg.datasets.make_asglqr(random_state=0)
    result = pqreg.asglqr(simulation.formula, simulation.data).fit()
    truth = simulation.coef().drop("Intercept")
    coef = result.coef[truth.index]
    assert set(simulation.blocks[result.selected]) >= {6, 12, 15, 20}
    assert ((coef - truth) ** 2).mean() <= 0.0045
    assert (coef[truth == 0] != 0).mean() <= 0.012


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
@pytest.mark.parametrize("y", [np.full(30, 4.0), np.r_[np.zeros(29), 1.0]])
def test_a_response_with_nothing_to_explain_selects_nothing(alpha, y):
    X, _, blocks = grouped_data(30, [2, 2])
    result = pqreg.ASGLQR(y, X, blocks=blocks).fit(alpha=alpha)
    assert result.converged and not list(result.selected)


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_a_model_with_nothing_to_penalize(alpha):
    X, y, blocks = grouped_data(31, [2])
    result = penalized(X, y, blocks, lam=0.1, alpha=alpha, penalty_factor=[0, 0])
    assert result.coef.to_numpy() == pytest.approx(pqreg.QuantReg(y, X).fit().coef.to_numpy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 1.5}, "from 0 to 1"),
        ({"alpha": -1}, "alpha must be"),
        ({"adaptive": "yes"}, "True or False"),
        ({"penalty": "alasso"}, "penalty must be one of"),
        ({"a": 3}, "no effect"),
        ({"alpha": 0, "group_weights": [1, 1]}, "no effect"),
        ({"group_weights": [1]}, "2 penalized groups"),
    ],
)
def test_bad_options_are_named(options, message):
    X, y, blocks = grouped_data(20, [2, 2])
    with pytest.raises(pqreg.PqregError, match=message):
        pqreg.ASGLQR(y, X, blocks=blocks).fit(**options)
