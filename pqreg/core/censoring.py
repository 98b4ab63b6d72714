"""Responses of which some rows show only a bound: at known limits, or at random times.

The design carries one `Censoring`. A refit is then Powell's estimate or Peng and Huang's, from
`pqreg.solvers.censored`. A penalized path needs a convex loss, and gets one from a *pilot* fit: it
leaves out the uncensored rows that the pilot puts outside the limits, or it splits each censored
time between its own value and a later one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.losses import check_loss
from pqreg.core.stored import stored_as

#: A fitted value is known to these shares of the responses' range, and of their size.
_OF_THE_RANGE, _OF_THE_SIZE = 1e-11, 1e-13


def rounding_of(y: Floats) -> float:
    """A fit this near a response or a limit is on it."""
    return float(_OF_THE_RANGE * np.ptp(y) + _OF_THE_SIZE * np.abs(y).max())


def one_sided(sides: Ints, tau: float) -> tuple[Floats, Floats]:
    """Each row's weight and level in the check loss that is level beyond a censored row's limit."""
    return np.array([1, tau, 1 - tau])[sides], np.array([tau, 1, 0])[sides]


class OrdinaryRows(NamedTuple):
    """Uncensored data that stands in for one equation's."""

    #: Positions in the design, which may repeat.
    rows: Ints
    y: Floats
    #: What multiplies each row's weight.
    shares: Floats
    #: One for all rows, or one for each.
    tau: float | Floats


class Process(NamedTuple):
    """What a fit of censored times found on its way up the levels. It is never stored."""

    #: For each equation: its tau or, if the rows do not identify that, the last level that they do.
    levels: Floats
    #: Rows x equations: the level at which the row left the risk set, or else the equation's.
    exits: Floats
    #: The chance that its time lies below the fit at that level, given what was seen of it.
    below: Floats

    @classmethod
    def joined(cls, parts: Sequence[Process]) -> Process:
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Censoring(ABC):
    """`y` and `fitted` are rows x 1 and rows x equations throughout."""

    #: For each row: -1 if the latent response is at most the one seen, 1 if at least, 0 if equal.
    sides: Ints

    @property
    def n_uncensored(self) -> int:
        return int(np.count_nonzero(self.sides == 0))

    def middle(self, weights: Floats) -> float:
        """The level half-way through the uncensored rows, at which censoring matters least."""
        return float(1 - np.average(self.sides, weights=weights)) / 2

    @property
    @abstractmethod
    def has_pilot(self) -> bool: ...

    @property
    @abstractmethod
    def marks(self) -> Floats:
        """Rows x anything: all that the user gave beside the response."""

    def take_rows(self, rows: Ints) -> Censoring:
        by_row = {name: values for name, values in vars(self).items() if values is not None}
        return replace(self, **{name: values[rows] for name, values in by_row.items()})

    @abstractmethod
    def with_pilot(
        self, y: Floats, fitted: Floats, taus: Floats, process: Process | None
    ) -> Censoring: ...

    @abstractmethod
    def ordinary_rows(self, y: Floats, equation: int, tau: float) -> OrdinaryRows:
        """It needs a pilot."""

    @abstractmethod
    def losses(self, y: Floats, fitted: Floats, taus: Floats, process: Process | None) -> Floats:
        """Each row's loss, whose mean is least at the latent response's true quantiles."""


@stored_as("limits")
@dataclass(frozen=True, eq=False)
class Limits(Censoring):
    """Each row's response is the latent one, clipped to known limits. They may be infinite."""

    lower: Floats
    upper: Floats
    #: Rows x equations: whether the pilot's fit lies inside the limits.
    pilot_inside: Bools | None = None

    @property
    def has_pilot(self) -> bool:
        return self.pilot_inside is not None

    @property
    def marks(self) -> Floats:
        return np.column_stack([self.lower, self.upper])

    def inside(self, y: Floats, fitted: Floats, strictly: bool = True) -> Bools:
        """The rows that inform a fit. The loss of the others stays as it is when the fit moves."""
        slack = rounding_of(y) * (1 if strictly else -1)
        return (fitted > self.lower[:, None] + slack) & (fitted < self.upper[:, None] - slack)

    def with_pilot(
        self, y: Floats, fitted: Floats, taus: Floats, process: Process | None
    ) -> Limits:
        return replace(self, pilot_inside=self.inside(y, fitted, strictly=False))

    def ordinary_rows(self, y: Floats, equation: int, tau: float) -> OrdinaryRows:
        """Powell's loss is convex for a censored row: a check loss at level 0 or 1. That of an
        uncensored row is taken as the usual one inside the limits, and as constant outside."""
        assert self.pilot_inside is not None
        rows = np.flatnonzero(self.pilot_inside[:, equation] | (self.sides != 0))
        rows = rows if len(rows) else np.arange(len(y))
        return OrdinaryRows(rows, y[rows, 0], *one_sided(self.sides[rows], tau))

    def losses(self, y: Floats, fitted: Floats, taus: Floats, process: Process | None) -> Floats:
        return check_loss(y - np.clip(fitted, self.lower[:, None], self.upper[:, None]), taus)


@stored_as("events")
@dataclass(frozen=True, eq=False)
class Events(Censoring):
    """Each row's response is the earlier of its time and of a censoring time, and these two are
    independent given the predictors.

    The loss redistributes a censored row to the right (Portnoy 2003). It stays at its own time with
    the chance that it ended below the quantile, and else moves to a time above it. Where it moves
    to changes the loss near the quantile only by a constant.
    """

    #: Rows x equations, from the pilot: the share of the row that stays, and where the rest goes.
    stays: Floats | None = None
    later: Floats | None = None
    #: `Process.exits` of the pilot, for its standard errors.
    exits: Floats | None = None

    @property
    def has_pilot(self) -> bool:
        return self.stays is not None

    @property
    def marks(self) -> Floats:
        return self.sides[:, None].astype(float)

    def with_pilot(
        self, y: Floats, fitted: Floats, taus: Floats, process: Process | None
    ) -> Events:
        assert process is not None
        chances = (process.below > 0) * (taus - process.exits) / (1 - process.exits)
        excess = np.maximum(y - fitted, 0)
        mean_excess = excess.sum(axis=0) / np.maximum(np.count_nonzero(excess, axis=0), 1)
        later = np.maximum(y, fitted) + mean_excess
        return Events(self.sides, np.where(self.sides[:, None], chances, 1.0), later, process.exits)

    def ordinary_rows(self, y: Floats, equation: int, tau: float) -> OrdinaryRows:
        assert self.stays is not None and self.later is not None
        shares = np.r_[self.stays[:, equation], 1 - self.stays[:, equation]]
        used = np.flatnonzero(shares > 0)
        times = np.r_[y[:, 0], self.later[:, equation]]
        return OrdinaryRows(used % len(y), times[used], shares[used], tau)

    def losses(self, y: Floats, fitted: Floats, taus: Floats, process: Process | None) -> Floats:
        """Without a pilot, the fit is its own."""
        if self.stays is None or self.later is None:
            return self.with_pilot(y, fitted, taus, process).losses(y, fitted, taus, None)
        moved = (1 - self.stays) * check_loss(self.later - fitted, taus)
        return self.stays * check_loss(y - fitted, taus) + moved
