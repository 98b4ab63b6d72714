"""Tests of linear hypotheses on a fit's parameters, reported in statsmodels' classes.

Tests of whole terms, and those that compare equations, are taken on a structure of
`pqreg.results.freed`.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from math import ceil
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from pqreg.core.arrays import Bools, Floats
from pqreg.core.structure import Structure
from pqreg.errors import InferenceError, InferenceWarning, PqregError, check_choice, warn
from pqreg.inference.constraints import read_constraints
from pqreg.inference.wald import (
    combined,
    comparable_equations,
    equal_slopes,
    hotelling_df,
    noise_df,
    wald_statistic,
)
from pqreg.results.freed import freed_structure, is_restricted, split_terms
from pqreg.results.names import vocabulary
from pqreg.results.state import FitState
from pqreg.runtime.memory import check_memory

# statsmodels is slow to import, so each function does that when it is called.
if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

#: A test that ignores the loss of more than this share of its degrees of freedom gets a warning.
#: At that share, a 5% test of five true constraints rejects in about 9%.
_NOTABLE_LOSS = 0.15


def t_test(state: FitState, r_matrix: object) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    state, R, q = _hypothesis(state, r_matrix)
    covariance = state.covariance
    effect, sd = combined(R, state.params), np.linalg.norm(covariance.root_of(R), axis=1)
    if not sd.all():
        warn("A t statistic is NaN: its estimated variance is zero.", InferenceWarning)
    t = (effect - q) / np.where(sd > 0, sd, np.nan)
    return ContrastResults(effect=effect, t=t, sd=sd, df_denom=covariance.df)


def wald_test(
    state: FitState, r_matrix: object, use_f: bool, scalar: bool, hotelling: bool
) -> ContrastResults:
    from statsmodels.stats.contrast import ContrastResults

    state, R, q = _hypothesis(state, r_matrix)
    chi2, count = wald_statistic(R, q, state.params, state.covariance)
    df = state.covariance.df
    if hotelling and use_f and takes_hotelling(state):
        chi2, df = _by_hotelling(state, R, chi2, count)
    elif hotelling:
        _warn_of_few_clusters(state, R, count)
    statistic = chi2 if scalar else np.full((1, 1), chi2)
    if use_f:
        return ContrastResults(F=statistic / count, df_num=count, df_denom=df)
    return ContrastResults(
        statistic=statistic, df_denom=count, distribution="chi2", dist_args=(count,)
    )


def term_tests(state: FitState, hotelling: bool) -> WaldTestResults:
    record = state.record
    names, whole = list(record.design.block_names), freed_structure(record, whole_terms=True)
    if record.version and state.can_refit(whole):
        state = state.on_structure(whole)
    else:
        for block, (used, offered) in split_terms(record).items() if record.version else ():
            if used < offered:
                names[block] += f" (only {used} of {offered} columns)"
        state = state.freed
    blocks = record.design.blocks[_structure(state).param_columns]
    blocks[state.is_untested] = -1
    terms = dict.fromkeys(blocks[blocks >= 0].tolist())
    tests = ((names[block], _picking(blocks == block)) for block in terms)
    return _table_of_tests(state, tests, across_quantiles=False, hotelling=hotelling)


def zero_test(state: FitState, is_tested: Bools) -> tuple[float, float, int, int]:
    """The F statistic for these parameters' being zero, its p-value and its degrees of freedom."""
    return _f_test(state, _picking(is_tested), across_quantiles=False, hotelling=True)


def equal_slopes_test(
    state: FitState, across: str | None, joint: bool, hotelling: bool
) -> ContrastResults | WaldTestResults:
    from statsmodels.stats.contrast import ContrastResults

    design, system = state.tested.design, state.tested.system
    across = _direction(state, across)
    groups, free = comparable_equations(system, across), state.freed
    R, columns = equal_slopes(system, _structure(free), groups, design.intercept)
    is_valid = ~R[:, free.is_untested].any(axis=1)
    R, columns = R[is_valid], columns[is_valid]
    if not len(R):
        raise InferenceError(
            f"There is nothing to test: no slope differs across {across} in this structure."
        )
    state.examine_comparison(across)
    if not joint:
        tests = ((design.columns[j], R[columns == j]) for j in np.unique(columns))
        return _table_of_tests(free, tests, across == "quantiles", hotelling)
    F, _, count, df = _f_test(free, R, across == "quantiles", hotelling)
    return ContrastResults(F=F, df_num=count, df_denom=df)


