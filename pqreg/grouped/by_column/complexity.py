"""The complexity of a structure, in units of one parameter of the BIC.

The BIC counts distinct values. But a column has about 2^K ways to split its K groups in two, and
the best of so many can beat that count by chance. So, in the manner of an extended BIC, a column
with penalty factor f and C ties, V of them not at zero, counts for::

    f max(1, r [log p + log(n) / 2]) + max(V - 1, r [log N + (C - 1 + 2 (V - 1)) log(n) / 2])

N is the number of patterns that are as easy to name, and r converts a log likelihood to the
BIC's units, times the column's design effect if rows are dependent. A tie at zero is thus not free,
and yet much cheaper than one just off zero.
"""

from math import e, log

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.structure import Structure
from pqreg.grouped.by_column.fits import ColumnFit
from pqreg.grouped.by_column.noise import ColumnNoise
from pqreg.grouped.patterns import log_count_like, sum_by_tie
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
        self._bic_weight = bic_weight
        self._factors = entry * data.sparsity
        self._shares = data.shares
        penalized = data.sparsity > 0
        self._log_choices = log(max(1, int(penalized.sum()))) * penalized
        self._half_log_n = log(len(data.y)) / 2
        self._standing: tuple[ColumnFit, Floats] | None = None

    def units(self, columns: Ints, labels: Ints, noise: ColumnNoise) -> Floats:
        """The complexity of patterns for these columns. Labels count from 1, and 0 is a zero."""
        counts = sum_by_tie(labels, np.ones(len(self._shares)))
        n_ties, values = (np.count_nonzero(own, axis=1) for own in (counts, counts[:, 1:]))
        # Chance gains the most in the tie whose loss is flattest.
        rows, density = (sum_by_tie(labels, self._shares * own) for own in (1, noise.density))
        flattest = (rows / np.where(rows > 0, density, 1)).max(axis=1) * density.sum(axis=1)
        per_unit = flattest * noise.unit / (noise.level * self._bic_weight)
        per_unit *= noise.design_effects()[columns]
        first = np.maximum(1, per_unit * (self._log_choices[columns] + self._half_log_n))
        log_count = log_count_like(counts) + (n_ties - 1 + 2 * (values - 1)) * self._half_log_n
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
