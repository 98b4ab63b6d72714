"""Local search over structures, with detours that lead out of local minima.

A descent takes moves that lower a criterion until none is left. A detour is another start, such as
the end of a descent under a lighter penalty, or the model less one predictor. Each search supplies
its own criterion, moves and detours. `weight` multiplies the criterion's complexity penalty.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from math import inf
from typing import Generic, Protocol, TypeVar

from pqreg.runtime.parallel import SERIAL, Workers

#: Moves that are fitted, the best predicted first, before a model counts as a local minimum.
TRIALS = 5
#: The multiples of the weight that cross-validation compares, going away from 1.
STRICTER = (2**0.5, 2, 4, 8, 16)
LOOSER = (2**-0.5, 0.5, 2**-1.5, 0.25)
#: Damps the groups' separate estimates, which a small group barely identifies, by this share of
#: their information, as in the method of Levenberg and Marquardt.
DAMPING = 0.02
#: Slopes that a model may gain under a lighter penalty, which could otherwise admit hundreds.
_REACH = 32


class _Keyed(Protocol):
    @property
    def key(self) -> bytes:
        """Equal for fits of equal structures."""


Fit = TypeVar("Fit", bound=_Keyed)


class LocalSearch(ABC, Generic[Fit]):
    """The noise is estimated anew at each step, so the criterion is not one fixed function, and a
    search could go in a circle. It therefore never returns to a structure that it has left."""

    #: The fit on the unpenalized columns alone.
    empty: Fit

    def __init__(self, max_size: float) -> None:
        self._max_size = max_size
        self._minima: set[tuple[bytes, float, float, int | None]] = set()

    @abstractmethod
    def _size(self, fit: Fit) -> int:
        """The number of distinct penalized slopes."""

    @abstractmethod
    def _visit(self, fit: Fit) -> None:
        """Record a structure that a descent has stood on."""

    @abstractmethod
    def _step(
        self, fit: Fit, weight: float, most: float, barred: int | None, seen: set[bytes]
    ) -> Fit | None:
        """A better neighbour that is not among those `seen`, under its own noise."""

    @abstractmethod
    def _detours(self, fit: Fit, weight: float) -> Iterator[Fit]:
        """Other places to descend from."""

    @abstractmethod
    def _replaces(self, end: Fit, best: Fit, weight: float) -> bool:
        """Whether the end of a detour is the better model."""

    def best(self, weight: float, workers: Workers = SERIAL) -> Fit:
        """A local minimum that no detour improves."""
        best, left = self.descend(self.empty, weight), set()
        while True:
            left.add(best.key)
            for start in workers.track(self._detours(best, weight), None, "search"):
                end = self.descend(start, weight)
                if end.key not in left and self._replaces(end, best, weight):
                    best = end
                    break
            else:
                return best

    def descend(self, fit: Fit, weight: float, most: float = inf, barred: int | None = None) -> Fit:
        """Take improving moves until there is none, growing to at most `most` penalized slopes.

        The predictor `barred` may not enter.
        """
        most, seen = min(most, self._max_size), set()
        while (state := (fit.key, weight, most, barred)) not in self._minima:
            seen.add(fit.key)
            self._visit(fit)
            if (better := self._step(fit, weight, most, barred, seen)) is None:
                self._minima.add(state)
            else:
                fit = better
        return fit

    def grow(self, fit: Fit, weight: float, base: Fit) -> Fit:
        """Descend under a lighter penalty, not too far beyond the size of `base`."""
        return self.descend(fit, weight, self._size(base) + _REACH)

    def ladder(self, best: Fit, weight: float) -> list[Fit]:
        """The empty model, and the best at each of a series of weights, the same in every fold."""
        fits = [best]
        for multiple in STRICTER:
            fits.insert(0, self.descend(fits[0], weight * multiple))
        for multiple in LOOSER:
            fits.append(self.grow(fits[-1], weight * multiple, best))
        return [self.empty, *fits]


def sizes_to_show(met: Iterable[int], best: int, steps: Iterable[int]) -> list[int]:
    """Of the sizes met, the smallest, the best, and those at these steps from it in their order."""
    sizes = sorted(met)
    places = {0, *(sizes.index(best) + step for step in (0, *steps))}
    return [size for place, size in enumerate(sizes) if place in places]
