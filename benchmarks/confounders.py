"""Coverage and width of the 95% interval for a kept column, after double selection.

    python -m benchmarks.confounders --draws 1000

The controls are AR(0.5) normal, and confound through ``t = sum_j x_j / j**2``:
``d = c_d t + N(0, 1)`` and ``y = d / 2 + c_y t + N(0, 1)``. Widths are set against those of a fit
on d and t alone, which knows all that the controls do.
"""

import argparse
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pqreg
from benchmarks.montecarlo import run_draws

EFFECT = 0.5


class Cell(NamedTuple):
    n: int
    p: int
    c_d: float
    c_y: float
    tau: float
    #: "plain", "weights", "clusters", "heteroscedastic", "gper", "naive" or "split".
    variant: str = "plain"


STRENGTHS = [(0.25, 0.25, 0.5), (1, 0.5, 0.5), (2, 0.3, 0.75), (0.5, 2, 0.25), (2, 2, 0.5)]
GRID = [Cell(*size, *strength) for size in [(250, 300), (1000, 100)] for strength in STRENGTHS]
VARIANTS = [
    Cell(400, 100, 2, 0.35, 0.5, variant)
    for variant in ("naive", "split", "plain", "weights", "clusters", "heteroscedastic", "gper")
]


def draw(cell: Cell, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(
        [13, cell.n, cell.p, int(100 * cell.c_d), int(100 * cell.c_y), seed]
    )
    cluster = np.arange(cell.n) // 5

    def noise(*shape: int) -> np.ndarray:
        own = rng.normal(size=(cell.n, *shape))
        if cell.variant != "clusters":
            return own
        return (own + rng.normal(size=(cell.n, *shape))[cluster]) / np.sqrt(2)

    X = lfilter([np.sqrt(0.75)], [1, -0.5], noise(cell.p + 20))[:, 20:]
    t = X @ (1 / np.arange(1, cell.p + 1) ** 2)
    d = cell.c_d * t + noise()
    errors = noise()
    if cell.variant == "heteroscedastic":
        errors = rng.standard_t(3, cell.n) * np.exp(d / 6)
    y = EFFECT * d + cell.c_y * t + errors

    model = pqreg.GPER if cell.variant == "gper" else pqreg.QuantReg
    weights = rng.lognormal(sigma=0.5, size=cell.n) if cell.variant == "weights" else None
    options: dict[str, Any] = {}
    if cell.variant == "clusters":
        options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    first = np.column_stack([np.ones(cell.n), d])
    selected = model(y, np.column_stack([first, X]), weights=weights).fit(
        cell.tau,
        penalty="scad",
        penalty_factor=np.r_[0, 0, np.ones(cell.p)],
        inference=cell.variant if cell.variant in ("naive", "split") else "double",
        **options,
    )
    knowing = model(y, np.column_stack([first, t]), weights=weights).fit_structure(
        np.ones((3, 1), dtype=int), cell.tau, **options
    )
    (low, high), (least, most) = selected.conf_int().iloc[1], knowing.conf_int().iloc[1]
    return {
        "covers": low < EFFECT < high,
        "knowing covers": least < EFFECT < most,
        "width": high - low,
        "knowing width": most - least,
        "controls": len(selected.selected) - 1,
    }


def table(cells: list[Cell], draws: int, jobs: int) -> pd.DataFrame:
    means = pd.DataFrame([run_draws(partial(draw, cell), draws, jobs).mean() for cell in cells])
    figures = {
        "covers, %": (100 * means["covers"]).round(1),
        "knowing covers, %": (100 * means["knowing covers"]).round(1),
        "width ratio": (means["width"] / means["knowing width"]).round(2),
        "controls": means["controls"].round(1),
    }
    return pd.DataFrame(cells).assign(**figures)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", choices=["grid", "variants"])
    options = parser.parse_args()
    for name, cells in {"grid": GRID, "variants": VARIANTS}.items():
        if options.only in (None, name):
            print(table(cells, options.draws, options.jobs).to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
