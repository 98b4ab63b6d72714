"""The neighbours of a model that are worth fitting, by a quadratic approximation of the loss."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pqreg._kernels.term_ties import TieEditor, falls_in_loss
from pqreg.core.arrays import Floats, Ints
from pqreg.core.losses import check_loss
from pqreg.grouped.by_term.criterion import TermCriterion
from pqreg.grouped.by_term.fits import TermFit, TermFitter
from pqreg.grouped.by_term.terms import Ties
from pqreg.grouped.descent import DAMPING, TRIALS

#: Terms outside the model that each of three rankings puts forward. It bounds the time.
_SHORTLIST = 6
#: The quadratic approximation errs by up to this share of a move's gain, so a move that would pay
#: with that much more is fitted.
_APPROXIMATION_ERROR = 0.3

#: The predicted change in twice the penalized loss, a term, and its new labels.
Move = tuple[float, int, Ints]


class Neighbourhood:
    """The moves from one fit. Each ties one term anew, which covers adding and dropping it,
    merging, splitting and zeroing its ties, and moving groups between them."""

    def __init__(self, fitter: TermFitter, criterion: TermCriterion, fit: TermFit) -> None:
        self._fitter, self._data, self._criterion, self.fit = fitter, fitter.data, criterion, fit
        self._scores = self._data.scores(fitter.slopes(fit))
        self._noise = fit.noise.seen_from(None)
        self._penalties = criterion.by_term(fit.ties, self._noise)
        self.has_few_outside = np.count_nonzero(self._data.widths) <= len(fit.ties) + _SHORTLIST
        self._root = _inverse_root(fit.hessian)
        self._owners = np.empty(len(fit.params) + 1, dtype=np.intp)
        self._owners[fit.numbers] = np.repeat(list(fit.ties), self._data.widths[list(fit.ties)])

    def ranked(self, c: float) -> list[Move]:
        """Promising moves at `c` times the penalty, the best first."""
        found = [(t, *self._patterns(t, c)) for t in self._shortlist(c)]
        if not found:
            return []
        terms = np.concatenate([np.full(len(gains), t) for t, _, gains in found])
        labels = np.vstack([own for _, own, _ in found])
        gains = 2 * np.concatenate([gains for _, _, gains in found])
        slack = _APPROXIMATION_ERROR * np.abs(gains) + 2 * self._noise.term_units[terms]
        affordable = self._penalties[terms] + (gains + slack) / c
        penalties = self._criterion.penalties(self.fit.ties, terms, labels, self._noise, affordable)
        changes = c * (penalties - self._penalties[terms]) - gains
        promising = np.flatnonzero(changes < slack)
        order = promising[np.argsort(changes[promising], kind="stable")]
        return [(changes[move], int(terms[move]), labels[move]) for move in order]

    def _shortlist(self, c: float) -> list[int]:
        """The terms in the model, and those that are most promising as an effect shared by all
        groups, as one in each group, or as one in a single group."""
        data, fit, noise, criterion = self._data, self.fit, self._noise, self._criterion
        usable = np.flatnonzero(data.widths)
        if self.has_few_outside:
            return usable.tolist()
        crossed = np.zeros((len(fit.params) + 1, data.X.shape[1]))
        for numbers, column in zip(fit.numbers.T, fit.columns.tolist(), strict=True):
            distinct = np.unique(numbers)
            members = numbers == distinct[:, None]
            crossed[distinct] += (members * noise.density) @ self._fitter.products(column)
        explained = data.by_term(((self._root.T @ crossed[1:]) ** 2).sum(axis=0))
        own = noise.density[:, None] * data.information
        total, per_unit = own.sum(axis=0), data.widths / noise.term_units
        left = np.maximum(total - explained, 1e-9 * total.max())
        shared = data.by_term(self._scores.sum(axis=0) ** 2) / left * per_unit
        separate = data.by_term(self._scores**2) / (own + 1e-9 * total.max()) * per_unit
        excess = separate - data.widths * data.varies
        outside = np.setdiff1d(usable, list(fit.ties))
        chosen = {*fit.ties, *criterion.at_median}
        entry = criterion.entry(fit.ties)
        split = entry + 2 * np.log(data.n_groups)
        rankings = (
            (shared, entry),
            (excess.sum(axis=0), split),
            (excess.max(axis=0), split),
        )
        for gain, penalty in rankings:
            shortfall = (c * penalty - (1 + _APPROXIMATION_ERROR) * gain)[outside]
            leaders = np.argsort(shortfall)[:_SHORTLIST]
            chosen.update(outside[leaders[shortfall[leaders] < 2]].tolist())
        return sorted(chosen)

    def all_at_once(self, moves: list[Move]) -> Ties:
        """The model in which each term makes the best of these ranked moves that should pay."""
        ties = self.fit.ties
        for term, labels in {t: own for change, t, own in reversed(moves) if change < 0}.items():
            ties = self._data.tied(ties, term, labels)
        return ties

    def _patterns(self, term: int, c: float) -> tuple[Ints, Floats]:
        """Some new labels for one term, and the fall in loss that each promises."""
        data, fit = self._data, self.fit
        span, varies = data.terms[term].span, data.varies[:, term]
        present = fit.ties.get(term, np.zeros(data.n_groups, dtype=np.intp))
        coef = np.zeros((data.n_groups, len(span)))
        if term in fit.ties:
            first = np.searchsorted(fit.columns, span[0])
            coef = fit.values[:, first : first + len(span)]
        curvature = data.gram(term) * fit.noise.density[:, None, None]
        pull = self._scores[:, span] + np.einsum("kij,kj->ki", curvature, coef)
        options = self._edits(term, _moments(curvature, pull)[varies], present[varies], c)
        if term in self._criterion.at_median:
            options.append(self._criterion.at_median[term][varies])
        distinct = {option.tobytes(): option for option in [present[varies], *options]}
        labels = np.zeros((len(distinct), data.n_groups), dtype=np.intp)
        labels[:, varies] = list(distinct.values())

        coupling = self._coupling(term)
        pull -= coupling @ np.einsum("kim,ki->m", coupling, coef)
        falls = falls_in_loss(_moments(curvature, pull), coupling, labels)
        return labels[1:], falls[1:] - falls[0]

    def _edits(self, term: int, moments: Floats, present: Ints, c: float) -> list[Ints]:
        """Edits of the present pattern, and of a series that is split again and again."""
        data, shared = self._data, np.ones(len(moments), dtype=np.intp)
        may_zero, most = data.factors[term] > 0, 2 * int(present.max()) + 2
        unit = c * self._noise.term_units[term]
        editor = TieEditor(moments, data.widths[term], most, unit)
        edits = [shared, 0 * shared] if may_zero else [shared]
        if present.any():
            edits += [one for one in editor.neighbours(present, may_zero) if one is not None]
        split: Ints | None = shared
        for _ in range(most):
            if split is None:
                break
            moved, split, _, zeroed, _ = editor.neighbours(split, may_zero)
            edits += [one for one in (moved, zeroed) if one is not None]
        return edits

    def _coupling(self, term: int) -> Floats:
        """C such that C C' is the curvature in a term that the other terms' adjustment removes."""
        fit, span, groups = self.fit, self._data.terms[term].span, np.arange(self._data.n_groups)
        crossed = np.zeros((len(groups), len(span), len(fit.params) + 1))
        curvature = self._fitter.curvature(fit.columns, span, fit.noise.density)
        crossed[groups[:, None], :, fit.numbers] = curvature
        if term not in fit.ties:
            return crossed[:, :, 1:] @ self._root
        others = np.flatnonzero(self._owners[1:] != term)
        return crossed[:, :, others + 1] @ _inverse_root(fit.hessian[np.ix_(others, others)])

    def regroupings(self) -> Iterator[Ties]:
        """Models in which groups join, in several terms at once, the ties that fit them best.

        In a small group, wrong effects of correlated terms can make up for each other, so that
        none can be mended alone.
        """
        data, fit, tau = self._data, self.fit, self._fitter.tau
        split = {t: labels for t, labels in fit.ties.items() if np.ptp(labels)}
        if len(split) < 2:
            return
        columns = data.columns_of(split)
        coef = fit.values[:, np.isin(fit.columns, columns)]
        curvature = self._fitter.curvature(columns, columns, fit.noise.density)
        damped = (
            curvature
            + DAMPING * curvature.mean(axis=0)
            + 1e-9 * np.eye(len(columns)) * curvature.max()
        )
        own = coef + np.linalg.solve(damped, self._scores[:, columns, None])[:, :, 0]
        moved, nearest = coef.copy(), {}
        for term, labels in split.items():
            at = np.isin(columns, data.terms[term].span)
            members = np.unique(labels, return_index=True)[1]
            gaps = own[:, None, at] - coef[members][:, at]
            distances = np.einsum("kci,kij,kcj->kc", gaps, data.gram(term), gaps)
            closest = members[distances.argmin(axis=1)]
            nearest[term], moved[:, at] = labels[closest], coef[closest][:, at]
        change = np.einsum("ij,ij->i", data.X[:, columns], (moved - coef)[data.group])
        losses = check_loss(fit.residuals, tau) - check_loss(fit.residuals - change, tau)
        gains = data.by_group(data.weights * losses) * fit.noise.density / fit.noise.variance
        movers = np.flatnonzero(data.by_group(change**2) * (gains > -1))
        for chosen in [
            movers[gains[movers] > 0],
            *movers[np.argsort(-gains[movers]), None][:TRIALS],
        ]:
            ties = fit.ties
            for term, labels in split.items():
                labels = labels.copy()
                labels[chosen] = nearest[term][chosen]
                if self._identifies(term, labels):
                    ties = data.tied(ties, term, labels)
            yield ties

    def _identifies(self, term: int, labels: Ints) -> bool:
        """Whether each tie can estimate all of a term's coefficients."""
        grams = (self._data.gram(term)[labels == k].sum(axis=0) for k in set(labels.tolist()) - {0})
        return all(values[0] > 1e-9 * values.sum() for values in map(np.linalg.eigvalsh, grams))


def _moments(curvature: Floats, pull: Floats) -> Floats:
    return np.concatenate([curvature, pull[:, :, None]], axis=2).reshape(len(pull), -1)


def _inverse_root(hessian: Floats) -> Floats:
    """R such that R R' is the inverse."""
    return np.linalg.inv(np.linalg.cholesky(hessian)).T