def _hypothesis(state: FitState, given: object) -> tuple[FitState, Floats, Floats]:
    """The fit to test on, and the constraints on its parameters. That is the freed fit if they
    compare a column's equations, or name a coefficient that selection set to zero."""
    state.require_refit()
    named = None
    if state.record.version and _is_by_name(given) and is_restricted(state.record):
        with suppress(PqregError):
            named = _constraints(state.freed, given)
    try:
        R, q = _constraints(state, given)
    except PqregError:
        if named is None:
            raise
        return state.freed, *named
    if R[:, state.is_control].any():
        warn("After double selection, only tests of the kept columns are valid.", InferenceWarning)
    if not (across := _compared(state, R)):
        return state, R, q
    state.examine_comparison(across)
    if named is not None:
        return state.freed, *named
    free = state.freed
    return free, R if free is state else R @ _means_of(_structure(state), _structure(free)), q


def _is_by_name(given: object) -> bool:
    names = given if isinstance(given, list | tuple | dict) else [given]
    return all(isinstance(name, str) for name in names)


def _compared(state: FitState, R: Floats) -> str | None:
    """Across what some constraint compares two parameters of one column, if any does."""
    structure, across = _structure(state), None
    for row in R[np.count_nonzero(R, axis=1) > 1]:
        used = structure.labels * np.r_[False, row != 0][structure.labels]
        for labels in used[used.any(axis=1)]:
            taus = state.tested.system.taus
            if any(len(set(labels[taus == tau]) - {0}) > 1 for tau in set(taus[labels > 0])):
                return "experiments"
            across = "quantiles" if len(set(labels) - {0}) > 1 else across
    return across


def _means_of(smaller: Structure, larger: Structure) -> Floats:
    """Each parameter of one structure as the mean of its coefficients in the other."""
    shares = np.zeros((smaller.n_params + 1, larger.n_params + 1))
    np.add.at(shares, (smaller.labels, larger.matrix()[smaller.support]), 1)
    return shares[1:, 1:] / shares[1:].sum(axis=1, keepdims=True)


def _structure(state: FitState) -> Structure:
    return state.tested.outcome.estimate.structure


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


def _is_dependent(state: FitState) -> bool:
    return state.covariance.n_clusters is not None or state.choice.cov_type == "hac"


def takes_hotelling(state: FitState) -> bool:
    """Whether joint tests are scaled by default. Fits from before 0.3 keep their numbers."""
    return _is_dependent(state) and bool(state.record.version)


def _by_hotelling(state: FitState, R: Floats, chi2: float, count: int) -> tuple[float, int]:
    """The statistic, scaled so that over `count` it has the F law, and that law's second df."""
    df = state.covariance.df
    if count > df and not np.isnan(chi2):
        warn(
            f"The Wald statistic is NaN: the covariance has {df} degrees of freedom, which are too "
            f"few for {count} constraints at once.",
            InferenceWarning,
        )
        chi2 = np.nan
    left = hotelling_df(R, count, state.covariance)
    return chi2 * (left / df), left


def _warn_of_few_clusters(state: FitState, R: Floats, count: int) -> None:
    df = state.covariance.df
    if _is_dependent(state) and hotelling_df(R, count, state.covariance) < (1 - _NOTABLE_LOSS) * df:
        advice = "Use the F test" if state.record.version else "Fit again, for a corrected F test"
        warn(
            f"This test rejects too often: it has {count} constraints, and its clusters or periods "
            f"give only {df} degrees of freedom. {advice}.",
            InferenceWarning,
        )


def _f_test(
    state: FitState, R: Floats, across_quantiles: bool, hotelling: bool
) -> tuple[float, float, int, int]:
    """The statistic for ``R params = 0``, its p-value and its degrees of freedom."""
    covariance = state.covariance
    chi2, count = wald_statistic(R, np.zeros(len(R)), state.params, covariance)
    df = covariance.df
    if hotelling and takes_hotelling(state):
        chi2, df = _by_hotelling(state, R, chi2, count)
    elif across_quantiles and covariance.n_clusters is None:
        df = sum(state.facts.equation_rows) - count  # R counts a row once per quantile.
        # One constraint is a t test. The other estimators keep R's numbers, and saved fits theirs.
        if count > 1 and state.choice.cov_type == "sandwich" and state.record.version:
            noisy = noise_df(state.tested.system, state.record.outcome.dimensions.n)
            df = min(df, ceil(noisy))
    if hotelling and not state.record.version:
        _warn_of_few_clusters(state, R, count)
    return chi2 / count, fdtrc(count, df, chi2 / count), count, df


def _table_of_tests(
    state: FitState, tests: Iterable[tuple[str, Floats]], across_quantiles: bool, hotelling: bool
) -> WaldTestResults:
    from statsmodels.stats.contrast import WaldTestResults

    rows = {name: _f_test(state, R, across_quantiles, hotelling) for name, R in tests}
    labels = ["statistic", "pvalue", "df_constraint", "df_denom"]
    return WaldTestResults(None, "F", None, pd.DataFrame(rows.values(), list(rows), labels))
