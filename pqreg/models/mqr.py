"""Joint selection over experiments and quantiles (Dai, Müller and Carroll 2023)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, get_args

from numpy.typing import ArrayLike

from pqreg.core.design import Design
from pqreg.core.equations import Equation, System
from pqreg.core.penalties import ConcavePenalty, describe_shape, make_penalty, resolve_concavity
from pqreg.core.problem import Problem
from pqreg.errors import DataError, check_choice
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
)
from pqreg.models.keywords import explain_slips
from pqreg.models.options import describe_shares, read_number, read_shares
from pqreg.models.tuning_options import with_forward_test
from pqreg.results.path import Path
from pqreg.results.results import Results
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Criteria, Dimensions
from pqreg.selection.method import Method
from pqreg.selection.outcome import Rule, Select, Tuning
from pqreg.selection.path_method import PathMethod
from pqreg.solvers.path import PathSolver
from pqreg.solvers.reweighting import ReweightedPath
from pqreg.solvers.rules import (
    Shared,
    column_factors,
)


def _experiments(design: Design) -> tuple[Hashable, ...]:
    return design.responses if design.experiment is None else design.experiment_labels


@dataclass(frozen=True)
class MqrMethod(PathMethod):
    name = "mqr"
    title = "Multiple quantile regression across experiments"
    shown_criterion = "mqbic"
    paper_tuning = Tuning(select="mqbic")

    T: float | None
    experiment_weights: tuple[float, ...] | None

    @property
    def default_select(self) -> Rule:
        return "stepwise" if self.T is None else "mqbic"

    @property
    def selects_equations(self) -> bool:
        return False

    def system(self, design: Design) -> System:
        labels, by_rows = _experiments(design), design.experiment is not None
        shares = self.experiment_weights or (1.0,) * len(labels)
        equations = tuple(
            Equation((label, tau), tau, k if by_rows else None, 0 if by_rows else k, shares[k])
            for k, label in enumerate(labels)
            for tau in self.tau
        )
        return System("quantile", equations, ("experiment", "tau"))

    def solver(self, problem: Problem, workers: Workers) -> PathSolver:
        rule = Shared(make_penalty(self.penalty, self.a), column_factors(problem))
        return ReweightedPath(problem, rule, workers)

    def unused_options(self, tuning: Tuning) -> list[str]:
        return ["T"] if self.T is not None and tuning.select != "mqbic" else []

    def criteria(self, dimensions: Dimensions) -> Criteria:
        return Criteria(dimensions, self.T)

    def describe_model(self, design: Design) -> list[str]:
        own = ["Each experiment had its own coefficients."] * (len(_experiments(design)) > 1)
        return own + describe_shares("experiments", self.experiment_weights)

    def describe_penalty(self, tuning: Tuning, dimensions: Dimensions) -> list[str]:
        return [
            f"The penalty was the {describe_shape(self.penalty, self.a)} on each predictor's total "
            "size over experiments and quantiles, as in Dai, Müller and Carroll (2023)."
        ]

    def describe_criterion(self, name: str) -> str:
        if name != "mqbic" or self.T is None:
            return super().describe_criterion(name)
        return f"that paper's MQBIC, with T = {self.T:.4g}"


@with_shared_parameters
class MQR(Model):
    """Minimizes ``sum_k sum_m mean rho_m(y_k - X_k b_km) + sum_j P_lam(sum_k sum_m |b_kmj|)``.

    A predictor is selected for all experiments k and quantiles m, or for none (Dai, Müller and
    Carroll 2023).

    Parameters
    ----------
    {array_parameters}
    {absorb}
    experiments : str or array, optional
        The experiment of each row. Several responses are experiments too, on the same rows.

    Examples
    --------
    >>> crime = pqreg.datasets.load_crime()
    >>> X = crime[["PctIlleg", "PctKids2Par"]].assign(const=1)
    >>> model = pqreg.MQR(crime.MedRent, X, experiments=crime.pctUrban > 0.5)
    >>> model.fit([0.25, 0.5]).selected
    ['PctIlleg', 'PctKids2Par']
    """

    _name = "mqr"
    _default_tau = (0.25, 0.5, 0.75)

    @explain_slips
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        experiments: Any = None,
        absorb: Any = None,
        weights: Any = None,
        subset: Any = None,
        missing: Missing = "drop",
    ) -> None:
        self._accept(
            read_arrays(
                endog,
                exog,
                experiments=experiments,
                absorb=absorb,
                weights=weights,
                subset=subset,
                missing=missing,
            )
        )

    def _accept(self, dataset: Dataset) -> None:
        if dataset.design.experiment is not None and len(dataset.design.responses) > 1:
            raise DataError(
                "mqr takes experiments either as several responses or as a split of the rows, "
                "not both. Stack the responses in one column, and label each combination."
            )
        super()._accept(dataset)

    def _method(
        self,
        tau: tuple[float, ...],
        penalty: ConcavePenalty = "scad",
        a: float | None = None,
        experiment_weights: ByColumn | None = None,
        T: float | None = None,
    ) -> Method:
        check_choice("penalty", penalty, get_args(ConcavePenalty))
        labels = _experiments(self._dataset.design)
        return MqrMethod(
            tau,
            penalty,
            resolve_concavity(penalty, a),
            None if T is None else read_number("T", T, positive=True),
            read_shares("experiment_weights", experiment_weights, labels),
        )

    @explain_slips
    @with_shared_parameters
    def fit(
        self,
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        penalty: ConcavePenalty = "scad",
        T: float | None = None,
        experiment_weights: ByColumn | None = None,
        lam: ArrayLike | None = None,
        a: float | None = None,
        penalty_factor: ByColumn | None = None,
        select: Select | None = None,
        cv: object = None,
        forward_test: bool | None = None,
        whole_terms: bool = True,
        max_size: int | None = None,
        screen: int | None = None,
        standardize: bool = True,
        refit: bool = True,
        noncrossing: bool = False,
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
            The quantiles; 0.25, 0.5 and 0.75 by default.
        penalty : {"scad", "mcp"}
            The penalty on each predictor's total size.
        T : float, optional
            Multiplies MQBIC's complexity penalty; ``log(p) / 3`` by default. Giving it implies
            ``select="mqbic"``, unless `select` is "paper".
        experiment_weights : sequence or dict, optional
            The weight of each experiment's loss; 1 by default, whatever its size.
        {concavity}
        forward_test : bool, optional
            Once a criterion or cross-validation has chosen, add the predictors that a score test
            finds. By default this is done on the default grid, except after "cv1se" and "paper".
        {noncrossing}
        {fit_parameters}
        """
        checked = self._method(self._read_taus(tau, q), penalty, a, experiment_weights, T)
        return self._fit(
            with_forward_test(checked, forward_test),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
            SelectionOptions(select, cv, max_size, screen, refit, whole_terms),
            InferenceOptions(inference, cov_type, cov_kwds, random_state),
            noncrossing,
        )

    @explain_slips
    @with_shared_parameters
    def fit_path(
        self,
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        penalty: ConcavePenalty = "scad",
        experiment_weights: ByColumn | None = None,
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
        tau, penalty, experiment_weights : optional
            As for `fit`.
        {concavity}
        {path_parameters}
        """
        return self._fit_path(
            self._method(self._read_taus(tau, q), penalty, a, experiment_weights),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
        )


@explain_slips
@with_shared_parameters
def mqr(
    formula: str,
    data: Any,
    *,
    experiments: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
) -> MQR:
    """Which predictors matter in any experiment, at any quantile? The model from a formula.

    The penalty is that of Dai, Müller and Carroll (2023).

    Parameters
    ----------
    {formula_parameters}
    experiments : str or array, optional
        The experiment of each row. Several responses are experiments too, on the same rows.

    Returns
    -------
    MQR

    Examples
    --------
    >>> draw = pqreg.datasets.make_mqr(p=30)
    >>> draw.formula
    'y ~ . + experiment(study)'
    >>> pqreg.mqr(draw.formula, draw.data).fit().selected
    ['x1', 'x3', 'x6', 'x12', 'x15', 'x20', 'x26']
    """
    return MQR._from_formula(
        formula, data, experiments=experiments, weights=weights, subset=subset, missing=missing
    )
