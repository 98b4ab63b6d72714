"""The exact solution of a program with fixed effects.

An interior point method finds out which rows the fit passes through. The coefficients are then
projected onto those rows, and the duals onto their constraints (Mehrotra and Ye 1993). The result
is accepted once the residuals' signs and the duals' bounds prove it optimal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pqreg._kernels.barrier import Barrier
from pqreg._kernels.signals import check_interrupt
from pqreg.core.arrays import Floats
from pqreg.core.losses import check_loss
from pqreg.solvers.panel.program import NormalEquations, PanelProgram

#: What counts as zero: for a residual relative to its terms, and for a score relative to weights.
_ROUNDING, _DUAL_ROUNDING = 1e-13, 1e-11
#: The largest gap of a solution that counts as converged, if rounding allows no proof.
TOLERANCE = 1e-9
#: Guards against a hang. A solve usually takes 10 to 30 steps from one start.
_MOST_STEPS, _MOST_STARTS, _MOST_SETBACKS = 300, 3, 4
#: The barrier, as a share of the first, below which finishes are tried and given up.
_NEAR, _OVERDUE, _EXHAUSTED = 1e-5, 1e-11, 1e-22
#: The first barrier, in typical residuals. One too small costs many short steps.
_START = 5.0


@dataclass(frozen=True, eq=False)
class Optimum:
    coef: Floats
    duals: Floats
    #: The residuals' signs, which hold at every optimum.
    signs: NDArray[np.int8]
    #: The relative duality gap plus the duals' relative infeasibility.
    gap: float
    is_proved: bool
    unique_slopes: bool
    #: See `Within.determines_effects`.
    unique_effects: bool


def minimize(program: PanelProgram, start: Floats | None = None, spread: float = _START) -> Optimum:
    """An optimum, which is inside the set of them if there are several. The first barrier is
    `spread` times a typical residual at `start`, by default the least-squares fit."""
    if start is None:
        normal = NormalEquations(program, program.weights)
        start = normal.solve(program.scores(program.weights * program.y))
    best = _descend(program, start, spread)
    for _ in range(_MOST_STARTS - 1):
        if best.is_proved:
            break
        # A start far off, as outliers cause, leaves rounding that a start nearby does not.
        again = _descend(program, best.coef, spread)
        if not (again.is_proved or again.gap < best.gap / 2):
            break
        best = again
    return best


def typical_size(values: Floats) -> float:
    """The median size of the values that are more than rounding."""
    sizes = np.abs(values[:: 1 + len(values) // 1000])
    sizes = sizes[sizes > _ROUNDING * sizes.mean()]
    return float(np.median(sizes)) if len(sizes) else float(np.abs(values).max()) or 1.0


def _descend(program: PanelProgram, start: Floats, spread: float) -> Optimum:
    coef, residuals = start.copy(), program.residuals(start)
    typical = max(typical_size(residuals), 1e-6 * typical_size(program.y))
    first = spread * typical * program.weights[: len(program.X)].mean()
    barrier = Barrier(residuals, program.weights, program.tau, first)
    del residuals
    best, setbacks = None, 0
    for step in range(_MOST_STEPS):
        check_interrupt()
        normal = NormalEquations(program, barrier.curvature)
        barrier.predict(program.times(normal.solve(program.scores(barrier.pull))))
        progress = barrier.mu / first
        is_last = not progress > _EXHAUSTED or step == _MOST_STEPS - 1
        if is_last or progress < _OVERDUE or (progress < _NEAR and not barrier.undecided):
            found = _finish(program, coef, barrier, typical)
            if best is None or found.is_proved or found.gap < best.gap:
                best = found
            # Past some point, rounding undoes what further steps would gain.
            setbacks += found is not best and progress < _OVERDUE
            if is_last or found.is_proved or setbacks == _MOST_SETBACKS:
                break
        change = normal.solve(program.scores(barrier.pull))
        coef += barrier.correct(program.times(change)) * change
    assert best is not None
    return best


def _finish(program: PanelProgram, coef: Floats, barrier: Barrier, typical: float) -> Optimum:
    signs, duals, room = barrier.guess()
    normal = NormalEquations(program, room)
    for _ in range(2):
        coef = coef + normal.solve(program.scores(room * program.residuals(coef)))
        duals -= room * program.times(normal.solve(program.scores(duals)))
    np.clip(duals, program.weights * (program.tau - 1), program.weights * program.tau, out=duals)
    scores = np.abs(program.scores(duals))

    residuals, k = program.residuals(coef), program.X.shape[1]
    size = typical + np.abs(coef[:k]).sum() + typical_size(coef[k:])
    on_wrong_side = np.abs(residuals) - signs * residuals > _ROUNDING * (size + np.abs(program.y))
    is_proved = not on_wrong_side.any() and bool(
        np.all(scores <= _DUAL_ROUNDING * program.score_sizes)
    )
    infeasibility = scores.max() / np.linalg.norm(program.weights[: len(program.X)])
    gap = float(np.nan_to_num(duality_gap(program, residuals, duals, size) + infeasibility, nan=1))
    is_unique = normal.determines_slopes, normal.within.determines_effects
    return Optimum(coef, duals, signs, gap, is_proved, *is_unique)


def duality_gap(program: PanelProgram, residuals: Floats, duals: Floats, size: float) -> float:
    """Relative to the objective, which is known only to the rounding in terms of this size."""
    objective = program.weights @ check_loss(residuals, program.tau)
    floor = 1e7 * _ROUNDING * size * program.weights.sum()
    return float(abs(objective - duals @ residuals) / max(abs(objective), floor))


def break_ties(program: PanelProgram, optimum: Optimum, tilts: Floats) -> Optimum:
    """The optimum that stays one when each row's tau falls by a tiny multiple of its tilt.

    That is the one with the least tilted sum of fitted values, among the fits whose residuals keep
    their signs. It solves a program in which only a wrong sign costs more than the tilt.
    """
    size = typical_size(program.residuals(optimum.coef))
    # A few rows may have to hold against the tilts of all the others.
    first = min(1e-3, 2 / len(tilts))
    for strength in (first, 1e-2 * first):
        tau = (1 - optimum.signs) / 2 - strength * tilts
        found = minimize(replace(program, tau=tau), optimum.coef, _START * strength)
        gap = duality_gap(program, program.residuals(found.coef), optimum.duals, size)
        if found.is_proved and np.all((found.signs == 0) | (found.signs == optimum.signs)):
            return replace(optimum, coef=found.coef, signs=found.signs, gap=max(gap, optimum.gap))
    return optimum
