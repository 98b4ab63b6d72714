"""Tests of linear hypotheses on a fit's parameters, reported in statsmodels' classes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from pqreg.core.arrays import Bools, Floats
from pqreg.errors import InferenceError, InferenceWarning, check_choice, warn
from pqreg.inference.constraints import read_constraints
from pqreg.inference.wald import comparable_equations, equal_slopes, wald_statistic
from pqreg.results.names import vocabulary
from pqreg.results.state import FitState
from pqreg.runtime.memory import check_memory

# statsmodels is slow to import, so each function does that when it is called.
if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults


def t_test(state: FitState, r_matrix: object) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    covariance, (R, q) = state.covariance, _constraints(state, r_matrix)
    effect, sd = R @ state.params, np.linalg.norm(covariance.root_of(R), axis=1)
    if not sd.all():
        warn("A t statistic is NaN: its estimated variance is zero.", InferenceWarning)
    t = (effect - q) / np.where(sd > 0, sd, np.nan)
    return ContrastResults(effect=effect, t=t, sd=sd, df_denom=covariance.df)


def wald_test(state: FitState, r_matrix: object, use_f: bool, scalar: bool) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    covariance, (R, q) = state.covariance, _constraints(state, r_matrix)
    chi2, count = wald_statistic(R, q, state.params, covariance)
    statistic = chi2 if scalar else np.full((1, 1), chi2)
    if use_f:
        return ContrastResults(F=statistic / count, df_num=count, df_denom=covariance.df)
    return ContrastResults(
        statistic=statistic, df_denom=count, distribution="chi2", dist_args=(count,)
    )


def term_tests(state: FitState) -> WaldTestResults:
    design = state.tested.design
    blocks = design.blocks[state.tested.outcome.estimate.structure.param_columns]
    terms = dict.fromkeys(blocks.tolist())
    return _table_of_tests(state, ((design.block_names[b], _picking(blocks == b)) for b in terms))


def equal_slopes_test(
    state: FitState, across: str | None, joint: bool
) -> ContrastResults | WaldTestResults:
    from statsmodels.stats.contrast import ContrastResults

    design, system = state.tested.design, state.tested.system
    across = _direction(state, across)
    groups = comparable_equations(system, across)
    R, columns = equal_slopes(
        system, state.tested.outcome.estimate.structure, groups, design.intercept
    )
    if not len(R):
        raise InferenceError(
            f"There is nothing to test: no slope differs across {across} in this structure."
        )
    state.examine_comparison(across)
    if not joint:
        tests = ((design.columns[j], R[columns == j]) for j in np.unique(columns))
        return _table_of_tests(state, tests, across == "quantiles")
    F, _, count, df = _f_test(state, R, across == "quantiles")
    return ContrastResults(F=F, df_num=count, df_denom=df)


def _picking(is_picked: Bools) -> Floats:
    """The rows of the identity matrix that pick these parameters."""
    picked = np.flatnonzero(is_picked)
    check_memory(32.0 * len(picked) * len(is_picked), f"A test of {len(picked):,} parameters")
    return (picked[:, None] == np.arange(len(is_picked))).astype(float)


def _direction(state: FitState, across: str | None) -> str:
    directions = ("quantiles", "experiments")
    check_choice("across", across, (*directions, None))
    wanted = directions if across is None else (across,)
    possible = [name for name in wanted if comparable_equations(state.tested.system, name)]
    if not possible:
        raise InferenceError(f"The test needs a fit with several {' or '.join(wanted)}.")
    if len(possible) > 1:
        raise InferenceError("Say which to compare: across='quantiles' or 'experiments'.")
    return possible[0]


def _constraints(state: FitState, given: object) -> tuple[Floats, Floats]:
    record = state.tested
    structure = record.outcome.estimate.structure
    words = vocabulary(record.design.columns, record.system, structure, state.names)
    return read_constraints(given, words, len(state.names))


def _f_test(state: FitState, R: Floats, across_quantiles: bool) -> tuple[float, float, int, int]:
    """The statistic for ``R params = 0``, its p-value and its degrees of freedom."""
    covariance = state.covariance
    chi2, count = wald_statistic(R, np.zeros(len(R)), state.params, covariance)
    df = covariance.df
    if across_quantiles and covariance.n_clusters is None:
        df = sum(state.facts.equation_rows) - count  # R counts a row once per quantile.
    return chi2 / count, fdtrc(count, df, chi2 / count), count, df


def _table_of_tests(
    state: FitState, tests: Iterable[tuple[str, Floats]], across_quantiles: bool = False
) -> WaldTestResults:
    from statsmodels.stats.contrast import WaldTestResults

    rows = {name: _f_test(state, R, across_quantiles) for name, R in tests}
    labels = ["statistic", "pvalue", "df_constraint", "df_denom"]
    return WaldTestResults(None, "F", None, pd.DataFrame(rows.values(), list(rows), labels))
