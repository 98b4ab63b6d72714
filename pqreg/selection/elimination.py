"""Backward elimination by Wald tests, from one fit of a large model.

Dropping a term updates the other estimates and their covariance as in least squares, so nothing is
fitted again. It only proposes terms: the search that asked for them has the last word.
"""

from __future__ import annotations

from collections.abc import Mapping, Set

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from pqreg.core.arrays import Floats, Ints

#: Keeps nearly aliased columns solvable, as a share of each one's information.
_RIDGE = 1e-11


class WaldTests:
    """For estimates with this information matrix, after a Newton step if they have a `score`
    left. They are held on a scale free of units."""

    def __init__(self, params: Floats, information: Floats, score: Floats | float = 0.0) -> None:
        sizes = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
        values, vectors = linalg.eigh(information / np.outer(sizes, sizes))
        self._covariance = vectors / np.maximum(values, _RIDGE) @ vectors.T
        self._params = params * sizes + self._covariance @ (score / sizes)

    def p_value(self, positions: Ints) -> float:
        """That these estimates are all zero."""
        return float(chdtrc(len(positions), self._statistic(positions)))

    def survivors(
        self, terms: Mapping[int, Ints], lower: Mapping[int, Set[int]], level: float
    ) -> list[int]:
        """Drop the weakest term that no other holds in, until all pass Holm's threshold. `terms`
        gives the positions of each one's estimates. This uses the tests up."""
        left = {term: own for term, own in terms.items() if len(own)}
        while left:
            held = set().union(*(own for term, own in lower.items() if term in left))
            free = [term for term in left if term not in held]
            # Most terms are one column, whose statistics come all at once.
            singles = (self._params**2 / np.maximum(self._covariance.diagonal(), _RIDGE)).tolist()
            widths = [len(left[term]) for term in free]
            statistics = [
                singles[left[term][0]] if width == 1 else self._statistic(left[term])
                for term, width in zip(free, widths, strict=True)
            ]
            p_values = chdtrc(widths, statistics)
            if not free or p_values.max() < level / (len(terms) - len(left) + 1):
                break
            self._drop(left.pop(free[p_values.argmax()]))
        return list(left)

    def _statistic(self, positions: Ints) -> float:
        own = self._params[positions]
        return max(float(own @ np.linalg.solve(self._block(positions), own)), 0.0)

    def _drop(self, positions: Ints) -> None:
        gains = np.linalg.solve(self._block(positions), self._covariance[positions])
        self._params -= self._params[positions] @ gains
        self._covariance -= self._covariance[:, positions] @ gains

    def _block(self, positions: Ints) -> Floats:
        return self._covariance[positions[:, None], positions]
