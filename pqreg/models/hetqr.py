"""Selection across and within quantiles (He, Kong, Wang, Wang, Chan and Holland 2016)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pqreg.core.design import Design
from pqreg.core.equations import System, one_per_tau
from pqreg.core.problem import Problem
from pqreg.inputs.from_arrays import read_arrays
from pqreg.models.base import Given, Model
from pqreg.models.docstrings import with_shared_parameters
from pqreg.models.keywords import explain_slips
from pqreg.models.options import read_shares
from pqreg.models.tuning_options import refuse_idle
from pqreg.results.path import Path
from pqreg.results.results import Results
from pqreg.runtime.parallel import Workers
from pqreg.selection.method import Method
from pqreg.solvers.path import PathSolver
from pqreg.solvers.reweighting import ReweightedPath
from pqreg.solvers.rules import (
    SquareRoot,
    reciprocal_sizes,
    square_root_pilot,
)


@dataclass(frozen=True)
class HetqrMethod(Method):
    name = "hetqr"
    title = "Heterogeneous quantile regression"

    tau_weights: tuple[float, ...] | None

    def system(self, design: Design) -> System:
        return one_per_tau(self.tau, weights=self.tau_weights)

    def solver(self, problem: Problem, workers: Workers) -> PathSolver:
        pilot = square_root_pilot(problem, workers)
        # At the pilot, each of a column's non-zero coefficients adds 1 under the root.
        start = np.count_nonzero(pilot, axis=0).astype(float)
        rule = SquareRoot(problem.design.penalty_factor, reciprocal_sizes(pilot), start)
        return ReweightedPath(problem, rule, workers)


@with_shared_parameters
class HetQR(Model):
    """Minimizes ``sum_m pi_m mean rho_m(y - X b_m) + lam sum_j sqrt(sum_m w_mj |b_mj|)``.

    A predictor can drop out at all quantiles or at only some. ``w`` is one over the size of a
    pilot estimate.

    Parameters
    ----------
    {array_parameters}
    """

    _default_tau = (0.25, 0.5, 0.75)
    _takes_several_taus = True
    _keeps_sparse = True

    @explain_slips
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
    ) -> None:
        self._accept(read_arrays(endog, exog, weights=weights, subset=subset, missing=missing))

    def _method(self, tau: tuple[float, ...], given: Given) -> Method:
        refuse_idle(given, ("a",), "on hetqr, whose penalty is a square root")
        shares = read_shares("tau_weights", given["tau_weights"], tau)
        return HetqrMethod(tau, "adaptive square root", None, shares)

    @explain_slips
    @with_shared_parameters
    def fit(
        self,
        tau: Any = None,
        *,
        q: Any = None,
        tau_weights: Any = None,
        lam: Any = None,
        a: float | None = None,
        penalty_factor: Any = None,
        select: str | None = None,
        cv: Any = None,
        max_size: int | None = None,
        screen: int | None = None,
        standardize: bool = True,
        refit: bool = True,
        inference: str = "naive",
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: int = 0,
    ) -> Results:
        """Fit the model. `lam` is chosen by BIC unless you say otherwise.

        Parameters
        ----------
        tau : sequence of float, optional
            The quantiles; 0.25, 0.5 and 0.75 by default.
        tau_weights : sequence or dict, optional
            The weight ``pi_m`` of each quantile's loss; 1 by default.
        {fit_parameters}
        """
        return self._fit(locals())

    @explain_slips
    @with_shared_parameters
    def fit_path(
        self,
        tau: Any = None,
        *,
        q: Any = None,
        tau_weights: Any = None,
        lam: Any = None,
        a: float | None = None,
        penalty_factor: Any = None,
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
        return self._fit_path(locals())


@explain_slips
@with_shared_parameters
def hetqr(
    formula: str, data: Any, *, weights: Any = None, subset: Any = None, missing: str = "drop"
) -> HetQR:
    """Which predictors matter at which quantiles? The model from a formula.

    Parameters
    ----------
    {formula_parameters}

    Returns
    -------
    HetQR
    """
    return HetQR._from_formula(formula, data, weights=weights, subset=subset, missing=missing)
