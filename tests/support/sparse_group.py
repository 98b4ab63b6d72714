"""Seeded grouped problems, and cvxpy's answer to them."""

import cvxpy as cp
import numpy as np

from pqreg.core.losses import check_loss


def grouped_data(n, sizes, seed=0):
    """An intercept, then correlated columns in groups 1, 2, ..., of which the first two matter."""
    rng = np.random.default_rng(seed)
    blocks = np.repeat(np.arange(len(sizes) + 1), [1, *sizes])
    X = rng.normal(size=(n, len(blocks))) + 0.5 * rng.normal(size=(n, 1))
    X[:, 0] = 1
    y = 1 + 2 * X[:, 1] - X[:, min(1 + sizes[0], len(blocks) - 1)] + rng.standard_t(3, n)
    return X, y, blocks


def objective(X, y, tau, coef, l1, l2, blocks, weights=None):
    """`l2` has a weight for each code in `blocks`."""
    lengths = np.sqrt(np.bincount(blocks, coef**2, len(l2)))
    loss = np.average(check_loss(y - X @ coef, tau), weights=weights)
    return loss + l1 @ np.abs(coef) + l2 @ lengths


def reference(X, y, tau, l1, l2, blocks, weights=None):
    """The objective at cvxpy's solution, and that solution."""
    share = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
    b = cp.Variable(X.shape[1])
    residuals = y - X @ b
    total = share @ cp.maximum(tau * residuals, (tau - 1) * residuals) + l1 @ cp.abs(b)
    total += sum(l2[g] * cp.norm(b[np.flatnonzero(blocks == g)]) for g in np.flatnonzero(l2))
    cp.Problem(cp.Minimize(total)).solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return objective(X, y, tau, b.value, l1, l2, blocks, weights), b.value
