"""The criterion that the search lowers, which is our own, in the manner of an extended BIC::

    (2 loss + c sum_t penalty_t) / u

    penalty_t = u_t f_t q(alpha / m) + v_t [(C - 1) q(0.02) + (V - 1) q(0.002)] + w_t 2 log N

The sum is over the terms in the model. If it has S of the p penalized ones, they had on average
``m = p - (S - 1) / 2`` contenders for their places, and ``alpha = min(0.05, 0.2 / sqrt(p))``. Term
t has penalty factor f_t and C ties, V of them not at zero. q(a) is the upper a quantile of
chi-squared, with a degree of freedom for each of the term's columns. N counts the patterns of ties
that are as easy to name (see `pqreg.grouped.patterns`), so that the best does not win by chance.

u is the noise unit of a typical slope (see `noise`), and u_t that of the term's common effect. v_t
is the mean unit of a tie's contrast to the rest, and w_t the same mean weighted by
``size log(K / size)``, which is a tie's part in log N.

A far quantile says little about which groups belong together. So what was found at the median is
taken as named in advance: such a term enters at q(0.02), and with the median's pattern the
rest of its penalty is v_t (V - 1) q(0.02).
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from pqreg.core.arrays import Floats, Ints
from pqreg.grouped.by_term.noise import TermNoise
from pqreg.grouped.by_term.terms import GroupedTerms, Ties
from pqreg.grouped.patterns import is_same_pattern, log_count_like, sum_by_tie

#: The chance that any useless term enters is the usual level, or the second over sqrt(p) if that is
#: less: among many terms, some useless one will be correlated with an effect that is still left
#: out.
_ENTRY_LEVEL, _ENTRY_LEVEL_OF_MANY = 0.05, 0.2
#: The levels at which a further tie, and its own non-zero value, must be significant. They are set
#: on simulations. The second is the stricter, so that a tie near zero is put at zero.
_TIE_LEVEL, _VALUE_LEVEL = 0.02, 0.002


class TermCriterion:
    """The criterion's penalties, in the units of twice the loss."""

    def __init__(self, data: GroupedTerms, at_median: Ties) -> None:
        self._data, self.at_median = data, at_median
        self._widths = widths = np.maximum(data.widths, 1)
        self._tie, self._value = chdtri(widths, _TIE_LEVEL), chdtri(widths, _VALUE_LEVEL)
        self._entries: dict[int, Floats] = {}

    def entry(self, ties: Ties) -> Floats:
        """The chi-squared that each term must reach to have a place in a model of this size."""
        factors = self._data.factors
        if (count := max(1, int(np.count_nonzero(factors[list(ties)])))) not in self._entries:
            p = max(1, int(np.count_nonzero(factors * self._data.widths)))
            alpha = min(_ENTRY_LEVEL, _ENTRY_LEVEL_OF_MANY / np.sqrt(p))
            entry, named = chdtri(self._widths, alpha / (p - (count - 1) / 2)), list(self.at_median)
            entry[named] = np.minimum(entry, self._tie)[named]
            self._entries[count] = factors * entry
        return self._entries[count]

    def _thresholds(self, ties: Ties, terms: Ints, labels: Ints) -> tuple[Floats, Floats]:
        """What multiplies the `TermNoise.units` of these patterns."""
        sizes = sum_by_tie(labels, self._data.varies.T[terms])
        K, values = sizes.sum(axis=1), np.count_nonzero(sizes[:, 1:], axis=1)
        n_ties, log_count = np.count_nonzero(sizes, axis=1), log_count_like(sizes)
        split = (n_ties - 1) * self._tie[terms] + (values - 1) * self._value[terms]
        for term, named in self.at_median.items():
            counted = self._data.varies[:, term]
            for row in np.flatnonzero(terms == term):
                if is_same_pattern(labels[row, counted], named[counted]):
                    split[row], log_count[row] = (values[row] - 1) * self._tie[term], 0
        parts = sizes * np.log(K[:, None] / np.maximum(sizes, 1))
        contrasts = parts * (2 * log_count / np.maximum(parts.sum(axis=1), 1e-9))[:, None]
        contrasts += (sizes > 0) * (split / n_ties)[:, None]
        return self.entry(ties)[terms] * (values > 0), contrasts * (n_ties > 1)[:, None]

    def penalties(
        self, ties: Ties, terms: Ints, labels: Ints, noise: TermNoise, below: Floats | None = None
    ) -> Floats:
        """The penalty for a pattern of each of some terms, in a model of the size of `ties`.

        Clustered rows never lower it. Where it exceeds `below` without them, they are ignored.
        """
        entry, split = self._thresholds(ties, terms, labels)
        common, contrasts = noise.units(terms, labels)
        penalties = entry * common + (split * contrasts).sum(axis=1)
        if self._data.ways:
            for row in np.flatnonzero(penalties < (np.inf if below is None else below)):
                own = noise.clustered_units(terms[row], labels[row], common[row], contrasts[row])
                penalties[row] = entry[row] * own[0] + split[row] @ own[1]
        return penalties

    def by_term(self, ties: Ties, noise: TermNoise) -> Floats:
        penalties = np.zeros(len(self._data.terms))
        if ties:
            terms = np.array(list(ties))
            penalties[terms] = self.penalties(ties, terms, np.array(list(ties.values())), noise)
        return penalties
