"""``inference="split"``: select on one part of the rows, and estimate on an independent one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pqreg.core.arrays import Ints
from pqreg.core.design import Design
from pqreg.runtime.parallel import Workers
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.selector import Origin, Selector
from pqreg.selection.subsamples import Subsampler
from pqreg.selection.untuned import GivenStructure, with_refit


@dataclass(frozen=True)
class OnHalfTheRows(Selector):
    method: Method
    inner: Selector

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        selecting, estimating = halves = split_rows(design, tuning.seed)
        on_half = tuning.on_rows(selecting, design.n_rows)
        outcome = self.inner.select(design.take_rows(selecting), on_half, workers)
        given = GivenStructure(self.method, outcome.estimate.structure)
        fresh = given.select(design.take_rows(estimating), tuning, workers)
        return replace(with_refit(outcome, fresh), halves=halves)

    def origin(self, tuning: Tuning) -> Origin:
        return "split"


def split_rows(design: Design, seed: int) -> tuple[Ints, Ints]:
    """The rows that select a structure, and those that estimate it."""
    # Half of each unit would double a short panel's bias.
    sampler = Subsampler(design, design.dependence or design.by_unit, seed)
    return sampler.halves(np.random.default_rng([seed, 1]))
