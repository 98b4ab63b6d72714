"""Random parts of the rows that keep clusters whole and every experiment present."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.dependence import Dependence
from pqreg.core.design import Design
from pqreg.errors import DataError, listing
from pqreg.selection.folds import shuffled_rows

#: A draw that fails this often in a row is all but impossible.
_MOST_TRIES = 100


@dataclass(frozen=True, eq=False)
class Units:
    """What is drawn at random: clusters or else rows, in strata that are sampled separately."""

    #: Each row's unit. Units are numbered stratum after stratum.
    of_row: Ints
    stratum_sizes: Ints

    @classmethod
    def of(cls, design: Design, clusters: Ints | None, seed: int) -> Units:
        """Strata are the experiments, unless clusters span them or one is a single cluster.

        The numbering, and so every draw, is the same for any order of the rows and labels.
        """
        order = shuffled_rows(design, np.random.default_rng(seed))
        of_row = _renumbered(np.arange(design.n_rows) if clusters is None else clusters, order)
        strata = np.zeros(of_row.max() + 1, dtype=np.intp)
        if design.experiment is not None:
            strata[of_row] = experiment = _renumbered(design.experiment, order)
            nested = (strata[of_row] == experiment).all()
            if clusters is not None and not (nested and 1 not in np.bincount(strata)):
                strata[:] = 0
        return cls(np.argsort(np.argsort(strata, kind="stable"))[of_row], np.bincount(strata))

    def subsample(self, fraction: float, rng: np.random.Generator) -> Bools:
        """Whether each row is among a `fraction` of each stratum, drawn without replacement."""
        chosen = [rng.permutation(m) < max(1, int(fraction * m)) for m in self.stratum_sizes]
        return np.concatenate(chosen)[self.of_row]

    def resamples(self, count: int, rng: np.random.Generator) -> Floats:
        """The rows' weights in `count` resamples with replacement: resamples x rows.

        A stratum of m units gets m - 1 draws of weight m / (m - 1), so that small strata do not
        understate the variance (Rao and Wu 1988).
        """
        sizes = self.stratum_sizes
        draws = np.maximum(sizes - 1, 1)
        starts, spans = np.repeat(np.cumsum(sizes) - sizes, draws), np.repeat(sizes, draws)
        picked = (rng.random((count, len(spans))) * spans).astype(np.intp) + starts
        picked += sizes.sum() * np.arange(count)[:, None]
        times = np.bincount(picked.ravel(), minlength=count * sizes.sum()).reshape(count, -1)
        weights: Floats = np.multiply(times, np.repeat(sizes / draws, sizes))
        return weights.take(self.of_row, axis=1)


def _renumbered(codes: Ints, order: Ints) -> Ints:
    """Codes from 0, numbered as they first appear in this order of the rows."""
    numbers = np.empty_like(order)
    numbers[order] = pd.factorize(codes[order])[0]
    return numbers


def _absent_data_sets(design: Design, kept: Bools) -> list[object]:
    """The experiments and responses that have no row among those kept."""
    observed = ~np.isnan(design.y[kept]).all(axis=0)
    absent: list[object] = [design.responses[k] for k in np.flatnonzero(~observed)]
    if design.experiment is not None:
        counts = np.bincount(design.experiment[kept], minlength=len(design.experiment_labels))
        absent += [design.experiment_labels[k] for k in np.flatnonzero(counts == 0)]
    return absent


class Subsampler:
    """Draws parts of a design. With two clusterings it draws clusters of each, and a part has the
    rows whose clusters were both drawn, so that it shares no cluster with the opposite part."""

    def __init__(self, design: Design, dependence: Dependence, seed: int) -> None:
        self._design = design
        self._ways = [
            Units.of(design, clusters, seed) for clusters in dependence.ways_apart or (None,)
        ]

    def part(self, fraction: float, rng: np.random.Generator) -> Ints:
        """About this share of the rows."""
        return self._draw(fraction ** (1 / len(self._ways)), rng, n_parts=1)[0]

    def halves(self, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Two independent parts: halves, or with two clusterings quarters."""
        first, second = self._draw(0.5, rng, n_parts=2)
        return first, second

    def _draw(self, share: float, rng: np.random.Generator, n_parts: int) -> list[Ints]:
        """Draw until each part holds every experiment and response."""
        for _ in range(_MOST_TRIES):
            drawn = np.array([units.subsample(share, rng) for units in self._ways])
            parts = np.array([drawn.all(axis=0), ~drawn.any(axis=0)])[:n_parts]
            absent = [label for part in parts for label in _absent_data_sets(self._design, part)]
            if not absent:
                return list(map(np.flatnonzero, parts))
        raise DataError(
            f"The rows cannot be split: {listing(absent)} would have no rows in one part. Each "
            "experiment and response needs at least two rows, in different clusters."
        )
