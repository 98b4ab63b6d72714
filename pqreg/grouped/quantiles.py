"""`riaq` at several quantiles, each of which has its own structure."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.structure import side_by_side
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Dimensions
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.selector import Selector
from pqreg.solvers.path import Candidate


@dataclass(frozen=True)
class EachQuantile(Selector):
    method: Method
    #: The selector at each of its quantiles.
    parts: tuple[Selector, ...]

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        outcomes = [part.select(design, tuning, workers) for part in self.parts]
        return _combined(outcomes, design, self.method)


def _combined(parts: list[Outcome], design: Design, method: Method) -> Outcome:
    """The first candidate is the choice at every quantile. Each of the others departs from it at
    one quantile, and its criterion is the sum over all."""
    chosen = [part.best for part in parts]
    picks = [chosen] + [
        [*chosen[:at], other, *chosen[at + 1 :]]
        for at, part in enumerate(parts)
        for other in range(len(part.candidates))
        if other != part.best
    ]

    def summed(values: list[Floats | None]) -> Floats | None:
        known = [own for own in values if own is not None]
        return (
            np.sum([own[at] for own, at in zip(known, np.transpose(picks), strict=False)], axis=0)
            if known
            else None
        )

    candidates = tuple(
        _joined([part.candidates[at] for part, at in zip(parts, pick, strict=True)])
        for pick in picks
    )
    dimensions = Dimensions.of(design, method.system(design), parts[0].dimensions.p)
    bic = summed([_losses(part, method) for part in parts])
    if bic is not None:
        complexity = method.criteria(dimensions).bic
        bic = np.log(bic) + [complexity(one.estimate.structure) for one in candidates]
    return Outcome(
        estimate=side_by_side([part.estimate for part in parts]),
        candidates=candidates,
        best=0,
        criterion=summed([part.criterion for part in parts]),
        criterion_se=summed([part.criterion_se for part in parts]),
        loss=sum(part.loss for part in parts),
        dimensions=dimensions,
        aliased=reduce(np.union1d, (part.aliased for part in parts)),
        gap=max(part.gap for part in parts),
        converged=all(part.converged for part in parts),
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        bic=bic,
    )


def _losses(outcome: Outcome, method: Method) -> Floats | None:
    """The loss behind each candidate's BIC."""
    if outcome.bic is None:
        return None
    complexity = method.criteria(outcome.dimensions).bic
    return np.exp(outcome.bic - [complexity(one.estimate.structure) for one in outcome.candidates])


def _joined(parts: list[Candidate]) -> Candidate:
    """Strengths are the same at all quantiles, or else the least that hold every structure."""
    gamma = max(part.other_strengths["gamma"] for part in parts)
    return replace(Candidate.of_levels(parts), other_strengths={"gamma": gamma})
