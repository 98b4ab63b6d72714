"""Which plot suits a result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pqreg.errors import OptionError, check_choice, did_you_mean
from pqreg.results.path import Path
from pqreg.results.plots import canvas, effects
from pqreg.results.state import FitState

_OF_THE_ESTIMATE = {
    "mean_scale": (effects.draw_mean_and_scale, "cogper"),
    "quantiles": (effects.draw_quantiles, "a fit at several quantiles"),
    "coef": (effects.draw_intervals, "any fit"),
}


def plot_results(state: FitState, kind: Any, ax: Any, columns: Sequence[str] | None) -> Any:
    kind, ax = canvas.kind_and_axes(kind, ax)
    check_choice("kind", kind, (None, "path", "criterion", "groups", *_OF_THE_ESTIMATE))
    record = state.record
    suits = {
        "groups": state.plots_groups,
        "mean_scale": record.system.coupled,
        "quantiles": len(record.method.tau) > 1,
        "path": len(record.outcome.candidates) > 1 and columns is None,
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
    return draw(shown, ax) if len(shown.columns) else canvas.say_empty(canvas.axes(ax))


def effects_of(state: FitState, names: Sequence[str] | None, kind: str) -> effects.Effects:
    """What a plot of this kind shows of the named columns, by default the selected ones."""
    record = state.tested
    design, structure = record.design, record.outcome.estimate.structure
    columns = structure.support
    if names is not None:
        names = [names] if isinstance(names, str) else names
        for name in names:
            if name not in design.columns:
                raise OptionError(
                    f"There is no column {name!r}.{did_you_mean(name, design.columns)}"
                )
        columns = np.array([design.columns.index(name) for name in names], dtype=np.intp)
    elif kind != "groups" and len(columns) > 1:
        columns = columns[columns != design.intercept]
    labels, params = structure.matrix()[columns], record.outcome.estimate.params
    limits = np.column_stack([params, params])
    if record.tuning.refit and kind != "groups":
        limits = state.statistics()[["ci_lower", "ci_upper"]].to_numpy()
    coef, lower, upper = (np.r_[0.0, values][labels] for values in (params, *limits.T))
    band = None
    if record.tuning.refit and kind == "quantiles":
        band = np.pad(state.band().T, ((0, 0), (1, 0)))[:, labels]
    return effects.Effects(record, columns, labels, coef, lower, upper, band)
