"""A fit of a censored response, as the covariance estimators see it.

Both sandwiches have the latent response's density for their bread: Powell's on the rows whose fit
lies inside the limits, and Peng and Huang's on all rows. The usual window would take a limit for a
peak of that density, and a censored time for a gap. So each censored residual is first replaced by
a value beyond it, from the hazard of the other rows' residuals.

Powell's scores are the usual ones. Peng and Huang's are a row's martingale, divided at each level
by the share of the rows that censoring has left, as in Greenwood's formula; that share is a matrix.
This is exact in large samples if the predictors move only the times' location and scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from pqreg.core.arrays import Bools, Floats
from pqreg.core.censoring import Events, Limits
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate, Structure
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance, residual_df
from pqreg.inference.estimators import estimate_covariance
from pqreg.inference.fit import Influence, JoinedRegressions, Regression, StackedFit
from pqreg.inference.spread import fit_spread
from pqreg.runtime.parallel import Workers
from pqreg.solvers.refit import refit

#: Filling in and fitting the spread alternate. Each round leaves the censored share of the error.
_ROUNDS = 3
#: The levels below tau are taken in this many stretches.
_STRETCHES = 20
#: Its multiples spread more evenly over (0, 1) than any others, and take the place of random draws.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def censored_covariance(
    design: Design,
    system: System,
    estimate: Estimate,
    param_names: Sequence[str],
    equation_names: Sequence[str],
    choice: CovarianceChoice,
    workers: Workers,
) -> Covariance:
    """By the chosen estimator. The quantiles whose parameters are NaN take no part."""
    is_known, whole = ~np.isnan(estimate.params), estimate.structure
    kept = np.flatnonzero(~np.isnan(estimate.values).any(axis=0))
    if not is_known.any():
        nothing = np.full((len(is_known), 1), np.nan)
        return Covariance(nothing, max(residual_df(design, system, whole), 1), "none", (), None)
    system = replace(system, equations=tuple(system.equations[e] for e in kept))
    structure = Structure.from_labels(whole.n_columns, whole.support, whole.labels[:, kept])
    known = Estimate(structure, estimate.params[is_known])
    if isinstance(design.censoring, Events):
        design = replace(design, censoring=Events(design.censoring.sides))
        known = replace(known, process=refit(design, system, structure).estimate.process)
    names = list(compress(param_names, is_known)), [equation_names[e] for e in kept]
    found = estimate_covariance(_CensoredStack(design, system, known, *names), choice, workers)
    if is_known.all():
        return found
    root = found.root_of(np.eye(len(known.params)))
    padded = np.full((len(is_known), root.shape[1]), np.nan)
    padded[is_known] = root
    return Covariance(padded, found.df, found.description, found.notes, found.n_clusters)


class _CensoredStack(StackedFit):
    def blocks(self, least_levels: float, only_sums: bool = False) -> list[JoinedRegressions]:
        """Each quantile has a response of its own, which is missing where it has no information."""
        design, system, limits = self.design, self.system, self.design.censoring
        # A lone response would be taken to have every row, so there is one to spare.
        y = np.repeat(design.y, len(system) + 1, axis=1)
        if isinstance(limits, Limits):
            y[:, :-1][~limits.inside(design.y, self.estimate.linear_predictor(design.X))] = np.nan
        equations = tuple(replace(own, response=k) for k, own in enumerate(system.equations))
        apart = replace(design, y=y), replace(system, equations=equations)
        blocks = StackedFit(*apart, self.estimate, (), ()).blocks(np.inf)
        for regression in (own for block in blocks for own in block.regressions):
            spread = self._fill_in(regression)
            if process := self.estimate.process:
                own = (each[:, regression.equations[0]] for each in (process.exits, process.below))
                regression.influence = self._influence(regression, *own, spread)
        return blocks

    def _fill_in(self, regression: Regression) -> Floats:
        """Replace the sample's censored responses, and give each row's relative spread."""
        sample, censoring = regression.sample, self.design.censoring
        assert censoring is not None
        seen, residuals, sides = sample.y, regression.residuals(), sample.pick(censoring.sides)
        spread = np.ones(len(seen))
        for _ in range(_ROUNDS if sides.any() else 0):
            sample.y = seen.copy()
            for side in np.unique(sides[sides != 0]):
                # A row that the fit passes through would look like a peak of the density.
                is_used = (residuals != 0) | (sides != 0)
                if isinstance(censoring, Limits):
                    is_used &= side * residuals > 0
                values = (side * residuals / spread)[is_used]
                excess = _excess(values, sides[is_used] != 0, sample.weights[is_used])
                sample.y[is_used] += side * excess * spread[is_used]
            spread = fit_spread(sample, by_level=False).relative
        return spread

    def _influence(
        self, regression: Regression, exits: Floats, below: Floats, spread: Floats
    ) -> Influence:
        assert self.design.censoring is not None
        sample, tau, is_event = regression.sample, regression.tau, self.design.censoring.sides == 0
        Z, weights = sample.columns.block(slice(None)) @ regression.link, sample.weights
        edges = np.linspace(0, tau, _STRETCHES + 1)
        stretches = np.clip(np.searchsorted(edges, exits) - 1, 0, _STRETCHES - 1)
        has_ended, is_lost = is_event * below, ~is_event & (below > 1e-9)

        def gram(rows: Bools, shares: Floats) -> Floats:
            return (Z[rows].T * shares[rows]) @ Z[rows]

        scores, variance = np.zeros(Z.shape), np.zeros((Z.shape[1],) * 2)
        inflation, density = np.eye(Z.shape[1]), weights / spread
        for k in range(_STRETCHES):
            at_risk, leaves = stretches >= k, stretches == k
            exposed = gram(at_risk, density * (1 - leaves * has_ended / 2))
            lost = gram(leaves & is_lost, density)
            inflation += inflation @ lost @ np.linalg.pinv(exposed - lost, 1e-9, hermitian=True)
            first, last = (
                (1 - tau) / (1 - edges[k]),
                (1 - tau) / (1 - exits.clip(*edges[k : k + 2])),
            )
            martingale = weights * (last - first - leaves * has_ended * last)
            scores[at_risk] += (Z[at_risk] * martingale[at_risk, None]) @ inflation.T
            variance += (
                inflation @ gram(at_risk, weights**2 * (last**2 - first**2) / 2) @ inflation.T
            )
        return Influence(scores, variance)


def _excess(values: Floats, is_censored: Bools, weights: Floats) -> Floats:
    """For each censored value, a draw of how far the true one lies beyond it; else zero.

    The cumulative hazard is Nelson and Aalen's, with straight lines between its steps. Beyond the
    last, it goes on at the rate of the last few.
    """
    order, excess = np.lexsort((is_censored, values)), np.zeros(len(values))
    values, weights, is_censored = values[order], weights[order], is_censored[order]
    steps = (weights / np.cumsum(weights[::-1])[::-1])[~is_censored]
    if not len(steps) or not (span := np.ptp(values)):
        excess[order[is_censored]] = np.abs(values).mean()
        return excess
    times, hazards = np.r_[values[0], values[~is_censored]], np.r_[0, steps.cumsum()]
    start = len(times) - 1 - int(np.ceil(np.sqrt(len(steps))))
    rate = (hazards[-1] - hazards[start]) / (values[-1] - times[start] or span)
    bounds = values[is_censored]
    targets = np.interp(bounds, times, hazards) + rate * np.maximum(bounds - times[-1], 0)
    targets -= np.log(np.arange(1, len(bounds) + 1) * _GOLDEN_RATIO % 1)
    drawn = np.interp(targets, hazards, times) + np.maximum(targets - hazards[-1], 0) / rate
    excess[order[is_censored]] = drawn - bounds
    return excess
