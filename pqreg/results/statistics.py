"""The numbers that a summary shows for each parameter."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from pqreg.core.arrays import Floats
from pqreg.results.report import Cell, PValue, show


@dataclass(frozen=True, eq=False)
class Statistics:
    """What is reported for each parameter."""

    names: list[str]
    header: tuple[str, ...]
    #: Parameters x header: the estimate, and then the standard error if there is one.
    values: Floats

    def of(self, label: int) -> tuple[Cell, ...]:
        """The cells for a structure's label; 0 is a coefficient that was set to zero."""
        if not label:
            return (0.0, *[""] * (len(self.header) - 1))
        cells = zip(self.header, self.values[label - 1].tolist(), strict=True)
        return tuple(PValue(value) if name == "P>|t|" else value for name, value in cells)

    def without(self, name: str) -> Statistics:
        kept = [k for k, own in enumerate(self.header) if own != name]
        return Statistics(self.names, tuple(self.header[k] for k in kept), self.values[:, kept])

    def brief(self, label: int) -> str:
        estimate, *rest = self.of(label)
        return show(estimate, 3) + (f" ({show(rest[0], 2)})" if label and rest else "")


def name_list(names: Iterable[str], most: int = 100) -> str:
    names = list(names)
    rest = f", and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
