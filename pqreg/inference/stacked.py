"""The stacked design of a structure, in coordinates where its columns are orthonormal.

Cross products of raw columns square their condition number, which ruins a polynomial in a large
variable. Here they are taken after a QR factorization, a chunk of rows at a time, and the stacked
matrix itself is never formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pqreg.core.arrays import Floats, Ints, Matrix, dense_block, row_chunks
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Structure
from pqreg.solvers.conditioning import gram

#: The least share of a column's sum of squares that the earlier columns may leave unexplained.
_APART = 1e-5


def tall_chunks(n_rows: int, n_columns: int) -> list[slice]:
    """Chunks of rows, tall enough for products of matrices to run at full speed."""
    return row_chunks(n_rows, min(n_columns, 64))


def triangle(matrix: Floats) -> Floats:
    """R of a QR factorization."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows of one data set, on the columns that its equations use."""

    X: Matrix
    #: Positions in the design; None for all rows.
    rows: Ints | None
    columns: Ints

    def __len__(self) -> int:
        return self.X.shape[0] if self.rows is None else len(self.rows)

    def pick(self, values: np.ndarray) -> np.ndarray:
        """The panel's share of a vector over the design's rows."""
        return values if self.rows is None else values[self.rows]

    def locate(self, rows: Ints) -> tuple[Ints, Ints]:
        """Which of some design rows are in the panel, and their positions in it."""
        if self.rows is None:
            return np.arange(len(rows)), rows
        positions = np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)
        inside = np.flatnonzero(self.rows[positions] == rows)
        return inside, positions[inside]

    def block(self, positions: slice | Ints) -> Floats:
        """Some of the panel's rows, dense."""
        rows = positions if self.rows is None else self.rows[positions]
        if isinstance(rows, slice):
            return dense_block(self.X[rows], columns=self.columns)
        return dense_block(self.X, rows, self.columns)

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        for chunk in tall_chunks(len(self), len(self.columns)):
            yield chunk, self.block(chunk)

    @cached_property
    def _thin(self) -> tuple[Matrix, Floats] | None:
        """A sparse panel and its triangle, if its raw cross products are accurate enough."""
        if not sparse.issparse(self.X) or not len(self.columns):
            return None
        Z = (self.X if self.rows is None else self.X[self.rows])[:, self.columns]
        products = gram(Z, np.ones(len(self)))
        R, failed = linalg.lapack.dpotrf(products)
        is_accurate = not failed and (R.diagonal() ** 2 > _APART * products.diagonal()).all()
        return (Z, R) if is_accurate else None

    def times(self, coef: Floats) -> Floats:
        if self._thin:
            return self._thin[0] @ coef
        product = np.empty(len(self))
        for chunk, block in self.blocks():
            product[chunk] = block @ coef
        return product

    def triangle(self) -> Floats:
        """R of the panel's QR factorization."""
        if self._thin:
            return self._thin[1]
        R = np.zeros((0, len(self.columns)))
        for _, block in self.blocks():
            R = triangle(np.vstack([R, block]))
        return R

    def gram(self, basis: Floats, weights: Floats) -> Floats:
        """``U' diag(weights) U`` for ``U = panel @ basis``."""
        if self._thin:
            return basis.T @ gram(self._thin[0], weights) @ basis
        total = np.zeros((basis.shape[1], basis.shape[1]))
        for chunk, block in self.blocks():
            U = block @ basis
            U *= np.sqrt(weights[chunk])[:, None]
            total += U.T @ U
        return total


@dataclass(frozen=True, eq=False)
class Part:
    """One equation's rows of the stacked design, which are ``panel @ basis @ link``."""

    panel: Panel
    #: The panel's `triangle`.
    R: Floats
    #: Shared by the equations of a panel, so that they can share cross products.
    basis: Floats
    link: Floats
    #: The parameters of the equation's component, for which `link` has a column each.
    params: Ints
    #: Maps those parameters to the coefficients at which the equation's loss is taken.
    expand: Floats


@dataclass(frozen=True, eq=False)
class Component:
    """Equations that are joined by shared parameters."""

    equations: list[int]
    params: Ints
    #: Maps the orthonormal coordinates back to the parameters.
    back: Floats

    def params_along(self, directions: Floats) -> Ints:
        """The parameters that depend most on some orthonormal directions (the columns)."""
        shares = np.sum((self.back @ directions) ** 2, axis=1) / np.sum(self.back**2, axis=1)
        return self.params[shares >= min(0.3, shares.max())]


@dataclass(frozen=True, eq=False)
class Stacked:
    parts: list[Part]
    components: list[Component]

    @classmethod
    def of(cls, design: Design, system: System, structure: Structure) -> Stacked:
        """Factorize the design of a structure that has no aliased parameters."""
        labels = [_effective_labels(system, structure, e) for e in range(len(system))]
        used = [np.flatnonzero(own.any(axis=1)) for own in labels]
        X, support = design.X, structure.support
        if sparse.issparse(X):
            X, support = X[:, support].tocsr(), np.arange(len(support))

        panels, triangles = {}, {}
        for members in system.data_sets():
            columns = np.unique(np.concatenate([used[e] for e in members]))
            panel = Panel(X, system.equations[members[0]].rows(design), support[columns])
            R = panel.triangle()
            for e in members:
                panels[e], triangles[e], labels[e] = panel, R, labels[e][columns]

        components, expands, owners = [], {}, {}
        for equations, params in _joined(labels):
            for e in equations:
                expands[e] = (labels[e][:, :, None] == params + 1).sum(axis=1).astype(float)
            T = triangle(np.vstack([triangles[e] @ expands[e] for e in equations]))
            back = linalg.solve_triangular(T, np.eye(len(T)), check_finite=False) if T.size else T
            components.append(Component(equations, params, back))
            owners.update(dict.fromkeys(equations, components[-1]))

        parts = {}
        for members in system.data_sets():
            loadings = [expands[e] @ owners[e].back for e in members]
            links, basis = np.linalg.qr(np.hstack(loadings).T)
            ends = np.cumsum([loading.shape[1] for loading in loadings])
            for e, link in zip(members, np.split(links, ends[:-1]), strict=True):
                params = owners[e].params
                parts[e] = Part(panels[e], triangles[e], basis.T, link.T, params, expands[e])
        return cls([parts[e] for e in range(len(system))], components)


def _effective_labels(system: System, structure: Structure, equation: int) -> Ints:
    """The labels whose parameters add up to each coefficient in an equation's loss."""
    return structure.labels[:, (0 if system.coupled else equation) : equation + 1]


def _joined(labels: list[Ints]) -> list[tuple[list[int], Ints]]:
    """The equations and the parameters of each set of equations that share parameters."""
    groups: list[tuple[list[int], set[int]]] = []
    for equation, own in enumerate(labels):
        equations, params = [equation], set((own[own > 0] - 1).tolist())
        for group in [group for group in groups if group[1] & params]:
            groups.remove(group)
            equations, params = group[0] + equations, group[1] | params
        groups.append((equations, params))
    return [(equations, np.array(sorted(params), dtype=np.intp)) for equations, params in groups]
