"""A refit as the covariance estimators see it.

Cross products of raw columns square their condition number, which ruins a polynomial in a large
variable. Here they are taken in coordinates where the stacked design of each set of joined
regressions is orthonormal. That design itself is never formed.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import spsolve

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.rank import qr_triangle
from pqreg.core.stacking import components
from pqreg.core.structure import Estimate, Structure
from pqreg.inference.notes import LEANS_ON, Notes
from pqreg.inference.samples import EffectParameters, Sample, plain_regressions

#: A fitted value is known to this share of the terms that add up to it...
_CANCELLATION = 1e-14
#: ...and to this share of the response's spread.
_RESOLUTION = 1e-10
#: The most fitted values, and regressions, whose residuals are taken in one pass.
_BATCH_ENTRIES, _BATCH_REGRESSIONS = 2**20, 16


def params_on(structure: Structure, refitted: Estimate) -> Floats:
    """The parameters of a refit on `structure`, with zeros for any that it dropped as aliased."""
    return Estimate.from_values(structure, refitted.coef()[structure.support]).params


class Influence(NamedTuple):
    """Scores that are not the loss's slope times the row, in the coordinates of their block."""

    #: Rows x parameters, with the rows' weights.
    scores: Floats
    #: That of their sum, if the rows are independent.
    variance: Floats


@dataclass(eq=False)
class Regression:
    """One loss over one sample. Its rows of the stacked design are ``sample.columns @ link``."""

    #: The fit's equations that it stands for: one, or every group at one tau.
    equations: list[int]
    tau: float
    #: What multiplies its weighted sum of losses in the objective.
    share: float
    #: Equal for regressions of one response on the same rows.
    data_set: tuple[int | None, int]
    sample: Sample
    effects: EffectParameters | None
    #: The parameters of its block, and the map from them to the coefficients of `sample.raw`.
    params: Ints
    expand: Floats
    link: Floats
    estimate: Estimate
    influence: Influence | None = None

    @cached_property
    def n_params(self) -> int:
        """The columns that it fits, effects included. Smoothed ones count in part."""
        count = int(np.count_nonzero(self.expand.any(axis=1)))
        if self.estimate.smoothing:
            count = round(self.estimate.edf[self.params].sum())
        return count + self.sample.n_effects

    @property
    def free_rows(self) -> float:
        """The effective number of rows, less those that the parameters take up."""
        return max(1.0, (len(self.sample) - self.n_params) * self.sample.effective_share)

    @property
    def effect_params(self) -> Ints:
        return self.effects.params if self.effects else np.zeros(0, dtype=np.intp)

    def coefficients(self, estimate: Estimate) -> tuple[Floats, Floats]:
        """The coefficients of `sample.raw`, and the effect of each level."""
        if self.effects:
            effects = spsolve(self.effects.contrasts, estimate.params[self.effects.params])
        else:
            absorbed = (np.nan_to_num(own[:, self.equations[0]]) for own in estimate.effects)
            effects = np.concatenate([np.zeros(0), *absorbed])
            if self.sample.levels is not None:
                effects = self.sample.levels.from_user_units(effects)
        return self.expand @ estimate.params[self.params], effects

    @cached_property
    def rounding(self) -> float:
        """The size below which a difference of fitted values is zero."""
        coef, effects = self.coefficients(self.estimate)
        if self.sample.levels is not None:
            effects = self.sample.levels.in_user_units(effects)
        terms = self.sample.column_sizes @ np.abs(coef) + np.abs(effects).max(initial=0)
        return float(_CANCELLATION * terms + _RESOLUTION * self.sample.y_spread)

    def snap(self, differences: Floats) -> Floats:
        """Set to zero, in place, what is only rounding."""
        differences[np.abs(differences) <= self.rounding] = 0.0
        return differences

    def fitted(self, estimate: Estimate) -> Floats:
        coef, effects = self.coefficients(estimate)
        return self.sample.fitted(coef[:, None], effects[:, None])[:, 0]

    def residuals(self) -> Floats:
        return next(with_residuals([self]))[1]


