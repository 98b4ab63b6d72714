"""The penalties that reweighting minimizes, and the pilot fits of the adaptive ones."""

from __future__ import annotations

import numpy as np

from pqreg.core.arrays import Bools, Floats
from pqreg.core.density import sparsity_by_quotient
from pqreg.core.losses import score_covariance
from pqreg.core.penalties import Lasso, Penalty
from pqreg.core.problem import Problem
from pqreg.runtime.parallel import Workers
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
        self.is_lasso = isinstance(penalty, Lasso)

    def value(self, coef: Floats, lam: float) -> float:
        active = coef != 0
        return float(self.unit_weights[active] @ self._penalty.value(np.abs(coef[active]), lam))

    def weights(self, coef: Floats, lam: float) -> Floats:
        return self._penalty.slope(np.abs(coef), lam) * self.unit_weights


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

    A column at zero has infinite slope and stays there, so the first weights are the LLA weights
    at `start`, which holds ``sum_e w_ej |b_ej|`` for a solution in which every column is alive.
    """

    zero_absorbs = True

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


def suits_a_plain_pilot(n_rows: float, n_predictors: int) -> bool:
    return n_predictors <= min(n_rows / 2, _MOST_UNPENALIZED)


def pilot_is_unpenalized(problem: Problem) -> bool:
    return suits_a_plain_pilot(problem.design.n_rows, problem.design.n_predictors)


def _largest_null_score(problem: Problem) -> float:
    """How many standard deviations the largest score of p columns without effect reaches."""
    return float(np.sqrt(2 * np.log(max(problem.design.n_predictors, 2))))


def lasso_pilot(problem: Problem, workers: Workers) -> Floats:
    """The unpenalized fit or, with many predictors, a lasso at half the largest null score."""
    level = 0.0 if pilot_is_unpenalized(problem) else _largest_null_score(problem) / 2
    weights = level * noise_scores(problem) * (problem.design.penalty_factor > 0)
    return Lassos(problem, workers).solve(weights).coef


def _sparsities(problem: Problem, coef: Floats) -> Floats:
    """One over each equation's residual density at zero, by a difference quotient."""
    sparsities = []
    for sample, tau, b in zip(problem.samples, problem.system.taus, coef, strict=True):
        residuals = sample.y - sample.X @ b
        # The rows that the fit passes through would look like a peak of the density.
        off_fit = np.argsort(np.abs(residuals))[min(np.count_nonzero(b), len(residuals) - 1) :]
        sparsities.append(sparsity_by_quotient(residuals[off_fit], tau))
    return np.array(sparsities)


def square_root_pilot(problem: Problem, workers: Workers) -> Floats:
    """The unpenalized fit or, with many predictors, `SquareRoot` with w = 1 from the lasso pilot.

    Its strength removes columns whose mean effect over the quantiles is within reach of chance.
    Under a square root, an estimate of z standard errors just survives when it is shrunk to z / 3,
    where the penalty's slope is 2 z / 3 standard deviations of the score.
    """
    lasso = lasso_pilot(problem, workers)
    penalized = problem.design.penalty_factor > 0
    sizes = np.abs(lasso).sum(axis=0) * penalized
    if pilot_is_unpenalized(problem) or not sizes.any():
        return lasso
    taus = problem.system.taus
    spread = np.sqrt(taus * (1 - taus))
    correlation = score_covariance(taus) / np.outer(spread, spread)
    z = _largest_null_score(problem) * np.sqrt(correlation.mean())
    norm = np.median(problem.samples[0].columns.norm[sizes > 0])
    errors = spread * _sparsities(problem, lasso) / (np.sqrt(problem.design.n_rows) * norm)
    slope = 2 * z / 3 * np.median(noise_scores(problem)[:, sizes > 0], axis=1).mean()
    lam = float(2 * slope * np.sqrt(z / 3 * errors.sum()))
    return unweighted_path(problem, lasso, workers).solve(lam).coef


def unweighted_path(problem: Problem, lasso: Floats, workers: Workers) -> ReweightedPath:
    """`SquareRoot` with w = 1, from the lasso pilot."""
    penalized = problem.design.penalty_factor > 0
    sizes = np.abs(lasso).sum(axis=0) * penalized
    rule = SquareRoot(penalized.astype(float), np.ones_like(lasso), sizes)
    return ReweightedPath(problem, rule, workers)
