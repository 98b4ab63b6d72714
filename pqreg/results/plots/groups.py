"""The plot of which groups share each effect."""

from __future__ import annotations

from typing import Any

import numpy as np

from pqreg.results.names import equation_names
from pqreg.results.plots import canvas
from pqreg.results.plots.effects import Effects


def draw_groups(effects: Effects, ax: Any) -> Any:
    """Within a row, cells of one colour share an effect, and white is zero."""
    count, n_groups = effects.coef.shape
    ax = canvas.axes(ax, min(14, 3 + 0.8 * n_groups), min(14, 2.2 + 0.36 * count))
    shade = np.full(effects.coef.shape, np.nan)
    for k, (labels, coef) in enumerate(zip(effects.labels, effects.coef, strict=True)):
        if labels.all() and len(set(labels)) == 1:
            shade[k] = -1
        else:
            shade[k, labels > 0] = np.unique(coef[labels > 0], return_inverse=True)[1] % 8
    colours = canvas.pyplot().get_cmap("Set2").colors[:7]
    palette = canvas.pyplot().matplotlib.colors.ListedColormap(["0.88", *colours, "lightskyblue"])
    ax.pcolormesh(np.ma.masked_invalid(shade), cmap=palette, vmin=-1.5, vmax=7.5, ec="white", lw=2)
    if n_groups <= 16:
        for (k, e), value in np.ndenumerate(effects.coef):
            ax.text(e + 0.5, k + 0.5, f"{value:.3g}", ha="center", va="center", fontsize=8)
    groups = [canvas.plain(name) for name in equation_names(effects.record.system)]
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(np.arange(n_groups) + 0.5, groups, **(slant if max(map(len, groups)) > 3 else {}))
    ax.set_yticks(np.arange(count) + 0.5, effects.names)
    ax.set_ylim(count, 0)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title(
        "Grey: shared by all. One colour in a row: one effect. White: zero.", fontsize="medium"
    )
    return ax
