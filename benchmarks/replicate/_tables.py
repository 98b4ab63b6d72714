"""Prints the manual's tables: each published figure, beside the paper's call and the default."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

import pqreg
from benchmarks.montecarlo import run_draws

#: The options of each column's fit.
CALLS: dict[str, dict[str, Any]] = {'`select="paper"`': {"select": "paper"}, "Default": {}}
#: A draw's figures for each column.
Columns = Mapping[str, Sequence[float]]


def estimate_of(fit: pqreg.Results, options: Mapping[str, Any]) -> Any:
    """The papers score their penalized estimate. The default's is its refit."""
    return fit.coef_penalized if options.get("select") == "paper" else fit.coef


class Table:
    """A row per design. `figures` names what each cell holds, with its decimals."""

    def __init__(
        self,
        title: str,
        figures: Mapping[str, int],
        draws: int,
        jobs: int,
        columns: Sequence[str] = ("Paper", *CALLS),
    ) -> None:
        self._decimals, self._draws, self._jobs = list(figures.values()), draws, jobs
        print(f"\n{title}: {' / '.join(figures)} ({draws} draws)\n")
        _print_row("Design", *columns)
        _print_row(*["---"] * (len(columns) + 1))

    def add(
        self, design: str, published: Sequence[float] | None, draw: Callable[[int], Columns]
    ) -> None:
        def flat(seed: int) -> dict[str, float]:
            columns = draw(seed).items()
            return {f"{name}:{k}": x for name, own in columns for k, x in enumerate(own)}

        cells: dict[str, list[str]] = {}
        for key, values in run_draws(flat, self._draws, self._jobs).items():
            cell = cells.setdefault(str(key).rpartition(":")[0], [])
            cell.append(_with_error(values, self._decimals[len(cell)]))
        paper = [] if published is None else [" / ".join(f"{x:g}" for x in published)]
        _print_row(design, *paper, *(" / ".join(cell) for cell in cells.values()))


def _with_error(values: pd.Series, decimals: int) -> str:
    """The mean, with its Monte Carlo error in units of the last digit."""
    error = round(values.sem(skipna=False) * 10**decimals) if len(values) > 1 else 0
    return f"{values.mean(skipna=False):.{decimals}f}" + f"({error})" * (error > 0)


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
