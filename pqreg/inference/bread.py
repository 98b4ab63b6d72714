"""The bread of the sandwich: the inverse of the expected loss's second derivative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.losses import expectile_weights
from pqreg.inference import density
from pqreg.inference.fit import StackedFit
from pqreg.inference.stacked import Component, tall_chunks

#: Shares of non-positive densities over which "nid" warns, and is given up as a default.
_MANY_ROWS, _TOO_MANY_ROWS = 0.1, 1 / 3
#: Rows that carry all but this share of a direction are alone in determining it.
ALONE = 1e-8


@dataclass(frozen=True, eq=False)
class Bread:
    #: For each component, maps summed scores to the parameters' error; NaN where unknown.
    blocks: list[Floats]
    #: Names the density estimates and their bandwidths.
    description: str


def estimate_bread(fit: StackedFit, estimator: str, may_switch: bool) -> Bread:
    """The bread for "nid", "kernel", "iid" or, for expectiles, "robust".

    With `may_switch`, "kernel" stands in for "nid" where that fails on too many rows.
    """
    curvatures = _Curvatures(fit, estimator, may_switch)
    hessians: dict[int, _Hessian] = {}
    for regression in fit.regressions:
        curvature = curvatures.of(regression)
        if not curvature.any():
            continue
        ends = np.cumsum([len(fit.parts[e].panel) for e in regression])
        for e, own in zip(regression, np.split(curvature, ends[:-1]), strict=True):
            hessians[e] = _Hessian.of(fit, e, own, curvature.sum() / np.count_nonzero(curvature))
    blocks = [_invert(fit, component, hessians) for component in fit.stacked.components]
    return Bread(blocks, curvatures.describe())


class _Curvatures:
    """Gives each row's weight in the Hessian, one regression at a time to save memory."""

    def __init__(self, fit: StackedFit, estimator: str, may_switch: bool) -> None:
        self.fit, self.estimator, self.may_switch = fit, estimator, may_switch
        self.used: set[str] = set()
        self.bandwidths = np.zeros(len(fit.system))
        if estimator != "robust":
            rule = density.hall_sheather if estimator == "iid" else density.bandwidth
            for regression in fit.regressions:
                tau = fit.system.equations[regression[0]].tau
                self.bandwidths[regression] = rule(tau, fit.n_rows(regression))
        self.slopes = density.quantile_slopes(fit, self.bandwidths) if estimator == "nid" else None

    def of(self, regression: list[int]) -> Floats:
        fit, estimator = self.fit, self.estimator
        tau = fit.system.equations[regression[0]].tau
        weights = _join([fit.weights(e) for e in regression])
        if estimator == "nid":
            curvature = self._nid(regression, weights)
            failed = np.mean(curvature == 0)
            if self.may_switch and failed > _TOO_MANY_ROWS:
                estimator = "kernel"
                fit.add_note(
                    "Over a third of the 'nid' density estimates are non-positive, so the kernel "
                    "estimate is used instead. Tied responses, too few rows or the lack of an "
                    "intercept can cause this; compare cov_type='boot'.",
                    regression,
                )
            elif _MANY_ROWS < failed < 1:
                fit.add_note(
                    "Over a tenth of the density estimates are non-positive, because nearby "
                    "quantiles cross or coincide, so standard errors are unreliable. Try "
                    "cov_type='kernel' or 'boot'.",
                    regression,
                )
        if estimator != "nid":
            residuals = _join([fit.residuals(e) for e in regression])
            if not residuals.any():
                curvature = np.zeros(len(residuals))
            elif estimator == "kernel":
                curvature = density.powell_kernel(residuals, weights, tau)
            elif estimator == "iid":
                size = fit.n_params(regression)
                curvature = density.common_density(residuals, weights, tau, size)
            else:
                curvature = weights * expectile_weights(residuals, tau)
        if estimator != "robust" and not curvature.any():
            fit.add_note(
                "Standard errors are NaN: the response has no estimable density at this quantile, "
                "because there are too few rows near it or their values are tied.",
                regression,
            )
        self.used.add(estimator)
        return curvature

    def _nid(self, regression: list[int], weights: Floats) -> Floats:
        fit = self.fit
        rises = [
            fit.snap(e, fit.parts[e].panel.times(fit.coef(e, self.slopes))) for e in regression
        ]
        return density.difference_quotient(_join(rises), weights, self.bandwidths[regression[0]])

    def describe(self) -> str:
        if self.estimator == "robust":
            return "Newey-Powell sandwich"
        authors = {"nid": "Hendricks-Koenker", "kernel": "Powell kernel", "iid": "common"}
        methods = " and ".join(name for key, name in authors.items() if key in self.used)
        low, high = f"{self.bandwidths.min():.3g}", f"{self.bandwidths.max():.3g}"
        width = low if low == high else f"{low} to {high}"
        return f"{methods} density, Hall-Sheather bandwidth {width}"


def _join(vectors: list[Floats]) -> Floats:
    return vectors[0] if len(vectors) == 1 else np.concatenate(vectors)


@dataclass(frozen=True, eq=False)
class _Hessian:
    """One equation's terms, in the orthonormal coordinates of its component."""

    matrix: Floats
    #: The cross product of the rows that have no curvature.
    flat: Floats
    #: The mean curvature of the regression's other rows.
    typical: float

    @classmethod
    def of(cls, fit: StackedFit, equation: int, curvature: Floats, typical: float) -> _Hessian:
        part, share = fit.parts[equation], fit.shares[equation]
        matrix = share * part.link.T @ part.panel.gram(part.basis, curvature) @ part.link
        rows = np.flatnonzero(curvature == 0)
        flat = np.zeros((part.basis.shape[1],) * 2)
        for chunk in tall_chunks(len(rows), len(flat)):
            U = part.panel.block(rows[chunk]) @ part.basis
            flat += U.T @ U
        return cls(matrix, part.link.T @ flat @ part.link, share * typical)


def _invert(fit: StackedFit, component: Component, hessians: dict[int, _Hessian]) -> Floats:
    if not len(component.params) or any(e not in hessians for e in component.equations):
        return np.full(component.back.shape, np.nan)
    terms = [hessians[e] for e in component.equations]
    hessian = np.sum([term.matrix for term in terms], axis=0)
    flat = np.sum([term.flat for term in terms], axis=0)
    if np.trace(flat) > 1 - ALONE:
        shares, directions = np.linalg.eigh(flat)
        blind = directions[:, shares > 1 - ALONE]
        if blind.size:
            hessian += np.mean([term.typical for term in terms]) * blind @ blind.T
            fit.add_note(
                f"The rows that determine {fit.names(component.params_along(blind))} are too few "
                "or too tied to estimate a density. These standard errors borrow the density of "
                "the other rows and are only a rough guide."
            )
    return np.linalg.solve(hessian, component.back.T).T
