"""Everything that a result is made of."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Structure
from pqreg.grouped.pooling import Pooling
from pqreg.selection.criteria import Criteria
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning

Origin = Literal["none", "selected", "split", "double", "given"]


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
    selection: Origin
    #: Under "split", the rows that chose the structure.
    n_selection_rows: int = 0
    #: Passes over a Dask frame; 0 for data in memory.
    n_passes: int = 0
    #: Under ``noncrossing=True``, how many constraints bind and how many there are.
    binding: tuple[int, int] | None = None
    #: Under ``penalty="ridge"``, the mean slopes and their spread.
    pooling: Pooling | None = None
    #: The free absorbed effects of all equations, and whether the slopes' bias was corrected.
    n_effects: int = 0
    jackknife: bool = False

    @property
    def n_params(self) -> float:
        """The parameters that criteria count. Shrunken slopes count in part."""
        if self.pooling is None:
            return self.outcome.estimate.structure.n_params + self.n_effects
        return float(self.pooling.effective_params.sum())

    def complexity(self, criteria: Criteria, name: str) -> float:
        """The penalty that the criterion of this name adds to the log of the loss."""
        structure = self.outcome.estimate.structure
        penalty = getattr(criteria, name)(structure)
        if name == "mqbic" or self.n_params == structure.n_params:
            return penalty
        one = Structure.untied(1, np.zeros(1, dtype=np.intp), np.ones((1, 1), dtype=bool))
        return self.n_params * getattr(criteria, name)(one)
