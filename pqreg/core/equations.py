"""The equations that a model fits: one per quantile, data set, response or part."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design


@dataclass(frozen=True)
class Equation:
    #: Names the equation's column of ``coef``: a tau, a group, (experiment, tau), "mean"...
    label: Hashable
    tau: float
    #: The code of the data set whose rows it fits, or None for all rows.
    experiment: int | None = None
    response: int = 0
    #: Multiplies the equation's mean loss in the objective.
    weight: float = 1.0

    def rows(self, design: Design) -> Ints | None:
        """The rows that this equation fits; None stands for all of them."""
        if self.experiment is not None:
            return np.flatnonzero(design.experiment == self.experiment)
        if design.y.shape[1] == 1:
            return None
        observed = ~np.isnan(design.y[:, self.response])
        return None if observed.all() else np.flatnonzero(observed)


@dataclass(frozen=True)
class System:
    """A model's equations and how their losses add up."""

    #: "quantile" or "expectile".
    loss: str
    equations: tuple[Equation, ...]
    #: What the labels are: ("tau",), ("experiment", "tau"), ("part",) or the groups' name.
    label_names: tuple[str, ...] = ("tau",)
    #: The equations split the rows of one regression, whose loss is one mean over all rows.
    pooled: bool = False
    #: The second equation's coefficients are an increment: it fits X (b + phi).
    coupled: bool = False

    def __len__(self) -> int:
        return len(self.equations)

    @property
    def taus(self) -> Floats:
        return np.array([equation.tau for equation in self.equations])

    @property
    def labels(self) -> pd.Index:
        labels = [equation.label for equation in self.equations]
        if len(self.label_names) > 1:
            return pd.MultiIndex.from_tuples(labels, names=self.label_names)
        return pd.Index(labels, name=self.label_names[0], tupleize_cols=False)

    def effective(self, coef: Floats) -> Floats:
        """Turn reported coefficients (anything x equations) into those each loss is taken at."""
        return np.cumsum(coef, axis=-1) if self.coupled else coef

    def data_sets(self) -> list[list[int]]:
        """The equations' positions, grouped by the rows and the response that they share."""
        groups: dict[tuple[int | None, int], list[int]] = {}
        for position, equation in enumerate(self.equations):
            groups.setdefault((equation.experiment, equation.response), []).append(position)
        return list(groups.values())


def one_per_tau(
    taus: tuple[float, ...], loss: str = "quantile", weights: tuple[float, ...] | None = None
) -> System:
    """The system that fits all rows once for each tau."""
    pairs = zip(taus, weights or (1.0,) * len(taus), strict=True)
    return System(loss, tuple(Equation(tau, tau, weight=weight) for tau, weight in pairs))
