"""Which effects are zero, shared or different across data sets (Zeng et al. 2024)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from pqreg.core.penalties import ConcavePenalty, resolve_concavity
from pqreg.errors import DataError, OptionError, check_choice, listing
from pqreg.grouped.method import Intercept, RiaqMethod, Start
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
from pqreg.pooling.slopes import PoolingMethod
from pqreg.results.path import Path
from pqreg.results.results import Results
from pqreg.selection.method import Method
from pqreg.selection.outcome import Select


@with_shared_parameters
class RIAQ(Model):
    """Quantile regression in several groups of rows, whose effects may be zero, shared or not.

    The default is a search of pqreg's own, with no penalty. With coefficients ``b_k`` for group k,
    the objective of Zeng et al. (2024) is::

        mean rho_tau(y - x'b_k) + sum_j sum_{k<k'} P_lam(|b_kj - b_k'j|)
                                + sum_j f_j sum_k P_gamma(|b_kj|)

    Parameters
    ----------
    {array_parameters}
    groups : array
        The data set that each row belongs to. There must be two or more.

    Examples
    --------
    >>> crime = pqreg.datasets.load_crime()
    >>> X = crime[["PctIlleg", "PctKids2Par", "LandArea"]].assign(const=1)
    >>> pqreg.RIAQ(crime.ViolentCrimesPerPop, X, crime.division).fit().selected
    ['PctIlleg', 'PctKids2Par', 'LandArea']
    """

    _name = "riaq"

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
        start: Start | None = None,
    ) -> Method:
        check_choice("penalty", penalty, (*get_args(ConcavePenalty), "ridge"))
        if penalty == "ridge":
            unusual = {
                "c": c != 1,
                "lam or refine": not searches,
                "intercept": intercept in ("fused", "common"),
            }
            refuse_unused(
                PoolingMethod.tunes_itself,
                a=a,
                gamma=gamma,
                start=start,
                **{k: v or None for k, v in unusual.items()},
            )
            return PoolingMethod(tau, penalty, None)
        check_choice("intercept", intercept, (*get_args(Intercept), None))
        if intercept not in ("fused", None) and self._dataset.design.intercept is None:
            raise OptionError(f"intercept={intercept!r} has no effect: the model has no intercept.")
        gammas = read_strengths("gamma", gamma)
        refine = searches and gamma is None
        check_choice("start", start, (*get_args(Start), None))
        if refine:
            refuse_unused("on the search over structures, which has no penalty", start=start)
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
            start=start or "several",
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
        start: Start | None = None,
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
        """Fit the model. By default a stepwise search, which has no penalty, finds the structure.

        ``select="paper"`` minimizes the objective over a grid of strengths, as the paper does.

        Here `lam` is the strength of the fusion penalty, `penalty_factor` multiplies the sparsity
        penalty alone, and `max_size` counts the distinct non-zero effects of penalized columns.

        Parameters
        ----------
        tau : float or sequence of float, optional
            The quantile; the median by default. Each of several gets its own structure.
        penalty : {"mcp", "scad", "ridge"}
            The shape of both penalties. "ridge" instead gives every group its own slopes, drawn
            towards their mean; `params` then holds the means, and `coef` the groups' slopes.
            It also estimates predictors that are constant within groups.
        gamma : float or sequence of float, optional
            The strength of the sparsity penalty: one value, or a grid.
        c : float
            Multiplies the criterion's complexity penalty. Larger values give smaller models.
        refine : bool
            Search over structures directly, without a penalty. If False, or if `lam` or `gamma` is
            given, choose among penalized solutions on a grid.
        intercept : {"separate", "fused", "common"}, optional
            Whether groups never share the intercept, may do, or all do. It is never set to zero.
            The default is "separate" for the search, whose slopes then do not depend on origins or
            baselines, and the paper's "fused" for penalized solutions.
        start : {"several", "lasso"}, optional
            Where a penalized solution starts. By default the solver descends from each group's
            lasso and from the structures that the searches meet, and keeps the lowest objective.
            "lasso" is the first alone, which often ends at a poor local minimum.
        {concavity}
        {fit_parameters}
        """
        # Ridge must get as far as the refusal of select="paper".
        is_paper = select == "paper" and penalty != "ridge"
        searches = read_flag("refine", refine) and lam is None and not is_paper
        if select == "bic" and searches and gamma is None and intercept in ("fused", "common"):
            select = "stepwise"  # Earlier releases gave this search's criterion that name.
        taus = self._read_taus(tau, q)
        return self._fit(
            self._method(taus, penalty, a, gamma, intercept, c, searches, start),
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
        penalty: ConcavePenalty = "mcp",
        lam: ArrayLike | None = None,
        gamma: ArrayLike | None = None,
        a: float | None = None,
        intercept: Intercept = "fused",
        start: Start | None = None,
        penalty_factor: ByColumn | None = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Path:
        """The penalized solutions along a grid, with no selection, refit or inference.

        Parameters
        ----------
        tau, penalty, intercept, start : optional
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
            self._method(taus, penalty, a, gamma, intercept, searches=False, start=start),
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

    The default is a search of pqreg's own; ``select="paper"`` is the method of Zeng et al. (2024).

    Parameters
    ----------
    {formula_parameters}
    groups : str or array, optional
        The data set that each row belongs to, unless the formula has ``experiment(...)``.

    Returns
    -------
    RIAQ

    Examples
    --------
    >>> crime = pqreg.datasets.load_crime()
    >>> formula = "ViolentCrimesPerPop ~ PctIlleg + PctKids2Par"
    >>> res = pqreg.riaq(formula, crime, groups="division").fit()
    >>> res.coef[["Mountain", "New England", "Pacific"]].round(2)
    division     Mountain  New England  Pacific
    Intercept        0.32         0.13     0.34
    PctIlleg         0.51         0.51     0.51
    PctKids2Par     -0.34        -0.13    -0.34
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
