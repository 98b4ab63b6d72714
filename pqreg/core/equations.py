"""The equations that a model fits: one per quantile, data set, response or part."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.labels import with_tau_keys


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
    #: What the labels are: ("tau",), ("experiment", "tau"), ("part",), or the groups' name, which
    #: "tau" follows if there are several.
    label_names: tuple[str, ...] = ("tau",)
    #: The equations at each tau split the rows of one regression, whose loss is one mean over all
    #: rows. They are ordered by group, and within a group by tau.
    pooled: bool = False
    #: The second equation's coefficients are an increment: it fits X (b + phi).
    coupled: bool = False
    #: Names number the ties of a pooled system's groups, where their lists would be long. It is
    #: false only in results that release 0.1 saved.
    numbers_clusters: bool = False

    def __len__(self) -> int:
        return len(self.equations)

    @property
    def taus(self) -> Floats:
        return np.array([equation.tau for equation in self.equations])

    @property
    def labels(self) -> pd.Index:
        labels = [equation.label for equation in self.equations]
        if len(self.label_names) > 1:
            return with_tau_keys(pd.MultiIndex.from_tuples(labels, names=self.label_names))
        index = pd.Index(labels, name=self.label_names[0], tupleize_cols=False)
        return index if self.pooled or self.coupled else with_tau_keys(index)

    @property
    def labels_end_in_tau(self) -> bool:
        """The groups of a pooled system may themselves be called "tau"."""
        return self.label_names[-1] == "tau" and not (self.pooled and self.has_one_output)

    def effective(self, coef: Floats) -> Floats:
        """Turn reported coefficients (anything x equations) into those each loss is taken at."""
        return np.cumsum(coef, axis=-1) if self.coupled else coef

    def data_sets(self) -> list[list[int]]:
        """The equations' positions, grouped by the rows and the response that they share."""
        groups: dict[tuple[int | None, int], list[int]] = {}
        for position, equation in enumerate(self.equations):
            groups.setdefault((equation.experiment, equation.response), []).append(position)
        return list(groups.values())

    def regressions(self) -> list[list[int]]:
        """The equations' positions, grouped where their losses make up one mean over rows.

        That is all the groups at one tau in a pooled system, and else each equation alone.
        """
        if not self.pooled:
            return [[position] for position in range(len(self))]
        by_tau: dict[float, list[int]] = {}
        for position, equation in enumerate(self.equations):
            by_tau.setdefault(equation.tau, []).append(position)
        return list(by_tau.values())

    def samples(self) -> list[list[int]]:
        """The equations' positions, grouped by the rows that are scaled and counted together."""
        return [list(range(len(self)))] if self.pooled else self.data_sets()

    def rows_of(self, members: list[int], design: Design) -> Ints | None:
        """The rows of one of the `regressions` or `samples`; None stands for all of them."""
        return None if self.pooled else self.equations[members[0]].rows(design)

    def rows_by_equation(self, design: Design) -> list[Ints | None]:
        """`Equation.rows` of every equation, in one pass over the rows however many there are."""
        if design.experiment is None or not self.splits_rows:
            return [equation.rows(design) for equation in self.equations]
        codes = np.array([equation.experiment for equation in self.equations])
        order = np.argsort(design.experiment, kind="stable")
        starts, ends = np.searchsorted(design.experiment[order], [codes, codes + 1])
        return [order[start:end] for start, end in zip(starts, ends, strict=True)]

    def loss_totals(self, design: Design) -> Floats:
        """For each equation, the total row weight over which its loss is a mean."""
        totals = np.empty(len(self))
        for members in self.samples():
            totals[members] = design.row_weights(self.rows_of(members, design)).sum()
        return totals

    @property
    def splits_rows(self) -> bool:
        """Whether each equation fits the rows of one group or experiment."""
        return self.equations[0].experiment is not None

    @property
    def has_one_output(self) -> bool:
        """Whether a row gets one prediction, and not one for each quantile, response or part."""
        return len(self.regressions()) == 1


def one_per_tau(
    taus: tuple[float, ...], loss: str = "quantile", weights: tuple[float, ...] | None = None
) -> System:
    """The system that fits all rows once for each tau."""
    pairs = zip(taus, weights or (1.0,) * len(taus), strict=True)
    return System(loss, tuple(Equation(tau, tau, weight=weight) for tau, weight in pairs))


def one_per_group(design: Design, taus: tuple[float, ...]) -> System:
    """The pooled system: at each tau, one regression whose rows the groups split."""
    several = len(taus) > 1
    equations = tuple(
        Equation((label, tau) if several else label, tau, experiment=code)
        for code, label in enumerate(design.experiment_labels)
        for tau in taus
    )
    name = design.experiment_name or "group"
    names = (name, "tau") if several else (name,)
    return System("quantile", equations, names, pooled=True, numbers_clusters=True)
