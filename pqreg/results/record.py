"""Everything that a result is made of."""

from __future__ import annotations

from dataclasses import dataclass

from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning


@dataclass(frozen=True, eq=False)
class Record:
    """One finished fit."""

    #: The rows on which the reported estimate was computed.
    design: Design
    method: Method
    system: System
    tuning: Tuning
    outcome: Outcome
    #: Where the structure came from: "none" (no penalty), "selected" on the same rows, "split"
    #: (selected on other rows), "double" (for the kept columns too) or "given" by the user.
    selection: str
    #: Under "split", the rows that chose the structure.
    n_selection_rows: int = 0
    #: Passes over a Dask frame; 0 for data in memory.
    n_passes: int = 0
    #: Under ``noncrossing=True``, how many constraints bind and how many there are.
    binding: tuple[int, int] | None = None
