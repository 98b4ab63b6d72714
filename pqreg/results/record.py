"""What a fit is asked to do, and what it leaves."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pqreg._version import __version__
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.inference.choice import CovarianceChoice
from pqreg.inputs.dataset import Dataset
from pqreg.runtime.parallel import Workers
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.selector import Origin, Selector


@dataclass(frozen=True, eq=False)
class Plan:
    """The data and the checked options of one call to ``fit``."""

    dataset: Dataset
    #: The dataset's design, with the penalty factors and the dependence of this call.
    design: Design
    method: Method
    tuning: Tuning
    selector: Selector
    choice: CovarianceChoice
    workers: Workers


@dataclass(frozen=True, eq=False)
class Record:
    """One finished fit."""

    #: The rows on which the reported estimate was computed.
    design: Design
    method: Method
    system: System
    tuning: Tuning
    outcome: Outcome
    selection: Origin
    #: The rows that only chose the structure, as a split's other half or as a validation set, and
    #: those that were in neither part.
    n_selection_rows: int = 0
    n_between_rows: int = 0
    #: The release that made the fit. Those before 0.3 did not record it.
    version: str | None = None

    @property
    def n_validation_rows(self) -> int:
        return self.n_selection_rows if self.selection == "selected" else 0

    @classmethod
    def of(cls, plan: Plan, outcome: Outcome) -> Record:
        design, tuning, origin = plan.design, plan.tuning, plan.selector.origin(plan.tuning)
        system = plan.method.system(design)
        record = cls(design, plan.method, system, tuning, outcome, origin, version=__version__)
        if outcome.halves is None:
            return record
        selecting, estimating = outcome.halves
        return replace(
            record,
            design=design.take_rows(estimating),
            tuning=tuning.on_rows(estimating, design.n_rows),
            outcome=replace(outcome, halves=None),
            n_selection_rows=len(selecting),
            n_between_rows=design.n_rows - len(selecting) - len(estimating),
        )

    @property
    def refit_title(self) -> str:
        return "smoothed refit" if self.design.smooths else "unpenalized refit"

    def changes_to_the_path(self) -> str:
        """How the reported structure departs from the chosen penalized solution's, in words."""
        estimate, is_slope = self.outcome.estimate, self.design.penalty_factor > 0
        structures = (
            estimate.asked,
            self.outcome.chosen.estimate.structure,
        )
        final, penalized = (structure.matrix()[is_slope] > 0 for structure in structures)
        added, removed = np.count_nonzero(final > penalized), np.count_nonzero(penalized > final)
        if not added and not removed:
            return "added and removed no slope"
        return f"added {added:,} of {final.sum():,} slopes and removed {removed:,}"

    def without_rows(self) -> Record:
        none, tuning = np.zeros(0, dtype=np.intp), self.tuning
        if not isinstance(tuning.cv, int):
            tuning = replace(tuning, cv=((none, none),) * len(tuning.cv))
        # Even an empty categorical index lists the rows' labels.
        design = replace(self.design.take_rows(none), index=pd.RangeIndex(0))
        return replace(self, design=design, tuning=tuning)
