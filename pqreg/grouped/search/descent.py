"""Local search over models, with detours that lead out of local minima."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from math import inf

import numpy as np

from pqreg.core.losses import check_loss
from pqreg.grouped.search.criterion import ExtendedBic
from pqreg.grouped.search.fits import SmoothFit, SmoothFitter
from pqreg.grouped.search.moves import Neighbourhood
from pqreg.grouped.search.terms import GroupedTerms, Ties, key_of
from pqreg.runtime.parallel import SERIAL, Workers

#: Moves that are fitted, the best predicted first, before a model counts as a local minimum.
_TRIALS = 5
#: Slopes that a model may gain under a reduced penalty.
_REACH = 32
#: A detour is taken only for effects that together make up this share of the loss.
_WORTH_A_DETOUR = 0.03
_MOST_IMPROVEMENTS = 30
#: A share of the groups' typical spread that overfitting alone does not reach.
_MUCH_QUIETER = 0.75
#: A fall in the criterion that the fits' own tolerance could explain.
_NEGLIGIBLE = 0.02


class Descent:
    """Lowers the extended BIC at one quantile.

    A model is left only for one that is better under the present one's error scale, so a larger
    model has little chance to argue for itself with the noise that it has overfitted.
    """

    def __init__(self, data: GroupedTerms, tau: float, max_size: float, at_median: Ties) -> None:
        self._data, self._max_size = data, max_size
        self.fitter, self.criterion = SmoothFitter(data, tau), ExtendedBic(data, at_median)
        #: Every model that a descent has stood on, with its check loss.
        self.visited: dict[bytes, tuple[Ties, float]] = {}
        self._minima: set[tuple[bytes, float, float, int | None]] = set()
        kept = np.flatnonzero((data.factors == 0) & (data.widths > 0))
        #: The kept terms alone, shared by all groups.
        self.empty = self._settled(self._shared(kept.tolist()), self.fitter.start)

    def value(self, fit: SmoothFit, c: float) -> float:
        """The criterion, times the scale's unit."""
        return 2 * fit.loss + c * self.criterion.by_term(fit.ties, fit.scale).sum()

    def best(self, c: float, workers: Workers = SERIAL) -> SmoothFit:
        """A local minimum that no detour improves."""
        best = self.descend(self.empty, c)
        beaten = set()
        for _ in range(_MOST_IMPROVEMENTS):
            beaten.add(best.key)
            for start in workers.track(self._detours(best, c), None, "search"):
                end = self.descend(start, c)
                if end.key not in beaten and self._replaces(end, best, c):
                    best = end
                    break
            else:
                break
        return best

    def descend(
        self, fit: SmoothFit, c: float, most: float = inf, barred: int | None = None
    ) -> SmoothFit:
        """Take improving moves until there is none, growing to at most `most` penalized slopes.

        The term `barred` may not enter.
        """
        most = min(most, self._max_size)
        # The scale is measured anew at each step, so a descent could return to a model.
        seen = set()
        while (state := (fit.key, c, most, barred)) not in self._minima:
            seen.add(fit.key)
            self._visit(fit)
            trials = (
                self.fitter.fit(ties, fit) for ties in self._moves(fit, c, most, barred, seen)
            )
            better = next((trial for trial in trials if self._beats(trial, fit, c)), None)
            if better is None:
                self._minima.add(state)
            else:
                fit = self.fitter.settle(better)
        return fit

    def grow(self, fit: SmoothFit, c: float, base: SmoothFit) -> SmoothFit:
        """Descend under a reduced penalty, not too far beyond the size of `base`."""
        return self.descend(fit, c, self._data.size(base.ties, penalized=True) + _REACH)

    def look_beyond(self, fit: SmoothFit, c: float) -> None:
        """Visit the most promising larger neighbour, so that the path shows what was declined."""
        moves = self._moves(fit, c / 4, self._max_size, None, {fit.key})
        for ties in islice((m for m in moves if self._data.size(m) > self._data.size(fit.ties)), 1):
            self._visit(self.fitter.fit(ties, fit))

    def _visit(self, fit: SmoothFit) -> None:
        if fit.key not in self.visited:
            loss = self._data.weights @ check_loss(fit.residuals, self.fitter.tau)
            self.visited[fit.key] = fit.ties, loss

    def _replaces(self, end: SmoothFit, best: SmoothFit, c: float) -> bool:
        """Whether the end of a detour is the better model."""
        there = self.fitter.fit(end.ties, end, best.scale)
        if self._beats(there, best, c):
            return True
        if np.median(end.scale.spread / best.scale.spread) > _MUCH_QUIETER:
            return False
        # The present scale is swollen by the effects that it lacks, so the other has a say too.
        rise = (self.value(there, c) - self.value(best, c)) / best.scale.unit
        here = self.fitter.fit(best.ties, best, end.scale)
        return 3 * rise < (self.value(here, c) - self.value(end, c)) / end.scale.unit

    def _beats(self, fit: SmoothFit, other: SmoothFit, c: float) -> bool:
        """Whether `fit` is the better of two under the same scale."""
        scale, by_term = other.scale, self.criterion.by_term
        if len(fit.params) > len(other.params):
            scale = scale.seen_from(fit.residuals)
        extra = by_term(fit.ties, scale).sum() - by_term(other.ties, scale).sum()
        return bool(2 * (fit.loss - other.loss) + c * extra < -_NEGLIGIBLE * scale.unit)

    def _moves(
        self, fit: SmoothFit, c: float, most: float, barred: int | None, seen: set[bytes]
    ) -> Iterator[Ties]:
        data, around = self._data, Neighbourhood(self.fitter, self.criterion, fit)
        tried = set(seen)

        def is_open(ties: Ties) -> bool:
            is_new = (key := key_of(ties)) not in tried
            tried.add(key)
            return is_new and barred not in ties and self._has_room(ties, most)

        moves = around.ranked(c)
        # Of many terms, one enters at a time, since correlated ones promise the same gain.
        together = [move for move in moves if move[1] in fit.ties or around.has_few_outside]
        yield from filter(is_open, [around.all_at_once(together)])
        edits = (data.tied(fit.ties, term, labels) for _, term, labels in moves)
        yield from islice(filter(is_open, edits), _TRIALS)
        yield from filter(is_open, around.regroupings())

    def _has_room(self, ties: Ties, most: float) -> bool:
        """Criteria collapse as a model nears interpolation."""
        data = self._data
        spare_rows = len(data.y) - data.has_intercepts * int(np.count_nonzero(data.sizes))
        most_slopes = max(spare_rows // 2, len(self.empty.params))
        return data.size(ties) <= most_slopes and data.size(ties, penalized=True) <= most

    def _leap(self, fit: SmoothFit, c: float) -> SmoothFit:
        """Make the most promising moves of many terms at once, if together they may matter."""
        around = Neighbourhood(self.fitter, self.criterion, fit)
        moves = around.ranked(c)
        gains = {term: -change for change, term, _ in reversed(moves) if change < 0}
        if sum(gains.values()) < _WORTH_A_DETOUR * fit.loss:
            return fit
        while not self._has_room(ties := around.all_at_once(moves), self._max_size):
            moves = moves[: len(moves) // 2]
        return self._settled(ties, fit)

    def _detours(self, fit: SmoothFit, c: float) -> Iterator[SmoothFit]:
        """Other places to descend from."""
        data, at_median = self._data, self.criterion.at_median
        if at_median and key_of(at_median) not in self.visited:
            yield self._settled(at_median, fit)
        # Effects that are too weak one by one may pay together, since each lowers the noise.
        # Chance alone pays for about half of an even split of many groups.
        share = max(0.25, 0.65 * data.n_groups / (data.n_groups + 25))
        if (grown := self._leap(fit, c * share)) is not fit:
            yield self.grow(self._leap(grown, c * share), c * share**0.5, fit)
        if c * self.criterion.by_term(fit.ties, fit.scale).sum() < _WORTH_A_DETOUR * fit.loss:
            return
        # Several effects may be standing in for one, or a split in one term for another's.
        yield self.descend(fit, 3 * c)
        yield self._settled(self._shared(list(fit.ties)), fit)
        # A term may be standing in for a correlated one.
        if len(fit.ties) < np.count_nonzero(data.widths):
            for term in (t for t in fit.ties if data.factors[t] > 0):
                without = {t: labels for t, labels in fit.ties.items() if t != term}
                yield self.descend(self._settled(without, fit), c, barred=term)

    def _shared(self, terms: list[int]) -> Ties:
        return dict.fromkeys(terms, np.ones(self._data.n_groups, dtype=np.intp))

    def _settled(self, ties: Ties, near: SmoothFit) -> SmoothFit:
        return self.fitter.settle(self.fitter.fit(ties, near))
