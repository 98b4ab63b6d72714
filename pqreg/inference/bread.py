"""The bread of the sandwich: the inverse of the expected loss's second derivative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pqreg.core.arrays import Bools, Floats
from pqreg.core.density import hall_sheather, inner_bandwidth
from pqreg.core.losses import expectile_weights
from pqreg.inference import classical
from pqreg.inference.assembly import DENSITY_TITLES
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.columns import Columns, tall_chunks
from pqreg.inference.diagnostics import ALONE, examine_density, singletons
from pqreg.inference.effects import EffectErrors, effect_errors
from pqreg.inference.fit import JoinedRegressions, Regression, StackedFit, by_sample, with_residuals
from pqreg.inference.window import Window

#: Where "nid" was not asked for by name, it is given up at this share of non-positive densities.
_TOO_MANY_ROWS = 1 / 3


@dataclass(frozen=True, eq=False)
class Curvature:
    """One regression's terms, in the orthonormal coordinates of its block."""

    hessian: Floats
    #: The sample's columns, less the means that the effects take up.
    columns: Columns
    effects: EffectErrors | None
    #: The cross product of the rows that have no curvature, and the mean curvature of the others.
    flat: Floats | float = 0.0
    typical: float = 0.0


class Bread:
    """For quantiles, the choice's density is one of `DENSITY_TITLES`. Unless "nid" was asked for by
    name, "kernel" stands in for it where it fails on too many rows."""

    def __init__(
        self, fit: StackedFit, blocks: list[JoinedRegressions], choice: CovarianceChoice
    ) -> None:
        self._fit, self._method = fit, (method := choice.density)
        self._may_switch = choice.is_default or choice.cov_type != "nid"
        self._is_quantile, self._used = fit.system.loss == "quantile", set[str]()
        regressions = [own for block in blocks for own in block.regressions]
        rule = inner_bandwidth if method in ("nid", "kernel") else hall_sheather
        self._bandwidths = np.zeros(len(fit.system))
        #: The rows from which a classical density is taken.
        self._counted: dict[Regression, Bools] = {}
        for own in regressions:
            n_rows = own.free_rows
            if method != "window":
                counted = ~singletons(own) if choice.skips_singletons else np.zeros(0, dtype=bool)
                self._counted[own] = (
                    counted if counted.sum() > 1 else np.ones(len(own.sample), bool)
                )
                n_rows = int(self._counted[own].sum())
            self._bandwidths[own.equations] = rule(own.tau, n_rows)
        if self._is_quantile and method == "nid":
            self._ends = [classical.shifted_fit(fit, sign * self._bandwidths) for sign in (1, -1)]

        #: Lacks the regressions that have no curvature at all.
        self.curvatures: dict[Regression, Curvature] = {}
        for sample, members in by_sample(regressions).items():
            window = None
            if self._is_quantile and method == "window":
                window = Window(sample, members[0].effects is not None)
            for own, residuals in with_residuals(members):
                if window:
                    found = self._by_window(own, residuals, window)
                else:
                    found = _summed(own, self._of_rows(own, residuals))
                if found:
                    self.curvatures[own] = found
                elif self._is_quantile:
                    fit.notes.add(
                        "Standard errors are NaN: the response has no estimable density at this "
                        "quantile, because too few rows lie near it or their values are tied.",
                        own.equations,
                    )
        #: For each block, maps summed scores to the parameters' error; NaN where unknown.
        self.inverses = {block: self._invert(block) for block in blocks}

    def _by_window(
        self, regression: Regression, residuals: Floats, window: Window
    ) -> Curvature | None:
        self._used.add("window")
        if not residuals.any() or len(residuals) <= regression.n_params:
            return None
        gram, smooth = window.hessian(regression, residuals)
        hessian = regression.share * regression.link.T @ gram @ regression.link
        return Curvature(hessian, window.columns, effect_errors(regression, smooth))

    def _of_rows(self, regression: Regression, residuals: Floats) -> Floats:
        """Each row's weight in the Hessian."""
        weights, tau = regression.sample.weights, regression.tau
        method = self._method
        if not self._is_quantile:
            return weights * expectile_weights(residuals, tau) * residuals.any()
        counted = self._counted[regression]
        if method == "nid":
            rise = regression.fitted(self._ends[0]) - regression.fitted(self._ends[1])
            h = self._bandwidths[regression.equations[0]]
            rows = classical.difference_quotient(regression.snap(rise), weights, h)
            if self._may_switch and np.mean(rows[counted] == 0) > _TOO_MANY_ROWS:
                method = "kernel"
                self._fit.notes.add(
                    "Over a third of the 'nid' density estimates are non-positive, so the kernel "
                    "estimate is used instead. Tied responses, too few rows or the lack of an "
                    "intercept can cause this; compare cov_type='boot'.",
                    regression.equations,
                )
        if method != "nid" and not residuals.any():
            rows = np.zeros(len(residuals))
        elif method == "kernel":
            width = classical.kernel_width((residuals * weights)[counted], tau, int(counted.sum()))
            rows = classical.powell_kernel(residuals, weights, width)
        elif method == "iid":
            n_params = regression.n_params - int(np.count_nonzero(~counted))
            rows = weights**2 / classical.sparsity((residuals * weights)[counted], tau, n_params)
        if rows.any():
            examine_density(self._fit, regression, method, rows, counted)
        self._used.add(method)
        return rows

    def _invert(self, block: JoinedRegressions) -> Floats:
        if not len(block.params) or any(own not in self.curvatures for own in block.regressions):
            return np.full(block.back.shape, np.nan)
        terms = [self.curvatures[own] for own in block.regressions]
        hessian = np.sum([term.hessian for term in terms], axis=0)
        flat = sum((term.flat for term in terms), np.zeros(hessian.shape))
        if np.trace(flat) > 1 - ALONE:
            shares, directions = np.linalg.eigh(flat)
            blind = directions[:, shares > 1 - ALONE]
            if blind.size:
                hessian += np.mean([term.typical for term in terms]) * blind @ blind.T
                names = self._fit.notes.names(block.params_along(blind))
                self._fit.notes.add(
                    f"The rows that determine {names} are too few or too tied to estimate a "
                    "density. These standard errors borrow the density of the other rows and are "
                    "only a rough guide."
                )
        if smoothing := self._fit.estimate.smoothing:
            hessian += block.in_coordinates(smoothing.ridge)
        try:
            return np.linalg.solve(hessian, block.back.T).T
        except np.linalg.LinAlgError:
            self._fit.notes.add("Standard errors are NaN: too few rows have a positive density.")
            return np.full(block.back.shape, np.nan)

    def describe(self) -> str:
        """Names the density estimates and their bandwidths."""
        if not self._is_quantile:
            return "Newey-Powell sandwich"
        methods = " and ".join(title for key, title in DENSITY_TITLES.items() if key in self._used)
        low, high = f"{self._bandwidths.min():.3g}", f"{self._bandwidths.max():.3g}"
        width = low if low == high else f"{low} to {high}"
        return f"{methods} density, Hall-Sheather bandwidth {width}"


def _summed(regression: Regression, rows: Floats) -> Curvature | None:
    if not rows.any():
        return None
    sample, link = regression.sample, regression.link
    columns = sample.columns.centred(rows)
    hessian = regression.share * link.T @ columns.gram(rows) @ link
    flat, flat_rows = np.zeros(hessian.shape), np.flatnonzero(rows == 0)
    for chunk in tall_chunks(len(flat_rows), len(flat)):
        Z = sample.columns.block(flat_rows[chunk]) @ link
        flat += Z.T @ Z
    typical = regression.share * rows.sum() / np.count_nonzero(rows)
    return Curvature(hessian, columns, effect_errors(regression, rows), flat, typical)
