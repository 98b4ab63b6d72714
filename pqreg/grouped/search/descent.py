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
from pqreg.grouped.search.charge import Charge
from pqreg.grouped.search.fits import Fit, Fitter
from pqreg.grouped.search.moves import reclusterings, regroupings
from pqreg.grouped.search.noise import Noise, fenced_loss
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.solvers.fusion.grouped import Grouped

#: Moves that are fitted, the best predicted first, before a structure counts as a local minimum.
_TRIALS = 5
#: Effects that a model may gain at a reduced price.
_REACH = 32
_MOST_IMPROVEMENTS = 30


class Descent:
    """Lowers ``log(loss) + price * units``, where `Charge` counts a structure's units."""

    def __init__(self, data: Grouped, charge: Charge, max_size: float) -> None:
        self._data, self._max_size = data, max_size
        self.fitter = Fitter(data)
        self.charge = charge
        #: Every structure that a descent has stood on, with its check loss.
        self.visited: dict[bytes, tuple[Estimate, float]] = {}
        self._minima: set[tuple[bytes, float, float, int | None]] = set()

    @cached_property
    def empty(self) -> Fit:
        """The fit on the unpenalized columns, shared by all groups where they may be."""
        data = self._data
        structure = self._pooled(np.flatnonzero(data.sparsity == 0), data.fusion == 0)
        return self.fitter.settle(structure, np.zeros(data.squares.shape), data.y)

    def _pooled(self, support: Ints, apart: Bools) -> Structure:
        """All groups share each column of `support`, except those columns that are `apart`."""
        labels = np.where(apart[support, None], np.arange(self._data.n_groups) + 1, 1)
        return Structure.from_labels(len(apart), support, labels)

    def best(self, price: float, workers: Workers = SERIAL) -> Fit:
        """A local minimum that no detour improves."""
        best = self.descend(self.empty, price)
        for _ in range(_MOST_IMPROVEMENTS):
            ends = (self.descend(fit, price) for fit in self._detours(best, price))
            tracked = workers.track(ends, None, "search")
            better = next((fit for fit in tracked if self._beats(fit, best, price)), None)
            if better is None:
                break
            best = better
        return best

    def _detours(self, fit: Fit, price: float) -> Iterator[Fit]:
        """Other places to descend from."""
        # Effects that are too weak one by one may pay together, since each lowers the noise.
        grown = fit
        for multiple in (0.25, 0.5):
            grown = self.descend(grown, price * multiple, self.reach(fit))
        yield grown
        # Several effects may be standing in for one.
        for multiple in (2, 4):
            yield self.descend(fit, price * multiple)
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
            yield self.descend(start, price, barred=j)

    def reach(self, fit: Fit) -> int:
        """The size to which a model may grow from `fit` at a reduced price."""
        return self._data.size(fit.structure) + _REACH

    def descend(self, fit: Fit, price: float, most: float = inf, barred: int | None = None) -> Fit:
        """Take improving moves until there is none, growing to at most `most` effects.

        The column `barred` may not grow.
        """
        most = min(most, self._max_size)
        # The noise is measured anew at each step, so a descent could return to a structure.
        seen = set()
        while (state := (fit.structure.key, price, most, barred)) not in self._minima:
            seen.add(fit.structure.key)
            self.visited[fit.structure.key] = fit.estimate, self._data.loss(fit.residuals)
            better = self._step(fit, price, self._room(fit.structure, most, barred), seen)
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

    def _step(self, fit: Fit, price: float, room: Floats, seen: set[bytes]) -> Fit | None:
        kinds = (
            reclusterings(self.fitter, self.charge, fit, price, room),
            regroupings(self._data, fit),
        )
        for moves in kinds:
            for structure in islice((move for move in moves if move.key not in seen), _TRIALS):
                moved = self.fitter.fit(structure, fit.coef, fit.noise)
                if self._change(fit, moved, price) < 0:
                    return moved
        return None

    def _change(self, old: Fit, new: Fit, price: float) -> float:
        """The rise of the criterion between two fits under the same noise."""
        noise, rise = old.noise, new.loss - old.loss
        if rise < -noise.level:
            # So large a gain may come from bending the fit through one gross outlier.
            fenced = [fenced_loss(self._data, fit.residuals, noise.fence) for fit in (old, new)]
            rise = max(rise, fenced[1] - fenced[0])
        ratio = 1 + rise / noise.level
        # A group that looked noisy may only have been badly fitted.
        after = replace(noise, density=Noise.of(self._data, new.residuals).density)
        extra = self.charge.total(new.structure, after) - self.charge.standing(old).sum()
        return log(ratio) + price * extra if ratio > 0 else -inf

    def _beats(self, fit: Fit, other: Fit, price: float) -> bool:
        """Whether `fit` is the better under the noise of each."""
        if fit.structure.key == other.structure.key:
            return False
        forth, back = (
            self._change(old, self.fitter.fit(new.structure, new.coef, old.noise), price)
            for old, new in ((other, fit), (fit, other))
        )
        return forth < 0 < back
