"""The stacked design of a mean and a scale equation, kept as one copy of its columns."""

from __future__ import annotations

import numpy as np

from pqreg.core.arrays import Floats, Ints, Matrix, dense_block


class MeanAndScale:
    """Acts as the matrix ``[[A, 0], [A, B]]``, which would be up to four times the design's size.

    `terms` gives, for each of the two equations, its design columns and the parameter of each.
    """

    __array_ufunc__ = None  # So that numpy leaves ``vector @ self`` to `__rmatmul__`.

    def __init__(self, X: Matrix, terms: tuple[tuple[Ints, Ints], ...], n_params: int) -> None:
        used = np.unique(terms[1][0])
        self.columns = dense_block(X, columns=used)
        self.shape = (2 * X.shape[0], n_params)
        #: Equations x used columns x parameters: 1 where a parameter multiplies a column.
        self.placements = np.zeros((2, len(used), n_params))
        for placement, (columns, params) in zip(self.placements, terms, strict=True):
            placement[np.searchsorted(used, columns), params] = 1

    def __matmul__(self, params: Floats) -> Floats:
        return (self.placements @ params @ self.columns.T).ravel()

    def __rmatmul__(self, values: Floats) -> Floats:
        return np.einsum("ej,eja->a", values.reshape(2, -1) @ self.columns, self.placements)

    def toarray(self) -> Floats:
        return (self.columns @ self.placements).reshape(self.shape)
