"""Group penalized expectile regression (Ouhourane, Oualkacha and Yang 2024)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

from numpy.typing import ArrayLike

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.equations import System, one_per_tau
from pqreg.core.penalties import GroupPenalty, describe_shape, make_penalty, resolve_concavity
from pqreg.core.problem import Problem
from pqreg.errors import check_choice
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
)
from pqreg.models.keywords import explain_slips
from pqreg.models.tuning_options import with_forward_test
from pqreg.results.path import Path
from pqreg.results.results import Results
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Dimensions
from pqreg.selection.method import Search
from pqreg.selection.outcome import Select, Tuning
from pqreg.selection.path_method import PathMethod
from pqreg.selection.terms import group_factors
from pqreg.solvers.blocks import GroupWeights, describe_group_weights, read_group_weights
from pqreg.solvers.each_level import for_each_level
from pqreg.solvers.expectile_path import ExpectilePath
from pqreg.solvers.path import Candidate, PathSolver

Algorithm = Literal["direct", "lla"]


@dataclass(frozen=True)
class GperMethod(PathMethod):
    name = "gper"
    title = "Group penalized expectile regression"

    method: Algorithm
    group_weights: GroupWeights | None

    def system(self, design: Design) -> System:
        return one_per_tau(self.tau, "expectile")

    def solver(self, problem: Problem, workers: Workers) -> PathSolver:
        options = make_penalty(self.penalty, self.a), self.method == "lla", self.group_weights
        return for_each_level(problem, lambda own: ExpectilePath(own, *options))

    @property
    def selects_blocks(self) -> bool:
        return True

    def penalty_factors(self, design: Design) -> Floats:
        return group_factors(design, self.group_weights, 1.0)

    def unused_options(self, tuning: Tuning) -> list[str]:
        return ["method"] if self.method == "lla" and self.penalty == "lasso" else []

    def describe_penalty(self, tuning: Tuning, dimensions: Dimensions) -> list[str]:
        by_lla = self.method == "lla" and self.penalty != "lasso"
        return [
            f"The penalty was the {describe_shape(self.penalty, self.a)} on each group of "
            "predictors, as in Ouhourane, Oualkacha and Yang (2024)"
            f"{', minimized by local linear approximation' * by_lla}.",
            *describe_group_weights(self.group_weights),
        ]

    def search(self, solver: PathSolver, design: Design, search: Search) -> Iterable[Candidate]:
        """The default path ends at the full model, whose refit no smaller `lam` can change."""
        for candidate in super().search(solver, design, search):
            yield candidate
            structure = candidate.estimate.structure
            is_full = structure.n_params == design.n_columns * structure.labels.shape[1]
            if is_full and search.refit and search.grid is None:
                return


class GroupExpectileModel(Model):
    """What `GPER` and `COGPER` share."""

    @explain_slips
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        blocks: Any = None,
        absorb: Any = None,
        weights: Any = None,
        subset: Any = None,
        missing: Missing = "drop",
    ) -> None:
        self._accept(
            read_arrays(
                endog,
                exog,
                blocks=blocks,
                absorb=absorb,
                weights=weights,
                subset=subset,
                missing=missing,
            )
        )

    def _method(
        self,
        tau: tuple[float, ...],
        penalty: GroupPenalty = "scad",
        a: float | None = None,
        method: Algorithm = "direct",
        group_weights: ByColumn | None = None,
    ) -> GperMethod:
        check_choice("penalty", penalty, get_args(GroupPenalty))
        check_choice("method", method, get_args(Algorithm))
        a = resolve_concavity(penalty, a, scad_default=4.0)
        weights = read_group_weights(group_weights, self._dataset.design)
        return GperMethod(tau, penalty, a, method, weights)


@with_shared_parameters
class GPER(GroupExpectileModel):
    """Minimizes ``Psi_tau(b) + sum_g w_g P_lam(||b_g||)``, where Psi is the mean expectile loss.

    The model is that of Ouhourane, Oualkacha and Yang (2024).

    Parameters
    ----------
    {array_parameters}
    {absorb}
    blocks : sequence, optional
        A group label per column of `exog`. By default each column is its own group.

    Examples
    --------
    >>> births = pqreg.datasets.load_birthwt()
    >>> X = births[["lwt", "smoke", "ui", "age"]].assign(const=1)
    >>> pqreg.GPER(births.bwt, X, blocks=[1, 2, 2, 1, 0]).fit(0.85).selected
    ['smoke', 'ui']
    """

    _name = "gper"

    @explain_slips
    @with_shared_parameters
    def fit(
        self,
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        penalty: GroupPenalty = "scad",
        method: Algorithm = "direct",
        lam: ArrayLike | None = None,
        a: float | None = None,
        group_weights: ByColumn | None = None,
        penalty_factor: ByColumn | None = None,
        select: Select | None = None,
        cv: object = None,
        forward_test: bool | None = None,
        whole_terms: bool = True,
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
        """Fit the model. Selection is stepwise by default; ``select="paper"`` is the paper's.

        Parameters
        ----------
        tau : float or sequence of float, optional
            The expectiles; by default 0.5, which is the mean. Several share one `lam`.
        penalty : {"scad", "lasso", "mcp"}
            The penalty on each group's norm. `a` defaults to 4 for "scad" and 3 for "mcp".
        method : {"direct", "lla"}
            Block descent on the penalty itself, or on a sequence of its linear approximations.
        group_weights : sequence or dict, optional
            Replaces the root of a group's size as its weight: a value for each penalized group,
            or values by group name. A weight of 0 leaves a group unpenalized.
        forward_test : bool, optional
            Once a criterion or cross-validation has chosen, add the groups that a score test
            finds. By default this is done on the default grid, except after "cv1se" and "paper".
        {concavity}
        {fit_parameters}
        """
        checked = self._method(self._read_taus(tau, q), penalty, a, method, group_weights)
        return self._fit(
            with_forward_test(checked, forward_test),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
            SelectionOptions(select, cv, max_size, screen, refit, whole_terms),
            InferenceOptions(inference, cov_type, cov_kwds, random_state),
        )

    @explain_slips
    @with_shared_parameters
    def fit_path(
        self,
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        penalty: GroupPenalty = "scad",
        method: Algorithm = "direct",
        lam: ArrayLike | None = None,
        a: float | None = None,
        group_weights: ByColumn | None = None,
        penalty_factor: ByColumn | None = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Path:
        """The penalized solutions along a grid, with no selection, refit or inference.

        Parameters
        ----------
        tau, penalty, method, group_weights : optional
            As for `fit`.
        {concavity}
        {path_parameters}
        """
        return self._fit_path(
            self._method(self._read_taus(tau, q), penalty, a, method, group_weights),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
        )


@explain_slips
@with_shared_parameters
def gper(
    formula: str, data: Any, *, weights: Any = None, subset: Any = None, missing: Missing = "drop"
) -> GPER:
    """Group penalized expectile regression from a formula, in which each term is a group.

    The loss is that of Newey and Powell (1987), and the penalty that of Ouhourane, Oualkacha and
    Yang (2024).

    Parameters
    ----------
    {formula_parameters}

    Returns
    -------
    GPER

    Examples
    --------
    >>> births = pqreg.datasets.load_birthwt()
    >>> pqreg.gper("bwt ~ poly(age, 2) + C(race) + smoke + ui", births).fit(0.85).selected
    ['C(race)[T.2]', 'C(race)[T.3]', 'smoke', 'ui']
    """
    return GPER._from_formula(formula, data, weights=weights, subset=subset, missing=missing)
