"""A fit's equations as plain regressions, with their nuisance effects set apart.

The groups of a pooled system become the rows of one regression. Three things count as effects:
absorbed factors, the indicators of a factor with many levels, and the intercepts of many groups.
Columns are demeaned within their levels, so that time and memory are linear in their number.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pqreg._kernels.tall import count_nonzero
from pqreg.core.arrays import Floats, Ints, Matrix, dense_block
from pqreg.core.design import AbsorbedFactor, Design
from pqreg.core.equations import System
from pqreg.core.indicators import Indicators
from pqreg.core.scaling import response_scaling
from pqreg.core.stacking import Component, Stack
from pqreg.core.structure import Structure
from pqreg.core.within import Within
from pqreg.inference.columns import Columns
from pqreg.runtime.memory import check_memory
from pqreg.solvers.panel.dummies import largest_factor

#: The response's spread is taken on about this many rows.
_SPREAD_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class EffectParameters:
    """Parameters that stand for one regression's effects: `contrasts` times those of the levels."""

    params: Ints
    contrasts: sparse.csr_array


class Sample:
    """The rows, response and columns that some regressions share."""

    def __init__(
        self,
        design: Design,
        rows: Ints | None,
        response: int,
        raw: Columns,
        column_ids: Ints,
        levels: Indicators | None,
    ) -> None:
        #: Positions in the design; None for all rows.
        self.rows = rows
        self.y = design.response(response, rows)
        self.weights = design.row_weights(rows)
        self.total_weight = float(self.weights.sum())
        #: The columns in the user's units, and their positions in `Regressions.structure`.
        self.raw, self.column_ids = raw, column_ids
        self.levels = levels
        #: Each row's level of a smooth's ``by=``.
        self.curve_levels = design.smooths.levels(design.X) if design.smooths else None
        #: The same, less their means within levels, and after `change_basis` well conditioned.
        self.columns = raw
        if levels is not None:
            check_memory(24.0 * len(raw) * raw.width, "The covariance of the slopes")
            X, within = raw.block(slice(None)), Within(levels, np.ones(len(raw)))
            self.raw, self.columns = Columns(X), Columns(within.demean(X), levels=levels)
        self.columns, self.R = self.columns.factored()
        self._grams: dict[tuple[Columns, int], Floats] = {}

    def __len__(self) -> int:
        return len(self.y)

    def change_basis(self, basis: Floats, only_sums: bool) -> None:
        self.columns = self.columns.in_basis(basis, only_sums)

    def weighted_gram(self, columns: Columns, power: int) -> Floats:
        """The cross product under a power of the weights, which many quantiles ask for."""
        if (columns, power) not in self._grams:
            self._grams[columns, power] = columns.gram(self.weights**power)
        return self._grams[columns, power]

    def fitted(self, coef: Floats, effects: Floats) -> Floats:
        """Rows x fits, for each fit's coefficients on `raw` and its levels' effects."""
        fitted = self.raw.times(coef)
        if self.levels is not None:
            fitted += self.levels.times(effects)
        return fitted

    def pick(self, values: np.ndarray) -> np.ndarray:
        """The sample's share of a vector over the design's rows."""
        return values if self.rows is None else values[self.rows]

    def locate(self, rows: Ints) -> tuple[Ints, Ints]:
        """Which of some design rows are in the sample, and their positions in it."""
        if self.rows is None:
            return np.arange(len(rows)), rows
        positions = np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)
        inside = np.flatnonzero(self.rows[positions] == rows)
        return inside, positions[inside]

    @property
    def n_effects(self) -> int:
        return 0 if self.levels is None else self.levels.rank

    @property
    def level_codes(self) -> Ints:
        """Each row's level of the factor that has the most."""
        assert self.levels is not None
        return self.levels.codes[self.levels.large]

    @cached_property
    def effective_share(self) -> float:
        """Kish's effective number of rows, as a share of their number."""
        relative = self.weights / self.weights.max()
        return float(relative.mean() ** 2 / np.mean(relative**2))

    @cached_property
    def y_spread(self) -> float:
        some = self.y[:: 1 + len(self) // _SPREAD_ROWS]
        return response_scaling(some, np.ones(len(some)))[1]

    @cached_property
    def largest_heap(self) -> int:
        """The most rows that share one value of the response."""
        return int(np.unique(self.y, return_counts=True)[1].max())

    @cached_property
    def nonzero_counts(self) -> Ints:
        """The number of rows on which each raw column is not zero."""
        blocks = (np.ascontiguousarray(block) for _, block in self.raw.blocks())
        return np.sum([count_nonzero(block) for block in blocks], axis=0)

    @cached_property
    def column_sizes(self) -> Floats:
        """The root mean square of each raw column."""
        X = self.R if self.levels is None else self.raw.X
        return np.sqrt(np.einsum("ij,ij->j", X, X) / len(self))


@dataclass(frozen=True, eq=False)
class Regressions:
    """The fit without its effects, as a system with one equation for each regression."""

    system: System
    structure: Structure
    #: The fit's parameter behind each of the `structure`'s.
    params: Ints
    #: For each regression: the fit's equations, their sample and their effects.
    equations: list[list[int]]
    samples: list[Sample]
    effects: list[EffectParameters | None]


def plain_regressions(
    design: Design, system: System, full: Structure, least_levels: float
) -> Regressions:
    """Parameters count as effects only where there are `least_levels` of them."""
    build = _join_groups if system.pooled else _separate_equations
    return build(design, system, full, least_levels)


def _separate_equations(
    design: Design, system: System, full: Structure, least_levels: float
) -> Regressions:
    X = design.X
    n_users = np.bincount(full.labels.ravel())
    is_own = (full.labels > 0) & (n_users[full.labels] == 1)
    # Only the correlation of one response's quantiles is known without summing scores by row.
    may_set_apart = system.loss == "quantile" and design.y.shape[1] == 1
    if sparse.issparse(X):
        X = X.tocsr()
    samples: dict[int, Sample] = {}
    effects: dict[int, EffectParameters] = {}
    rows_by_equation = system.rows_by_equation(design)
    for members in system.data_sets():
        rows, levels = rows_by_equation[members[0]], None
        ids = full.support[full.labels[:, members].any(axis=1)]
        if design.absorbed:
            levels = Indicators(design.absorbed_on(rows))
        elif may_set_apart and len(ids) >= least_levels:
            candidates = full.support[is_own[:, members].all(axis=1)]
            if found := _find_factor(design, rows, candidates, least_levels):
                columns, levels, contrasts = found
                labels = full.labels[np.searchsorted(full.support, columns)]
                effects |= {e: EffectParameters(labels[:, e] - 1, contrasts) for e in members}
                ids = np.setdiff1d(ids, columns)
        response = system.equations[members[0]].response
        sample = Sample(design, rows, response, Columns(X, rows, ids), ids, levels)
        samples |= dict.fromkeys(members, sample)
    apart = _params_of(effects.values())
    each = range(len(system))
    return Regressions(
        system,
        full.without(apart) if len(apart) else full,
        np.setdiff1d(np.arange(full.n_params), apart),
        [[e] for e in each],
        [samples[e] for e in each],
        [effects.get(e) for e in each],
    )


def _find_factor(
    design: Design, rows: Ints | None, candidates: Ints, least_levels: float
) -> tuple[Ints, Indicators, sparse.csr_array] | None:
    """The columns of the largest factor, a level for each, and the contrasts that they are."""
    X = design.X
    if sparse.issparse(X):
        X = X[:, candidates] if rows is None else X[:, candidates][rows]
    else:
        X = dense_block(X, rows, candidates)
    if not (found := largest_factor(X, int(least_levels) - 1)):
        return None
    Z, columns, size = found[0][:, found[1]], candidates[found[1]], len(found[1])
    codes = np.zeros(Z.shape[0], dtype=np.intp)
    codes[Z.indices] = np.repeat(np.arange(1, size + 1), np.diff(Z.indptr))
    per_unit = 1 / Z.data[Z.indptr[:-1]]
    if codes.all():
        return columns, _indicators(codes - 1), sparse.csr_array(sparse.diags(per_unit))
    if design.intercept not in candidates:
        return None
    # The rows that no column marks are the baseline level, whose effect is the intercept.
    baseline = np.r_[1 / design.X[0, design.intercept], -per_unit][:, None]
    contrasts = sparse.hstack([baseline, sparse.diags(per_unit, -1, shape=(size + 1, size))])
    return np.r_[design.intercept, columns], _indicators(codes), sparse.csr_array(contrasts)


def _join_groups(
    design: Design, system: System, full: Structure, least_levels: float
) -> Regressions:
    groups = system.regressions()
    n_users = np.bincount(np.concatenate([np.unique(full.labels[:, own]) for own in groups]))
    rows_by_equation = system.rows_by_equation(design)
    samples, effects = [], []
    for members in groups:
        labels, support = full.labels[:, members], full.support
        levels, own_effects = None, None
        is_intercept = support == design.intercept
        intercepts, of_group = np.unique(labels[is_intercept], return_inverse=True)
        # Where the slopes are as many, the stacked design is better kept sparse than demeaned.
        is_many = len(intercepts) >= max(least_levels, len(np.unique(labels[~is_intercept])) - 1)
        if is_many and intercepts.all() and (n_users[intercepts] == 1).all():
            codes = np.empty(design.n_rows, dtype=np.intp)
            for e, level in zip(members, of_group.ravel(), strict=True):
                codes[rows_by_equation[e]] = level
            contrasts = sparse.identity(len(intercepts)) / design.X[0, design.intercept]
            own_effects = EffectParameters(intercepts - 1, sparse.csr_array(contrasts))
            levels, labels, support = (
                _indicators(codes),
                labels[~is_intercept],
                support[~is_intercept],
            )
        params = np.unique(labels[labels > 0]) - 1
        check_memory(80.0 * len(params) ** 2, f"The covariance of {len(params):,} parameters")
        terms = tuple(
            (support[own > 0], np.searchsorted(params, own[own > 0] - 1)) for own in labels.T
        )
        stack = Stack(design, system, Component(tuple(members), params, terms), rows_by_equation)
        Z: Matrix = stack.matrix(keep_sparse=6 * stack.n_entries < len(stack.y) * len(params))
        samples.append(Sample(design, None, 0, Columns(Z[np.argsort(stack.rows)]), params, levels))
        effects.append(own_effects)
    # In the new structure, each parameter has a column of its own.
    params = np.setdiff1d(np.arange(full.n_params), _params_of(effects))
    is_used = np.column_stack([np.isin(params, sample.column_ids) for sample in samples])
    structure = Structure(full.n_params, params, is_used * np.arange(1, len(params) + 1)[:, None])
    equations = tuple(replace(system.equations[own[0]], experiment=None) for own in groups)
    return Regressions(
        replace(system, equations=equations), structure, params, groups, samples, effects
    )


def _indicators(codes: Ints) -> Indicators:
    return Indicators([AbsorbedFactor("", codes, tuple(range(codes.max() + 1)))])


def _params_of(effects: Iterable[EffectParameters | None]) -> Ints:
    return np.concatenate([np.zeros(0, dtype=np.intp), *(own.params for own in effects if own)])
