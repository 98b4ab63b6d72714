"""Local search over structures, changing one column's clusters at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from math import inf, log

import numpy as np

from pqreg._kernels.clustering import best_clusterings
from pqreg.parallel import SERIAL, Workers
from pqreg.selection.structure_search.charge import Charge
from pqreg.selection.structure_search.fits import Fit, Fitter
from pqreg.solvers.fusion.grouped import Grouped
from pqreg.structure import Structure

#: Moves that are fitted, the best predicted first, before a structure counts as a local minimum.
_TRIALS = 5
#: Effects that a detour may add.
_REACH = 16
#: Ways out of a local minimum: descents at these multiples of the price, and then at the price.
_DETOURS = ((0.25, 0.5), (2.0,), (4.0,))
_MOST_DETOURS = 40
#: Damps the groups' separate estimates, as a share of their own information.
_DAMPING = 0.02


class Descent:
    """Lowers ``log(loss) + price * units``, where `Charge` counts a structure's units."""

    def __init__(
        self, data: Grouped, bic_price: float, max_size: float, workers: Workers = SERIAL
    ) -> None:
        self._data, self._max_size, self._workers = data, max_size, workers
        self.fitter = Fitter(data)
        self.charge = Charge(data, bic_price)
        self._ends: dict[tuple[bytes, float, float], Fit] = {}

    @cached_property
    def empty(self) -> Fit:
        """The fit on the unpenalized columns, shared by all groups where they may be."""
        data = self._data
        support = np.flatnonzero(data.sparsity == 0)
        labels = np.where(data.fusion[support, None] == 0, np.arange(data.n_groups) + 1, 1)
        structure = Structure.from_labels(len(data.sparsity), support, labels)
        return self.fitter.settle(structure, np.zeros(data.squares.shape), data.y)

    def best(self, price: float) -> Fit:
        """A local minimum that no detour improves."""
        best, failures = self.descend(self.empty, price), 0
        for _ in self._workers.track(iter(range(_MOST_DETOURS)), None, "search"):
            fit = best
            for multiple in _DETOURS[failures]:
                fit = self.descend(fit, price * multiple, self.reach(best))
            fit = self.descend(fit, price)
            if self._beats(fit, best, price):
                best, failures = fit, 0
            elif (failures := failures + 1) == len(_DETOURS):
                break
        return best

    def reach(self, fit: Fit) -> int:
        """The size to which a model may grow from `fit` at a reduced price."""
        return self._data.size(fit.structure) + _REACH

    def descend(self, fit: Fit, price: float, most: float = inf) -> Fit:
        """Take improving moves until there is none, growing to at most `most` effects."""
        most = min(most, self._max_size)
        key = (fit.structure.key, price, most)
        if key not in self._ends:
            # The noise is measured anew at each step, so a descent could return to a structure.
            seen = {fit.structure.key}
            while (better := self._step(fit, price, most, seen)) is not None:
                fit = self.fitter.settle(better.structure, better.coef, better.residuals)
                seen.add(fit.structure.key)
            self._ends[key] = fit
        return self._ends[key]

    def _step(self, fit: Fit, price: float, most: float, seen: set[bytes]) -> Fit | None:
        unseen = (move for move in self._moves(fit, price, most) if move.key not in seen)
        for structure in islice(unseen, _TRIALS):
            moved = self.fitter.fit(structure, fit.coef, fit.noise)
            if self._change(fit, moved, price) < 0:
                return moved
        return None

    def _change(self, old: Fit, new: Fit, price: float) -> float:
        """The rise of the criterion between two fits under the same noise."""
        noise, units = old.noise, self.charge.total
        ratio = 1 + (new.loss - old.loss) / noise.level
        extra = units(new.structure, noise) - units(old.structure, noise)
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

    def _moves(self, fit: Fit, price: float, most: float) -> Iterator[Structure]:
        """Structures with one column clustered anew, by the criterion predicted for them.

        That covers adding and dropping a predictor, merging, splitting and zeroing clusters, and
        moving groups between them.
        """
        data, structure, noise = self._data, fit.structure, fit.noise
        columns = data.open_columns
        penalized = data.sparsity[columns] > 0
        present = np.bincount(structure.param_columns, minlength=structure.n_columns)[columns]
        # No cluster, one, and from one fewer than at present to two more.
        sizes = present[:, None] + np.arange(-3, 3)
        sizes[:, :2] = np.where(present[:, None] > [1, 2], [0, 1], -1)
        room = np.where(penalized, most - data.size(structure), inf)
        room = np.clip(room, 0, max(0, len(data.y) // 2 - structure.n_params))
        sizes[sizes > (present + room)[:, None]] = -1

        curvatures = self.fitter.curvatures(fit, columns)
        scores, coef = np.ascontiguousarray(self.fitter.scores(fit)[columns]), fit.coef[columns]
        damped = curvatures * (1 + _DAMPING * np.eye(data.n_groups))
        estimates = coef + np.linalg.solve(damped, scores[:, :, None])[:, :, 0]
        labels, gains = best_clusterings(curvatures, scores, coef, estimates, sizes, noise.nat)
        gains[~penalized, :, 1] = -inf
        possible = gains > -inf
        moved, labels = columns[np.nonzero(possible)[0]], labels[possible]
        extra = (
            self.charge.units(moved, labels, noise) - self.charge.by_column(structure, noise)[moved]
        )
        changes = price * extra - gains[possible] / noise.level

        matrix = structure.matrix()
        # The prediction is rough, so moves that just miss are worth a trial.
        promising = np.flatnonzero(changes < price)
        for move in promising[np.argsort(changes[promising], kind="stable")]:
            if not _same_clusters(matrix[moved[move]].tolist(), labels[move].tolist()):
                changed = matrix.copy()
                changed[moved[move]] = labels[move]
                yield Structure.from_labels(len(matrix), np.arange(len(matrix)), changed)


def _same_clusters(first: list[int], second: list[int]) -> bool:
    pairs = {(0, 0), *zip(first, second, strict=True)}
    return len(pairs) == len({0, *first}) == len({0, *second})
