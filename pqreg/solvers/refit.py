"""The refit: the unpenalized estimate on a given structure."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.censoring import Events, Process
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.indicators import indicators_by_equation, reported, unstacked
from pqreg.core.smooths import Smoothing
from pqreg.core.stacking import Component, Stack, components
from pqreg.core.structure import Estimate, Structure
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.solvers.quantile import Solution
from pqreg.solvers.regressions import set_up, unsolved

#: A structure to refit, and an estimate near the answer.
Request = tuple[Structure, Estimate | None]
Spread = Callable[[Callable[[Any], Any], list[Any]], list[Any]]
#: Components that are the same regression but for tau, each with parameters to start from.
_Task = list[tuple[Component, Floats | None]]


@dataclass(frozen=True, eq=False)
class Refit:
    #: Its structure lacks the parameters that were aliased.
    estimate: Estimate
    #: The design columns of those parameters.
    aliased: Ints
    gap: float
    converged: bool


class Refitter:
    """Refits many structures on one design, solving each distinct component of them once."""

    def __init__(self, design: Design, system: System) -> None:
        self._design, self._system = design, system
        self._rows = system.rows_by_equation(design)
        self._indicators = indicators_by_equation(design, system)
        self._solved: dict[Hashable, Solution] = {}

    def fit(
        self, requests: Sequence[Request], spread: Spread, workers: Workers = SERIAL
    ) -> list[Refit]:
        """Refit each structure. Its start may have any structure, and changes only the time taken.

        `spread` maps the regressions over workers; a single one gets `workers` to itself. A
        component that several structures share starts from the first one's estimate, so that even
        its rounding does not depend on the workers.
        """
        parts = [self._components(structure) for structure, _ in requests]
        by_regression: dict[Hashable, _Task] = {}
        pending: set[Hashable] = set()
        for (structure, start), own in zip(requests, parts, strict=True):
            new = [part for part in own if part.key not in self._solved and part.key not in pending]
            guess = None
            if start is not None and new:
                guess = Estimate.from_values(structure, start.coef()[structure.support]).params
            for part in new:
                pending.add(part.key)
                task = by_regression.setdefault(self._key_but_for_tau(part), [])
                task.append((part, None if guess is None else guess[part.params]))
        tasks = list(by_regression.values())
        solved = [self._solve(tasks[0], workers)] if len(tasks) == 1 else spread(self._solve, tasks)
        for task, solutions in zip(tasks, solved, strict=True):
            self._solved.update(zip((part.key for part, _ in task), solutions, strict=True))
        return [self._assemble(one[0], own) for one, own in zip(requests, parts, strict=True)]

    def _components(self, structure: Structure) -> list[Component]:
        found = components(structure, self._system)
        return [part for part in found if len(part.params) or self._design.absorbed]

    def _key_but_for_tau(self, part: Component) -> Hashable:
        if len(part.equations) > 1:
            return part.key
        equation = self._system.equations[part.equations[0]]
        return equation.experiment, equation.response, part.key[1]

    def _solve(self, task: _Task, workers: Workers = SERIAL) -> list[Solution]:
        parts, starts = zip(*task, strict=True)
        stack = Stack(self._design, self._system, parts[0], self._rows)
        if not len(stack.y):
            return [unsolved(stack.shape[1]) for _ in parts]
        equations = self._system.equations
        taus = [stack.tau] + [np.array([equations[part.equations[0]].tau]) for part in parts[1:]]
        return set_up(self._design, self._system, stack, workers).solve(taus, starts, workers)

    def _assemble(self, structure: Structure, parts: list[Component]) -> Refit:
        params, gap, converged = np.zeros(structure.n_params), 0.0, True
        smoothing = Smoothing.none(structure.n_params) if self._design.smooths else None
        for part in parts:
            solution = self._solved[part.key]
            params[part.params] = solution.coef[: len(part.params)]
            if smoothing and solution.smoothing:
                smoothing.put(part.params, solution.smoothing)
            gap, converged = max(gap, solution.gap), converged and solution.converged
        estimate = Estimate(
            structure,
            params,
            self._effects(parts),
            process=self._process(parts),
            smoothing=smoothing,
        )
        aliased = np.flatnonzero(np.isnan(params))
        if not len(aliased):
            return Refit(estimate, aliased, gap, converged)
        estimate = replace(
            estimate,
            structure=structure.without(aliased),
            params=np.delete(params, aliased),
            before_aliasing=structure,
            smoothing=smoothing and smoothing.take(np.flatnonzero(~np.isnan(params))),
        )
        return Refit(estimate, np.unique(structure.param_columns[aliased]), gap, converged)

    def _process(self, parts: list[Component]) -> Process | None:
        if not isinstance(self._design.censoring, Events):
            return None
        # An equation without columns reaches no level.
        none = Process(np.zeros(1), *np.zeros((2, self._design.n_rows, 1)))
        found = {part.equations[0]: self._solved[part.key].process for part in parts}
        return Process.joined([found.get(e) or none for e in range(len(self._system))])

    def _effects(self, parts: list[Component]) -> tuple[Floats, ...]:
        if not (factors := self._design.absorbed):
            return ()
        effects = np.zeros((self._indicators[0].n_levels, len(self._system)))
        for part in parts:
            # An equation without rows has no effects.
            if len(found := self._solved[part.key].coef[len(part.params) :]):
                effects[:, part.equations] = unstacked(found, factors)
        return reported(effects, self._indicators)


def refit(
    design: Design,
    system: System,
    structure: Structure,
    start: Estimate | None = None,
    workers: Workers = SERIAL,
) -> Refit:
    """The refit on one structure."""
    spread = partial(workers.map, label="equations")
    return Refitter(design, system).fit([(structure, start)], spread, workers)[0]
