"""Local search over structures, with detours that lead out of local minima."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from math import inf, log

import numpy as np

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.structure import Estimate, Structure
from pqreg.grouped.fused.complexity import Complexity
from pqreg.grouped.fused.fits import FusedFit, FusedFitter
from pqreg.grouped.fused.moves import reclusterings, regroupings
from pqreg.grouped.fused.noise import FusedNoise, fenced_loss
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.solvers.fusion.grouped import Grouped

#: Moves that are fitted, the best predicted first, before a structure counts as a local minimum.
_TRIALS = 5
#: Effects that a model may gain at a reduced weight.
_REACH = 32
_MOST_IMPROVEMENTS = 30


class FusedDescent:
    """Lowers ``log(loss) + weight * units``, where `Complexity` counts a structure's units."""

    def __init__(self, data: Grouped, complexity: Complexity, max_size: float) -> None:
        self._data, self._max_size = data, max_size
        self.fitter = FusedFitter(data)
        self.complexity = complexity
        #: Every structure that a descent has stood on, with its check loss.
        self.visited: dict[bytes, tuple[Estimate, float]] = {}
        self._minima: set[tuple[bytes, float, float, int | None]] = set()

    @cached_property
    def empty(self) -> FusedFit:
        """The fit on the unpenalized columns, shared by all groups where they may be."""
        data = self._data
        structure = self._pooled(np.flatnonzero(data.sparsity == 0), data.fusion == 0)
        return self.fitter.settle(structure, np.zeros(data.squares.shape), data.y)

    def _pooled(self, support: Ints, apart: Bools) -> Structure:
        """All groups share each column of `support`, except those columns that are `apart`."""
        labels = np.where(apart[support, None], np.arange(self._data.n_groups) + 1, 1)
        return Structure.from_labels(len(apart), support, labels)

    def best(self, weight: float, workers: Workers = SERIAL) -> FusedFit:
        """A local minimum that no detour improves."""
        best = self.descend(self.empty, weight)
        for _ in range(_MOST_IMPROVEMENTS):
            ends = (self.descend(fit, weight) for fit in self._detours(best, weight))
            tracked = workers.track(ends, None, "search")
            better = next((fit for fit in tracked if self._beats(fit, best, weight)), None)
            if better is None:
                break
            best = better
        return best

    def _detours(self, fit: FusedFit, weight: float) -> Iterator[FusedFit]:
        """Other places to descend from."""
        # Effects that are too weak one by one may pay together, since each lowers the noise.
        grown = fit
        for multiple in (0.25, 0.5):
            grown = self.descend(grown, weight * multiple, self.reach(fit))
        yield grown
        # Several effects may be standing in for one.
        for multiple in (2, 4):
            yield self.descend(fit, weight * multiple)
        # A split in one column may be standing in for another's, above all the intercept's.
        data = self._data
        apart = (data.sparsity == 0) & np.isfinite(data.fusion)
        pooled = self._pooled(fit.structure.support, apart)
        if pooled.n_params <= len(data.y) // 2:
            yield self.fitter.settle(pooled, fit.coef, fit.residuals)
        # A predictor may be standing in for a correlated one.
        structure = fit.structure
        for j in structure.support[data.sparsity[structure.support] > 0]:
            without = structure.without(np.flatnonzero(structure.param_columns == j))
            start = self.fitter.settle(without, fit.coef, fit.residuals)
            yield self.descend(start, weight, barred=j)

    def reach(self, fit: FusedFit) -> int:
        """The size to which a model may grow from `fit` at a reduced weight."""
        return self._data.size(fit.structure) + _REACH

    def descend(
        self, fit: FusedFit, weight: float, most: float = inf, barred: int | None = None
    ) -> FusedFit:
        """Take improving moves until there is none, growing to at most `most` effects.

        The column `barred` may not grow.
        """
        most = min(most, self._max_size)
        # The noise is measured anew at each step, so a descent could return to a structure.
        seen = set()
        while (state := (fit.structure.key, weight, most, barred)) not in self._minima:
            seen.add(fit.structure.key)
            self.visited[fit.structure.key] = fit.estimate, self._data.loss(fit.residuals)
            better = self._step(fit, weight, self._room(fit.structure, most, barred), seen)
            if better is None:
                self._minima.add(state)
            else:
                fit = self.fitter.settle(better.structure, better.coef, better.residuals)
        return fit

    def _room(self, structure: Structure, most: float, barred: int | None) -> Floats:
        """The values that each column may gain. Criteria collapse near interpolation."""
        data = self._data
        room = np.where(data.sparsity > 0, most - data.size(structure), inf)
        if barred is not None:
            room[barred] = 0
        return np.clip(room, 0, max(0, len(data.y) // 2 - structure.n_params))

    def _step(
        self, fit: FusedFit, weight: float, room: Floats, seen: set[bytes]
    ) -> FusedFit | None:
        kinds = (
            reclusterings(self.fitter, self.complexity, fit, weight, room),
            regroupings(self._data, fit),
        )
        for moves in kinds:
            for structure in islice((move for move in moves if move.key not in seen), _TRIALS):
                moved = self.fitter.fit(structure, fit.coef, fit.noise)
                if self._change(fit, moved, weight) < 0:
                    return moved
        return None

    def _change(self, old: FusedFit, new: FusedFit, weight: float) -> float:
        """The rise of the criterion between two fits under the same noise."""
        noise, rise = old.noise, new.loss - old.loss
        if rise < -noise.level:
            # So large a gain may come from bending the fit through one gross outlier.
            fenced = [fenced_loss(self._data, fit.residuals, noise.fence) for fit in (old, new)]
            rise = max(rise, fenced[1] - fenced[0])
        ratio = 1 + rise / noise.level
        # A group that looked noisy may only have been badly fitted.
        after = replace(noise, density=FusedNoise.of(self._data, new.residuals).density)
        extra = self.complexity.total(new.structure, after) - self.complexity.standing(old).sum()
        return log(ratio) + weight * extra if ratio > 0 else -inf

    def _beats(self, fit: FusedFit, other: FusedFit, weight: float) -> bool:
        """Whether `fit` is the better under the noise of each."""
        if fit.structure.key == other.structure.key:
            return False
        forth, back = (
            self._change(old, self.fitter.fit(new.structure, new.coef, old.noise), weight)
            for old, new in ((other, fit), (fit, other))
        )
        return forth < 0 < back
