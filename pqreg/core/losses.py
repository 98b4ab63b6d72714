"""The check loss and the expectile loss, row by row."""

import numpy as np

from pqreg.core.arrays import Floats


def check_loss(residuals: Floats, tau: float | Floats) -> Floats:
    return residuals * (tau - (residuals < 0))


def expectile_weights(residuals: Floats, tau: float | Floats) -> Floats:
    return np.where(residuals > 0, tau, 1 - tau)


def expectile_loss(residuals: Floats, tau: float | Floats) -> Floats:
    return expectile_weights(residuals, tau) * residuals**2


LOSSES = {"quantile": check_loss, "expectile": expectile_loss}


def score_covariance(taus: Floats) -> Floats:
    """The covariance of one row's check-loss slopes at several quantiles."""
    return np.minimum.outer(taus, taus) - np.outer(taus, taus)
