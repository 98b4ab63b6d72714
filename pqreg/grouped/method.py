"""The options of `riaq`, and the way to select that each asks for."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System, one_per_group
from pqreg.core.penalties import Mcp, Scad, describe_shape, resolve_concavity
from pqreg.core.problem import Problem
from pqreg.core.structure import Structure
from pqreg.errors import OptionError
from pqreg.grouped.by_column.candidates import candidates_to_validate
from pqreg.grouped.by_column.complexity import parameter_weight
from pqreg.grouped.quantiles import EachQuantile
from pqreg.grouped.searches import ColumnSearch, TermSearch
from pqreg.grouped.starts import searched_starts
from pqreg.grouped.strength_grid import search_grid
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Criteria, Dimensions
from pqreg.selection.method import Search
from pqreg.selection.outcome import Rule, Tuning
from pqreg.selection.path_method import PathMethod
from pqreg.selection.selector import Selector
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate, PathSolver

Intercept = Literal["fused", "separate", "common"]
Start = Literal["several", "lasso"]

_INTERCEPTS = {
    "fused": "Intercepts could be shared too.",
    "separate": "Each data set had its own intercept.",
    "common": "All data sets had one intercept.",
}


@dataclass(frozen=True)
class RiaqCriteria(Criteria):
    c: float = 1.0

    def bic(self, structure: Structure) -> float:
        return self.c * parameter_weight(self.dimensions) * structure.n_params


@dataclass(frozen=True)
class RiaqMethod(PathMethod):
    name = "riaq"
    title = "Integrative quantile regression"
    searches_one_path = False
    other_strengths = ("gamma",)
    paper_tuning = Tuning(select="bic")

    #: Decreasing strengths of the sparsity penalty, or None to tune it.
    gamma: tuple[float, ...] | None
    c: float
    #: Whether candidates come from the structure search, and not from a grid of strengths.
    refine: bool
    intercept: Intercept
    #: What that search ties: whole "terms", or the paper's "columns" and intercept.
    searches: Literal["terms", "columns"] | None = None
    #: Not used, but held by the results that earlier releases saved.
    cross_validates: bool = False
    #: Where the penalized solver starts. Earlier releases knew only the "lasso".
    start: Start = "lasso"

    def system(self, design: Design) -> System:
        return one_per_group(design, self.tau)

    @property
    def features(self) -> set[str]:
        return super().features | {"shared_effects"}

    @property
    def selects_blocks(self) -> bool:
        return self.searches == "terms"

    @property
    def knows_terms(self) -> bool:
        return self.searches == "terms"

    @property
    def default_select(self) -> Rule:
        return "stepwise" if self.refine else "bic"

    def settings(self) -> dict[str, str]:
        if self.searches == "columns":
            return {"Structure": f"searched, {self.intercept} intercept"}
        return {"Structure": "searched by term, no penalty"} if self.searches else {}

    def solver(self, problem: Problem, workers: Workers) -> PathSolver:
        assert self.a is not None
        penalty = Scad(self.a) if self.penalty == "scad" else Mcp(self.a)
        propose = searched_starts if self.start == "several" else None
        return FusionSolver(problem, penalty, self.intercept, self.gamma, propose)

    @property
    def tunes_second_strength(self) -> bool:
        return self.gamma is None or len(self.gamma) > 1

    @property
    def follows_strengths(self) -> bool:
        return not self.refine

    def is_unpenalized(self, grid: Floats | None) -> bool:
        return self.gamma == (0.0,) and super().is_unpenalized(grid)

    def full_structure(self, design: Design, system: System, columns: Ints) -> Structure:
        labels = np.tile(np.arange(len(system)) + 1, (len(columns), 1))
        if self.intercept == "common":
            labels[columns == design.intercept] = np.arange(len(system)) % len(self.tau) + 1
        return Structure.from_labels(design.n_columns, columns, labels)

    def unused_options(self, tuning: Tuning) -> list[str]:
        unused = {"c": self.c != 1 and tuning.select in (None, "aic", "mqbic")}
        if self.searches == "terms":  # That search has no penalty.
            unused |= {
                "penalty": self.penalty != "mcp",
                "a": self.penalty == "mcp" and self.a != resolve_concavity("mcp", None),
                "standardize=False": not tuning.standardize,
                "refit=False, but for hiding the standard errors,": not tuning.refit,
            }
        return [name for name, is_unused in unused.items() if is_unused]

    def criteria(self, dimensions: Dimensions) -> Criteria:
        return RiaqCriteria(dimensions, c=self.c)

    def size(self, structure: Structure, design: Design) -> int:
        """The distinct non-zero effects of the penalized columns."""
        return int(np.count_nonzero(design.penalty_factor[structure.param_columns]))

    def selector(self, tuning: Tuning) -> Selector:
        if self.is_unpenalized(tuning.grid):
            return super().selector(tuning)
        if not self.refine and tuning.select == "stepwise":
            raise OptionError(
                "select='stepwise' belongs to riaq's structure search. Leave out lam, gamma and "
                "refine=False, or choose among penalized solutions by 'bic' or 'cv'."
            )
        if len(self.tau) > 1:
            if not self.refine and tuning.select is not None:
                raise OptionError(
                    "riaq tunes lam and gamma for one tau at a time. Fit each in turn, give one "
                    "number for each strength, or use the default search, which has no penalty."
                )
            parts = (replace(self, tau=(tau,)).selector(tuning) for tau in self.tau)
            return EachQuantile(self, tuple(parts))
        if self.searches == "terms":
            return TermSearch(self, 1.0 if tuning.select in ("aic", "mqbic") else self.c)
        if self.refine and not tuning.cross_validates:
            return ColumnSearch(self)
        return super().selector(tuning)

    def search(self, solver: PathSolver, design: Design, search: Search) -> Iterable[Candidate]:
        assert isinstance(solver, FusionSolver)
        if self.refine:
            return candidates_to_validate(solver, self.c, search.max_size)
        return search_grid(solver, search)

    def replay(self, solver: PathSolver, candidates: list[Candidate]) -> Iterable[Candidate]:
        assert isinstance(solver, FusionSolver)
        if self.refine:
            sizes = (solver.data.size(one.estimate.structure) for one in candidates)
            return candidates_to_validate(solver, self.c, max(sizes))
        return [solver.solve(one.lam, one.other_strengths["gamma"]) for one in candidates]

    def describe_model(self, design: Design) -> list[str]:
        model = "Each effect could be zero, shared by some data sets, or differ (Zeng et al. 2024)."
        return [model] + [_INTERCEPTS[self.intercept]] * (design.intercept is not None)

    def describe_penalty(self, tuning: Tuning, dimensions: Dimensions) -> list[str]:
        start = "The objective is not convex, and ADMM set out from a lasso in each data set."
        if self.start == "several":
            start += (
                " A descent of pqreg's own also set out from the structures that its searches "
                "found, and the lower minimum was kept."
            )
        return [
            f"The penalty was that paper's: the {describe_shape(self.penalty, self.a)} on "
            "differences between data sets (lam) and on effects (gamma).",
            start,
        ]

    def describe_search(self, tuning: Tuning) -> list[str]:
        unit = "whole terms" if self.searches == "terms" else "single columns"
        sentences = [
            "The structure came from pqreg's own stepwise search, not from that paper's penalties. "
            f"It adds, drops, merges and splits the effects of {unit}, and charges for the number "
            f"of rival structures{f', times c = {self.c:g}' * (self.c != 1)}."
        ]
        if not tuning.refit and self.searches != "terms":
            sentences.append("The penalties were then set just high enough to hold that structure.")
        return sentences + ["Each quantile had its own structure."] * (len(self.tau) > 1)

    def describe_criterion(self, name: str) -> str:
        if name != "bic":
            return super().describe_criterion(name)
        return f"the BIC of Zeng et al. (2024), with c = {self.c:g}"
