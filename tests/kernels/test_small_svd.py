"""The Jacobi singular values against LAPACK's."""

import numpy as np
import pytest

from pqreg._kernels.small_svd import right_singular


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (3, 3), (8, 8), (9, 9), (2, 5)], ids=str)
def test_agrees_with_lapack_at_any_rank_and_scale(shape):
    rng = np.random.default_rng(0)
    stack = rng.normal(size=(200, *shape))
    stack[:50] = rng.integers(-1, 2, size=(50, *shape))
    stack[50:100, :, -1] = stack[50:100, :, 0]
    stack[100:150] *= 10.0 ** rng.integers(-8, 9, size=(50, 1, shape[1]))
    stack[0], stack[1] = 0, np.eye(*shape)
    singular, directions = right_singular(stack)
    expected = np.linalg.svd(stack, compute_uv=False)
    assert (np.abs(singular - expected) <= 1e-14 * expected[:, :1]).all()
    transposed = directions.transpose(0, 2, 1)
    np.testing.assert_allclose(directions @ transposed - np.eye(shape[0]), 0, atol=1e-14)
    lengths = np.linalg.norm(stack @ transposed, axis=1)
    assert (np.abs(lengths - expected) <= 1e-14 * expected[:, :1]).all()