def with_residuals(regressions: Iterable[Regression]) -> Iterator[tuple[Regression, Floats]]:
    """Each regression and its residuals. Several of one sample take one pass over its columns."""
    for sample, members in by_sample(regressions).items():
        step = max(1, min(_BATCH_REGRESSIONS, _BATCH_ENTRIES // len(sample)))
        for batch in (members[first : first + step] for first in range(0, len(members), step)):
            parts = zip(*(own.coefficients(own.estimate) for own in batch), strict=True)
            fitted = sample.fitted(*map(np.column_stack, parts))
            for own, residuals in zip(
                batch, np.subtract(sample.y, fitted.T, order="C"), strict=True
            ):
                yield own, own.snap(residuals)


@dataclass(frozen=True, eq=False)
class JoinedRegressions:
    """Regressions that are joined by shared parameters."""

    regressions: list[Regression]
    params: Ints
    #: Maps the orthonormal coordinates back to the parameters.
    back: Floats

    @cached_property
    def all_params(self) -> Ints:
        """`params`, then those that stand for effects."""
        return np.concatenate([self.params, *(own.effect_params for own in self.regressions)])

    def in_coordinates(self, diagonal: Floats) -> Floats:
        """A quadratic form that is diagonal in the fit's parameters."""
        return (self.back.T * diagonal[self.params]) @ self.back

    def params_along(self, directions: Floats) -> Ints:
        """The parameters that depend most on some orthonormal directions (the columns)."""
        shares = np.sum((self.back @ directions) ** 2, axis=1) / np.sum(self.back**2, axis=1)
        return self.params[shares >= min(LEANS_ON, shares.max())]


class StackedFit:
    """A fit on a structure without aliased parameters. The names serve only the notes."""

    def __init__(
        self,
        design: Design,
        system: System,
        estimate: Estimate,
        param_names: Sequence[str],
        equation_names: Sequence[str],
        n_reported: int | None = None,
    ) -> None:
        self.design = design
        self.system = system
        self.estimate = estimate
        self.notes = Notes(param_names, equation_names)
        #: Any later parameters are copies of these on parts of the rows, as in a jackknife.
        self.n_reported = len(estimate.params) if n_reported is None else n_reported

    @property
    def is_smoothed_away(self) -> Bools:
        """The parameters that their penalty determines more than the rows do."""
        return self.estimate.edf < 0.5

    def blocks(self, least_levels: float, only_sums: bool = False) -> list[JoinedRegressions]:
        """The regressions, with a factor of `least_levels` levels or more set apart as effects.
        `only_sums` says that no score will be needed row by row."""
        plain = plain_regressions(self.design, self.system, self.estimate.structure, least_levels)
        blocks: list[JoinedRegressions] = []
        loadings: dict[Regression, Floats] = {}
        for component in components(plain.structure, plain.system):
            params, regressions = plain.params[component.params], []
            for r, (columns, at) in zip(component.equations, component.terms, strict=True):
                equation, sample = plain.system.equations[r], plain.samples[r]
                expand = np.zeros((len(sample.column_ids), len(params)))
                expand[np.searchsorted(sample.column_ids, columns), at] = 1.0
                regressions.append(
                    Regression(
                        equations=plain.equations[r],
                        tau=equation.tau,
                        share=equation.weight / sample.total_weight,
                        data_set=(equation.experiment, equation.response),
                        sample=sample,
                        effects=plain.effects[r],
                        params=params,
                        expand=expand,
                        link=expand,
                        estimate=self.estimate,
                    )
                )
            T = qr_triangle(np.vstack([own.sample.R @ own.expand for own in regressions]))
            back = linalg.solve_triangular(T, np.eye(len(T)), check_finite=False) if T.size else T
            blocks.append(JoinedRegressions(regressions, params, back))
            loadings |= {own: own.expand @ back for own in regressions}
        # The regressions of a sample get one basis, so that they can share cross products.
        for sample, members in by_sample(loadings).items():
            links, basis = np.linalg.qr(np.hstack([loadings[own] for own in members]).T)
            sample.change_basis(basis.T, only_sums)
            ends = np.cumsum([len(own.params) for own in members])
            for own, link in zip(members, np.split(links, ends[:-1]), strict=True):
                own.link = link.T
        return blocks


def by_sample(regressions: Iterable[Regression]) -> dict[Sample, list[Regression]]:
    groups: dict[Sample, list[Regression]] = {}
    for regression in regressions:
        groups.setdefault(regression.sample, []).append(regression)
    return groups
