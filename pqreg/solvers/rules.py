"""The penalties that reweighting minimizes, and the pilot fits of the adaptive ones."""

from __future__ import annotations

import numpy as np

from pqreg.arrays import Bools, Floats
from pqreg.parallel import Workers
from pqreg.penalties import Penalty
from pqreg.problem import Problem
from pqreg.solvers.reweighting import Lassos, ReweightedPath, Rule, noise_scores, times

#: With more predictors an unpenalized pilot is slow, and noisier than a penalized one.
_MOST_UNPENALIZED = 200


def column_factors(problem: Problem) -> Floats:
    """The design's penalty factors, repeated for each equation."""
    return np.tile(problem.design.penalty_factor, (len(problem.system), 1))


class Separate(Rule):
    """``sum_e sum_j f_ej P(|b_ej|)``: each coefficient enters by itself."""

    def __init__(self, penalty: Penalty, factors: Floats) -> None:
        self._penalty, self.unit_weights = penalty, factors

    def value(self, coef: Floats, lam: float) -> float:
        active = coef != 0
        return float(self.unit_weights[active] @ self._penalty.value(np.abs(coef[active]), lam))

    def weights(self, coef: Floats, lam: float) -> Floats:
        return times(self._penalty.slope(np.abs(coef), lam), self.unit_weights)


class Shared(Rule):
    """``sum_j f_j P(sum_e |b_ej|)``: a column enters all equations at once."""

    def __init__(self, penalty: Penalty, factors: Floats) -> None:
        self._penalty, self.unit_weights = penalty, factors

    def value(self, coef: Floats, lam: float) -> float:
        return float(self.unit_weights[0] @ self._penalty.value(np.abs(coef).sum(axis=0), lam))

    def weights(self, coef: Floats, lam: float) -> Floats:
        return self._penalty.slope(np.abs(coef).sum(axis=0), lam) * self.unit_weights

    def free(self, coef: Floats) -> Bools:
        return np.broadcast_to(coef.any(axis=0), coef.shape)


class SquareRoot(Rule):
    """``lam sum_j f_j sqrt(sum_e w_ej |b_ej|)``: a column enters, then each of its coefficients.

    A column at zero has infinite slope and stays there, so the first weights are the tangent's
    at `start`, which holds ``sum_e w_ej |b_ej|`` for a solution in which every column is alive.
    """

    def __init__(self, factors: Floats, adaptive: Floats, start: Floats) -> None:
        self._factors = factors
        self._adaptive = np.where(factors > 0, adaptive, 0.0)
        self.unit_weights = self._slopes(start)

    def _sizes(self, coef: Floats) -> Floats:
        return (np.where(coef != 0, self._adaptive, 0.0) * np.abs(coef)).sum(axis=0)

    def _slopes(self, sizes: Floats) -> Floats:
        alive = sizes > 0
        slopes = self._adaptive * self._factors / (2 * np.sqrt(np.where(alive, sizes, 1.0)))
        return np.where(alive | (self._factors == 0), slopes, np.inf)

    def value(self, coef: Floats, lam: float) -> float:
        return float(lam * self._factors @ np.sqrt(self._sizes(coef)))

    def weights(self, coef: Floats, lam: float) -> Floats:
        return times(lam, self._slopes(self._sizes(coef)))


def reciprocal_sizes(pilot: Floats) -> Floats:
    """Adaptive weights: infinite where the pilot is zero."""
    return np.divide(1, np.abs(pilot), out=np.full(pilot.shape, np.inf), where=pilot != 0)


def pilot_is_unpenalized(problem: Problem) -> bool:
    return problem.design.n_predictors <= min(problem.design.n_rows / 2, _MOST_UNPENALIZED)


def pilot_weights(problem: Problem) -> Floats:
    """A light lasso's weights: half the level that the largest of p idle scores would reach."""
    level = np.sqrt(2 * np.log(max(problem.design.n_predictors, 2))) / 2
    return level * noise_scores(problem) * (problem.design.penalty_factor > 0)


def lasso_pilot(problem: Problem, workers: Workers) -> Floats:
    """The unpenalized fit or, where there are many predictors, a light lasso."""
    weights = pilot_weights(problem)
    return Lassos(problem, workers).solve(weights * (not pilot_is_unpenalized(problem))).coef


def square_root_pilot(problem: Problem, workers: Workers) -> Floats:
    """The unpenalized fit or, where there are many predictors, `SquareRoot` with w = 1."""
    if pilot_is_unpenalized(problem):
        return lasso_pilot(problem, workers)
    weights = pilot_weights(problem)
    # Its strength is such that a coefficient of this size meets the light lasso's weight.
    size = float(np.sum([np.median(np.abs(sample.y)) for sample in problem.samples[:1]])) or 1.0
    penalized = (problem.design.penalty_factor > 0).astype(float)
    rule = SquareRoot(penalized, np.ones_like(weights), np.full(len(penalized), size))
    lam = 2 * np.sqrt(size) * float(np.median(weights[:, penalized > 0]))
    return ReweightedPath(problem, rule, workers).solve(lam).coef
