"""Plots along the grid: coefficients, and the criterion."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.structure import Estimate
from pqreg.results.plots import canvas

#: In matplotlib's default cycle.
_N_COLOURS = 10
#: The characters of a list of names that fit in a legend.
_LONGEST_LIST = 30
_SIZE = "parameters"
_CRITERIA = {"ebic": "stepwise criterion", "cv": "held-out loss", "cv1se": "held-out loss"}


@dataclass(frozen=True, eq=False)
class Curves:
    """What is drawn of a `pqreg.Path`, with an entry for each candidate."""

    columns: list[str]
    intercept: int | None
    estimates: list[Estimate]
    #: None for a search over structures, which has no strengths.
    lam: Floats | None
    gamma: Floats | None
    select: str | None
    criterion: Floats | None
    criterion_se: Floats | None
    best: int | None
    #: The estimate of the fit that chose from the path.
    reported: Estimate | None
    is_refit: bool


def _strength_axis(ax: Any, which: str, name: str, values: Floats) -> None:
    """A logarithmic axis, with a linear stretch if a strength is zero."""
    positive = values[values > 0]
    scale: dict[str, Any] = {"value": "log" if len(positive) else "linear"}
    if 0 < len(positive) < len(values):
        scale = {"value": "symlog", "linthresh": positive.min()}
    getattr(ax, f"set_{which}scale")(**scale)
    getattr(ax, f"set_{which}label")(name)


def _growing_axis(ax: Any, name: str, values: Floats) -> None:
    """A horizontal axis along which models grow."""
    if name == _SIZE:
        ax.set_xlabel(name)
        ax.xaxis.get_major_locator().set_params(integer=True)
    else:
        _strength_axis(ax, "x", name, values)
        ax.invert_xaxis()


def _mark_chosen(ax: Any, name: str, strength: float) -> None:
    ax.axvline(strength, color="black", ls="--", lw=1, label=f"chosen {name} = {strength:.3g}")


def _slice(path: Curves) -> tuple[str, Floats, np.ndarray]:
    """The strength to plot against, and the candidates in its order. Of a grid in two
    strengths, these are the candidates that share the chosen one's gamma. A search over
    structures has no order of strengths, so its candidates are plotted against their size."""
    if path.lam is None:
        sizes = np.array([estimate.structure.n_params for estimate in path.estimates], float)
        return _SIZE, sizes, np.argsort(sizes, kind="stable")
    name, strengths, shown = "lam", path.lam, np.arange(len(path.lam))
    if path.gamma is not None:
        if len(np.unique(strengths)) == 1:
            name, strengths = "gamma", path.gamma
        else:
            shown = np.flatnonzero(path.gamma == path.gamma[-1 if path.best is None else path.best])
    return name, strengths, shown[np.argsort(-strengths[shown], kind="stable")]


def draw_coefficients(path: Curves, ax: Any) -> Any:
    ax = canvas.axes(ax, width=8)
    name, strengths, shown = _slice(path)
    supports = [path.estimates[k].structure.support for k in shown]
    if path.reported is not None:
        supports.append(path.reported.structure.support)
    entering = dict.fromkeys(j for support in supports for j in support if j != path.intercept)
    columns = np.array(list(entering), dtype=np.intp)
    coef = np.array([path.estimates[k].coef()[columns] for k in shown])
    marker, styles = "o" if len(shown) == 1 else None, _styles(path, columns.tolist())
    for k, (label, style) in enumerate(styles):
        ax.plot(strengths[shown], coef[:, k], marker=marker, **style)[0].set_label(label)
    if path.best is not None and len(path.estimates) > 1:
        _mark_chosen(ax, name, strengths[path.best])
        _mark_refit(
            ax, path, columns, [style["color"] for _, style in styles], strengths[path.best]
        )
    _growing_axis(ax, name, strengths[shown])
    ax.set_ylabel("coefficient" if path.lam is None else "penalized coefficient")
    canvas.legend_beside(ax)
    return ax


def _styles(path: Curves, columns: list[int]) -> list[tuple[str, dict[str, Any]]]:
    """Each curve's label and style. The reported columns have colours, and those that left after
    the chosen solution are dashed. A path that nothing was chosen from names the first to enter."""
    selected = chosen = columns[:_N_COLOURS]
    if path.reported is not None and path.best is not None:
        selected, chosen = (
            [j for j in columns if j in estimate.structure.support]
            for estimate in (path.reported, path.estimates[path.best])
        )
    removed = [j for j in chosen if j not in selected]
    styles = {j: ("_", {"color": "0.78", "lw": 0.7, "zorder": 1}) for j in columns}
    for k, j in enumerate(removed):
        label = ", ".join(canvas.plain(path.columns[j]) for j in removed)
        label = f"{len(removed):,} columns" if len(label) > _LONGEST_LIST else label
        styles[j] = "_" if k else f"{label} (removed)", {"color": "0.35", "lw": 1, "ls": "--"}
    for k, j in enumerate(selected):
        label = canvas.plain(path.columns[j]) + " (added)" * (j not in chosen)
        styles[j] = label, {"color": f"C{k}", "lw": 1.5, "ls": "-" if k < _N_COLOURS else "-."}
    for k, j in enumerate(rest := selected[2 * _N_COLOURS :]):
        styles[j] = "_" if k else f"{len(rest):,} more selected", {"color": "black", "lw": 0.7}
    return list(styles.values())


def _mark_refit(ax: Any, path: Curves, columns: Ints, colours: list[str], strength: float) -> None:
    if path.reported is None or path.lam is None or not path.is_refit:
        return
    coef = path.reported.coef()[columns]
    if coef.any():
        own = [colours[k] for k in np.nonzero(coef)[0]]
        ax.scatter(np.full(len(own), strength), coef[coef != 0], s=22, c=own, zorder=3)
        ax.scatter([], [], s=22, c="black", label="reported refit")


def draw_criterion(path: Curves, ax: Any) -> Any:
    assert path.criterion is not None and path.select is not None and path.best is not None
    ax = canvas.axes(ax)
    label = _CRITERIA.get(path.select, path.select.upper())
    lam, gamma = path.lam, path.gamma
    if lam is not None and gamma is not None and np.ptp(lam) > 0 and np.ptp(gamma) > 0:
        return _draw_surface(lam, gamma, path.criterion, path.best, label, ax)
    name, strengths, shown = _slice(path)
    shown = shown[np.isfinite(path.criterion[shown])]
    x, y = strengths[shown], path.criterion[shown]
    ax.plot(x, y, marker="o", ms=3)
    if path.criterion_se is not None:
        error = path.criterion_se[shown]
        ax.fill_between(x, y - error, y + error, alpha=0.2, lw=0, label="one standard error")
    _mark_chosen(ax, name, strengths[path.best])
    _growing_axis(ax, name, x)
    ax.set_ylabel(label)
    ax.legend(frameon=False)
    return ax


def _draw_surface(
    lam: Floats, gamma: Floats, criterion: Floats, best: int, label: str, ax: Any
) -> Any:
    """A square per candidate, since neither a refined grid nor a search fills a lattice."""
    shown = np.argsort(-criterion)
    shown = shown[np.isfinite(criterion[shown])]
    values = criterion[shown]
    # The few very poor models would otherwise use up the colours.
    top = np.quantile(values, 0.85) if len(values) else None
    squares = ax.scatter(lam[shown], gamma[shown], c=values, s=170, marker="s", vmax=top)
    ax.figure.colorbar(squares, ax=ax, label=label, extend="max")
    ax.plot(lam[best], gamma[best], "*", ms=13, color="red", mec="white", label="chosen")
    _strength_axis(ax, "x", "lam (fusion)", lam)
    _strength_axis(ax, "y", "gamma (sparsity)", gamma)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return ax
