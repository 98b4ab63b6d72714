"""Adaptive sparse group lasso quantile regression (arXiv:2604.12694)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

from numpy.typing import ArrayLike

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.equations import System, one_per_tau
from pqreg.core.penalties import GroupPenalty, describe_shape, make_penalty, resolve_concavity
from pqreg.core.problem import Problem
from pqreg.errors import OptionError, check_choice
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
from pqreg.models.options import read_flag, read_number
from pqreg.results.path import Path
from pqreg.results.results import Results
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Dimensions
from pqreg.selection.method import Method
from pqreg.selection.outcome import Select, Tuning
from pqreg.selection.path_method import PathMethod
from pqreg.selection.terms import group_factors
from pqreg.solvers.blocks import GroupWeights, describe_group_weights, read_group_weights
from pqreg.solvers.each_level import for_each_level
from pqreg.solvers.path import PathSolver
from pqreg.solvers.sparse_group.path import SparseGroupPath


@dataclass(frozen=True)
class AsglqrMethod(PathMethod):
    name = "asglqr"
    title = "Sparse group quantile regression"
    paper_procedure = "the paper's estimator; it gives no tuning, so pqreg cross-validates"

    alpha: float
    adaptive: bool
    group_weights: GroupWeights | None

    def system(self, design: Design) -> System:
        return one_per_tau(self.tau)

    @property
    def selects_blocks(self) -> bool:
        return True

    @property
    def selects_members(self) -> bool:
        return self.alpha < 1

    def penalty_factors(self, design: Design) -> Floats:
        return group_factors(design, self.group_weights, self.alpha)

    def settings(self) -> dict[str, str]:
        return {"alpha": f"{self.alpha:g}", "Weights": "adaptive" if self.adaptive else "fixed"}

    def solver(self, problem: Problem, workers: Workers) -> PathSolver:
        penalty = make_penalty(self.penalty, self.a)
        options = self.alpha, penalty, self.adaptive, self.group_weights
        return for_each_level(problem, lambda own: SparseGroupPath(own, *options))

    def describe_penalty(self, tuning: Tuning, dimensions: Dimensions) -> list[str]:
        sentences = [
            f"The penalty was the {describe_shape(self.penalty, self.a)} on groups of predictors "
            f"and on their members, with a share of {self.alpha:g} for the groups, after "
            "arXiv:2604.12694."
        ]
        if self.adaptive:
            sentences.append(
                "That paper does not define its adaptive weights; they came from a pilot fit of "
                "pqreg's own."
            )
        return sentences + describe_group_weights(self.group_weights)

    def describe_paper_tuning(self) -> str:
        return "That paper gives no tuning, so this rule is pqreg's choice. No step followed it."


@with_shared_parameters
class ASGLQR(Model):
    """Quantile regression that selects groups of predictors, and members within them.

    Minimizes ``mean rho_tau(y - X b) + (1 - alpha) sum_j d_j P_lam(|b_j|)
    + alpha sum_g w_g P_lam(||b_g||)`` (arXiv:2604.12694).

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
    >>> pqreg.ASGLQR(births.bwt, X, blocks=[1, 2, 2, 1, 0]).fit().selected
    ['lwt', 'smoke', 'ui']
    """

    _name = "asglqr"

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
        penalty: GroupPenalty = "lasso",
        a: float | None = None,
        alpha: float = 0.5,
        adaptive: bool = True,
        group_weights: ByColumn | None = None,
    ) -> Method:
        alpha = read_number("alpha", alpha)
        check_choice("penalty", penalty, get_args(GroupPenalty))
        if alpha > 1:
            raise OptionError(
                f"alpha is the group penalty's share, from 0 to 1, not {alpha:g}. "
                "The penalty's strength is lam."
            )
        if alpha == 0 and group_weights is not None:
            raise OptionError("group_weights has no effect with alpha=0, which ignores the groups.")
        return AsglqrMethod(
            tau,
            penalty,
            resolve_concavity(penalty, a),
            alpha,
            read_flag("adaptive", adaptive),
            read_group_weights(group_weights, self._dataset.design),
        )

    @explain_slips
    @with_shared_parameters
    def fit(
        self,
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        alpha: float = 0.5,
        adaptive: bool = True,
        penalty: GroupPenalty = "lasso",
        group_weights: ByColumn | None = None,
        lam: ArrayLike | None = None,
        a: float | None = None,
        penalty_factor: ByColumn | None = None,
        select: Select | None = None,
        cv: object = None,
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
            The quantiles; the median by default. Several share one `lam`.
        alpha : float
            The group penalty's share: 1 selects whole groups, and 0 ignores them.
        adaptive : bool
            Divide each weight by the magnitude of its coefficient or group in a pilot fit, which
            is a lightly penalized sparse group lasso.
        penalty : {"lasso", "scad", "mcp"}
            Acts on each coefficient's size and on each group's norm.
        group_weights : sequence or dict, optional
            Replaces the root of a group's size as its weight: a value for each penalized group,
            or a dict by group name.
        {concavity}
        {fit_parameters}
        """
        return self._fit(
            self._method(self._read_taus(tau, q), penalty, a, alpha, adaptive, group_weights),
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
        alpha: float = 0.5,
        adaptive: bool = True,
        penalty: GroupPenalty = "lasso",
        group_weights: ByColumn | None = None,
        lam: ArrayLike | None = None,
        a: float | None = None,
        penalty_factor: ByColumn | None = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Path:
        """The penalized solutions along a grid, with no selection, refit or inference.

        Parameters
        ----------
        tau, alpha, adaptive, penalty, group_weights : optional
            As for `fit`.
        {concavity}
        {path_parameters}
        """
        return self._fit_path(
            self._method(self._read_taus(tau, q), penalty, a, alpha, adaptive, group_weights),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
        )


@explain_slips
@with_shared_parameters
def asglqr(
    formula: str, data: Any, *, weights: Any = None, subset: Any = None, missing: Missing = "drop"
) -> ASGLQR:
    """Sparse group quantile regression from a formula, in which each term is a group.

    The penalty is that of arXiv:2604.12694.

    Parameters
    ----------
    {formula_parameters}

    Returns
    -------
    ASGLQR

    Examples
    --------
    >>> births = pqreg.datasets.load_birthwt()
    >>> pqreg.asglqr("bwt ~ poly(age, 2) + C(race) + group(smoke, ht, ui)", births).fit().selected
    ['smoke', 'ui']
    """
    return ASGLQR._from_formula(formula, data, weights=weights, subset=subset, missing=missing)
