"""An oracle fit as the covariance estimators see it, and the doubts that they raise about it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.scaling import response_scaling
from pqreg.core.structure import Estimate, Structure
from pqreg.errors import listing
from pqreg.inference.stacked import Stacked

#: A fitted value is known to this share of the terms that add up to it...
_CANCELLATION = 1e-14
#: ...and to this share of the response's spread.
_RESOLUTION = 1e-10
#: The spread is taken on about this many rows.
_SPREAD_ROWS = 10_000


def params_on(structure: Structure, refitted: Estimate) -> Floats:
    """The parameters of a refit on `structure`, with zeros for any that it dropped as aliased."""
    return Estimate.from_values(structure, refitted.coef()[structure.support]).params


class StackedFit:
    """A fit on a given structure. The names serve only the wording of doubts."""

    def __init__(
        self,
        design: Design,
        system: System,
        estimate: Estimate,
        param_names: Sequence[str],
        equation_names: Sequence[str],
    ) -> None:
        self.design = design
        self.system = system
        self.estimate = estimate
        self.param_names = param_names
        self._equation_names = equation_names
        self._doubts: dict[str, set[int]] = {}
        self.stacked = Stacked.of(design, system, estimate.structure)
        self.parts = self.stacked.parts

    @property
    def regressions(self) -> list[list[int]]:
        """The equations, grouped where they are the rows of one regression."""
        equations = list(range(len(self.system)))
        return [equations] if self.system.pooled else [[e] for e in equations]

    def n_rows(self, regression: list[int]) -> int:
        return sum(len(self.parts[e].panel) for e in regression)

    def n_params(self, regression: list[int]) -> int:
        if self.system.pooled:
            return self.estimate.structure.n_params
        return int(np.count_nonzero(self.parts[regression[0]].expand.any(axis=1)))

    def coef(self, equation: int, params: Floats | None = None) -> Floats:
        """The coefficients of the equation's panel at `params`, by default the estimate."""
        part = self.parts[equation]
        return part.expand @ (self.estimate.params if params is None else params)[part.params]

    def y(self, equation: int) -> Floats:
        response = self.system.equations[equation].response
        return self.parts[equation].panel.pick(self.design.y[:, response])

    def weights(self, equation: int) -> Floats:
        panel, weights = self.parts[equation].panel, self.design.weights
        return np.broadcast_to(1.0, len(panel)) if weights is None else panel.pick(weights)

    @cached_property
    def shares(self) -> Floats:
        """What multiplies each equation's weighted sum of losses in the objective."""
        if self.system.pooled:
            return np.ones(len(self.system))
        equations = enumerate(self.system.equations)
        return np.array([equation.weight / self.weights(e).sum() for e, equation in equations])

    @cached_property
    def rounding(self) -> Floats:
        """For each equation, the size below which a difference of fitted values is zero."""
        sizes = np.empty(len(self.system))
        for members in self.system.data_sets():
            y, R = self.y(members[0]), self.parts[members[0]].R
            sample = y[:: 1 + len(y) // _SPREAD_ROWS]
            spread = response_scaling(sample, np.ones(len(sample)))[1]
            column_sizes = np.linalg.norm(R, axis=0) / np.sqrt(len(y))
            for e in members:
                terms = column_sizes @ np.abs(self.coef(e))
                sizes[e] = _CANCELLATION * terms + _RESOLUTION * spread
        return sizes

    def snap(self, equation: int, differences: Floats) -> Floats:
        """Set to zero, in place, what is only rounding."""
        differences[np.abs(differences) <= self.rounding[equation]] = 0.0
        return differences

    def residuals(self, equation: int) -> Floats:
        fitted = self.parts[equation].panel.times(self.coef(equation))
        return self.snap(equation, np.subtract(self.y(equation), fitted, out=fitted))

    def add_note(self, message: str, equations: Iterable[int] = ()) -> None:
        """Record why errors are missing or unreliable, in some equations or in all."""
        self._doubts.setdefault(message, set()).update(equations)

    doubt = add_note

    def names(self, params: Ints) -> str:
        return listing((self.param_names[k] for k in params), most=6)

    def notes(self) -> tuple[str, ...]:
        """The doubts, each given once however many equations it concerns."""
        notes = []
        for message, equations in self._doubts.items():
            names = [self._equation_names[e] for e in sorted(equations)]
            is_partial = 0 < len(names) < len(self.system)
            notes.append(message + (f" This concerns {listing(names, 6)}." if is_partial else ""))
        return tuple(notes)


OracleFit = StackedFit
