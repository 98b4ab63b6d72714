"""Reading which rows of a response are censored, from a formula's values or from arrays."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints
from pqreg.core.censoring import Censoring, Events, Limits
from pqreg.errors import DataError, DataWarning, OptionError, UsageError, listing, warn
from pqreg.inputs.columns import factorize, is_missing, to_numbers
from pqreg.inputs.rows import Rows
from pqreg.inputs.table import Table

#: One number, or one for each of the user's rows.
Limit: TypeAlias = float | pd.Series
NO_LIMITS = {"lower": -np.inf, "upper": np.inf}
#: A response this near a limit, as a share of it, is on it: single precision moves one that far.
#: That must be under the second share of the response's range too.
_ROUNDING, _OF_THE_RANGE = 1e-7, 1e-5


@dataclass(frozen=True, eq=False)
class GivenEvents:
    flags: pd.Series
    name: str
    #: How the user would write a test of the flags, up to the event's value.
    spelling: str

    def drop_missing(self, rows: Rows) -> None:
        rows.drop(self.name, is_missing(self.flags))

    def on(self, y: Floats, positions: Ints, index: pd.Index) -> tuple[Floats, Censoring]:
        """The response on these rows, and its censoring."""
        codes, labels = factorize(self.flags, positions)
        if not set(labels) <= {0, 1}:
            tests = " or ".join(f"{self.spelling}{label!r})" for label in labels[:3])
            raise DataError(
                f"The event {self.name!r} holds {listing(labels, 5)}, but must be true (1) where "
                f"the event was seen and false (0) where the time is censored. Say which value is "
                f"the event, as in {tests}."
            )
        is_event = np.array(labels, dtype=bool)[codes]
        if not is_event.any():
            raise DataError(f"Every row is censored: the event {self.name!r} is never true.")
        return y, Events((~is_event).astype(np.intp))


@dataclass(frozen=True, eq=False)
class GivenLimits:
    lower: Limit
    upper: Limit

    def drop_missing(self, rows: Rows) -> None:
        for name, limit in vars(self).items():
            if isinstance(limit, pd.Series):
                rows.drop(f"the {name} limit", is_missing(limit))

    def values(self, n_rows: int) -> tuple[Floats, Floats]:
        """Each limit on all of the user's rows."""
        lower, upper = (
            to_numbers(limit, f"The {name} limit")
            if isinstance(limit, pd.Series)
            else np.full(n_rows, limit)
            for name, limit in vars(self).items()
        )
        return lower, upper

    def on(self, y: Floats, positions: Ints, index: pd.Index) -> tuple[Floats, Censoring]:
        lower, upper = (limit[positions] for limit in self.values(len(index)))

        def first(is_wrong: Any) -> str:
            label = index[positions[is_wrong][:1]].tolist()[0]
            return f"on {np.count_nonzero(is_wrong):,} of {len(y):,} rows, first at row {label!r}"

        if (is_wrong := lower >= upper).any():
            raise DataError(f"The lower limit is not below the upper one {first(is_wrong)}.")
        seen, sides = y[:, 0], np.zeros(len(y), dtype=np.intp)
        for side, limit, name, clip in ((-1, lower, "lower", "max"), (1, upper, "upper", "min")):
            slack = np.minimum(_ROUNDING * np.abs(limit), _OF_THE_RANGE * np.ptp(seen))
            if (is_wrong := side * (seen - limit) > slack).any():
                raise DataError(
                    f"The response lies beyond its {name} limit {first(is_wrong)}. If such values "
                    f"only mark censored rows, make np.{clip}imum(y, limit) the response."
                )
            is_on = np.abs(seen - limit) <= slack
            seen, sides[is_on] = np.where(is_on, limit, seen), side
        if sides.all():
            raise DataError("Every row is censored: the response is always on a limit.")
        if not sides.any():
            warn(
                f"No row is censored: the response runs from {seen.min():.10g} to "
                f"{seen.max():.10g}, and never equals a limit.",
                DataWarning,
            )
        return seen[:, None], Limits(sides, lower, upper)


GivenCensoring = GivenEvents | GivenLimits


def read_fixed_limit(name: str, value: Any) -> float:
    """A limit that is the same for all rows; None stands for no limit."""
    if value is None:
        return NO_LIMITS[name]
    if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
        raise DataError(f"The {name} limit must be a number or a column, not {value!r}.")
    return float(value)


def read_censoring(table: Table, event: Any, limits: Any) -> GivenCensoring | None:
    """The options of the array class."""
    if event is not None and limits is not None:
        raise OptionError("Give event for random censoring, or limits for known ones; not both.")
    if event is not None:
        return GivenEvents(table.vector(event, "event"), "event", "event=(status == ")
    if limits is None:
        return None
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise UsageError("limits must be a pair (lower, upper), such as (0, None).")
    if all(limit is None for limit in limits):
        raise OptionError("limits has no effect without a lower or an upper limit.")
    lower, upper = (
        read_fixed_limit(name, limit)
        if limit is None or isinstance(limit, Real)
        else table.vector(limit, f"The {name} limit")
        for name, limit in zip(NO_LIMITS, limits, strict=True)
    )
    return GivenLimits(lower, upper)
