"""The ways to select that a model gets by having a path of penalized solutions."""

from __future__ import annotations

from pqreg.selection.along_path import AtOneStrength, ByCriterion, OnValidationSet
from pqreg.selection.method import Method
from pqreg.selection.outcome import Tuning
from pqreg.selection.selector import Selector
from pqreg.selection.stepwise import StepwiseFromPath
from pqreg.selection.untuned import AllColumns


class PathMethod(Method):
    def selector(self, tuning: Tuning) -> Selector:
        if self.is_unpenalized(tuning.grid):
            return AllColumns(self)
        if tuning.select is None:
            return AtOneStrength(self)
        if tuning.select == "stepwise":
            return StepwiseFromPath(self)
        return OnValidationSet(self) if tuning.holds_rows_out else ByCriterion(self)
