"""The oracle fit: the unpenalized estimate on a given structure."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints, Matrix, dense_block
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate, Structure
from pqreg.runtime.memory import check_memory
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.solvers.conditioning import find_basis
from pqreg.solvers.least_squares import solve_asymmetric_least_squares
from pqreg.solvers.mean_and_scale import MeanAndScale
from pqreg.solvers.quantile import QuantileSolver

#: A stacked design with more entries than this is kept sparse if most of them are zero.
_LARGE_STACK = 2**22

#: A structure to refit, and an estimate near the answer.
Request = tuple[Structure, Estimate | None]
Spread = Callable[[Callable[[Any], Any], list[Any]], list[Any]]
_Key = tuple[tuple[int, ...], bytes]


@dataclass(frozen=True, eq=False)
class Refit:
    #: Its structure lacks the parameters that were aliased.
    estimate: Estimate
    #: The design columns of those parameters.
    aliased: Ints
    gap: float
    converged: bool


@dataclass(frozen=True, eq=False)
class _Part:
    """Equations that must be fitted together, and the parameters that they hold."""

    equations: tuple[int, ...]
    params: Ints
    #: For each equation: its design columns, and the position in `params` of each.
    terms: tuple[tuple[Ints, Ints], ...]

    @cached_property
    def key(self) -> _Key:
        return self.equations, b"|".join(a.tobytes() + b.tobytes() for a, b in self.terms)


@dataclass(frozen=True, eq=False)
class _PartFit:
    #: NaN where aliased.
    params: Floats
    gap: float
    converged: bool


def _parts(structure: Structure, system: System) -> list[_Part]:
    terms = [structure.in_equation(position) for position in range(len(system))]
    if system.coupled:
        terms[1] = (np.r_[terms[0][0], terms[1][0]], np.r_[terms[0][1], terms[1][1]])
    elif structure.n_params == np.count_nonzero(structure.labels):
        return [
            _Part((position,), params, ((columns, np.arange(len(params))),))
            for position, (columns, params) in enumerate(terms)
            if len(params)
        ]
    # Equations that share a parameter end up with one owner.
    owner, first_user = np.arange(len(system)), np.full(structure.n_params, -1)
    for position, (_, params) in enumerate(terms):
        earlier = first_user[params]
        owner[np.isin(owner, owner[earlier[earlier >= 0]])] = position
        first_user[params] = position
    parts = []
    for members in (np.flatnonzero(owner == label) for label in np.unique(owner)):
        params = np.unique(np.concatenate([terms[position][1] for position in members]))
        local = tuple((terms[e][0], np.searchsorted(params, terms[e][1])) for e in members)
        if len(params):
            parts.append(_Part(tuple(members.tolist()), params, local))
    return parts


class Refitter:
    """Refits many structures on one design, solving each distinct part of them once."""

    def __init__(self, design: Design, system: System) -> None:
        self._design, self._system = design, system
        self._rows = [equation.rows(design) for equation in system.equations]
        self._solved: dict[_Key, _PartFit] = {}

    def fit(self, requests: Sequence[Request], spread: Spread) -> list[Refit]:
        """Refit each structure. Its start may have any structure, and changes only the time taken.

        `spread` maps the solves over workers. A part that several structures share starts from
        the first one's estimate, so that even its rounding does not depend on the workers.
        """
        parts = [_parts(structure, self._system) for structure, _ in requests]
        tasks: dict[_Key, tuple[_Part, Floats | None]] = {}
        for (structure, start), own in zip(requests, parts, strict=True):
            new = [part for part in own if part.key not in self._solved and part.key not in tasks]
            guess = None
            if start is not None and new:
                guess = Estimate.from_values(structure, start.coef()[structure.support]).params
            tasks.update((part.key, (part, guess)) for part in new)
        self._solved.update(zip(tasks, spread(self._fit_part, list(tasks.values())), strict=True))
        return [self._assemble(one[0], own) for one, own in zip(requests, parts, strict=True)]

    def _assemble(self, structure: Structure, parts: list[_Part]) -> Refit:
        params, gap, converged = np.zeros(structure.n_params), 0.0, True
        for part in parts:
            fit = self._solved[part.key]
            params[part.params] = fit.params
            gap, converged = max(gap, fit.gap), converged and fit.converged
        aliased = np.flatnonzero(np.isnan(params))
        if not len(aliased):
            return Refit(Estimate(structure, params), aliased, gap, converged)
        estimate = Estimate(structure.without(aliased), np.delete(params, aliased))
        return Refit(estimate, np.unique(structure.param_columns[aliased]), gap, converged)

    def _fit_part(self, task: tuple[_Part, Floats | None]) -> _PartFit:
        part, guess = task
        Z, y, tau, weights = self._stack(part)
        params = np.full(len(part.params), np.nan)
        if not len(y):
            return _PartFit(params, 0.0, True)
        intercepts = [at[columns == self._design.intercept][:1] for columns, at in part.terms]
        shifted = np.unique(np.concatenate(intercepts))
        basis = find_basis(Z, weights, preferred=shifted)
        if not len(basis.kept):
            return _PartFit(params, 0.0, True)

        # A response far from zero would lose its digits, so the intercepts take its level.
        level = np.zeros(len(params))
        if all(len(at) for at in intercepts) and np.ptp(y) < 1e-2 * abs(lowest := y.min()):
            level[shifted] = lowest / self._design.X[0, self._design.intercept]
            y = y - lowest
        start = None
        if guess is not None and len(basis.kept) == len(params):
            start = basis.from_original(guess[part.params] - level)
        if self._system.loss == "quantile":
            solution = QuantileSolver(basis.Z, y, tau, weights, basis.norm).solve(start=start)
        else:
            solution = solve_asymmetric_least_squares(basis.Z, y, tau, weights, basis.norm, start)
        params[basis.kept] = basis.to_original(solution.coef) + level[basis.kept]
        return _PartFit(params, solution.gap, solution.converged)

    def _stack(self, part: _Part) -> tuple[Matrix, Floats, Floats, Floats]:
        """One regression for the part: design, response, tau, and weights that sum to 1."""
        design, system = self._design, self._system
        ys, weights = [], []
        for position in part.equations:
            equation, rows = system.equations[position], self._rows[position]
            ys.append(design.response(equation.response, rows))
            weight = design.row_weights(rows)
            weights.append(weight if system.pooled else weight * (equation.weight / weight.sum()))
        counts = [len(y) for y in ys]
        taus = system.taus[list(part.equations)]
        tau = taus[:1] if (taus == taus[0]).all() else np.repeat(taus, counts)
        y, weight = (ys[0], weights[0]) if len(ys) == 1 else map(np.concatenate, (ys, weights))
        return self._stacked_design(part, counts), y, tau, weight / weight.sum()

    def _stacked_design(self, part: _Part, counts: list[int]) -> Matrix:
        X, shape = self._design.X, (sum(counts), len(part.params))
        check_memory(24.0 * shape[1] ** 2, f"A refit with {shape[1]:,} parameters")
        if len(part.equations) == 1:
            rows, columns = self._rows[part.equations[0]], part.terms[0][0]
            if sparse.issparse(X) and shape[0] * shape[1] > X.nnz:
                return X[:, columns] if rows is None else X[:, columns][rows]
            return dense_block(X, rows, columns)

        if self._system.coupled and shape[0] * shape[1] > _LARGE_STACK // 16:
            return MeanAndScale(X, part.terms, shape[1])
        filled = sum(count * len(at) for count, (_, at) in zip(counts, part.terms, strict=True))
        keep_sparse = shape[0] * shape[1] > max(_LARGE_STACK, 6 * filled)
        blocks, first = [], 0
        Z = None if keep_sparse else np.zeros(shape)
        for position, count, (columns, at) in zip(part.equations, counts, part.terms, strict=True):
            distinct, repeats = np.unique(columns, return_inverse=True)
            values = dense_block(X, self._rows[position], distinct)[:, repeats]
            if Z is None:
                starts = np.arange(count + 1) * len(at)
                block = (values.ravel(), np.tile(at, count), starts)
                blocks.append(sparse.csr_array(block, shape=(count, shape[1])))
            else:
                Z[first : first + count, at] = values
            first += count
        return sparse.csr_array(sparse.vstack(blocks)) if Z is None else Z


def refit(
    design: Design,
    system: System,
    structure: Structure,
    start: Estimate | None = None,
    workers: Workers = SERIAL,
) -> Refit:
    """The oracle fit on one structure."""
    spread = partial(workers.map, label="equations")
    return Refitter(design, system).fit([(structure, start)], spread)[0]
