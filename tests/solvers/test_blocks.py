"""Predictor groups, their weights and their orthogonal basis."""

import numpy as np
import pytest

from pqreg.core.equations import one_per_tau
from pqreg.core.problem import Problem
from pqreg.errors import PqregError
from pqreg.solvers.blocks import BlockBasis, Blocks, coded_columns, read_group_weights
from tests.support.grouped import grouped_design


def basis_of(design, standardize=True):
    problem = Problem(design, one_per_tau((0.5,)), standardize)
    return problem, BlockBasis(problem, Blocks.of(design, None))


def awkward_design():
    """Scattered groups, an unused code, a kept column, a repeat, a constant and a wide group."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 709)) + 1
    X[:, 0], X[:, 5], X[:, 8] = 1, 3 * X[:, 1], 7
    blocks = [0, 1, 3, 1, 3, 1, 4, 3, 5] + [6] * 700
    factor = np.ones(709)
    factor[6] = 0
    return grouped_design(X, rng.normal(size=40), blocks, rng.uniform(1, 3, 40), factor)


@pytest.mark.parametrize("standardize", [True, False])
def test_basis_is_orthogonal_and_maps_back(standardize):
    design = awkward_design()
    problem, basis = basis_of(design, standardize)
    sample, blocks = problem.samples[0], Blocks.of(design, None)
    theta = np.random.default_rng(1).normal(size=(basis.Z.shape[1], 2))
    coef, _ = basis.expand(theta.T)
    np.testing.assert_allclose(sample.X @ coef, basis.Z @ theta, atol=1e-10)
    assert list(blocks.codes[basis.groups]) == [1, 3, 6]
    assert list(np.diff(basis.starts)) == [2, 3, 38]
    np.testing.assert_allclose(basis.weights**2, [2, 3, 38] if standardize else [3, 3, 700])
    gram = (basis.Z.T * sample.weights) @ basis.Z
    np.testing.assert_allclose(gram[:2], np.eye(2, 45), atol=1e-12)
    for code, start, stop in zip([1, 3, 6], basis.starts, basis.starts[1:], strict=False):
        own = slice(start, stop)
        np.testing.assert_allclose(gram[own, own], np.diag(basis.mean_squares[own]), atol=1e-12)
        if not standardize:
            norm = np.linalg.norm(coef[design.blocks == code])
            assert norm == pytest.approx(np.linalg.norm(theta[own]))
    theta[basis.starts[1] :] = 0
    in_model = basis.expand(theta.T)[1][:, 0]
    assert list(np.flatnonzero(in_model)) == [0, 1, 3, 5, 6]


def test_basis_does_not_depend_on_the_baseline_level():
    dummies = np.eye(4)[np.arange(70_000) % 7 % 4]
    spans = []
    for levels in ([1, 2, 3], [0, 1, 3], [0, 1, 2, 3]):
        X = np.column_stack([np.ones(len(dummies)), dummies[:, levels]])
        _, basis = basis_of(grouped_design(X, X[:, 1], [0] + [1] * len(levels)))
        spans.append(basis.weights * basis.Z[-7:, 1:] @ basis.Z[:7, 1:].T)
    np.testing.assert_allclose(spans[1:], [spans[0]] * 2, atol=1e-10)


def test_only_coded_and_collinear_groups_need_stretching():
    rng = np.random.default_rng(0)
    x, year, level = rng.normal(size=90), rng.uniform(1990, 2020, 90), np.arange(90) % 3
    summed = np.array([[1, 0], [0, 1], [-1, -1]])[level]
    slopes = np.eye(3)[level, 1:] * x[:, None]
    X = np.column_stack([np.ones(90), x, x**3, year, year**2, summed, slopes])
    design = grouped_design(X, x, [0, 1, 1, 2, 2, 3, 3, 4, 4])
    problem = Problem(design, one_per_tau((0.5,)), True)
    basis = BlockBasis(problem, Blocks.of(design, None), coded_columns(X))
    correlation = np.corrcoef(x, x**3)[0, 1]
    expected = [1, 1 + correlation, 1 - correlation] + [1] * 6
    np.testing.assert_allclose(basis.mean_squares, expected)
    np.testing.assert_allclose(np.mean(basis.Z**2, axis=0), expected)


def test_factors_and_weights_combine():
    X = np.random.default_rng(0).normal(size=(9, 7))
    design = grouped_design(X, X[:, 0], [0, 0, 0, 1, 1, 2, 3], None, [1, 7, 0, 2, 2, 1, 1], None)
    blocks = Blocks.of(design, read_group_weights({"g1": 3, "g2": 0}, design))
    assert list(blocks.free) == [2, 5]
    np.testing.assert_allclose(blocks.weights(), [5 * np.sqrt(2), 6, 1])


def test_a_sequence_of_weights_skips_unpenalized_groups():
    design = awkward_design()
    assert read_group_weights([1, 2, 3, 4], design) == (("g1", 1), ("g3", 2), ("g5", 3), ("g6", 4))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([1, 2], "2 values for 4"),
        ({"G1": 1}, "Did you mean 'g1'"),
        ({"g1": -1}, "not negative"),
        ([1, 1, np.nan, 1], "finite"),
        ({"g4": 2}, "no effect"),
        (2.0, "sequence or a mapping"),
    ],
)
def test_bad_group_weights_are_refused(value, message):
    with pytest.raises(PqregError, match=message):
        read_group_weights(value, awkward_design())
