"""A robust score test for the predictor groups that an expectile fit left out.

A group that moves only the spread lowers the loss by little more than its coefficients cost in a
fold, so cross-validation often passes it over even where its effect is plain on all the rows.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from pqreg._kernels.signals import check_interrupt
from pqreg.core.arrays import Floats, Ints, dense_block
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.losses import expectile_weights
from pqreg.core.stacking import Stack, components
from pqreg.core.structure import Estimate, Structure
from pqreg.solvers.blocks import Blocks
from pqreg.solvers.path import ENTRY_LEVEL

_ROUNDING = 1e-9


def _orthonormal(A: Floats, scale: Floats | None = None) -> Floats:
    """A basis for the columns of `A`, without directions that are rounding next to `scale`."""
    scale = np.linalg.norm(A, axis=0) if scale is None else scale
    if not A.shape[1]:
        return A
    left, singular, _ = np.linalg.svd(A / np.where(scale > 0, scale, 1), full_matrices=False)
    return left[:, singular > _ROUNDING]


class _Scores:
    """The fit as one weighted least squares problem, with its equations' rows stacked."""

    def __init__(self, design: Design, system: System, estimate: Estimate) -> None:
        self._X = design.X
        residuals = design.y - system.effective(estimate.linear_predictor(design.X))
        shares = [equation.weight for equation in system.equations]
        weights = expectile_weights(residuals, system.taus) * shares
        self._root = np.sqrt(weights.T * design.row_weights(None))
        self._residuals = self._root * residuals.T
        # Without a mean parameter the scale's equation stands alone, and the rows above stay zero.
        stack = Stack(design, system, components(estimate.structure, system)[-1])
        self._fitted = fitted = np.zeros((self._root.size, stack.shape[1]), order="F")
        fitted[-stack.shape[0] :] = stack.matrix()
        fitted *= self._root.reshape(-1, 1)
        # A refit has no aliased parameters, so the basis needs no rank test.
        if fitted.size:
            self._fitted = linalg.qr(fitted, overwrite_a=True, mode="economic")[0]

    def _stack(self, columns: Ints, part: int) -> Floats:
        """The regressors of these columns' coefficients, which act in `part` and after it."""
        stacked = self._root[:, :, None] * dense_block(self._X, columns=columns)
        stacked[:part] = 0
        return stacked.reshape(self._root.size, len(columns))

    def _new_directions(self, regressors: Floats, known: Floats | None) -> Floats:
        rest = regressors - self._fitted @ (self._fitted.T @ regressors)
        if known is not None:
            rest -= known @ (known.T @ rest)
        return _orthonormal(rest, np.linalg.norm(regressors, axis=0))

    def p_value(self, columns: Ints, part: int, nuisance: int | None) -> float:
        """For these columns in `part`, whatever their effect in the part `nuisance`."""
        known = None
        if nuisance is not None:
            known = self._new_directions(self._stack(columns, nuisance), None)
        directions = self._new_directions(self._stack(columns, part), known)
        by_part = directions.reshape(*self._root.shape, directions.shape[1])
        influence = _orthonormal(np.einsum("en,enk->nk", self._residuals, by_part))
        # Each row's influence estimates its own variance, so the test needs no constant spread.
        count = influence.shape[1]
        return float(chdtrc(count, np.square(influence.sum(axis=0)).sum())) if count else 1.0


def with_missed_group(
    design: Design, system: System, blocks: Blocks, estimate: Estimate
) -> Structure | None:
    """The structure with its most significant absent group, if that passes a Bonferroni test."""
    scores, free = _Scores(design, system, estimate), estimate.structure.matrix() > 0
    tests = []
    for columns in np.split(blocks.columns, blocks.starts[1:-1]) if len(blocks) else ():
        check_interrupt()
        absent = np.flatnonzero(~free[columns].any(axis=0)).tolist()
        for part in absent:
            nuisance = 1 - part if len(absent) == 2 else None
            tests.append((scores.p_value(columns, part, nuisance), columns, part))
    if not tests:
        return None
    p_value, columns, part = min(tests, key=lambda test: test[0])
    if p_value * len(tests) > ENTRY_LEVEL:
        return None
    free[columns, part] = True
    return Structure.untied(design.n_columns, np.arange(design.n_columns), free)
