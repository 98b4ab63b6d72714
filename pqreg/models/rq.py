"""Quantile regression, plain or penalized, at one or several quantiles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from pqreg.core.design import Design
from pqreg.core.equations import System, one_per_tau
from pqreg.core.features import those_of
from pqreg.core.penalties import describe_elastic_net, make_penalty, resolve_concavity
from pqreg.core.problem import Problem
from pqreg.errors import OptionError, check_choice
from pqreg.inputs.from_arrays import read_arrays
from pqreg.inputs.table import is_dask_frame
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
from pqreg.models.options import read_flag, read_l1_ratio
from pqreg.results.path import Path
from pqreg.results.results import Results
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Dimensions
from pqreg.selection.method import Method
from pqreg.selection.outcome import Select, Tuning
from pqreg.selection.path_method import PathMethod
from pqreg.solvers.elastic_net_path import ElasticNetPath
from pqreg.solvers.fused_quantiles import FusedPath, with_steps
from pqreg.solvers.path import PathSolver
from pqreg.solvers.reweighting import ReweightedPath, times
from pqreg.solvers.rules import (
    Separate,
    column_factors,
    lasso_pilot,
    reciprocal_sizes,
    suits_a_plain_pilot,
)

RqPenalty = Literal["lasso", "alasso", "scad", "mcp", "elasticnet"]


@dataclass(frozen=True)
class RqMethod(PathMethod):
    name = "rq"
    title = "Quantile regression"

    fuse: bool = False
    #: None but for the elastic net.
    l1_ratio: float | None = None

    @property
    def features(self) -> set[str]:
        asked = those_of(fuse=self.fuse, elasticnet=self._has_squares, pure_ridge=not self.selects)
        return super().features | asked

    @property
    def _has_squares(self) -> bool:
        return self.l1_ratio is not None and self.l1_ratio < 1

    @property
    def selects(self) -> bool:
        return self.l1_ratio != 0

    def system(self, design: Design) -> System:
        return one_per_tau(self.tau)

    def solver(self, problem: Problem, workers: Workers) -> PathSolver:
        if self.l1_ratio is not None and self._has_squares:
            return ElasticNetPath(problem, self.l1_ratio, workers)
        factors = column_factors(problem)
        if self.fuse:
            factors = np.vstack([factors, factors[1:]])
        if self.penalty == "alasso":
            pilot = lasso_pilot(problem, workers)
            adaptive = reciprocal_sizes(with_steps(pilot, self.tau) if self.fuse else pilot)
            factors = np.where(factors > 0, times(factors, adaptive), 0.0)
        rule = Separate(make_penalty(self.penalty, self.a), factors)
        return (FusedPath if self.fuse else ReweightedPath)(problem, rule, workers)

    @property
    def ties_equations(self) -> bool:
        return self.fuse

    def settings(self) -> dict[str, str]:
        settings = {"Fusion": "neighbouring quantiles"} if self.fuse else {}
        if self.l1_ratio is not None:
            settings["l1_ratio"] = f"{self.l1_ratio:g}" + " (ridge)" * (not self.selects)
        return settings

    def describe_penalty(self, tuning: Tuning, dimensions: Dimensions) -> list[str]:
        sentences = super().describe_penalty(tuning, dimensions)
        if self.l1_ratio is not None:
            sentences = describe_elastic_net(self.l1_ratio, tuning.standardize)
        if self.penalty == "alasso":
            is_plain = suits_a_plain_pilot(dimensions.n, dimensions.p)
            pilot = "the unpenalized fit" if is_plain else "a lasso at a strength of pqreg's own"
            sentences.append(f"Its weights came from {pilot}.")
        if self.fuse:
            sentences.append(
                "It acted on the differences between neighbouring quantiles too, after Jiang, "
                "Bondell and Wang (2014)."
            )
        return sentences


@with_shared_parameters
class QuantReg(Model):
    """Minimizes ``mean rho_tau(y - X b) + sum_j f_j P_lam(|b_j|)``, for each `tau`.

    The loss is that of Koenker and Bassett (1978). Convex penalties are solved exactly, and SCAD
    and MCP to a local minimum.

    Parameters
    ----------
    {array_parameters}
    {absorb}
    event : array or str, optional
        For times that are censored on the right: true where the event was seen.
    limits : (lower, upper), optional
        Known limits at which `endog` is censored. Each is None, a number, or a value per row.

    Examples
    --------
    >>> births = pqreg.datasets.load_birthwt()
    >>> X = births[["lwt", "smoke", "ui", "age"]].assign(const=1)
    >>> pqreg.QuantReg(births.bwt, X).fit(0.25).params.round(1).to_dict()
    {'lwt': 6.0, 'smoke': -88.9, 'ui': -403.5, 'age': -2.7, 'const': 1876.9}
    """

    _name = "rq"

    @explain_slips
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        absorb: Any = None,
        event: Any = None,
        limits: tuple[Any, Any] | None = None,
        weights: Any = None,
        subset: Any = None,
        missing: Missing = "drop",
    ) -> None:
        rows = {"weights": weights, "subset": subset, "missing": missing}
        self._accept(read_arrays(endog, exog, absorb=absorb, event=event, limits=limits, **rows))

    @classmethod
    def _read_formula(
        cls, formula: str, data: Any, namespace: Mapping[str, Any], **options: Any
    ) -> QuantReg:
        if not is_dask_frame(data):
            return super()._read_formula(formula, data, namespace, **options)
        # Dask is optional, so that subclass is imported only when it is needed.
        from pqreg.models.rq_partitioned import PartitionedQuantReg

        return PartitionedQuantReg(formula, data, namespace, **options)

    def _method(
        self,
        tau: tuple[float, ...],
        penalty: RqPenalty | None = None,
        a: float | None = None,
        fuse: bool = False,
        l1_ratio: float | None = None,
    ) -> Method:
        if str(penalty) == "ridge":
            raise OptionError(
                "For ridge, give penalty='elasticnet' with l1_ratio=0. penalty='ridge' is riaq's, "
                "and draws groups' slopes towards their mean."
            )
        check_choice("penalty", penalty, (None, *get_args(RqPenalty)))
        if read_flag("fuse", fuse):
            self._check("fuse", *those_of(several_taus=len(tau) > 1))
            if penalty is None:
                raise OptionError("fuse has no effect without a penalty. Try penalty='alasso'.")
        a, l1_ratio = resolve_concavity(penalty, a), read_l1_ratio(penalty, l1_ratio)
        return RqMethod(tau, penalty, a, bool(fuse), l1_ratio)

    @explain_slips
    @with_shared_parameters
    def fit(
        self,
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        penalty: RqPenalty | None = None,
        lam: ArrayLike | None = None,
        a: float | None = None,
        l1_ratio: float | None = None,
        fuse: bool = False,
        penalty_factor: ByColumn | None = None,
        select: Select | None = None,
        cv: object = None,
        whole_terms: bool = True,
        max_size: int | None = None,
        screen: int | None = None,
        standardize: bool = True,
        refit: bool = True,
        noncrossing: bool = False,
        jackknife: bool = False,
        inference: Inference = "naive",
        cov_type: CovType | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: int = 0,
    ) -> Results:
        """Fit the model. With a penalty, selection is stepwise unless you say otherwise.

        Parameters
        ----------
        tau : float or sequence of float, optional
            The quantiles; the median by default. Several share one `lam`.
        penalty : {None, "lasso", "alasso", "scad", "mcp", "elasticnet"}
            The lasso (Tibshirani 1996), the adaptive lasso (Zou 2006), SCAD (Fan and Li 2001), MCP
            (Zhang 2010) or the elastic net (Zou and Hastie 2005).
        {concavity}
        l1_ratio : float, optional
            The share r in the elastic net, ``lam (r sum |b| + (1 - r) sum b^2 / 2)``; 0.5 by
            default. 1 is the lasso. 0 is ridge, which selects nothing: it is tuned by
            cross-validation and, whatever `refit`, reports the penalized estimate without errors.
        fuse : bool
            Also penalize the change in each slope from one quantile to the next, so that
            neighbouring quantiles may share it exactly.
        {noncrossing}
        jackknife : bool
            With absorbed effects, correct the slopes' bias by the half-panel jackknife.
        {fit_parameters}
        """
        return self._fit(
            self._method(self._read_taus(tau, q), penalty, a, fuse, l1_ratio),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
            SelectionOptions(select, cv, max_size, screen, refit, whole_terms),
            InferenceOptions(inference, cov_type, cov_kwds, random_state),
            noncrossing,
            jackknife,
        )

    @explain_slips
    @with_shared_parameters
    def fit_path(
        self,
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        penalty: RqPenalty = "lasso",
        lam: ArrayLike | None = None,
        a: float | None = None,
        l1_ratio: float | None = None,
        fuse: bool = False,
        penalty_factor: ByColumn | None = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Path:
        """The penalized solutions along a grid, with no selection, refit or inference.

        Parameters
        ----------
        tau, penalty, l1_ratio, fuse : optional
            As for `fit`.
        {concavity}
        {path_parameters}
        """
        return self._fit_path(
            self._method(self._read_taus(tau, q), penalty, a, fuse, l1_ratio),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
        )


@explain_slips
@with_shared_parameters
def rq(
    formula: str, data: Any, *, weights: Any = None, subset: Any = None, missing: Missing = "drop"
) -> QuantReg:
    """Quantile regression from a formula.

    The loss is that of Koenker and Bassett (1978). The response may be censored: at random, as
    ``Surv(time, event)`` (Peng and Huang 2008), or at known limits, as
    ``censored(y, lower=, upper=)`` (Powell 1986). Among the terms, ``s(x)`` is a smooth curve, and
    ``absorb(firm)`` gives fixed effects.

    Parameters
    ----------
    {formula_parameters}

    Returns
    -------
    QuantReg

    Examples
    --------
    >>> births = pqreg.datasets.load_birthwt()
    >>> res = pqreg.rq("bwt ~ lwt + smoke", births).fit(0.25)
    >>> res.params.round(1).to_dict()
    {'Intercept': 1862.2, 'lwt': 4.8, 'smoke': -96.5}
    >>> pqreg.rq("bwt ~ . - low", births).fit(penalty="scad").selected
    ['smoke', 'ui']
    """
    return QuantReg._from_formula(formula, data, weights=weights, subset=subset, missing=missing)
