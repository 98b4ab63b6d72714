"""Plots of the reported estimate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.results.names import equation_names
from pqreg.results.plots import canvas
from pqreg.results.record import Record

_MOST_MARKERS = 25


@dataclass(frozen=True, eq=False)
class Effects:
    """Some design columns' coefficients and 95% limits, each columns x equations."""

    record: Record
    columns: Ints
    labels: Ints
    coef: Floats
    lower: Floats
    upper: Floats
    #: Lower and upper limits that hold at all the quantiles at once, where they are drawn.
    band: Floats | None = None
    #: The estimates that the limits lie around, where they leave free what selection did not.
    freed: Floats | None = None
    #: What the axis says of the units.
    unit: str = ""

    def per_deviation(self, spreads: Floats) -> Effects:
        """In units that columns share: the effect of one standard deviation of each."""
        coef, lower, upper = (x * spreads[:, None] for x in (self.coef, self.lower, self.upper))
        return replace(self, coef=coef, lower=lower, upper=upper, unit=" per standard deviation")

    @property
    def names(self) -> list[str]:
        return [canvas.plain(self.record.design.columns[j]) for j in self.columns]

    @property
    def errors(self) -> Floats:
        """Distances to the limits, as matplotlib's error bars take them."""
        return np.array([self.coef - self.lower, self.upper - self.coef])


def draw_intervals(effects: Effects, ax: Any) -> Any:
    count, n_equations = effects.coef.shape
    ax = canvas.axes(ax, height=min(14, 1.4 + count * (0.22 + 0.08 * n_equations)))
    offsets = np.linspace(-0.3, 0.3, n_equations + 2)[1:-1] * min(1.6, n_equations)
    for e, name in enumerate(equation_names(effects.record.system)):
        label = canvas.plain(name) if n_equations > 1 else None
        positions = np.arange(count) + offsets[e]
        bars = ax.errorbar(
            effects.coef[:, e], positions, xerr=effects.errors[:, :, e], fmt="o", ms=4, label=label
        )
        _mark_zeros(ax, effects.labels[:, e], effects.coef[:, e], positions, bars[0].get_color())
    ax.axvline(0, color="0.5", lw=0.8)
    ax.set_yticks(range(count), effects.names)
    xlabel = f"coefficient{effects.unit}" + ", with 95% interval" * effects.record.tuning.refit
    ax.set(ylim=(count - 0.5, -0.5), xlabel=xlabel + _key(effects))
    canvas.legend_beside(ax)
    return ax


def _mark_zeros(ax: Any, labels: Ints, x: Floats, y: Floats, color: str) -> None:
    """A zero that selection set is no estimate, and must not look like a very precise one."""
    if (is_zero := labels == 0).any():
        ax.scatter(x[is_zero], y[is_zero], s=22, facecolors="white", edgecolors=color, zorder=3)


def _key(effects: Effects) -> str:
    parts = ["hollow: set to zero"] * (not effects.labels.all())
    parts += ["dotted: left free"] * (effects.freed is not None)
    return f"\n({'; '.join(parts)})" if parts else ""


def _draw_band(effects: Effects, k: int, members: list[int], ax: Any, **style: Any) -> None:
    taus = effects.record.system.taus
    members = sorted(members, key=taus.__getitem__)
    marker = "o" if len(members) <= _MOST_MARKERS else None
    ax.plot(taus[members], effects.coef[k, members], marker=marker, ms=3, **style)
    if marker:
        zeros = effects.labels[k, members], taus[members], effects.coef[k, members]
        _mark_zeros(ax, *zeros, style["color"])
    if effects.freed is not None:
        ax.plot(taus[members], effects.freed[k, members], color=style["color"], ls=":", lw=1)
    if effects.band is not None:
        pointwise = effects.lower[k, members], effects.upper[k, members]
        for limits, alpha in ((pointwise, 0.2), (effects.band[:, k, members], 0.12)):
            ax.fill_between(taus[members], *limits, color=style["color"], alpha=alpha, lw=0)


def draw_quantiles(effects: Effects, ax: Any) -> Any:
    """On given axes, all columns together. Otherwise a panel each, as their units differ."""
    system, names = effects.record.system, effects.names
    data_sets = system.data_sets()
    labels = [system.equations[members[0]].label for members in data_sets]
    sets = [canvas.plain(label[0]) if isinstance(label, tuple) else "" for label in labels]
    ylabel = "coefficient"
    if effects.band is not None:
        ylabel += ", with 95% pointwise\nand (lighter) simultaneous bands"
    ylabel += _key(effects)
    if ax is not None:
        for k, name in enumerate(names):
            for s, members in enumerate(data_sets):
                label = f"{name}, {sets[s]}" if len(sets) > 1 else name
                dashes = ("-", "--", ":", "-.")[s % 4]
                _draw_band(effects, k, members, ax, color=f"C{k}", ls=dashes, label=label)
        ax.axhline(0, color="0.5", lw=0.8)
        ax.set(xlabel="tau", ylabel=ylabel)
        canvas.legend_beside(ax)
        return canvas.axes(ax)

    panels = canvas.panels(names, "tau", ylabel)
    for k, panel in enumerate(panels):
        for s, members in enumerate(data_sets):
            _draw_band(effects, k, members, panel, color=f"C{s}", label=sets[s])
        panel.axhline(0, color="0.5", lw=0.8)
    if len(sets) > 1:
        panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    return panels[0]


def draw_mean_and_scale(effects: Effects, ax: Any) -> Any:
    ax, design = canvas.axes(ax, width=8), effects.record.design
    blocks = design.blocks[effects.columns]
    for number, block in enumerate(dict.fromkeys(blocks.tolist())):
        own, label = blocks == block, canvas.plain(design.block_names[block])
        errors, marker = effects.errors[:, own], "os^Dv"[number // 10 % 5]
        bars = {"xerr": errors[:, :, 0], "yerr": errors[:, :, 1], "elinewidth": 0.7}
        ax.errorbar(*effects.coef[own].T, fmt=marker, label=label, **bars)
    ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    ax.axvline(0, color="0.6", lw=0.8, zorder=0)
    ax.set(xlabel=f"effect on the mean{effects.unit}", ylabel=f"effect on the scale{effects.unit}")
    canvas.legend_beside(ax)
    return ax
