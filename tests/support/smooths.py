"""Data with curves, and the smoothed fit as cvxpy finds it."""

import cvxpy as cp
import numpy as np
import pandas as pd


def curved_frame(n_rows=240, seed=0):
    rng = np.random.default_rng(seed)
    x, z, w = rng.uniform(size=n_rows), rng.normal(size=n_rows), rng.gamma(2, size=n_rows)
    g, unit = rng.choice(list("abc"), n_rows), np.arange(n_rows) // 12
    y = np.sin(6 * x) + z / 2 + 0.3 * rng.standard_t(4, n_rows)
    return pd.DataFrame({"y": y, "x": x, "z": z, "w": w, "g": g, "unit": unit})


def objectives(model, result, dummies=None, ordered=False):
    """The result's penalized loss, and the least that cvxpy reaches at the same strengths."""
    design, estimate = result._record.design, result._state.estimate
    taus, y = np.atleast_1d(result.tau), model.endog[:, None]
    weights = design.row_weights(None) / design.row_weights(None).sum()
    ridge = np.r_[0, estimate.smoothing.ridge][estimate.structure.matrix()]
    coef = cp.Variable(ridge.shape)
    fitted = model.exog @ coef
    if dummies is not None:
        fitted += dummies @ cp.Variable((dummies.shape[1], len(taus)))

    def objective(fitted, coef):
        losses = cp.abs(y - fitted) / 2 + (y - fitted) @ np.diag(taus - 0.5)
        return cp.sum(weights @ losses) + cp.sum_squares(cp.multiply(np.sqrt(ridge), coef)) / 2

    constraints = [cp.multiply(estimate.structure.matrix() == 0, coef) == 0]
    constraints += [design.smooths.shapes @ coef >= 0] if len(design.smooths.shapes) else []
    constraints += [cp.diff(fitted[:, np.argsort(taus)], axis=1) >= 0] if ordered else []
    least = cp.Problem(cp.Minimize(objective(fitted, coef)), constraints).solve(cp.CLARABEL)
    ours = objective(result.fittedvalues.to_numpy().reshape(len(y), -1), estimate.coef())
    return float(ours.value), least
