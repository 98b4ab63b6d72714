"""The two kinds of constraint in the interior-point method, each with its linearization.

Each holds primal and dual variables. `linearize` fixes the scaling at the current point, `aim`
sets the target of the next Newton step, and `direction` recovers that step from the change in the
coefficients.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from pqreg.core.arrays import Floats, Ints

#: One vector in each second-order cone: their first entries, and all the others.
Vectors: TypeAlias = tuple[Floats, Floats]


class BoxStep(NamedTuple):
    parts: Floats
    slacks: Floats


class Boxes:
    """Terms ``max(upper r, lower r)``: the rows' losses and the columns' absolute values.

    Row 0 of `parts` is the positive part of r and row 1 the negative. `slacks` holds the dual's
    distance from `upper` and from `lower`.
    """

    def __init__(self, lower: Floats, upper: Floats, r: Floats, duals: Floats, mu: float) -> None:
        self.lower = lower
        self.parts = np.maximum([r, -r], 0) + 2 * mu / (upper - lower)
        self.slacks = np.array([upper - duals, duals - lower])

    @property
    def duals(self) -> Floats:
        return self.lower + self.slacks[1]

    def complementarity(self, step: BoxStep | None = None, by: Floats | None = None) -> float:
        if step is None or by is None:
            return float(np.vdot(self.parts, self.slacks))
        return float(np.vdot(self.parts + by[0] * step.parts, self.slacks + by[1] * step.slacks))

    def linearize(self, r: Floats) -> None:
        self._ratio = self.parts / self.slacks
        self._drift = self.parts[0] - self.parts[1] - r
        #: A step obeys ``softness * change of dual = change of r - offset``.
        self.softness = self._ratio[0] + self._ratio[1]

    def aim(self, mu: float, predictor: BoxStep | None) -> None:
        self._pull = -self.parts
        if predictor is not None:
            self._pull += (mu - predictor.parts * predictor.slacks) / self.slacks
        self.offset = self._pull[0] - self._pull[1] + self._drift

    def direction(self, dual_change: Floats) -> BoxStep:
        slacks = np.array([-dual_change, dual_change])
        return BoxStep(self._pull - self._ratio * slacks, slacks)

    def speeds(self, step: BoxStep) -> Floats:
        """One over the primal and the dual step length that reach the boundary."""
        return -np.array([(step.parts / self.parts).min(), (step.slacks / self.slacks).min()])

    def advance(self, step: BoxStep, by: Floats) -> None:
        self.parts += by[0] * step.parts
        self.slacks += by[1] * step.slacks


class BallStep(NamedTuple):
    primal: Vectors
    dual: Vectors


class Balls:
    """Terms ``radius ||b_g||`` on consecutive groups, under Nesterov and Todd's scaling.

    The primal is (a bound on ``||b_g||``, ``b_g``). The dual is (radius, minus a subgradient).
    """

    def __init__(self, sizes: Ints, radius: Floats, b: Floats, scores: Floats, mu: float) -> None:
        self.group = np.repeat(np.arange(len(sizes)), sizes)
        self.starts = np.cumsum(sizes) - sizes
        self.primal = (np.sqrt(self._sum(b * b)) + mu / radius, b.copy())
        self.dual = (radius, -scores)

    def _sum(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts)

    def _det(self, a: Vectors, b: Vectors) -> Floats:
        return a[0] * b[0] - self._sum(a[1] * b[1])

    def _scale(self, a: Vectors) -> Vectors:
        head, tail = self._axis
        along = self._sum(tail * a[1])
        rest = a[1] + (a[0] + along / (1 + head))[self.group] * tail
        return self._eta * (head * a[0] + along), self._eta[self.group] * rest

    def complementarity(self, step: BallStep | None = None, by: Floats | None = None) -> float:
        x, z = self.primal, self.dual
        if step is not None and by is not None:
            x, z = _moved(x, step.primal, by[0]), _moved(z, step.dual, by[1])
        return float(x[0] @ z[0] + x[1] @ z[1])

    def linearize(self) -> bool:
        """False once rounding has put a point on the boundary."""
        x, z, group = self.primal, self.dual, self.group
        self._dets = np.array([self._det(x, x), self._det(z, z)])
        if not (self._dets > 0).all():
            return False
        x_size, z_size = np.sqrt(self._dets)
        inner = (x[0] * z[0] + self._sum(x[1] * z[1])) / (x_size * z_size)
        length = np.sqrt(2 + 2 * np.maximum(inner, 1))
        tail = x[1] / (x_size * length)[group] - z[1] / (z_size * length)[group]
        squares = self._sum(tail * tail)
        self._axis = (np.sqrt(1 + squares), tail)
        self._eta = np.sqrt(x_size / z_size)
        #: The curvature in b is ``diag(stiffness) (I - (1 - flatness) axis axis')`` in each
        #: group, where `axis` has length 1.
        self.stiffness = (z_size / x_size)[group]
        self.flatness = 1 / (1 + 2 * squares)
        self.axis = tail / np.sqrt(np.where(squares > 0, squares, 1))[group]
        return True

    def curve(self, change: Floats) -> Floats:
        along = (1 - self.flatness) * self._sum(self.axis * change)
        return self.stiffness * (change - along[self.group] * self.axis)

    def aim(self, mu: float, predictor: BallStep | None) -> None:
        group, z = self.group, self.dual
        head, tail = -self.primal[0], -self.primal[1]
        if predictor is not None:
            middle, u = self._scale(z), self._scale(predictor.dual)
            v = (-middle[0] - u[0], -middle[1] - u[1])
            product = (
                u[0] * v[0] + self._sum(u[1] * v[1]),
                u[0][group] * v[1] + v[0][group] * u[1],
            )
            first = self._det(middle, product) / np.sqrt(self._dets.prod(axis=0))
            second = self._scale(
                (first, (product[1] - first[group] * middle[1]) / middle[0][group])
            )
            centring = mu / self._dets[1]
            head += centring * z[0] - second[0]
            tail -= centring[group] * z[1] + second[1]
        self.pull = (head, tail)

    def direction(self, change: Floats) -> BallStep:
        head, tail = self._axis
        beyond = change - self.pull[1]
        bound = self.pull[0] + 2 * head * self.flatness * self._sum(tail * beyond)
        return BallStep((bound, change), (np.zeros(len(head)), -self.curve(beyond)))

    def speeds(self, step: BallStep) -> Floats:
        speeds = np.empty(2)
        for side, (x, d) in enumerate(zip((self.primal, self.dual), step, strict=True)):
            b, c = self._det(x, d) / self._dets[side], self._det(d, d) / self._dets[side]
            speeds[side] = (np.sqrt(np.maximum(b * b - c, 0)) - b).max(initial=0)
        return speeds

    def advance(self, step: BallStep, by: Floats) -> None:
        self.primal = _moved(self.primal, step.primal, by[0])
        self.dual = _moved(self.dual, step.dual, by[1])


def _moved(a: Vectors, direction: Vectors, length: float) -> Vectors:
    return a[0] + length * direction[0], a[1] + length * direction[1]
