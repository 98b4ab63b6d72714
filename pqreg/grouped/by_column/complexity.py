"""The complexity of a structure, in units of one parameter of the BIC.

The BIC counts distinct values. But a column has about 2^K ways to split its K groups in two, and
the best of so many can beat that count by chance. So, in the manner of an extended BIC, a column
with penalty factor f and C clusters, V of them not at zero, counts for::

    f max(1, r [log p + log(n) / 2]) + max(V - 1, r [log N + (C - 1 + 2 (V - 1)) log(n) / 2])

N is the number of clusterings that are as easy to name, and r converts a log likelihood to the
BIC's units. A cluster at zero is thus not free, and yet much cheaper than one just off zero.
"""

from math import e, log
from typing import Any

import numpy as np
from scipy.special import gammaln

from pqreg.core.arrays import Floats, Ints
from pqreg.core.structure import Structure
from pqreg.grouped.by_column.fits import ColumnFit
from pqreg.grouped.by_column.noise import ColumnNoise
from pqreg.selection.criteria import Dimensions
from pqreg.solvers.fusion.grouped import Grouped


def parameter_weight(size: Dimensions) -> float:
    """The paper's BIC for one parameter, ``log(log(K p)) log(n) / n``, averaged over quantiles.

    The first factor, negative for tiny K p, is at least 1.
    """
    n_groups = size.n_equations // size.n_losses
    return log(max(log(n_groups * size.p), e)) * log(size.n) / size.n / size.n_losses


class Complexity:
    """`entry` multiplies the count for a column's first value, as its penalty factor does."""

    def __init__(self, data: Grouped, bic_weight: float, entry: float = 1.0) -> None:
        self._n_groups, self._bic_weight = data.n_groups, bic_weight
        self._factors = entry * data.sparsity
        self._log_factorial = gammaln(np.arange(data.n_groups + 1) + 1)
        self._shares = data.shares
        penalized = data.sparsity > 0
        self._log_choices = log(max(1, int(penalized.sum()))) * penalized
        self._half_log_n = log(len(data.y)) / 2
        self._standing: tuple[ColumnFit, Floats] | None = None

    def units(self, columns: Ints, labels: Ints, noise: ColumnNoise) -> Floats:
        """The complexity of clusterings of these columns. Labels count from 1, and 0 is a zero."""
        K, log_factorial = self._n_groups, self._log_factorial
        slots = (labels + np.arange(len(labels))[:, None] * (K + 1)).ravel()

        def by_cluster(by_group: Floats | None) -> Any:
            weights = None if by_group is None else np.tile(by_group, len(labels))
            return np.bincount(slots, weights, len(labels) * (K + 1)).reshape(-1, K + 1)

        counts = by_cluster(None)
        values = np.count_nonzero(counts[:, 1:], axis=1)
        clusters = values + (counts[:, 0] > 0)
        # Name the clusters' sizes, and then their members.
        sizes = log_factorial[K - 1] - log_factorial[clusters - 1] - log_factorial[K - clusters]
        members = log_factorial[K] - log_factorial[counts].sum(axis=1) - log_factorial[values]

        # Chance gains the most in the cluster whose loss is flattest.
        rows, density = by_cluster(self._shares), by_cluster(self._shares * noise.density)
        flattest = (rows / np.where(rows > 0, density, 1)).max(axis=1) * density.sum(axis=1)
        per_unit = flattest * noise.unit / (noise.level * self._bic_weight)
        first = np.maximum(1, per_unit * (self._log_choices[columns] + self._half_log_n))
        log_count = sizes + members + (clusters - 1 + 2 * (values - 1)) * self._half_log_n
        total = self._factors[columns] * first + np.maximum(values - 1, per_unit * log_count)
        return total * (values > 0)

    def by_column(self, structure: Structure, noise: ColumnNoise) -> Floats:
        labels = structure.labels
        earlier = np.concatenate(([0], labels.max(axis=1)))[:-1, None]
        units = np.zeros(structure.n_columns)
        units[structure.support] = self.units(
            structure.support, np.maximum(labels - earlier, 0), noise
        )
        return units

    def standing(self, fit: ColumnFit) -> Floats:
        """`by_column` for a fit under its own noise, with which each of its moves is compared."""
        if self._standing is None or self._standing[0] is not fit:
            self._standing = fit, self.by_column(fit.structure, fit.noise)
        return self._standing[1]

    def total(self, structure: Structure, noise: ColumnNoise) -> float:
        return float(self.by_column(structure, noise).sum())
