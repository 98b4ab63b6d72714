"""What the search charges for a structure, in units of one parameter of the BIC.

The BIC counts distinct values. But a column has about 2^K ways to split its K groups in two, and
the best of so many can beat that charge by chance. So, in the manner of an extended BIC, a column
pays at least for the nats that it takes to describe it. Its first value pays the greater of one
unit and the nats to name the column and state the value. The rest pay the greater of a unit each
and the nats of the clustering: those that name it, Schwarz's log(n) / 2 for each further cluster,
and twice that for each further value. So a cluster at zero, which the BIC does not count, is not
free, and yet is much cheaper than one just off zero.
"""

from math import log
from typing import Any

import numpy as np
from scipy.special import gammaln

from pqreg.core.arrays import Floats, Ints
from pqreg.core.structure import Structure
from pqreg.grouped.search.fits import Fit
from pqreg.grouped.search.noise import Noise
from pqreg.solvers.fusion.grouped import Grouped


class Charge:
    """`entry` multiplies the charge for a column's first value, as its penalty factor does."""

    def __init__(self, data: Grouped, bic_price: float, entry: float = 1.0) -> None:
        self._n_groups, self._bic_price = data.n_groups, bic_price
        self._factors = entry * data.sparsity
        self._log_factorial = gammaln(np.arange(data.n_groups + 1) + 1)
        self._shares = data.shares
        penalized = data.sparsity > 0
        self._nats_to_name = log(max(1, int(penalized.sum()))) * penalized
        self._nats_per_value = log(len(data.y)) / 2
        self._standing: tuple[Fit, Floats] | None = None

    def units(self, columns: Ints, labels: Ints, noise: Noise) -> Floats:
        """The charge for clusterings of these columns. Labels count from 1, and 0 is a zero."""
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
        per_nat = flattest * noise.nat / (noise.level * self._bic_price)
        first = np.maximum(1, per_nat * (self._nats_to_name[columns] + self._nats_per_value))
        nats = sizes + members + (clusters - 1 + 2 * (values - 1)) * self._nats_per_value
        total = self._factors[columns] * first + np.maximum(values - 1, per_nat * nats)
        return total * (values > 0)

    def by_column(self, structure: Structure, noise: Noise) -> Floats:
        labels = structure.labels
        earlier = np.concatenate(([0], labels.max(axis=1)))[:-1, None]
        units = np.zeros(structure.n_columns)
        units[structure.support] = self.units(
            structure.support, np.maximum(labels - earlier, 0), noise
        )
        return units

    def standing(self, fit: Fit) -> Floats:
        """`by_column` for a fit under its own noise, with which each of its moves is compared."""
        if self._standing is None or self._standing[0] is not fit:
            self._standing = fit, self.by_column(fit.structure, fit.noise)
        return self._standing[1]

    def total(self, structure: Structure, noise: Noise) -> float:
        return float(self.by_column(structure, noise).sum())
