"""Selection across and within quantiles (He, Kong, Wang, Wang, Chan and Holland 2016)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pqreg.core.design import Design
from pqreg.core.equations import System, one_per_tau
from pqreg.core.problem import Problem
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
from pqreg.models.options import describe_shares, read_shares
from pqreg.results.path import Path
from pqreg.results.results import Results
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Dimensions
from pqreg.selection.folds import folds_of
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Select, Tuning
from pqreg.selection.path_method import PathMethod
from pqreg.selection.selector import Selector
from pqreg.selection.stage import Stage
from pqreg.solvers.path import PathSolver
from pqreg.solvers.reweighting import ReweightedPath
from pqreg.solvers.rules import (
    SquareRoot,
    lasso_pilot,
    reciprocal_sizes,
    square_root_pilot,
    suits_a_plain_pilot,
    unweighted_path,
)


@dataclass(frozen=True)
class HetqrMethod(PathMethod):
    name = "hetqr"
    title = "Heterogeneous quantile regression"
    paper_tuning = Tuning(select="cv", cv=3)

    tau_weights: tuple[float, ...] | None
    #: These two are set only within `WithTunedPilot`: for its first fit, and for its second.
    is_pilot: bool = False
    pilot_lam: float | None = None

    def system(self, design: Design) -> System:
        return one_per_tau(self.tau, weights=self.tau_weights)

    def selector(self, tuning: Tuning) -> Selector:
        if tuning.paper and not self.is_pilot and self.pilot_lam is None:
            return WithTunedPilot(self, super().selector(tuning))
        return super().selector(tuning)

    def solver(self, problem: Problem, workers: Workers) -> PathSolver:
        if self.is_pilot or self.pilot_lam is not None:
            unweighted = unweighted_path(problem, lasso_pilot(problem, workers), workers)
            if self.pilot_lam is None:
                return unweighted
            pilot = unweighted.solve(self.pilot_lam).coef
        else:
            pilot = square_root_pilot(problem, workers)
        # At the pilot, each of a column's non-zero coefficients adds 1 under the root.
        start = np.count_nonzero(pilot, axis=0).astype(float)
        rule = SquareRoot(problem.design.penalty_factor, reciprocal_sizes(pilot), start)
        return ReweightedPath(problem, rule, workers)

    def describe_model(self, design: Design) -> list[str]:
        return describe_shares("quantiles", self.tau_weights)

    def describe_penalty(self, tuning: Tuning, dimensions: Dimensions) -> list[str]:
        strength = "tuned as the second was" if tuning.paper else "at a strength of pqreg's own"
        pilot = f"a first fit with equal weights, {strength}"
        if suits_a_plain_pilot(dimensions.n, dimensions.p):
            pilot = "the unpenalized fit"
        return [
            "The penalty was the adaptive square root of He et al. (2016), which can drop a "
            f"predictor at all quantiles or at some. Its weights came from {pilot}."
        ]


@dataclass(frozen=True)
class WithTunedPilot(Selector):
    """With many predictors, the paper's weights come from a whole tuned fit that has none."""

    method: HetqrMethod
    #: Serves where the pilot is the unpenalized fit.
    plain: Selector

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        fitted = (
            design.take_rows(folds_of(design, tuning)[0][0]) if tuning.holds_rows_out else design
        )
        size = Stage(fitted, self.method, tuning, workers).dimensions
        if suits_a_plain_pilot(size.n, size.p):
            return self.plain.select(design, tuning, workers)
        on_own_grid = replace(tuning, grid=None, max_size=None, refit=False)
        first = replace(self.method, is_pilot=True).selector(on_own_grid)
        lam = first.select(design, on_own_grid, workers).chosen.lam
        return replace(self.method, pilot_lam=lam).selector(tuning).select(design, tuning, workers)


@with_shared_parameters
class HetQR(Model):
    """Minimizes ``sum_m pi_m mean rho_m(y - X b_m) + lam sum_j sqrt(sum_m w_mj |b_mj|)``.

    A predictor can drop out at all quantiles or at only some. ``w`` is one over the size of a
    pilot estimate (He et al. 2016).

    Parameters
    ----------
    {array_parameters}
    {absorb}

    Examples
    --------
    >>> births = pqreg.datasets.load_birthwt()
    >>> X = births[["lwt", "smoke", "ui", "age"]].assign(const=1)
    >>> pqreg.HetQR(births.bwt, X).fit().selected
    ['ui']
    """

    _name = "hetqr"
    _default_tau = (0.25, 0.5, 0.75)

    @explain_slips
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        absorb: Any = None,
        weights: Any = None,
        subset: Any = None,
        missing: Missing = "drop",
    ) -> None:
        self._accept(
            read_arrays(endog, exog, absorb=absorb, weights=weights, subset=subset, missing=missing)
        )

    def _method(
        self, tau: tuple[float, ...], tau_weights: ByColumn | None = None, a: float | None = None
    ) -> Method:
        # `a` is in the released signatures, where passing None must go on working.
        refuse_unused("on hetqr, whose penalty is a square root", a=a)
        shares = read_shares("tau_weights", tau_weights, tau)
        return HetqrMethod(tau, "adaptive square root", None, shares)

    @explain_slips
    @with_shared_parameters
    def fit(
        self,
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        tau_weights: ByColumn | None = None,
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
        tau : sequence of float, optional
            The quantiles; 0.25, 0.5 and 0.75 by default.
        tau_weights : sequence or dict, optional
            The weight ``pi_m`` of each quantile's loss; 1 by default.
        {noncrossing}
        {fit_parameters}
        """
        return self._fit(
            self._method(self._read_taus(tau, q), tau_weights, a),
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
        tau_weights: ByColumn | None = None,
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
        tau, tau_weights : optional
            As for `fit`.
        {path_parameters}
        """
        return self._fit_path(
            self._method(self._read_taus(tau, q), tau_weights, a),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
        )


@explain_slips
@with_shared_parameters
def hetqr(
    formula: str, data: Any, *, weights: Any = None, subset: Any = None, missing: Missing = "drop"
) -> HetQR:
    """Which predictors matter at which quantiles? The model from a formula.

    The penalty is that of He et al. (2016).

    Parameters
    ----------
    {formula_parameters}

    Returns
    -------
    HetQR

    Examples
    --------
    >>> draw = pqreg.datasets.make_hetqr(p=10)
    >>> res = pqreg.hetqr(draw.formula, draw.data).fit([0.25, 0.5, 0.75])
    >>> res.coef.loc[res.selected].round(1)
    tau  0.25  0.50  0.75
    x1    1.0   1.0   1.1
    x2    1.3   1.1   1.1
    x6    0.7   2.0   3.2
    """
    return HetQR._from_formula(formula, data, weights=weights, subset=subset, missing=missing)
