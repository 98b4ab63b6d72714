"""Runs seeded draws, and prints their means beside published figures."""

import warnings
from collections.abc import Callable, Mapping

import joblib
import pandas as pd

from pqreg.errors import PqregWarning

Figures = Mapping[str, float]


def run_draws(draw: Callable[[int], Figures], draws: int, jobs: int = 1) -> pd.DataFrame:
    """Call ``draw(seed)`` for seeds 0 to ``draws - 1``: a row a draw, and a column a figure.

    pqreg's warnings are counted and printed once, so that they do not bury the table.
    """
    tasks = (joblib.delayed(_recording_warnings)(draw, seed) for seed in range(draws))
    figures, warned = zip(*joblib.Parallel(jobs)(tasks), strict=True)
    counts = pd.Series([name for names in warned for name in names], dtype=object).value_counts()
    for name, count in counts.items():
        print(f"({name} in {count} of the next {draws} draws)")
    return pd.DataFrame(list(figures), dtype=float)


def report(title: str, ours: pd.DataFrame | Figures, published: Figures | None = None) -> None:
    """Print each figure beside the published one.

    `ours` is a table from `run_draws`, whose means get Monte Carlo standard errors, or the
    figures of a single study.
    """
    table = ours if isinstance(ours, pd.DataFrame) else pd.DataFrame([ours], dtype=float)
    published = published or {}
    if unknown := set(published) - set(table.columns):
        raise KeyError(f"published figures that were not measured: {sorted(unknown)}")
    width = max(len(str(name)) for name in table.columns)
    print(title + (f" ({len(table)} draws)" if len(table) > 1 else ""))
    print(f"  {'':{width}}  {'published':>10}  {'ours':>10}  {'MC error':>10}")
    for name, values in table.items():
        paper = f"{published[name]:.7g}" if name in published else "-"
        error = f"{values.sem(skipna=False):.2g}" if len(table) > 1 else "-"
        mean = values.mean(skipna=False)
        shown = f"{mean:.2f}" if abs(mean) >= 100 else f"{mean:.4g}"
        print(f"  {name!s:{width}}  {paper:>10}  {shown:>10}  {error:>10}")
    print(flush=True)


def _recording_warnings(draw: Callable[[int], Figures], seed: int) -> tuple[Figures, set[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PqregWarning)
        figures = draw(seed)
    return figures, {warning.category.__name__ for warning in caught}
