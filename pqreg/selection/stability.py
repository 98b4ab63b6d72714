"""How often a structure's parts are selected when tuning is repeated on subsamples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Structure
from pqreg.errors import ConvergenceWarning, warn
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.selection.outcome import Tuning
from pqreg.selection.selector import Selector
from pqreg.selection.subsamples import Subsampler

#: The table of pairs grows with the square of the groups, so beyond this many there is none.
_MOST_PAIRED = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Stability:
    """Selection frequencies over subsamples, as shares between 0 and 1.

    Attributes
    ----------
    frequency : Series
        How often each predictor is non-zero in any equation.
    by_equation : DataFrame
        How often each predictor is non-zero in each equation.
    shared : DataFrame or None
        For `riaq`, how often two groups have the same non-zero effect. ``shared.loc["x1"]`` is a
        table of groups by groups. Design columns that were never selected are left out. None
        beyond 1,000 groups.
    reps : int
        The number of subsamples.
    """

    frequency: pd.Series
    by_equation: pd.DataFrame
    shared: pd.DataFrame | None
    reps: int

    def __repr__(self) -> str:
        seen = self.frequency[self.frequency > 0].sort_values(ascending=False, kind="stable")
        table = seen.to_string(float_format="{:.2f}".format, max_rows=40) if len(seen) else ""
        never = f"Never selected: {len(self.frequency) - len(seen)} of {len(self.frequency)}"
        lines = (f"Selection frequency over {self.reps} subsamples", table, never)
        return "\n".join(line for line in lines if line)


@dataclass(frozen=True, eq=False)
class Retuner:
    """Tunes a model on subsamples, each of which depends on its number alone."""

    design: Design
    selector: Selector
    tuning: Tuning
    sampler: Subsampler
    fraction: float
    seed: int

    def __call__(self, number: int) -> tuple[Structure, bool]:
        design, rng = self.design, np.random.default_rng([self.seed, number])
        rows = self.sampler.part(self.fraction, rng)
        tuning = self.tuning.on_rows(rows, design.n_rows)
        outcome = self.selector.select(design.take_rows(rows), tuning, SERIAL)
        return outcome.estimate.structure, outcome.converged


def assess_stability(retuner: Retuner, system: System, reps: int, workers: Workers) -> Stability:
    design = retuner.design
    fits = workers.map(retuner, range(reps), "stability")
    stopped = sum(not converged for _, converged in fits)
    if stopped:
        warn(f"The solver stopped early on {stopped} of {reps} subsamples.", ConvergenceWarning)
    structures = [structure for structure, _ in fits]
    anywhere, each = np.zeros(design.n_columns), np.zeros((design.n_columns, len(system)))
    for structure in structures:
        anywhere[structure.support] += 1
        each[structure.support] += structure.labels > 0
    names, is_predictor = pd.Index(design.columns), np.arange(design.n_columns) != design.intercept
    return Stability(
        frequency=pd.Series(anywhere / reps, names, name="frequency")[is_predictor],
        by_equation=pd.DataFrame(each / reps, names, system.labels)[is_predictor],
        shared=_sharing(structures, names, system.labels) if _lists_pairs(system) else None,
        reps=reps,
    )


def _lists_pairs(system: System) -> bool:
    return system.pooled and len(system) <= _MOST_PAIRED


def _sharing(structures: list[Structure], names: pd.Index, groups: pd.Index) -> pd.DataFrame:
    seen = np.unique(np.concatenate([structure.support for structure in structures]))
    counts = np.zeros((len(seen), len(groups), len(groups)))
    for structure in structures:
        labels = structure.labels[:, :, None]
        tied = (labels == labels.transpose(0, 2, 1)) & (labels > 0)
        counts[np.searchsorted(seen, structure.support)] += tied
    index = pd.MultiIndex.from_product([names[seen], groups], names=["predictor", groups.name])
    return pd.DataFrame(counts.reshape(-1, len(groups)) / len(structures), index, groups)
