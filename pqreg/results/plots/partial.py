"""The plot of partial effects. A curve's last label gives its colour, and the others its panel."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pqreg.core.arrays import Ints
from pqreg.errors import DataError, OptionError
from pqreg.inputs.columns import Labels, plain_label
from pqreg.results.effects.averages import Averages
from pqreg.results.effects.partial import Curve, curves
from pqreg.results.effects.variables import FittedVariables, Variable
from pqreg.results.plots import canvas
from pqreg.results.state import FitState

#: More curves than colours in one panel go without bands, which would hide them.
_MOST_CURVES = 10
#: A number with no more values than this is drawn as a factor is.
_FEW_VALUES = 4
#: The axis runs at most so many of a band's typical widths beyond the curves and the data.
_ROOM = 1.5
#: More rows than this would only darken the plot.
_MOST_DRAWN = 5000


@dataclass(frozen=True, eq=False)
class _Panel:
    averages: Averages
    variable: Variable
    labels: Labels
    curves: list[Curve]

    @property
    def title(self) -> str:
        return _caption(self.averages.label_names, self.labels)

    @property
    def has_bands(self) -> bool:
        has_errors = any(curve.table.std_err.notna().any() for curve in self.curves)
        return has_errors and len(self.curves) <= _MOST_CURVES


def has_curves(state: FitState) -> bool:
    variables = FittedVariables(state)
    return bool(_readable(variables, variables.curved))


def _readable(variables: FittedVariables, names: list[str]) -> list[Variable]:
    found: list[Variable] = []
    for name in names:
        with suppress(DataError):
            found.append(variables.read(name))
        if len(found) > canvas.MOST_PANELS:
            break
    return found


def draw_partial_effects(
    state: FitState, names: str | Sequence[str] | None, by: str | None, ax: Any
) -> Any:
    state.design_for("effects by variable")
    known = FittedVariables(state)
    if names is None:
        usable = [name for name in known.curved or known.selected if name != str(by)]
        # If none can be read, the first says why.
        variables = _readable(known, usable) or [known.read(name) for name in usable]
    else:
        variables = [known.read(name) for name in (names if is_list_like(names) else [str(names)])]
        if ax is not None and len(variables) > 1:
            raise OptionError("One ax takes one variable. Leave it out for a panel each.")
    if not variables:
        return canvas.say_empty(canvas.axes(ax))
    panels = []
    for variable in variables if ax is None else variables[:1]:
        own_by = _interacting_factor(known, variable) if names is None and by is None else by
        panels += _panels(Averages(state, own_by), variable, is_split=ax is None)
    ylabel = _ylabel(state, any(panel.has_bands for panel in panels))
    if ax is not None or len(panels) == 1:
        ax = canvas.axes(ax)
        _draw(panels[0], ax)
        _limit_height(panels, [ax])
        ax.set_ylabel(ylabel)
        canvas.legend_beside(ax)
        return ax
    axes = canvas.panels([panel.title for panel in panels], "", ylabel, "variables")
    for panel, own in zip(panels, axes, strict=False):
        _draw(panel, own)
    if len(state.record.design.responses) == 1:
        _limit_height(panels, axes)
    _add_legends(axes)
    return axes[0]


def _limit_height(panels: Sequence[_Panel], axes: Sequence[Any]) -> None:
    """A band that flares where rows are few is cut off, or it would flatten all the curves."""
    limits = np.array([ax.get_ylim() for ax in axes])
    low, high = limits.min(), limits.max()
    widths = [(c.table.band_upper - c.table.band_lower).median() for p in panels for c in p.curves]
    if (room := _ROOM * pd.Series(widths).max()) > 0:
        lines = (line for ax in axes for line in ax.lines if line.get_marker() != "|")
        drawn = np.concatenate([line.get_ydata() for line in lines])
        room = max(room, 0.05 * (np.nanmax(drawn) - np.nanmin(drawn)))
        low, high = max(low, np.nanmin(drawn) - room), min(high, np.nanmax(drawn) + room)
    for ax in axes:
        ax.set_ylim(low, high)


def _add_legends(axes: list[Any]) -> None:
    legends = [ax.get_legend_handles_labels() for ax in axes]
    if legends[0][1] and all(labels == legends[0][1] for _, labels in legends):
        axes[0].figure.legend(*legends[0], loc="outside right upper", frameon=False)
        return
    for ax, (_, labels) in zip(axes, legends, strict=True):
        if labels:
            ax.legend(frameon=False, fontsize="small")


def _interacting_factor(known: FittedVariables, variable: Variable) -> str | None:
    """An average over its levels would draw each level's curve beyond that level's rows."""
    factors = [one for one in _readable(known, list(variable.partners)) if one.is_factor]
    if len(factors) != 1 or variable.is_factor or factors[0].values.nunique() > _MOST_CURVES:
        return None
    return factors[0].name


def _panels(averages: Averages, variable: Variable, is_split: bool) -> list[_Panel]:
    by_panel: dict[Labels, list[Curve]] = {}
    for curve in curves(averages, variable, None, 0.05, not averages.state.has_errors_for_level):
        by_panel.setdefault(curve.labels[:-1] * is_split, []).append(curve)
    return [_Panel(averages, variable, *own) for own in by_panel.items()]


def _ylabel(state: FitState, has_bands: bool) -> str:
    record = state.record
    label = f"fitted {canvas.plain(', '.join(record.design.responses))}"
    label += "" if state.has_errors_for_level else ", less its mean"
    return label + "\nwith 95% pointwise and\n(lighter) simultaneous bands" * has_bands


def _caption(names: list[str], labels: Labels) -> str:
    pairs = zip(names, labels, strict=False)
    return canvas.plain(", ".join(f"{name} = {label}" for name, label in pairs))


def _draw(panel: _Panel, ax: Any) -> None:
    variable, names, depth = panel.variable, panel.averages.label_names, len(panel.labels)
    keys = list(dict.fromkeys(curve.labels[-1:] for curve in panel.curves))
    styles = list(dict.fromkeys(curve.labels[:-1] for curve in panel.curves))
    colors = [f"C{k}" for k in range(len(keys))]
    if len(keys) > _MOST_CURVES:
        colors = canvas.pyplot().get_cmap("viridis")(np.linspace(0, 0.9, len(keys)))
    is_level = variable.has_levels or variable.values.nunique() <= _FEW_VALUES
    levels = list(dict.fromkeys(value for curve in panel.curves for value in curve.table.index))
    step = -(-len(panel.curves) // _MOST_CURVES)  # The legend of many names only some.
    for k, (labels, _, _, table) in enumerate(panel.curves):
        color = colors[keys.index(labels[-1:])]
        label = None if k % step else _caption(names[depth:], labels[depth:]) or None
        bands = [("band", 0.12), ("ci", 0.2)] * panel.has_bands
        if is_level:
            x = np.array([levels.index(value) for value in table.index])
            x = x + 0.5 * ((k + 0.5) / len(panel.curves) - 0.5)
            ax.plot(x, table.estimate, "o", ms=4, color=color, label=label)
            for name, alpha in bands:
                limits = table[f"{name}_lower"], table[f"{name}_upper"]
                ax.vlines(x, *limits, color=color, alpha=2 * alpha, lw=3)
            continue
        dashes = ("-", "--", ":", "-.")[styles.index(labels[:-1]) % 4]
        ax.plot(table.index, table.estimate, color=color, ls=dashes, label=label)
        for name, alpha in bands:
            limits = table[f"{name}_lower"], table[f"{name}_upper"]
            ax.fill_between(table.index, *limits, color=color, alpha=alpha, lw=0)
    ax.set_xlabel(canvas.plain(variable.name))
    if is_level:
        ticks = [canvas.plain(plain_label(level)) for level in levels]
        slant = {"rotation": 30, "ha": "right"} if len("".join(ticks)) > 24 else {}
        ax.set_xticks(range(len(levels)), ticks, **slant)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    else:
        _draw_rows(panel, ax)


def _draw_rows(panel: _Panel, ax: Any) -> None:
    """The data, if the curves hold all that explains them. Otherwise only where the rows lie."""
    averages, variable = panel.averages, panel.variable
    rows: Ints = np.unique(np.concatenate([curve.rows for curve in panel.curves]))
    if len(rows) > _MOST_DRAWN:
        rows = np.random.default_rng(0).choice(rows, _MOST_DRAWN, replace=False)
    x, responses = variable.values.iloc[rows], {curve.response for curve in panel.curves}
    is_alone = set(averages.variables.columns) <= {variable.name, *averages.by}
    if is_alone and averages.state.has_errors_for_level and len(responses) == 1:
        y = averages.design.y[rows, responses.pop()]
        ax.plot(x, y, ".", ms=5, color="0.3", alpha=0.6 if len(x) < 500 else 0.25, mew=0, zorder=0)
    else:
        rug = {"color": "0.4", "alpha": 0.3, "transform": ax.get_xaxis_transform()}
        ax.plot(x, np.full(len(x), 0.015), "|", ms=5, **rug)
