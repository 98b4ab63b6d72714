"""Tests of equal slopes and bands after selection, on pure location shifts.

Run as ``python -m benchmarks.after_selection``.
"""

import argparse
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pqreg
from benchmarks.montecarlo import Figures, run_draws
from benchmarks.selection.designs import LAWS

TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]
FITS: dict[str, tuple[str, dict[str, Any]]] = {
    "hetqr": ("hetqr", {}),
    "hetqr, split": ("hetqr", {"inference": "split"}),
    "rq, SCAD": ("rq", {"penalty": "scad"}),
    "rq, fused": ("rq", {"penalty": "scad", "fuse": True}),
    "asglqr": ("asglqr", {}),
    "gper": ("gper", {}),
}


class Shift(NamedTuple):
    n: int
    p: int
    errors: str
    correlation: float
    slopes: tuple[float, ...]


DESIGNS = [
    Shift(400, 8, "normal", 0.0, (0.3, 0.25, 0.2, 0.15)),
    Shift(600, 20, "t3", 0.4, (0.5, -0.4, 0.3, 0.3, 0.2)),
]


def one_draw(design: Shift, name: str, seed: int) -> Figures:
    """The figures are NaN if nothing is selected."""
    rng, (model, options) = np.random.default_rng([seed, design.n]), FITS[name]
    X = np.sqrt(1 - design.correlation) * rng.standard_normal((design.n, design.p))
    X += np.sqrt(design.correlation) * rng.standard_normal((design.n, 1))
    data = pd.DataFrame(X).add_prefix("x")
    truth = pd.Series(np.pad(design.slopes, (0, design.p - len(design.slopes))), data.columns)
    data["y"] = X @ truth.to_numpy() + LAWS[design.errors].rvs(design.n, random_state=rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pqreg.PqregWarning)
        fit = getattr(pqreg, model)("y ~ .", data).fit(TAUS, **options)
        if not fit.selected:
            return {"size": np.nan, "covered": 0, "bands": 0, "size, as given": np.nan}
        band, as_given = fit.conf_band(), np.nan
        if len(fit.params) > len(TAUS) + len(fit.selected) or not options.get("fuse"):
            given = getattr(pqreg, model)("y ~ .", data).fit_structure(fit.structure, TAUS)
            as_given = given.test_equal_slopes().pvalue
        size = fit.test_equal_slopes().pvalue < 0.05
    columns = band.index.str.partition("[").get_level_values(0)
    own = (band[columns == column] for column in fit.selected)
    pairs = zip(own, truth[fit.selected], strict=True)
    covered = [((limits[0] <= slope) & (slope <= limits[1])).all() for limits, slope in pairs]
    figures = {"size": size, "covered": sum(covered), "bands": len(covered)}
    return figures | {"size, as given": as_given < 0.05}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--draws", type=int, default=200, help="draws for each cell (200)")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the draws (1)")
    arguments = parser.parse_args()
    print("fit", "rejects / bands cover / rejects with the structure as given, %", sep="\t")
    for name in arguments.fits:
        draws = (partial(one_draw, design, name) for design in DESIGNS)
        means = (run_draws(draw, arguments.draws, arguments.jobs).mean() for draw in draws)
        cells = ((m["size"], m["covered"] / m["bands"], m["size, as given"]) for m in means)
        print(
            name,
            *(" / ".join(f"{100 * x:.1f}" for x in cell) for cell in cells),
            sep="\t",
            flush=True,
        )


if __name__ == "__main__":
    main()
