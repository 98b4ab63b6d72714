"""The kernels of the structure search, against enumeration and a general optimizer."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize

from pqreg._kernels.column_ties import best_patterns
from pqreg._kernels.smoothed_groups import ProfiledLoss, SmoothedLoss, group_sums
from pqreg._kernels.term_ties import TieEditor, falls_in_loss


def gain(A, g, b, labels):
    """The fall of the quadratic model when the coefficients take these clusters."""
    E = (labels[:, None] == np.arange(1, labels.max() + 1)).astype(float)
    change = E @ np.linalg.solve(E.T @ A @ E, E.T @ (g + A @ b)) - b
    return g @ change - change @ A @ change / 2


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.integers(2, 5))
def test_clusterings_are_the_best_of_all_when_groups_are_independent(seed, K):
    rng = np.random.default_rng(seed)
    A, (g, b) = np.diag(rng.uniform(0.2, 3, K)), rng.standard_normal((2, K))
    estimates = b + g / np.diag(A)
    _, gains = best_patterns(A[None], g[None], b[None], estimates[None], np.array([2]), 0.0)
    best = np.full(3, -np.inf)
    for labels in map(np.array, product(range(3), repeat=K)):
        if set(labels) - {0} == set(range(1, labels.max() + 1)):
            best[labels.max()] = max(best[labels.max()], gain(A, g, b, labels))
    np.testing.assert_allclose(gains[0].max(axis=1), best, atol=1e-10)


def test_clusterings_are_valued_with_the_whole_hessian():
    rng = np.random.default_rng(0)
    roots, (g, b) = rng.standard_normal((2, 4, 9)), rng.standard_normal((2, 2, 4))
    A = roots @ roots.transpose(0, 2, 1)
    labels, gains = best_patterns(A, g, b, b + g, np.array([4, 1]), 0.3)
    assert np.isfinite(gains).sum(axis=(1, 2)).tolist() == [8, 3]
    for j, size, zeros in np.argwhere(np.isfinite(gains)):
        found = labels[j, size, zeros]
        assert (found.max(), 0 in found) == (size, zeros)
        assert gains[j, size, zeros] == pytest.approx(gain(A[j], g[j], b[j], found))


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_smoothed_fit_agrees_with_a_general_optimizer(tau):
    rng = np.random.default_rng(0)
    X, group, weights = rng.standard_normal((80, 2)), np.arange(80) % 3, rng.random(80)
    y, labels, h = X[:, 0] + rng.standard_t(2, 80), np.array([[1, 0], [1, 3], [2, 3]]), 0.6

    def residuals(params):
        return y - (X * np.r_[0, params][labels][group]).sum(axis=1)

    def loss(params):
        r = residuals(params)
        return weights @ (r * (tau - (r < 0)) + np.maximum(h - abs(r), 0) ** 2 / (4 * h))

    params, kernel = np.full(3, 50.0), SmoothedLoss(X, y, weights, group, labels, tau, h)
    value, found, _, converged = kernel.minimize(params, np.eye(3), 1e-14, 200)
    assert converged and value == pytest.approx(optimize.minimize(loss, np.zeros(3)).fun, rel=1e-8)
    np.testing.assert_allclose(found, residuals(params), atol=1e-10)
    assert kernel.minimize(np.full(3, 50.0), np.eye(3), 1e-14, 1)[2:] == (1, False)


def test_group_sums():
    X, group = np.arange(6.0).reshape(3, 2), np.array([2, 0, 2])
    assert group_sums(X, group, np.array([1.0, 2, 3]), 3).tolist() == [[4, 6], [0, 0], [12, 16]]


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_profiled_intercepts_are_those_of_a_fit_with_dummies(tau):
    rng, group = np.random.default_rng(0), np.repeat([0, 1, 3], [30, 1, 49])
    x, weights, h = rng.standard_normal((80, 1)), 0.5 + rng.random(80), np.array([0.2, 1, 1, 0.5])
    y, shared = x[:, 0] + 40 * group + rng.standard_t(2, 80), np.ones((4, 1), dtype=np.intp)
    slope, intercepts, params = np.zeros(1), np.zeros(4), np.zeros(4)
    kernel = ProfiledLoss(x, y, weights, group, shared, tau, h, intercepts)
    value, residuals, _, _ = kernel.minimize(slope, np.eye(1), 1e-9, 200)
    labels = np.array([[1, 2], [1, 3], [1, 0], [1, 4]])
    dummies = SmoothedLoss(np.c_[x, np.ones(80)], y, weights, group, labels, tau, h)
    assert value == pytest.approx(dummies.minimize(params, np.eye(4), 1e-14, 500)[0], rel=1e-6)
    np.testing.assert_allclose(residuals, y - slope * x[:, 0] - intercepts[group], atol=1e-10)


def moments_of(A, z):
    return np.concatenate([A, z[:, :, None]], axis=2).reshape(len(z), -1)


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.integers(1, 3))
def test_a_terms_clusterings_are_valued_with_the_whole_hessian(seed, d):
    rng = np.random.default_rng(seed)
    roots, z = rng.standard_normal((5, d, 9)), rng.standard_normal((5, d))
    A, C = roots @ roots.transpose(0, 2, 1), 0.1 * rng.standard_normal((5, d, 2))
    labels = np.array([[1, 1, 1, 1, 1], [0, 2, 1, 2, 0], [3, 1, 2, 2, 1]])
    whole = linalg.block_diag(*A) - C.reshape(-1, 2) @ C.reshape(-1, 2).T
    for own, fall in zip(labels, falls_in_loss(moments_of(A, z), C, labels), strict=True):
        spread = ((own[:, None] - 1) * d + np.arange(d) + 1).ravel().clip(0)
        assert fall == pytest.approx(gain(whole, z.ravel(), np.zeros(5 * d), spread))


def test_a_split_finds_planted_clusters_and_keeps_them_identified():
    rng, truth = np.random.default_rng(0), np.arange(30) % 2
    roots = rng.standard_normal((30, 2, 6))
    A, b = roots @ roots.transpose(0, 2, 1), np.outer(truth, [1, -2]) + rng.normal(0, 0.1, (30, 2))
    z, shared = np.einsum("kij,kj->ki", A, b), np.ones(30, dtype=np.intp)
    editor = TieEditor(moments_of(A, z), 2, 3, 0.01)
    split = editor.neighbours(shared, True)[1]
    assert len(set(zip(split, truth, strict=True))) == 2
    _, _, merged, zeroed, freed = editor.neighbours(split, True)
    assert (merged == 1).all() and (zeroed == truth).all() and freed is None
    A[1] = np.diag([1.0, 0.0])
    assert TieEditor(moments_of(A, z)[:2], 2, 3, 0.01).neighbours(shared[:2], True)[1] is None
