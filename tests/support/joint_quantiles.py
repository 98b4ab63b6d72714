"""Several quantiles as one linear program, solved by HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def summed_loss(X, y, taus, coef, weights=None, shares=1.0):
    """The sum over the quantiles of the mean check loss; `coef` is columns x quantiles."""
    residuals = y[:, None] - X @ coef
    losses = np.average(residuals * (np.asarray(taus) - (residuals < 0)), axis=0, weights=weights)
    return float(np.sum(shares * losses))


def differences(taus):
    """Takes each quantile's value from that of the next larger one."""
    return np.diff(np.eye(len(taus))[np.argsort(taus)], axis=0)


def highs_noncrossing(X, y, taus, labels, weights=None, shares=1.0, ordered_on=None):
    """The least `summed_loss` on a structure (columns x quantiles), with ordered quantiles."""
    weights = np.ones(len(y)) if weights is None else weights / weights.mean()
    expand = sparse.csr_array(labels.T.reshape(-1, 1) == np.unique(labels[labels > 0]), dtype=float)
    Z = sparse.kron(np.eye(len(taus)), X) @ expand
    rises = sparse.kron(differences(taus), X if ordered_on is None else ordered_on) @ expand
    up, down = (np.kron(shares * side, weights) for side in (np.array(taus), 1 - np.array(taus)))
    eye = sparse.identity(Z.shape[0])
    solved = linprog(
        np.concatenate([np.zeros(Z.shape[1]), up, down]),
        A_ub=sparse.hstack([-rises, sparse.csr_array((rises.shape[0], 2 * Z.shape[0]))]),
        b_ub=np.zeros(rises.shape[0]),
        A_eq=sparse.hstack([Z, eye, -eye]),
        b_eq=np.tile(y, len(taus)),
        bounds=[(None, None)] * Z.shape[1] + [(0, None)] * (2 * Z.shape[0]),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert solved.status == 0, solved.message
    return solved.fun / len(y)
