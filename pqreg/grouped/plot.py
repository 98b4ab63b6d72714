"""The plot of which groups share each effect."""

from __future__ import annotations

from typing import Any

import numpy as np

from pqreg.core.arrays import Bools, Floats
from pqreg.grouped.names import group_names
from pqreg.results.plots import canvas
from pqreg.results.plots.effects import Effects

#: With more groups than this, their names cannot be read.
_MOST_NAMED = 40


def draw_groups(effects: Effects, ax: Any, unidentified: Bools | None = None) -> Any:
    """A row for each column and quantile, with a box for each run of groups that share an effect.

    `unidentified` is laid out like the structure's labels.
    """
    record, system = effects.record, effects.record.system
    marks = np.zeros((record.design.n_columns, len(system)), dtype=bool)
    if unidentified is not None:
        marks[record.outcome.estimate.structure.support] = unidentified
    groups, regressions = group_names(system), system.regressions()
    rows = [(k, equations) for k in range(len(effects.columns)) for equations in regressions]
    coef = np.array([effects.coef[k, equations] for k, equations in rows])
    coef[np.array([marks[effects.columns[k], equations] for k, equations in rows])] = np.nan
    is_named = len(groups) <= _MOST_NAMED
    width = min(14, 3 + 0.8 * len(groups)) if is_named else 12
    ax = canvas.axes(ax, width, min(14, 2.2 + (0.36 if is_named else 0.6) * len(rows)))
    if is_named:
        is_slope = [effects.columns[k] != record.design.intercept for k, _ in rows]
        order = np.lexsort([np.arange(len(groups)), *coef[is_slope][::-1]])
        coef, names = coef[:, order], [canvas.plain(groups[k]) for k in order]
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(
            np.arange(len(names)) + 0.5, names, **(slant if max(map(len, names)) > 3 else {})
        )
    else:
        coef = np.sort(coef, axis=1)
        ax.set_xlabel(f"the {len(groups):,} groups, in each row in the order of its effect")
    for position, values in enumerate(coef):
        _draw_row(values, position, (width - 2) / len(groups), not is_named, ax)
    taus = [f", tau={system.equations[e[0]].tau:g}" * (len(regressions) > 1) for _, e in rows]
    labels = [effects.names[k] + tau for (k, _), tau in zip(rows, taus, strict=True)]
    ax.set_yticks(np.arange(len(rows)) + 0.5, labels)
    ax.set(xlim=(0, len(groups)), ylim=(len(rows), 0))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    title = (
        "Grey: shared by all. One colour in a row: one effect, low blue to high red. White: zero."
    )
    ax.set_title(
        title + "\nHatched: not identified." * bool(np.isnan(coef).any()), fontsize="small"
    )
    return ax


def _draw_row(values: Floats, position: int, inches: float, counts: bool, ax: Any) -> None:
    """`inches` is the width of one group, and `counts` says whether to write a run's length."""
    distinct, palette = np.unique(values[~np.isnan(values)]), canvas.pyplot().get_cmap("coolwarm")
    ranks = np.where(np.isnan(values), -1, np.searchsorted(distinct, values))
    starts = np.flatnonzero(np.diff(ranks, prepend=-2))
    lengths = np.diff(starts, append=len(values))
    shares = ranks[starts] / max(len(distinct) - 1, 1)
    # The palette's grey middle is left to shared effects.
    colours = palette(np.where(shares < 0.5, 0.15 + 0.5 * shares, 0.35 + 0.5 * shares))
    if len(distinct) == 1:
        colours[:] = (0.88, 0.88, 0.88, 1)
    colours[(values[starts] == 0) | (ranks[starts] < 0)] = 1
    boxes, band = np.column_stack([starts, lengths]), (position + 0.04, 0.92)
    edge = 0.8 if len(starts) <= _MOST_NAMED else 0
    ax.broken_barh(boxes, band, facecolors=colours, edgecolor="0.8", lw=edge)
    if (blind := ranks[starts] < 0).any():
        ax.broken_barh(boxes[blind], band, facecolors="none", edgecolor="0.6", hatch="///", lw=0)
    for start, length in boxes[~blind].tolist():
        text = f"{values[start]:.3g}" if abs(values[start]) < 999 else f"{values[start]:.0f}"
        if length * inches > 0.07 * len(text):
            text += f"\n({length:,})" * counts
            ax.text(start + length / 2, position + 0.5, text, ha="center", va="center", fontsize=8)
    if counts and len(starts) > _MOST_NAMED:
        for x, value, side in ((0, distinct[0], "left"), (len(values), distinct[-1], "right")):
            ax.text(x, position + 0.5, f" {value:.4g} ", ha=side, va="center", fontsize=8)
