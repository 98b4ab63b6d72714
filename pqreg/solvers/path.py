"""What every path solver gives: candidates along a grid of penalty strengths."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.core.structure import Estimate, side_by_side


@dataclass(frozen=True, eq=False)
class Candidate:
    """One penalized solution."""

    lam: float
    estimate: Estimate
    #: On the scale of the problem solved, which is the user's with ``standardize=False``.
    objective: float
    #: Relative duality gap, or KKT residual for a concave penalty.
    gap: float
    converged: bool
    #: Strengths besides `lam`, by their public names: "gamma" or "lam_scale".
    other_strengths: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of_levels(cls, parts: Sequence[Candidate]) -> Candidate:
        """The solutions at several levels as one, at the largest of their strengths."""
        return cls(
            max(part.lam for part in parts),
            side_by_side([part.estimate for part in parts]),
            sum(part.objective for part in parts),
            max(part.gap for part in parts),
            all(part.converged for part in parts),
        )


class PathSolver(ABC):
    """Solves one problem at many strengths, keeping its warm start between them."""

    @abstractmethod
    def default_grid(self) -> Floats:
        """Decreasing strengths, from one at which nothing is selected."""

    @abstractmethod
    def path(self, grid: Floats) -> Iterator[Candidate]:
        """Yield a candidate for each of the decreasing strengths. The caller may stop early."""

    def quick_path(self, grid: Floats) -> Iterator[Candidate]:
        """The `path` to look at, not to choose from. Its zeros need not be exact."""
        return self.path(grid)

    def paused(self) -> AbstractContextManager[None]:
        """A block in which this solver is not called, so that it may give its memory to others."""
        return nullcontext()

    def polish(self, candidate: Candidate) -> Candidate:
        """Solve the one candidate that will be reported to the solver's tightest tolerance."""
        return candidate


def geometric_grid(lam_max: float, smallest_share: float, count: int = 50) -> Floats:
    """Log-spaced strengths from just over `lam_max`, where the empty model is the only solution."""
    top = lam_max * (1 + 1e-6) if lam_max > 0 else 1.0
    return top * smallest_share ** np.linspace(0, 1, count)
