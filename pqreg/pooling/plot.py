"""The plot of partially pooled slopes."""

from __future__ import annotations

from typing import Any

import numpy as np

from pqreg.results.plots import canvas
from pqreg.results.plots.effects import Effects
from pqreg.results.record import Record


def draw_shrunken_slopes(means: Effects, record: Record, ax: Any) -> Any:
    """For each column, the groups' slopes in increasing order, around the mean and its interval."""
    coef, taus = record.outcome.estimate.coef(), record.method.tau
    label = "shrunken slopes, and their\nmean with its 95% interval"
    if ax is None:
        panels = canvas.panels(means.names, "groups, in order", label)
    else:
        panels = [canvas.axes(ax)] * len(means.names)
        ax.set(xlabel="groups, in order", ylabel=label)
    for k, panel in enumerate(panels):
        for t, members in enumerate(record.system.regressions()):
            name = [means.names[k]] * (ax is not None) + [f"tau={taus[t]:g}"] * (len(taus) > 1)
            colour = f"C{t if ax is None else k * len(taus) + t}"
            slopes = np.sort(coef[means.columns[k], members])
            ranks = np.arange(len(slopes)) + 1
            panel.plot(ranks, slopes, "o", ms=3, color=colour, label=", ".join(name))
            panel.axhline(means.coef[k, t], color=colour, lw=1)
            panel.axhspan(means.lower[k, t], means.upper[k, t], color=colour, alpha=0.15, lw=0)
    canvas.legend_beside(panels[-1])
    return panels[0]
