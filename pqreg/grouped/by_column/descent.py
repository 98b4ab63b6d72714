"""The criterion's comparisons, the moves and the detours of the search by columns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from math import inf, log

import numpy as np

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.structure import Estimate, Structure
from pqreg.grouped.by_column.complexity import Complexity
from pqreg.grouped.by_column.fits import ColumnFit, ColumnFitter
from pqreg.grouped.by_column.moves import regroupings, reties
from pqreg.grouped.by_column.noise import fenced_loss
from pqreg.grouped.descent import TRIALS, LocalSearch
from pqreg.solvers.fusion.grouped import Grouped

#: The multiples of the weight under which detours prune the model. Their reciprocals grow it.
_DETOUR_WEIGHTS = (2, 4)


class ColumnDescent(LocalSearch[ColumnFit]):
    """Lowers ``log(loss) + weight * units``, where `Complexity` counts a structure's units."""

    def __init__(self, data: Grouped, complexity: Complexity, max_size: float) -> None:
        super().__init__(max_size)
        self._data, self.fitter, self.complexity = data, ColumnFitter(data), complexity
        #: Every structure that a descent has stood on, with its check loss.
        self.visited: dict[bytes, tuple[Estimate, float]] = {}
        kept = self._pooled(np.flatnonzero(data.sparsity == 0), data.fusion == 0)
        self.empty = self.fitter.settle(kept, self.fitter.start)

    def _size(self, fit: ColumnFit) -> int:
        return self._data.size(fit.structure)

    def _visit(self, fit: ColumnFit) -> None:
        self.visited[fit.key] = fit.estimate, self._data.loss(fit.residuals)

    def _pooled(self, support: Ints, apart: Bools) -> Structure:
        """All groups share each column of `support`, except those columns that are `apart`."""
        labels = np.where(apart[support, None], np.arange(self._data.n_groups) + 1, 1)
        return Structure.from_labels(len(apart), support, labels)

    def _detours(self, fit: ColumnFit, weight: float) -> Iterator[ColumnFit]:
        # Effects that are too weak one by one may pay together, since each lowers the noise.
        grown = fit
        for multiple in reversed(_DETOUR_WEIGHTS):
            grown = self.grow(grown, weight / multiple, fit)
        yield grown
        # Several effects may be standing in for one.
        for multiple in _DETOUR_WEIGHTS:
            yield self.descend(fit, weight * multiple)
        # A split in one column may be standing in for another's, above all the intercept's.
        data, structure = self._data, fit.structure
        pooled = self._pooled(structure.support, (data.sparsity == 0) & np.isfinite(data.fusion))
        if pooled.n_params <= len(data.y) // 2:
            yield self.fitter.settle(pooled, fit)
        # A predictor may be standing in for a correlated one.
        for j in structure.support[data.sparsity[structure.support] > 0]:
            without = structure.without(np.flatnonzero(structure.param_columns == j))
            yield self.descend(self.fitter.settle(without, fit), weight, barred=j)

    def _room(self, structure: Structure, most: float, barred: int | None) -> Floats:
        """The values that each column may gain. Criteria collapse near interpolation."""
        data = self._data
        room = np.where(data.sparsity > 0, most - data.size(structure), inf)
        if barred is not None:
            room[barred] = 0
        return np.clip(room, 0, max(0, len(data.y) // 2 - structure.n_params))

    def _step(
        self, fit: ColumnFit, weight: float, most: float, barred: int | None, seen: set[bytes]
    ) -> ColumnFit | None:
        room = self._room(fit.structure, most, barred)
        kinds = (
            reties(self.fitter, self.complexity, fit, weight, room),
            regroupings(self._data, fit),
        )
        for moves in kinds:
            for structure in islice((move for move in moves if move.key not in seen), TRIALS):
                moved = self.fitter.fit(structure, fit, fit.noise)
                if self._change(fit, moved, weight) < 0:
                    return self.fitter.settle(structure, moved)
        return None

    def _change(self, old: ColumnFit, new: ColumnFit, weight: float) -> float:
        """The rise of the criterion between two fits under the same noise."""
        noise, rise = old.noise, new.loss - old.loss
        if rise < -noise.level:
            # So large a gain may come from bending the fit through one gross outlier.
            fenced = [fenced_loss(self._data, fit.residuals, noise.fence) for fit in (old, new)]
            rise = max(rise, fenced[1] - fenced[0])
        ratio = 1 + rise / noise.level
        # A group that looked noisy may only have been badly fitted.
        after = replace(noise, density=self.fitter.noise_of(new).density)
        extra = self.complexity.total(new.structure, after) - self.complexity.standing(old).sum()
        return log(ratio) + weight * extra if ratio > 0 else -inf

    def _replaces(self, end: ColumnFit, best: ColumnFit, weight: float) -> bool:
        """It must be the better under the noise of each."""
        forth, back = (
            self._change(old, self.fitter.fit(new.structure, new, old.noise), weight)
            for old, new in ((best, end), (end, best))
        )
        return forth < 0 < back
