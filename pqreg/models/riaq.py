"""Which effects are zero, shared or different across data sets (Zeng et al. 2024)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System, one_per_group
from pqreg.core.penalties import ConcavePenalty, Mcp, Scad, resolve_concavity
from pqreg.core.problem import Problem
from pqreg.core.structure import Structure
from pqreg.errors import DataError, OptionError, check_choice, listing
from pqreg.grouped.fused.candidates import candidates_to_validate
from pqreg.grouped.fused.complexity import parameter_weight
from pqreg.grouped.pooling import PoolingMethod
from pqreg.grouped.quantiles import tune_each_quantile
from pqreg.grouped.strength_grid import search_grid
from pqreg.grouped.tuning import TermTuner, tune_fused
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
from pqreg.selection.outcome import Outcome, Select, Tuning
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate, PathSolver

Intercept = Literal["fused", "separate", "common"]


@dataclass(frozen=True)
class RiaqCriteria(Criteria):
    c: float = 1.0

    def bic(self, structure: Structure) -> float:
        return self.c * parameter_weight(self.dimensions) * structure.n_params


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
    #: What that search clusters: whole "terms", or the paper's "columns" and intercept.
    searches: Literal["terms", "columns"] | None = None
    #: Not used, but held by the results that earlier releases saved.
    cross_validates: bool = False

    def system(self, design: Design) -> System:
        return one_per_group(design, self.tau)

    @property
    def default_select(self) -> Select:
        return "ebic" if self.refine else "bic"

    def settings(self) -> dict[str, str]:
        if self.searches == "columns":
            return {"Structure": f"searched, {self.intercept} intercept"}
        return {"Structure": "searched by term, no penalty"} if self.searches else {}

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
            labels[columns == design.intercept] = np.arange(len(system)) % len(self.tau) + 1
        return Structure.from_labels(design.n_columns, columns, labels)

    def unused_options(self, select: Select | None) -> list[str]:
        unused = ["c"] if self.c != 1 and select in (None, "aic", "mqbic") else []
        if self.searches == "terms" and self.penalty != "mcp":
            return [*unused, "penalty"]
        has_own_a = self.searches == "terms" and self.a != resolve_concavity("mcp", None)
        return [*unused, "a"] if has_own_a else unused

    def criteria(self, dimensions: Dimensions) -> Criteria:
        return RiaqCriteria(dimensions, c=self.c)

    def size(self, structure: Structure, design: Design) -> int:
        """The distinct non-zero effects of the penalized columns."""
        return int(np.count_nonzero(design.penalty_factor[structure.param_columns]))

    def own_tuning(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome | None:
        if not self.refine and tuning.select == "ebic":
            raise OptionError(
                "select='ebic' belongs to riaq's structure search. Leave out lam, gamma and "
                "refine=False, or choose among penalized solutions by 'bic' or 'cv'."
            )
        if len(self.tau) > 1:
            if not self.refine and tuning.select is not None:
                raise OptionError(
                    "riaq tunes lam and gamma for one tau at a time. Fit each in turn, give one "
                    "number for each strength, or leave out lam, gamma and refine=False."
                )
            return tune_each_quantile(design, self, tuning, workers)
        if self.searches == "terms":
            c = 1.0 if tuning.select in ("aic", "mqbic") else self.c
            return TermTuner(design, self, tuning, c).run(workers)
        if self.refine and not tuning.cross_validates:
            return tune_fused(design, self, tuning, workers)
        return None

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
    _takes_several_taus = True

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
        intercept: Intercept | None = None,
        c: float = 1,
        searches: bool = True,
    ) -> Method:
        check_choice("penalty", penalty, (*get_args(ConcavePenalty), "ridge"))
        if penalty == "ridge":
            unusual = {
                "c": c != 1,
                "lam or refine": not searches,
                "intercept": intercept in ("fused", "common"),
            }
            refuse_unused(
                WITH_RIDGE, a=a, gamma=gamma, **{k: v or None for k, v in unusual.items()}
            )
            return PoolingMethod(tau, penalty, None)
        check_choice("intercept", intercept, (*get_args(Intercept), None))
        if intercept not in ("fused", None) and self._dataset.design.intercept is None:
            raise OptionError(f"intercept={intercept!r} has no effect: the model has no intercept.")
        gammas = read_strengths("gamma", gamma)
        refine = searches and gamma is None
        intercept = intercept or ("separate" if refine else "fused")
        return RiaqMethod(
            tau,
            penalty,
            resolve_concavity(penalty, a),
            gamma=None if gammas is None else tuple(np.unique(gammas)[::-1].tolist()),
            c=read_number("c", c, positive=True),
            refine=refine,
            intercept=intercept,
            searches=("terms" if intercept == "separate" else "columns") if refine else None,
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
        intercept: Intercept | None = None,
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
        """Fit the model. By default, search for the ties and zeros with the lowest extended BIC.

        Here `lam` is the strength of the fusion penalty, `penalty_factor` multiplies the sparsity
        penalty alone, and `max_size` counts the distinct non-zero effects of penalized columns.

        Parameters
        ----------
        tau : float or sequence of float, optional
            The quantile; the median by default. Each of several gets its own structure.
        penalty : {"mcp", "scad", "ridge"}
            The shape of both penalties. "ridge" instead gives every group its own slopes, drawn
            towards their mean; `params` then holds the means, and `coef` the groups' slopes.
        gamma : float or sequence of float, optional
            The strength of the sparsity penalty: one value, or a grid.
        c : float
            Multiplies the criterion's complexity penalty. Larger values give smaller models.
        refine : bool
            Search over structures directly, without a penalty. If False, or if `lam` or `gamma` is
            given, choose among penalized solutions on a grid, as the paper does.
        intercept : {"separate", "fused", "common"}, optional
            Whether groups never share the intercept, may do, or all do. It is never set to zero.
            The default is "separate" for the search, whose slopes then do not depend on origins or
            baselines, and the paper's "fused" for penalized solutions.
        {concavity}
        {fit_parameters}
        """
        searches = read_flag("refine", refine) and lam is None
        if select == "bic" and searches and gamma is None and intercept in ("fused", "common"):
            select = "ebic"  # Earlier releases gave this search's criterion that name.
        return self._fit(
            self._method(self._read_taus(tau, q), penalty, a, gamma, intercept, c, searches),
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
            As for `fit`, but one quantile only.
        gamma : float or sequence of float, optional
            The strength of the sparsity penalty, which by default equals `lam`. With a sequence,
            the path has each `lam` with each `gamma`, from the largest.
        {concavity}
        {path_parameters}
        """
        if len(taus := self._read_taus(tau, q)) > 1:
            raise OptionError("riaq's fit_path takes one tau at a time. Only fit takes several.")
        check_choice("penalty", penalty, get_args(ConcavePenalty))
        return self._fit_path(
            self._method(taus, penalty, a, gamma, intercept, searches=False),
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
