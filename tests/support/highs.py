"""Penalized quantile regression as a linear program, solved by HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog


def lasso_objective(X, y, tau, coef, weights=1.0, penalty=0.0):
    residuals = y - X @ coef
    active = coef != 0
    charge = np.broadcast_to(penalty, coef.shape)[active] @ np.abs(coef[active])
    return np.sum(weights * residuals * (tau - (residuals < 0))) + charge


def highs_lasso(X, y, tau, weights=1.0, penalty=0.0):
    """The coefficients that minimize `lasso_objective`."""
    n, p = X.shape
    weights, penalty = np.broadcast_to(weights, n), np.broadcast_to(penalty, p)
    X, eye = sparse.csc_array(X), sparse.identity(n)
    solved = linprog(
        np.concatenate([penalty, penalty, weights * tau, weights * (1 - tau)]) / weights.mean(),
        A_eq=sparse.hstack([X, -X, eye, -eye]),
        b_eq=y,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert solved.status == 0, solved.message
    return solved.x[:p] - solved.x[p : 2 * p]
