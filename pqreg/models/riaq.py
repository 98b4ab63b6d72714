"""Which effects are zero, shared or different across data sets (Zeng et al. 2024)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import log
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import Equation, System
from pqreg.core.penalties import ConcavePenalty, Mcp, Scad, resolve_concavity
from pqreg.core.problem import Problem
from pqreg.core.structure import Structure
from pqreg.errors import DataError, OptionError, check_choice, listing
from pqreg.grouped.pooling import PoolingMethod
from pqreg.grouped.search.candidates import candidates_to_score, candidates_to_validate
from pqreg.grouped.strength_grid import search_grid
from pqreg.inputs.dataset import Dataset
from pqreg.inputs.from_arrays import read_arrays
from pqreg.models.base import Model
from pqreg.models.docstrings import with_shared_parameters
from pqreg.models.fit_options import (
    ByColumn,
    CovType,
    Inference,
    InferenceOptions,
    Missing,
    PathOptions,
    SelectionOptions,
    refuse_unused,
)
from pqreg.models.keywords import explain_slips
from pqreg.models.options import read_flag, read_number, read_strengths
from pqreg.models.ridge import WITH_RIDGE
from pqreg.results.path import Path
from pqreg.results.results import Results
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Criteria, Dimensions
from pqreg.selection.method import Method, Search
from pqreg.selection.outcome import Select
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate, PathSolver

Intercept = Literal["fused", "separate", "common"]


def _bic_price(size: Dimensions) -> float:
    """``log(log(K p)) log(n) / n``. The first factor, negative for tiny K p, is at least 1."""
    return log(max(log(size.n_equations * size.p), np.e)) * log(size.n) / size.n


@dataclass(frozen=True)
class RiaqCriteria(Criteria):
    c: float = 1.0

    def bic(self, structure: Structure) -> float:
        return self.c * _bic_price(self.dimensions) * structure.n_params


@dataclass(frozen=True)
class RiaqMethod(Method):
    name = "riaq"
    title = "Integrative quantile regression"
    searches_one_path = False
    other_strengths = ("gamma",)

    #: Decreasing strengths of the sparsity penalty, or None to tune it.
    gamma: tuple[float, ...] | None
    c: float
    #: Whether candidates come from the structure search, and not from a grid of strengths.
    refine: bool
    intercept: Intercept
    cross_validates: bool

    def system(self, design: Design) -> System:
        labels = enumerate(design.experiment_labels)
        equations = tuple(Equation(label, self.tau[0], experiment=k) for k, label in labels)
        return System("quantile", equations, (design.experiment_name or "group",), pooled=True)

    def solver(self, problem: Problem, workers: Workers) -> PathSolver:
        assert self.a is not None
        penalty = Scad(self.a) if self.penalty == "scad" else Mcp(self.a)
        return FusionSolver(problem, penalty, self.intercept, self.gamma)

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
            labels[columns == design.intercept] = 1
        return Structure.from_labels(design.n_columns, columns, labels)

    def unused_options(self, select: Select | None) -> list[str]:
        return ["c"] if self.c != 1 and select in (None, "aic", "mqbic") else []

    def criteria(self, dimensions: Dimensions) -> Criteria:
        return RiaqCriteria(dimensions, c=self.c)

    def size(self, structure: Structure, design: Design) -> int:
        """The distinct non-zero effects of the penalized columns."""
        return int(np.count_nonzero(design.penalty_factor[structure.param_columns]))

    def search(self, solver: PathSolver, design: Design, search: Search) -> Iterable[Candidate]:
        assert isinstance(solver, FusionSolver)
        if not self.refine:
            return search_grid(solver, search)
        if self.cross_validates:
            return self._ladder(solver, search.max_size)
        return candidates_to_score(solver, search, _price_on(solver))

    def replay(self, solver: PathSolver, candidates: list[Candidate]) -> Iterable[Candidate]:
        assert isinstance(solver, FusionSolver)
        if self.refine:
            sizes = (solver.data.size(one.estimate.structure) for one in candidates)
            return self._ladder(solver, max(sizes))
        return [solver.solve(one.lam, one.other_strengths["gamma"]) for one in candidates]

    def _ladder(self, solver: FusionSolver, max_size: float) -> list[Candidate]:
        price = _price_on(solver)
        return candidates_to_validate(solver, self.c * price, price, max_size)


def _price_on(solver: FusionSolver) -> float:
    return _bic_price(Dimensions.of(solver.problem.design, solver.problem.system))


@with_shared_parameters
class RIAQ(Model):
    """Quantile regression in several groups of rows, whose effects may be zero, shared or not.

    With coefficients ``b_k`` for group k, the objective is::

        mean rho_tau(y - x'b_k) + sum_j sum_{k<k'} P_lam(|b_kj - b_k'j|)
                                + sum_j f_j sum_k P_gamma(|b_kj|)

    Parameters
    ----------
    {array_parameters}
    groups : array
        The data set that each row belongs to. There must be two or more.
    """

    _takes_experiments = True

    @explain_slips
    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        *,
        weights: Any = None,
        subset: Any = None,
        missing: Missing = "drop",
    ) -> None:
        self._accept(
            read_arrays(
                endog,
                exog,
                experiments=groups,
                experiments_name="groups",
                weights=weights,
                subset=subset,
                missing=missing,
            )
        )

    def _accept(self, dataset: Dataset) -> None:
        super()._accept(dataset)
        design = dataset.design
        if design.experiment is None:
            raise DataError(
                "riaq needs each row's group: give groups=, or put experiment(...) in the formula."
            )
        if len(design.experiment_labels) < 2:
            raise DataError(
                f"riaq compares two or more groups, but every row is in "
                f"{listing(design.experiment_labels)}. Use rq for one data set."
            )

    def _method(
        self,
        tau: tuple[float, ...],
        penalty: ConcavePenalty | Literal["ridge"] = "mcp",
        a: float | None = None,
        gamma: ArrayLike | None = None,
        intercept: Intercept = "fused",
        c: float = 1,
        searches: bool = True,
        cross_validates: bool = False,
    ) -> Method:
        check_choice("penalty", penalty, (*get_args(ConcavePenalty), "ridge"))
        if penalty == "ridge":
            unusual = {
                "c": c != 1,
                "lam or refine": not searches,
                "intercept": intercept == "common",
            }
            refuse_unused(
                WITH_RIDGE, a=a, gamma=gamma, **{k: v or None for k, v in unusual.items()}
            )
            return PoolingMethod(tau, penalty, None)
        check_choice("intercept", intercept, get_args(Intercept))
        if intercept != "fused" and self._dataset.design.intercept is None:
            raise OptionError(f"intercept={intercept!r} has no effect: the model has no intercept.")
        gammas = read_strengths("gamma", gamma)
        return RiaqMethod(
            tau,
            penalty,
            resolve_concavity(penalty, a),
            gamma=None if gammas is None else tuple(np.unique(gammas)[::-1].tolist()),
            c=read_number("c", c, positive=True),
            refine=searches and gamma is None,
            intercept=intercept,
            cross_validates=cross_validates,
        )

    @explain_slips
    @with_shared_parameters
    def fit(
        self,
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        penalty: ConcavePenalty | Literal["ridge"] = "mcp",
        lam: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        a: float | None = None,
        c: float = 1,
        refine: bool = True,
        intercept: Intercept = "fused",
        penalty_factor: ByColumn | None = None,
        select: Select | None = None,
        cv: object = None,
        max_size: int | None = None,
        screen: int | None = None,
        standardize: bool = True,
        refit: bool = True,
        inference: Inference = "naive",
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: int = 0,
    ) -> Results:
        """Fit the model. By default, search for the ties and zeros with the lowest BIC.

        Here `lam` is the strength of the fusion penalty, `penalty_factor` multiplies the sparsity
        penalty alone, and `max_size` counts the distinct non-zero effects of penalized columns.

        Parameters
        ----------
        tau : float, optional
            The quantile; the median by default.
        penalty : {"mcp", "scad", "ridge"}
            The shape of both penalties. "ridge" instead gives every group its own slopes, drawn
            towards their mean; `params` then holds the means, and `coef` the groups' slopes.
        gamma : float or sequence of float, optional
            The strength of the sparsity penalty: one value, or a grid.
        c : float
            Multiplies the BIC's charge for each distinct effect. Larger values give smaller models.
        refine : bool
            Search over structures directly. The result's ``lam`` and ``gamma`` are then the least
            strengths that hold its ties and zeros. If False, or if `lam` or `gamma` is given,
            choose among penalized solutions on a grid, as the paper does.
        intercept : {"fused", "separate", "common"}
            Whether groups may share the intercept, never do, or all do. It is never set to zero.
        {concavity}
        {fit_parameters}
        """
        searches = read_flag("refine", refine) and lam is None
        cross_validates = cv is not None or select == "cv"
        return self._fit(
            self._method(
                self._read_taus(tau, q), penalty, a, gamma, intercept, c, searches, cross_validates
            ),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
            SelectionOptions(select, cv, max_size, screen, refit),
            InferenceOptions(inference, cov_type, cov_kwds, random_state),
        )

    @explain_slips
    @with_shared_parameters
    def fit_path(
        self,
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        penalty: ConcavePenalty = "mcp",
        lam: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        a: float | None = None,
        intercept: Intercept = "fused",
        penalty_factor: ByColumn | None = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Path:
        """The penalized solutions along a grid, with no selection, refit or inference.

        Parameters
        ----------
        tau, penalty, intercept : optional
            As for `fit`.
        gamma : float or sequence of float, optional
            The strength of the sparsity penalty, which by default equals `lam`. With a sequence,
            the path has each `lam` with each `gamma`, from the largest.
        {concavity}
        {path_parameters}
        """
        return self._fit_path(
            self._method(self._read_taus(tau, q), penalty, a, gamma, intercept),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
        )


@explain_slips
@with_shared_parameters
def riaq(
    formula: str,
    data: Any,
    groups: Any = None,
    *,
    weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
) -> RIAQ:
    """Integrative quantile regression from a formula: which effects do the groups share?

    Parameters
    ----------
    {formula_parameters}
    groups : str or array, optional
        The data set that each row belongs to, unless the formula has ``experiment(...)``.

    Returns
    -------
    RIAQ
    """
    return RIAQ._from_formula(
        formula,
        data,
        experiments=groups,
        experiments_name="groups",
        weights=weights,
        subset=subset,
        missing=missing,
    )
