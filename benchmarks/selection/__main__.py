"""How often tuning selects a predictor without effect, and how often it finds real ones.

Tasks: "noise" (% of draws that select anything), "eight" (% that select exactly three effects of
eight standard errors), "five" and "ten fives" (% found of one or ten effects of five, among 50).
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import pandas as pd

from benchmarks.montecarlo import Figures, run_draws
from benchmarks.selection.designs import MODELS, TASKS, Cell, outcome
from pqreg.errors import PqregWarning
from pqreg.selection import row_scores, stepwise, stepwise_criterion, terms

#: The constants were chosen on these kinds of design, and on the papers' with seeds from 1000.
DEVELOPMENT = [
    Cell("", "", 0.9, "normal", "normal", 600, 50),
    Cell("", "", 0.95, "normal", "binary", 200, 50),
    Cell("", "", 0.5, "t3", "normal", 200, 200),
    Cell("", "", 0.95, "hetero", "normal", 200, 50),
    Cell("", "", 0.9, "lognormal", "skewed", 600, 50),
]
REPORT = [
    replace(cell, correlation=0.4)
    for cell in (
        Cell("", "", 0.5, "normal", "normal", 400, 50),
        Cell("", "", 0.05, "normal", "binary", 300, 10),
        Cell("", "", 0.95, "t3", "normal", 200, 1000),
        Cell("", "", 0.25, "lognormal", "skewed", 1000, 100),
        Cell("", "", 0.9, "lognormal", "binary", 500, 200),
        Cell("", "", 0.75, "hetero", "normal", 5000, 10),
        Cell("", "", 0.1, "hetero", "skewed", 400, 100),
        Cell("", "", 0.5, "t3", "binary", 300, 30),
        Cell("", "", 0.8, "normal", "normal", 500, 50, extra="clusters"),
        Cell("", "", 0.2, "t3", "normal", 800, 50, extra="weights"),
    )
]
FIGURE = {"noise": "false", "eight": "exact", "five": "found", "ten fives": "found"}
CONSTANTS = {
    "LEVEL": stepwise_criterion,
    "WINDOW": row_scores,
    "SHORT_LIST": terms,
    "LOOK_AHEAD": stepwise,
}


def one_draw(
    cell: Cell, options: dict[str, Any], scaled: tuple[str, float] | None, seed: int
) -> Figures:
    name, factor = scaled or ("LEVEL", 1)
    value = getattr(CONSTANTS[name], name)
    patched = mock.patch.object(CONSTANTS[name], name, type(value)(value * factor))
    with patched, warnings.catch_warnings():
        warnings.simplefilter("ignore", PqregWarning)
        return outcome(cell, options, seed)


def cell_of(design: Cell, model: str, task: str) -> Cell:
    tau = 0.7 if (model, design.tau) == ("cogper", 0.5) else design.tau
    return replace(design, model=model, task=task, tau=tau, p=50 if "five" in task else design.p)


def measure(arguments: argparse.Namespace, scaled: tuple[str, float] | None) -> pd.DataFrame:
    """A row for each cell, which is also printed as it is done, unless a constant is scaled."""
    designs = DEVELOPMENT if arguments.development or arguments.constants else REPORT
    options = {"select": arguments.select} if arguments.select else {}
    rows = []
    for number in arguments.designs or range(1, len(designs) + 1):
        for model in arguments.models:
            for task in arguments.tasks:
                cell = cell_of(designs[number - 1], model, task)
                draw = partial(one_draw, cell, options, scaled)
                figure = run_draws(draw, arguments.draws, arguments.jobs)[FIGURE[task]].mean()
                rows.append({"design": number, "model": model, "task": task, "figure": figure})
                if not arguments.constants:
                    print(number, *vars(cell).values(), f"{figure:.1f}", sep="\t", flush=True)
    return pd.DataFrame(rows)


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.selection", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--designs", nargs="+", type=int, help="by number, from 1 (all)")
    parser.add_argument("--development", action="store_true", help="use the development designs")
    parser.add_argument("--constants", action="store_true", help="halve and double each on those")
    parser.add_argument("--select", help="another rule than the default")
    parser.add_argument("--draws", type=int, default=200, help="draws for each cell (200)")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the draws (1)")
    arguments = parser.parse_args(words)
    if arguments.constants:
        print("constant", *arguments.tasks, sep="\t")
        for scaled in [None, *((name, factor) for name in CONSTANTS for factor in (0.5, 2))]:
            means = measure(arguments, scaled).groupby("task", sort=False).figure.mean()
            label = "{} x {:g}".format(*scaled) if scaled else "as set"
            print(label, *(f"{mean:.1f}" for mean in means), sep="\t", flush=True)
        return
    cells = measure(arguments, None)
    for by in ("model", "design"):
        table = cells.pivot_table("figure", by, "task", sort=False)
        print(f"\nMeans by {by}, of {arguments.draws} draws a cell\n{table.round(1)}")


if __name__ == "__main__":
    main()
