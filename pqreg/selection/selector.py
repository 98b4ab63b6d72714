"""What every way to select provides.

| `Selector` | Where | The structure is |
| --- | --- | --- |
| `AllColumns`, `GivenStructure` | `untuned` | not chosen at all |
| `AtOneStrength`, `ByCriterion` | `along_path` | that of a penalized solution |
| `OnValidationSet` | `along_path` | the same, on the rows that are not held out |
| `StepwiseFromPath` | `stepwise` | where steps by score tests end |
| `OnHalfTheRows`, `DoubleSelection` | `splitting`, `double` | that of a selector which they wrap |
| `WithTunedPilot` | `pqreg.models.hetqr` | the same, once a first fit has given the weights |
| `TermSearch`, `ColumnSearch` | `pqreg.grouped` | where a search over ties ends |
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Literal

from pqreg.core.design import Design
from pqreg.runtime.parallel import Workers
from pqreg.selection.outcome import Outcome, Tuning

#: Where a structure came from: "none" (every column), "selected" on the same rows, "split"
#: (selected on other rows), "double" (for the kept columns too) or "given" by the user.
Origin = Literal["none", "selected", "split", "double", "given"]


class Selector(ABC):
    """It holds no data, so one serves all rows, a half or a subsample alike."""

    @abstractmethod
    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        """Choose a structure and estimate it. Warnings are left in the outcome's notes."""

    def origin(self, tuning: Tuning) -> Origin:
        return "selected"
