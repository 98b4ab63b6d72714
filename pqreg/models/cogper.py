"""Coupled group penalized expectile regression: mean and scale (Ouhourane et al. 2024)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.equations import Equation, System
from pqreg.core.penalties import GroupPenalty, make_penalty
from pqreg.core.problem import Problem
from pqreg.errors import OptionError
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
from pqreg.models.gper import Algorithm, GperMethod, GroupExpectileModel
from pqreg.models.keywords import explain_slips
from pqreg.models.options import read_number
from pqreg.models.tuning_options import with_forward_test
from pqreg.results.path import Path
from pqreg.results.results import Results
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Dimensions
from pqreg.selection.outcome import Select, Tuning
from pqreg.solvers.expectile_path import ExpectilePath
from pqreg.solvers.path import PathSolver


@dataclass(frozen=True)
class CogperMethod(GperMethod):
    name = "cogper"
    title = "Coupled group penalized expectile regression"
    other_strengths = ("lam_scale",)

    nu: float
    lam_scale: float | None

    def system(self, design: Design) -> System:
        equations = (Equation("mean", 0.5, weight=self.nu), Equation("scale", self.tau[0]))
        return System("expectile", equations, ("part",), coupled=True)

    def solver(self, problem: Problem, workers: Workers) -> PathSolver:
        penalty, lla = make_penalty(self.penalty, self.a), self.method == "lla"
        return ExpectilePath(problem, penalty, lla, self.group_weights, self.lam_scale)

    def is_unpenalized(self, grid: Floats | None) -> bool:
        return super().is_unpenalized(grid) and not self.lam_scale

    def describe_model(self, design: Design) -> list[str]:
        return [
            "It was coupled with a regression of the mean, so that effects on the mean and on the "
            "scale are told apart (Ouhourane, Oualkacha and Yang 2024); the mean's loss had the "
            f"weight {self.nu:g}."
        ]

    def describe_penalty(self, tuning: Tuning, dimensions: Dimensions) -> list[str]:
        lighter = (
            "Unlike the paper, pqreg multiplies the penalty on scale effects by their share of the "
            "loss's curvature."
        )
        return super().describe_penalty(tuning, dimensions) + [lighter] * tuning.standardize


@with_shared_parameters
class COGPER(GroupExpectileModel):
    """Minimizes, over mean effects b and scale effects phi, with Psi the mean expectile loss,
    ``nu Psi_0.5(b) + Psi_tau(b + phi) + sum_g w_g (P_lam(||b_g||) + P_lam_scale(||phi_g||))``.

    The model is that of Ouhourane, Oualkacha and Yang (2024).

    Parameters
    ----------
    {array_parameters}
    blocks : sequence, optional
        A group label per column of `exog`. By default each column is its own group.

    Examples
    --------
    >>> births = pqreg.datasets.load_birthwt()
    >>> X = births[["lwt", "smoke", "ui", "age"]].assign(const=1)
    >>> pqreg.COGPER(births.bwt, X).fit().selected
    ['ui']
    """

    _name = "cogper"
    _default_tau = (0.85,)

    def _method(
        self,
        tau: tuple[float, ...],
        penalty: GroupPenalty = "scad",
        a: float | None = None,
        method: Algorithm = "direct",
        group_weights: ByColumn | None = None,
        nu: float = 1.0,
        lam_scale: float | None = None,
    ) -> CogperMethod:
        if tau == (0.5,):
            raise OptionError(
                "cogper needs a tau other than 0.5, where the expectile is the mean and the scale "
                "effect is zero by construction. Use gper for the mean alone."
            )
        return CogperMethod(
            **vars(super()._method(tau, penalty, a, method, group_weights)),
            nu=read_number("nu", nu, positive=True),
            lam_scale=None if lam_scale is None else read_number("lam_scale", lam_scale),
        )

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
        lam_scale: float | None = None,
        nu: float = 1.0,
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
        tau : float, optional
            The expectile whose distance from the mean measures the scale: 0.85 by default, and
            never 0.5.
        lam_scale : float, optional
            The strength of the penalty on the scale effects. By default it follows `lam`.
        nu : float
            The weight of the mean's loss.
        penalty, method, group_weights : optional
            As for `GPER.fit`. They apply to the mean and to the scale.
        forward_test : bool, optional
            Once a criterion or cross-validation has chosen, add the groups that a score test
            finds. By default this is done on the default grid, except after "cv1se" and "paper".
        {concavity}
        {fit_parameters}
        """
        taus = self._read_taus(tau, q)
        checked = self._method(taus, penalty, a, method, group_weights, nu, lam_scale)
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
        lam_scale: float | None = None,
        nu: float = 1.0,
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
        tau, penalty, method, lam_scale, nu, group_weights : optional
            As for `fit`.
        {concavity}
        {path_parameters}
        """
        return self._fit_path(
            self._method(self._read_taus(tau, q), penalty, a, method, group_weights, nu, lam_scale),
            PathOptions(lam, penalty_factor, standardize, n_jobs, progress),
        )


@explain_slips
@with_shared_parameters
def cogper(
    formula: str, data: Any, *, weights: Any = None, subset: Any = None, missing: Missing = "drop"
) -> COGPER:
    """Find which terms of a formula move the mean, and which the scale.

    This is the coupled model of Ouhourane, Oualkacha and Yang (2024).

    Parameters
    ----------
    {formula_parameters}

    Returns
    -------
    COGPER

    Examples
    --------
    >>> draw = pqreg.datasets.make_hetqr(p=10)  # x6 moves the spread too
    >>> res = pqreg.cogper(draw.formula, draw.data).fit()
    >>> res.coef.loc[res.selected].round(1)
    part  mean  scale
    x1     1.0    0.0
    x2     1.4    0.0
    x6     1.9    1.3
    """
    return COGPER._from_formula(formula, data, weights=weights, subset=subset, missing=missing)
