"""The part of a model that its paper adds: its equations and how candidates are made."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.features import takes
from pqreg.core.penalties import describe_shape
from pqreg.core.problem import Problem
from pqreg.core.structure import Structure
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Criteria, Dimensions
from pqreg.selection.outcome import Rule, Tuning
from pqreg.selection.selector import Selector
from pqreg.solvers.path import Candidate, PathSolver


@dataclass(frozen=True, eq=False)
class Search:
    """What the user asked of a search for candidates."""

    #: Decreasing strengths, or None for the method's own.
    grid: Floats | None
    #: The cap on `Method.size`; infinite where there is none.
    max_size: float
    #: The criterion's complexity penalty for a structure, which is added to the log of its loss.
    complexity: Callable[[Structure], float]
    #: Whether the criterion will be taken at the refit or at the penalized one.
    refit: bool
    workers: Workers


@dataclass(frozen=True)
class Method(ABC):
    """A model's checked options. Fields are plain data (None, numbers, strings and tuples of
    them), since they are stored with a result."""

    #: The formula function's name, under which results are stored.
    name: ClassVar[str]
    #: Heads the summary.
    title: ClassVar[str]
    #: Whether `search` gives ever larger models, so that tuning may stop well past the best.
    searches_one_path: ClassVar[bool] = True
    #: The information criterion that the summary shows.
    shown_criterion: ClassVar[str] = "bic"
    #: The public names of the penalty's strengths besides `lam`.
    other_strengths: ClassVar[tuple[str, ...]] = ()
    #: Completes "has no effect ..." for a method that takes none of the options of tuning.
    tunes_itself: ClassVar[str | None] = None
    #: How the model's paper tunes it.
    paper_tuning: ClassVar[Tuning] = Tuning(select="cv", cv=5)
    #: What the summary's head calls that procedure.
    paper_procedure: ClassVar[str] = "the paper's"
    by_name: ClassVar[dict[str, type[Method]]] = {}

    tau: tuple[float, ...]
    penalty: str | None
    a: float | None
    #: Whether the forward test follows tuning. None: only on the default grid.
    forward_test: bool | None = field(default=None, kw_only=True)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Method.by_name[cls.name] = cls

    @abstractmethod
    def system(self, design: Design) -> System: ...

    @abstractmethod
    def selector(self, tuning: Tuning) -> Selector:
        """The way to select that these options ask for."""

    @abstractmethod
    def solver(self, problem: Problem, workers: Workers) -> PathSolver: ...

    @property
    def features(self) -> set[str]:
        """Those of `pqreg.core.features` that these options ask for."""
        return {"several_taus"} if len(self.tau) > 1 else set()

    @property
    def selects(self) -> bool:
        """Whether the penalty can leave a column out. If not, there is no structure to refit."""
        return True

    @property
    def default_select(self) -> Rule:
        if not self.selects:
            return "cv"
        return "stepwise" if self.searches_one_path else "bic"

    def runs_forward_test(self, tuning: Tuning) -> bool:
        """Whether that test follows the choice of a criterion or of cross-validation."""
        if not tuning.scores_refit or not takes(self.name, "forward_test"):
            return False
        if self.forward_test is None:
            return tuning.grid is None and tuning.select != "cv1se"
        return self.forward_test

    @property
    def tunes_second_strength(self) -> bool:
        """Whether there are candidates to choose among even when `lam` is one number."""
        return False

    @property
    def follows_strengths(self) -> bool:
        """Whether candidates come from a grid of strengths, and so can be drawn against them."""
        return True

    @property
    def selects_blocks(self) -> bool:
        """Whether predictors enter by whole groups, so that screening must keep groups whole."""
        return False

    @property
    def selects_members(self) -> bool:
        """Whether a selected term may still be zero in some of its columns."""
        return False

    @property
    def selects_equations(self) -> bool:
        """Whether a selected term, or a member of one, may still be zero in some equations."""
        return True

    @property
    def knows_terms(self) -> bool:
        """Whether its stepwise selection can respect the formula's terms."""
        return True

    @property
    def ties_equations(self) -> bool:
        """Whether neighbouring equations may share a column's coefficient."""
        return False

    def penalty_factors(self, design: Design) -> Floats:
        """How heavily the user has each column penalized: 0 if not at all."""
        return design.penalty_factor

    def is_unpenalized(self, grid: Floats | None) -> bool:
        """Whether these strengths ask for the plain fit on all columns."""
        return self.penalty is None or (grid is not None and not grid.any())

    def full_structure(self, design: Design, system: System, columns: Ints) -> Structure:
        """The structure of that plain fit."""
        free = np.ones((len(columns), len(system)), dtype=bool)
        return Structure.untied(design.n_columns, columns, free)

    def settings(self) -> dict[str, str]:
        """The model's own options that the summary should show beside the penalty."""
        return {}

    def unused_options(self, tuning: Tuning) -> list[str]:
        """The options that were given, but do not affect a fit tuned in this way."""
        return []

    def criteria(self, dimensions: Dimensions) -> Criteria:
        return Criteria(dimensions)

    def size(self, structure: Structure, design: Design) -> int:
        """What `max_size` caps: the most penalized columns in any one equation."""
        if not self.selects:
            return 0
        penalized = design.penalty_factor[structure.support] > 0
        return int(np.count_nonzero(structure.labels[penalized], axis=0).max(initial=0))

    def search(self, solver: PathSolver, design: Design, search: Search) -> Iterable[Candidate]:
        """The candidates to choose among: the path, which on the default grid ends once it has
        outgrown the cap for good."""
        grid = solver.default_grid() if search.grid is None else search.grid
        oversized = 0
        for candidate in search.workers.track(solver.path(grid), len(grid), "path"):
            yield candidate
            fits = self.size(candidate.estimate.structure, design) <= search.max_size
            # A concave path can shrink again, so one large model does not end it.
            oversized = 0 if fits else oversized + 1
            if oversized == 2 and search.grid is None:
                return

    def replay(self, solver: PathSolver, candidates: list[Candidate]) -> Iterable[Candidate]:
        """The counterpart of each candidate, in order, on a fold's training rows."""
        return solver.path(np.array([candidate.lam for candidate in candidates]))

    # The sentences that the model adds to `Results.describe_methods`

    def describe_model(self, design: Design) -> list[str]:
        """What it adds to a linear regression, whatever the penalty."""
        return []

    def describe_penalty(self, tuning: Tuning, dimensions: Dimensions) -> list[str]:
        """The penalty and its source, and what of it is pqreg's own."""
        return [f"The penalty was the {describe_shape(self.penalty, self.a)}."]

    def describe_search(self, tuning: Tuning) -> list[str]:
        """What takes the penalty's place, in a method that does not follow strengths."""
        return []

    def describe_criterion(self, name: str) -> str:
        return {
            "aic": "the AIC",
            "bic": "a BIC whose charge pqreg multiplies by max(1, log(p) / 3)",
            "mqbic": "the MQBIC of Dai, Müller and Carroll (2023), with T = log(p) / 3",
        }[name]

    def describe_paper_tuning(self) -> str:
        return "This follows that paper, and no further selection was made."
