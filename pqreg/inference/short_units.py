"""Which slopes the noise in many fixed effects biases, by an amount that matters.

An effect that rests on T rows draws their residuals towards it. So a slope moves about 1 / T of the
way from its value at tau to its value at the errors' centre. Those differ if its column moves the
spread. The bias does not fall with more units, while the standard error does.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from pqreg.core.arrays import Floats
from pqreg.inference.assembly import semidefinite_root
from pqreg.inference.fit import JoinedRegressions, StackedFit, with_residuals

#: A bias of half a standard error lets a 95% interval cover 92%. In simulations the true bias is up
#: to five times the estimate, most of all in a long tail.
_NOTABLE_BIAS = 0.12
#: A column must move the spread by this t ratio, which chance seldom gives one of a few dozen.
_BEYOND_NOISE = 3.3
#: Within this share of their mean deviation from the centre, a fit counts as central. The steps of
#: short units put a median of symmetric errors up to half as far from it.
_CENTRAL = 0.2
#: The residuals are clipped at these quantiles, so that heavy tails do not decide.
_CLIPPED = (0.05, 0.95)


def examine_bias(fit: StackedFit, blocks: list[JoinedRegressions], errors: Floats) -> None:
    """Leave a note on such slopes. A jackknifed fit has removed their bias."""
    if fit.n_reported < len(errors):
        return
    is_biased, is_quantile = np.zeros(len(errors), dtype=bool), fit.system.loss == "quantile"
    for block in blocks:
        levels = [own.sample.levels for own in block.regressions]
        if len(block.params) and all(own is not None for own in levels):
            n_rows = min(own.typical_rows() for own in levels if own is not None)
            distances, noise = _to_the_centre(block, 1 / n_rows if is_quantile else None)
            distances = np.abs(distances) * fit.estimate.edf[block.params]
            least = _NOTABLE_BIAS * n_rows * errors[block.params]
            is_biased[block.params] = distances > np.maximum(least, _BEYOND_NOISE * noise)
    if is_biased.any():
        fit.notes.add(
            f"The estimates of {fit.notes.names(np.flatnonzero(is_biased))} may be biased, so that "
            "their intervals cover too rarely: their columns move the spread, and each fixed "
            "effect rests on few rows. In rq with absorb(...), jackknife=True reduces this bias."
        )


def _to_the_centre(block: JoinedRegressions, step: float | None) -> tuple[Floats, Floats]:
    """How each slope differs at the errors' centre, were the predictors to move only location and
    scale, and the error of that. Taken from the spread, it hardly depends on the slope's own.

    A unit's quantile moves in steps of tau, and is reported at the lower end of one. So distances
    are from the residuals' mean quantile within a `step` of tau.
    """
    products, (gram, meat) = np.zeros(len(block.params)), np.zeros((2, *block.back.shape))
    for own, residuals in with_residuals(block.regressions):
        weights = own.sample.weights
        columns = own.sample.columns.centred(weights)
        squares = columns.gram(weights)
        clipped = np.clip(residuals, *np.quantile(residuals, _CLIPPED))
        if step:
            levels = np.clip(own.tau + step * np.linspace(-0.9, 0.9, 10), 0, 1)
            clipped -= np.quantile(clipped, levels).mean()
        centre = np.average(clipped, weights=weights)
        slopes = linalg.pinvh(squares) @ columns.products(weights * clipped)
        sizes = np.abs(clipped - centre - columns.times(slopes))
        usual = np.average(sizes, weights=weights) or 1.0
        centre *= abs(centre) > _CENTRAL * usual
        scores = own.share * centre * weights * (sizes / usual - 1)
        products += own.link.T @ columns.products(scores)
        gram += own.share * own.link.T @ squares @ own.link
        meat += own.link.T @ columns.gram(scores**2) @ own.link
    inverse = block.back @ linalg.pinvh(gram)
    return inverse @ products, np.linalg.norm(inverse @ semidefinite_root(meat), axis=1)
