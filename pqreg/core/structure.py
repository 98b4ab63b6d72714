"""Which coefficients are zero and which are tied, and estimates on such a pattern."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pqreg.core.arrays import Bools, Floats, Ints, Matrix, dense_block, row_chunks
from pqreg.core.censoring import Process
from pqreg.core.design import AbsorbedFactor
from pqreg.core.smooths import Smoothing


@dataclass(frozen=True, eq=False)
class Structure:
    """An integer matrix of design columns x equations: 0 is a zero, equal labels are tied.

    Only the columns in use are stored. Labels run from 1 to `n_params` in reading order, so
    label k is parameter k - 1. A tie never spans two design columns.
    """

    n_columns: int
    #: The design columns in use, increasing.
    support: Ints
    #: len(support) x equations.
    labels: Ints

    @classmethod
    def from_labels(cls, n_columns: int, support: Ints, labels: Ints) -> Structure:
        """Build from non-negative labels that need only be distinct within each column."""
        used = labels.any(axis=1)
        support, labels = support[used], labels[used]
        free = labels != 0
        keys = (labels + np.arange(len(labels))[:, None] * (labels.max(initial=0) + 1))[free]
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        numbered = np.zeros(labels.shape, dtype=np.intp)
        numbered[free] = np.argsort(np.argsort(first))[inverse] + 1
        return cls(n_columns, support, numbered)

    @classmethod
    def untied(cls, n_columns: int, support: Ints, free: Bools) -> Structure:
        """One parameter for each true entry of `free` (len(support) x equations)."""
        used = np.flatnonzero(free if free.shape[1] == 1 else free.any(axis=1))
        free = free.take(used, axis=0)
        return cls(n_columns, support[used], free.cumsum(dtype=np.intp).reshape(free.shape) * free)

    @classmethod
    def of_one_param(cls) -> Structure:
        """For asking a criterion what one parameter costs."""
        return cls(1, np.zeros(1, dtype=np.intp), np.ones((1, 1), dtype=np.intp))

    @cached_property
    def n_params(self) -> int:
        return int(self.labels.max(initial=0))

    @property
    def key(self) -> bytes:
        """Equal for equal structures of one model."""
        return self.support.tobytes() + self.labels.tobytes()

    @cached_property
    def param_columns(self) -> Ints:
        """The design column of each parameter."""
        rows, equations = np.nonzero(self.labels)
        columns = np.empty(self.n_params, dtype=np.intp)
        columns[self.labels[rows, equations] - 1] = self.support[rows]
        return columns

    def in_equation(self, equation: int) -> tuple[Ints, Ints]:
        """The design columns that one equation uses, and the parameter of each."""
        labels = self.labels[:, equation]
        return self.support[labels > 0], labels[labels > 0] - 1

    def without(self, params: Ints) -> Structure:
        """The structure with these parameters set to zero."""
        labels = np.where(np.isin(self.labels, params + 1), 0, self.labels)
        return Structure.from_labels(self.n_columns, self.support, labels)

    def matrix(self) -> Ints:
        """The labels of all design columns x equations."""
        full = np.zeros((self.n_columns, self.labels.shape[1]), dtype=np.intp)
        full[self.support] = self.labels
        return full

    def widened(self, columns: Ints, n_columns: int) -> Structure:
        """The same structure in the design from which `columns` were taken."""
        return replace(self, n_columns=n_columns, support=columns[self.support])


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value for each free parameter of a structure, in the user's units."""

    structure: Structure
    params: Floats
    #: For each absorbed factor, its levels x equations; NaN for a level without rows. A path's
    #: candidates go without: see `pqreg.solvers.panel.effects.with_effects`.
    effects: tuple[Floats, ...] = ()
    #: The structure that a refit was asked for, if it dropped aliased parameters from it.
    before_aliasing: Structure | None = None
    #: From a refit of censored times, for its scores and its loss. A result does not keep it.
    process: Process | None = None
    #: From a refit with smooth terms.
    smoothing: Smoothing | None = None

    @classmethod
    def from_values(cls, structure: Structure, values: Floats) -> Estimate:
        """Read the parameters from coefficients laid out like ``structure.labels``."""
        slots = np.zeros(structure.n_params + 1)
        slots[structure.labels] = values
        return cls(structure, slots[1:])

    @property
    def asked(self) -> Structure:
        """The structure, with any parameters that were aliased."""
        return self.before_aliasing or self.structure

    @property
    def edf(self) -> Floats:
        """What each parameter counts for: less than 1 where it is smoothed."""
        return self.smoothing.edf if self.smoothing else np.ones(len(self.params))

    @property
    def values(self) -> Floats:
        """The coefficients of the support x equations."""
        return np.concatenate(([0.0], self.params))[self.structure.labels]

    @property
    def is_unknown(self) -> Bools:
        """The equations that the rows do not identify. Their zeros mean nothing either."""
        return np.isnan(self.values.sum(axis=0))

    def coef(self) -> Floats:
        """The coefficients of all design columns x equations."""
        return np.concatenate(([0.0], self.params))[self.structure.matrix()]

    def linear_predictor(self, X: Matrix) -> Floats:
        """``X @ coef``: rows x equations."""
        support = self.structure.support
        if 4 * len(support) > X.shape[1] or not isinstance(X, np.ndarray):
            return X @ self.coef()
        return dense_block(X, columns=support) @ self.values

    def in_own_equation(self, X: Matrix, equations: Ints) -> Floats:
        """Each row's `linear_predictor` in one equation, at a cost that does not grow with the
        number of equations."""
        support, values = self.structure.support, np.ascontiguousarray(self.values.T)
        X = X if isinstance(X, np.ndarray) else X.tocsr()
        fitted = np.empty(len(equations))
        for rows in row_chunks(len(fitted), len(support)):
            block = dense_block(X[rows], columns=support)
            fitted[rows] = np.einsum("ij,ij->i", block, values[equations[rows]])
        return fitted

    def fitted(self, X: Matrix, absorbed: Sequence[AbsorbedFactor]) -> Floats:
        """`linear_predictor` plus each row's effects."""
        values = self.linear_predictor(X)
        return np.add(values, self.summed_effects(absorbed), out=values) if absorbed else values

    def summed_effects(self, absorbed: Sequence[AbsorbedFactor]) -> Floats:
        """Rows x equations. A level that has no effect gets the average."""
        parts = []
        for factor, effects in zip(absorbed, self.effects, strict=True):
            is_known = ~np.isnan(effects)
            average = np.nansum(effects, axis=0) / np.maximum(is_known.sum(axis=0), 1)
            parts.append(factor.on_rows(np.vstack([np.where(is_known, effects, average), average])))
        return sum(parts[1:], parts[0])

    def widened(self, columns: Ints, n_columns: int) -> Estimate:
        asked = self.before_aliasing and self.before_aliasing.widened(columns, n_columns)
        structure = self.structure.widened(columns, n_columns)
        return replace(self, structure=structure, before_aliasing=asked)


def side_by_side(parts: Sequence[Estimate]) -> Estimate:
    """One estimate whose equations run over each part's, and within each over the parts."""
    structure = _interleaved([part.structure for part in parts])
    coef = np.stack([part.coef()[structure.support] for part in parts], axis=2)
    estimate = Estimate.from_values(structure, coef.reshape(structure.labels.shape))
    if all(part.before_aliasing is None for part in parts):
        return estimate
    whole = _interleaved([part.asked for part in parts])
    return replace(estimate, before_aliasing=whole)


def _interleaved(parts: list[Structure]) -> Structure:
    labels = np.stack([part.matrix() for part in parts], axis=2)
    labels = (labels * len(parts) + np.arange(len(parts))) * (labels > 0)
    return Structure.from_labels(
        len(labels), np.arange(len(labels)), labels.reshape(len(labels), -1)
    )
