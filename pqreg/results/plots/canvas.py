"""Figures, axes and labels."""

from __future__ import annotations

from typing import Any

from pqreg.errors import MissingPackageError

MOST_PANELS = 12


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingPackageError(
            "Plots need matplotlib: run `pip install matplotlib`, or install pqreg's `plot` extra."
        ) from error
    return pyplot


def kind_and_axes(kind: Any, ax: Any) -> tuple[Any, Any]:
    """Let ``plot(ax)`` mean ``plot(ax=ax)``."""
    return (None, kind) if ax is None and hasattr(kind, "figure") else (kind, ax)


def axes(ax: Any, width: float = 7.0, height: float = 4.5) -> Any:
    """The given axes, or new ones of this size in inches."""
    if ax is None:
        ax = pyplot().subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(titles: list[str], xlabel: str, ylabel: str, option: str = "columns") -> list[Any]:
    """A new figure with a panel for each title, or for as many as stay legible."""
    count = min(len(titles), MOST_PANELS)
    across = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    down = -(-count // across)
    size = (max(5.0, 3.2 * across), 0.8 + 2.4 * down)
    figure = pyplot().figure(figsize=size, layout="constrained")
    for k in range(count):
        panel = axes(figure.add_subplot(down, across, k + 1))
        panel.set_title(titles[k], fontsize="medium")
        panel.set_xlabel(xlabel if k >= count - across else "")
    figure.supylabel(ylabel, fontsize="medium", multialignment="center")
    if count < len(titles):
        figure.suptitle(f"The first {count} of {len(titles)} panels; choose others with {option}=")
    return list(figure.axes)


def plain(name: object) -> str:
    """A name that matplotlib neither reads as mathematics nor hides from a legend."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def legend_beside(ax: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")


def say_empty(ax: Any) -> Any:
    ax.text(0.5, 0.5, "No predictor was selected", ha="center", transform=ax.transAxes)
    return ax
