"""Unpenalized expectile regression, by Newton's method."""

import numpy as np
from scipy import linalg

from pqreg._kernels.signals import check_interrupt
from pqreg.core.arrays import Floats, Matrix
from pqreg.core.losses import expectile_weights
from pqreg.solvers.conditioning import gram
from pqreg.solvers.quantile import Solution

_MOST_STEPS = 200
_TOLERANCE = 1e-11


def solve_asymmetric_least_squares(
    Z: Matrix, y: Floats, tau: Floats, weights: Floats, norm: Floats, start: Floats | None
) -> Solution:
    """Minimize the weighted expectile loss on columns of full rank, of root mean square `norm`.

    The loss is piecewise quadratic, so a step that changes no residual's sign is exact. The
    gap is the gradient's size relative to the residuals'.
    """

    def evaluate(coef: Floats) -> tuple[Floats, Floats, float]:
        residuals = y - Z @ coef
        curvature = weights * expectile_weights(residuals, tau)
        return residuals, curvature, float(curvature @ residuals**2)

    coef = np.zeros(Z.shape[1]) if start is None else start
    residuals, curvature, loss = evaluate(coef)
    rounding = 1e-4 * np.sqrt(weights @ y**2) + np.finfo(float).tiny
    hessian, counted = np.zeros((len(coef), len(coef))), np.zeros(len(y))
    for steps in range(_MOST_STEPS):  # noqa: B007
        check_interrupt()
        gradient = (curvature * residuals) @ Z
        gap = float(np.abs(gradient / norm).max() / max(np.sqrt(loss), rounding))
        if gap <= _TOLERANCE:
            break
        # Only the rows that have changed sign add anything.
        hessian, counted = hessian + gram(Z, curvature - counted), curvature
        _, step, failed = linalg.lapack.dposv(hessian, gradient)
        if failed:
            break
        # Full steps can cycle when tau is extreme.
        while (trial := evaluate(coef + step))[2] > loss * (1 + 1e-12) and step.any():
            step = np.where(np.abs(step) > 1e-16 * np.abs(coef), step / 2, 0.0)
        if not step.any():
            break
        coef, (residuals, curvature, loss) = coef + step, trial
    return Solution(coef, loss, gap, gap <= 1e4 * _TOLERANCE, steps)
