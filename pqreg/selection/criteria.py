"""Information criteria: the log of the total loss, plus a complexity penalty."""

from __future__ import annotations

from dataclasses import dataclass
from math import log

import numpy as np

from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Structure


@dataclass(frozen=True)
class Dimensions:
    """The counts that criteria depend on."""

    #: Uncensored rows per experiment, on average; all of them where the loss is pooled.
    n: float
    #: Predictors on offer, after any screen.
    p: int
    #: Mean losses that the total adds up.
    n_losses: int
    n_equations: int
    intercept: int | None
    loss: str

    @classmethod
    def of(cls, design: Design, system: System, p: int | None = None) -> Dimensions:
        rows = [system.rows_of(members, design) for members in system.samples()]
        counts = [design.n_rows if picked is None else len(picked) for picked in rows]
        counts = [design.censoring.n_uncensored] if design.censoring else counts
        return cls(
            n=float(np.mean(counts)),
            p=max(1, design.n_predictors if p is None else p),
            n_losses=len(system.regressions()),
            n_equations=len(system),
            intercept=design.intercept,
            loss=system.loss,
        )


@dataclass(frozen=True)
class Criteria:
    """The complexity penalties that models share. A paper with its own BIC overrides that one."""

    dimensions: Dimensions
    #: MQBIC's multiplier; None for log(p) / 3.
    T: float | None = None

    @property
    def _unit(self) -> float:
        # Minus twice the log likelihood is 2 n log(loss) for the check loss (asymmetric Laplace)
        # and n log(loss) for the expectile loss (asymmetric normal).
        return 1 / (self.dimensions.n * (2 if self.dimensions.loss == "quantile" else 1))

    def aic(self, structure: Structure) -> float:
        return 2 * structure.n_params * self._unit / self.dimensions.n_losses

    def bic(self, structure: Structure) -> float:
        size = self.dimensions
        return max(1, log(size.p) / 3) * log(size.n) / 2 * self.aic(structure)

    def mqbic(self, structure: Structure) -> float:
        size = self.dimensions
        predictors = np.count_nonzero(structure.support != size.intercept)
        T = log(max(size.p, 2)) / 3 if self.T is None else self.T
        return float(predictors * T * log(size.n) * self._unit)


def log_loss(loss: float) -> float:
    return -np.inf if loss <= 0 else log(loss)
