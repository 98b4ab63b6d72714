"""Which plot suits a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.errors import OptionError, check_choice, did_you_mean
from pqreg.results.path import Path
from pqreg.results.plots import canvas, effects, partial
from pqreg.results.state import FitState

_OF_THE_ESTIMATE = {
    "mean_scale": (effects.draw_mean_and_scale, "cogper"),
    "quantiles": (effects.draw_quantiles, "a fit at several quantiles"),
    "coef": (effects.draw_intervals, "any fit"),
}


def plot_results(
    state: FitState,
    kind: Any,
    ax: Any,
    columns: Sequence[str] | None,
    variables: str | Sequence[str] | None,
    by: str | None,
) -> Any:
    kind, ax = canvas.kind_and_axes(kind, ax)
    check_choice("kind", kind, (None, "partial", "path", "criterion", "groups", *_OF_THE_ESTIMATE))
    is_by_variable = variables is not None or by is not None
    if kind is None and (is_by_variable or (columns is None and partial.has_curves(state))):
        kind = "partial"
    if kind == "partial":
        if columns is not None:
            raise OptionError("columns has no effect on the partial plot, which takes variables.")
        return partial.draw_partial_effects(state, variables, by, ax)
    if is_by_variable:
        raise OptionError(f"variables and by have no effect on the {kind} plot.")
    record = state.record
    suits = {
        "groups": state.plots_groups,
        "mean_scale": record.system.coupled,
        "quantiles": len(record.method.tau) > 1,
        "path": len(record.outcome.candidates) > 1
        and columns is None
        and not state.is_control.any(),
        "coef": True,
    }
    kind = kind or next(name for name, fits in suits.items() if fits)
    if kind in ("path", "criterion"):
        if columns is not None:
            raise OptionError(f"columns has no effect on the {kind} plot.")
        return Path._of(record).plot(kind, ax)
    if kind == "groups":
        return state.plot_groups(columns, ax)
    draw, needs = _OF_THE_ESTIMATE[kind]
    if not suits[kind]:
        raise OptionError(f"The {kind!r} plot needs {needs}.")
    shown = effects_of(state, columns, kind)
    if kind != "quantiles" and len(shown.columns) > 1 and (spreads := state.spreads) is not None:
        shown = shown.per_deviation(spreads[shown.columns])
    return draw(shown, ax) if len(shown.columns) else canvas.say_empty(canvas.axes(ax))


def effects_of(state: FitState, names: Sequence[str] | None, kind: str) -> effects.Effects:
    """What a plot of this kind shows of the named columns, by default the selected ones."""
    record, columns = state.tested, _columns_to_show(state, names, kind)
    estimate = record.outcome.estimate
    labels, coef = estimate.structure.matrix()[columns], estimate.coef()[columns]
    labels[:, estimate.is_unknown], coef[:, estimate.is_unknown] = -1, np.nan
    shown = effects.Effects(record, columns, labels, coef, coef, coef)
    if kind == "groups":
        return shown
    if record.tuning.refit:
        fit = state.freed if kind == "quantiles" else state
        own = fit.tested.outcome.estimate.structure.matrix()[columns]

        def by_equation(values: Floats) -> Floats:
            return np.where(estimate.is_unknown, np.nan, np.pad(values.T, ((0, 0), (1, 0)))[:, own])

        centre, lower, upper = by_equation(
            fit.statistics()[["coef", "ci_lower", "ci_upper"]].to_numpy()
        )
        shown = replace(shown, lower=lower, upper=upper)
        if kind == "quantiles":
            freed = None if fit is state else centre
            shown = replace(shown, band=by_equation(fit.band()), freed=freed)
    return shown


def _columns_to_show(state: FitState, names: Sequence[str] | None, kind: str) -> Ints:
    design, structure = state.tested.design, state.tested.outcome.estimate.structure
    if names is None:
        columns = np.unique(structure.param_columns[~state.is_control])
        keeps_intercept = kind == "groups" or len(columns) == 1
        return columns if keeps_intercept else columns[columns != design.intercept]
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in design.columns:
            raise OptionError(f"There is no column {name!r}.{did_you_mean(name, design.columns)}")
    return np.array([design.columns.index(name) for name in names], dtype=np.intp)
