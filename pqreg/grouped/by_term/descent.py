"""The criterion's comparisons, the moves and the detours of the search by terms."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.losses import check_loss
from pqreg.grouped.by_term.criterion import TermCriterion
from pqreg.grouped.by_term.fits import TermFit, TermFitter
from pqreg.grouped.by_term.moves import Neighbourhood
from pqreg.grouped.by_term.noise import TermNoise
from pqreg.grouped.by_term.terms import GroupedTerms, Ties, key_of
from pqreg.grouped.descent import LOOSER, TRIALS, LocalSearch
from pqreg.grouped.smoothing import TOLERANCE, SmoothedFit
from pqreg.selection.elimination import WaldTests
from pqreg.selection.full_model import MOST_ADDED, MOST_ENTRIES
from pqreg.selection.stepwise_criterion import LEVEL
from pqreg.solvers.conditioning import gram

#: A detour is taken only for effects that together make up this share of the loss. Smaller ones
#: barely change the noise estimate, so the descent has judged them rightly one by one.
_WORTH_A_DETOUR = 0.03
#: Overfitting alone does not lower the groups' typical spread to this share of what it was.
_MUCH_QUIETER = 0.75
#: Such a model must gain this many times as much under its own noise as it loses under the other's.
_GAIN_PER_LOSS = 3
#: The multiple of the weight under which a detour prunes the model.
_PRUNING_WEIGHT = 3
#: The share of the weight under which a detour grows the model. Chance alone pays for over half of
#: the penalty on an even split of many groups, so the share rises with their number: from the first
#: toward the second, which it would half reach at the third.
_LEAST_SHARE, _MOST_SHARE, _HALFWAY_GROUPS = 0.25, 0.65, 25


class TermDescent(LocalSearch[TermFit]):
    """Lowers the search's criterion at one quantile.

    A model is left only for one that is better under the present one's noise estimate, so that a
    larger model cannot win by the variance that it has overfitted.
    """

    def __init__(
        self, data: GroupedTerms, tau: float, max_size: float, at_median: Ties, from_full: bool
    ) -> None:
        super().__init__(max_size)
        self._data, self._from_full = data, from_full
        self.fitter, self.criterion = TermFitter(data, tau), TermCriterion(data, at_median)
        #: Every model that a descent has stood on, with its check loss.
        self.visited: dict[bytes, tuple[Ties, float]] = {}
        kept = np.flatnonzero((data.factors == 0) & (data.widths > 0))
        start = self.fitter.start
        self.empty = self._settled(self._shared(kept.tolist()), start, self.fitter.noise_of(start))

    def value(self, fit: TermFit, weight: float) -> float:
        """The criterion, times the noise unit."""
        return 2 * fit.loss + weight * self.criterion.by_term(fit.ties, fit.noise).sum()

    def look_beyond(self, fit: TermFit, weight: float) -> None:
        """Visit the most promising larger neighbour, so that the path shows what was declined."""
        moves = self._moves(fit, weight * LOOSER[-1], self._max_size, None, {fit.key})
        for ties in islice((m for m in moves if self._data.size(m) > self._data.size(fit.ties)), 1):
            self._visit(self.fitter.fit(ties, fit, fit.noise))

    def _size(self, fit: TermFit) -> int:
        return self._data.size(fit.ties, penalized=True)

    def _visit(self, fit: TermFit) -> None:
        if fit.key not in self.visited:
            loss = self._data.weights @ check_loss(fit.residuals, self.fitter.tau)
            self.visited[fit.key] = fit.ties, loss

    def _step(
        self, fit: TermFit, weight: float, most: float, barred: int | None, seen: set[bytes]
    ) -> TermFit | None:
        for ties in self._moves(fit, weight, most, barred, seen):
            if self._beats(trial := self.fitter.fit(ties, fit, fit.noise), fit, weight):
                return self.fitter.settle(ties, trial)
        return None

    def _replaces(self, end: TermFit, best: TermFit, weight: float) -> bool:
        there = self.fitter.fit(end.ties, end, best.noise)
        if self._beats(there, best, weight):
            return True
        if np.median(end.noise.spread / best.noise.spread) > _MUCH_QUIETER:
            return False
        # Omitted effects inflate the present estimate of the noise, and so every penalty. The two
        # models are therefore compared under the smaller estimate too.
        rise = (self.value(there, weight) - self.value(best, weight)) / best.noise.unit
        here = self.fitter.fit(best.ties, best, end.noise)
        fall = (self.value(here, weight) - self.value(end, weight)) / end.noise.unit
        return _GAIN_PER_LOSS * rise < fall

    def _beats(self, fit: TermFit, other: TermFit, weight: float) -> bool:
        """Whether `fit` is the better of two under one noise, by more than their tolerances."""
        noise, by_term = other.noise, self.criterion.by_term
        if len(fit.params) > len(other.params):
            noise = noise.seen_from(fit.residuals)
        extra = by_term(fit.ties, noise).sum() - by_term(other.ties, noise).sum()
        return bool(2 * (fit.loss - other.loss + 2 * TOLERANCE * noise.unit) + weight * extra < 0)

    def _moves(
        self, fit: TermFit, weight: float, most: float, barred: int | None, seen: set[bytes]
    ) -> Iterator[Ties]:
        data, around = self._data, Neighbourhood(self.fitter, self.criterion, fit)
        tried = set(seen)

        def is_open(ties: Ties) -> bool:
            is_new = (key := key_of(ties)) not in tried
            tried.add(key)
            return is_new and barred not in ties and self._has_room(ties, most)

        moves = around.ranked(weight)
        # Of many terms, one enters at a time, since correlated ones promise the same gain.
        together = [move for move in moves if move[1] in fit.ties or around.has_few_outside]
        yield from filter(is_open, [around.all_at_once(together)])
        edits = (data.tied(fit.ties, term, labels) for _, term, labels in moves)
        yield from islice(filter(is_open, edits), TRIALS)
        yield from filter(is_open, around.regroupings())

    def _has_room(self, ties: Ties, most: float) -> bool:
        """Criteria collapse as a model nears interpolation."""
        data = self._data
        spare_rows = len(data.y) - data.has_intercepts * int(np.count_nonzero(data.sizes))
        most_slopes = max(spare_rows // 2, len(self.empty.params))
        return data.size(ties) <= most_slopes and data.size(ties, penalized=True) <= most

    def _joint_move(self, fit: TermFit, weight: float) -> TermFit:
        """Make the most promising moves of many terms at once, if together they may matter."""
        around = Neighbourhood(self.fitter, self.criterion, fit)
        moves = around.ranked(weight)
        gains = {term: -change for change, term, _ in reversed(moves) if change < 0}
        if sum(gains.values()) < _WORTH_A_DETOUR * fit.loss:
            return fit
        while not self._has_room(ties := around.all_at_once(moves), self._max_size):
            moves = moves[: len(moves) // 2]
        return self._settled(ties, fit, fit.noise)

    def _detours(self, fit: TermFit, weight: float) -> Iterator[TermFit]:
        data, at_median, noise = self._data, self.criterion.at_median, fit.noise
        if at_median and key_of(at_median) not in self.visited:
            yield self._settled(at_median, fit, noise)
        if self._from_full and (hidden := set(self._survivors(fit)).difference(fit.ties)):
            ties = fit.ties
            for term, labels in self._shared(sorted(hidden)).items():
                ties = data.tied(ties, term, labels)
            if self._has_room(ties, self._max_size):
                yield self._settled(ties, fit, noise)
        # Effects that are too weak one by one may pay together, since each lowers the noise.
        share = max(_LEAST_SHARE, _MOST_SHARE * data.n_groups / (data.n_groups + _HALFWAY_GROUPS))
        if (grown := self._joint_move(fit, weight * share)) is not fit:
            yield self.grow(self._joint_move(grown, weight * share), weight * share**0.5, fit)
        if weight * self.criterion.by_term(fit.ties, noise).sum() < _WORTH_A_DETOUR * fit.loss:
            return
        # Several effects may be standing in for one, or a split in one term for another's.
        yield self.descend(fit, _PRUNING_WEIGHT * weight)
        yield self._settled(self._shared(list(fit.ties)), fit, noise)
        # A term may be standing in for a correlated one.
        if len(fit.ties) < np.count_nonzero(data.widths):
            for term in (t for t in fit.ties if not data.is_held(fit.ties, t)):
                without = {t: labels for t, labels in fit.ties.items() if t != term}
                yield self.descend(self._settled(without, fit, noise), weight, barred=term)

    def _survivors(self, fit: TermFit) -> list[int]:
        """What backward elimination leaves of the model in which all groups share every term. On
        many rows that is a Newton step from `fit`, whose own terms stay."""
        data = self._data
        ties = self._shared(np.flatnonzero(data.widths).tolist())
        if not 1 < data.size(ties, penalized=True) <= MOST_ADDED:
            return []
        if 2 * data.size(ties) >= len(data.y) - data.n_groups:
            return []
        places = {t: data.terms[t].span for t in ties if data.factors[t] > 0}
        if data.X.size <= MOST_ENTRIES:
            tests = WaldTests(self._full.params, self._full.hessian / self._full.noise.unit)
        else:
            score, variance = data.scores(self.fitter.slopes(fit)).sum(axis=0), fit.noise.variance
            tests = WaldTests(0 * score, self._gram / variance, score / variance)
            places = {term: span for term, span in places.items() if term not in fit.ties}
        return tests.survivors(places, data.lower, LEVEL)

    @cached_property
    def _full(self) -> TermFit:
        ties = self._shared(np.flatnonzero(self._data.widths).tolist())
        return self._settled(ties, self.empty, self.empty.noise)

    @cached_property
    def _gram(self) -> Floats:
        return gram(self._data.X, self._data.weights)

    def _shared(self, terms: list[int]) -> Ties:
        return dict.fromkeys(terms, np.ones(self._data.n_groups, dtype=np.intp))

    def _settled(self, ties: Ties, near: SmoothedFit, noise: TermNoise) -> TermFit:
        return self.fitter.settle(ties, self.fitter.fit(ties, near, noise))
