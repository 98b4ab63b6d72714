"""Tables 1 to 5 of He et al. (2016). The glioma data of its real-data study are not bundled."""

from functools import partial

import numpy as np
import pandas as pd

import pqreg
from benchmarks.replicate._tables import Columns, Table

TAU = [0.25, 0.5, 0.75]
N_ROWS, N_VALIDATION = 500, 5000
#: By table, number of predictors and their correlation.
PUBLISHED = {
    (1, 6, "autoregressive"): (9.6, 97, 0.260),
    (1, 100, "autoregressive"): (9.3, 99, 0.295),
    (2, 100, "autoregressive"): (8.6, 96, 0.347),
    (2, 100, "compound"): (8.9, 94, 0.346),
    (3, 100, "autoregressive"): (8.9, 92, 0.473),
    (3, 100, "compound"): (9.1, 91, 0.486),
    (4, 100, "autoregressive"): (8.7, 96, 0.288),
    (4, 100, "compound"): (8.7, 96, 0.272),
    (5, 600, "autoregressive"): (10.6, 96, 0.446),
    (5, 600, "compound"): (10.6, 96, 0.464),
}
#: Table 1's rows for the fused adaptive lasso, by number of predictors.
PUBLISHED_FAL = {6: (11.1, 91, 0.253), 100: (17.7, 70, 0.419)}
FIGURES = {"model size": 1, "F-measure, %": 1, "estimation error": 3}


def figures_of(coef: pd.DataFrame, truth: pd.DataFrame) -> tuple[float, float, float]:
    slopes, true = (table.drop("Intercept").to_numpy() for table in (coef, truth))
    found, active = slopes != 0, true != 0
    f_measure = 200 * (found & active).sum() / (found.sum() + active.sum())
    return found.sum(), f_measure, abs(slopes - true).sum() / len(TAU)


def one_draw(table: int, p: int, correlation: str, seed: int) -> Columns:
    """The default sees the training rows alone."""
    n = N_ROWS + N_VALIDATION
    draw = pqreg.datasets.make_hetqr(table, n=n, p=p, correlation=correlation, random_state=seed)
    paper = pqreg.hetqr(draw.formula, draw.data).fit(TAU, select="paper", cv=np.arange(n) >= N_ROWS)
    default = pqreg.hetqr(draw.formula, draw.data[:N_ROWS]).fit(TAU)
    estimates = {"paper": paper.coef_penalized, "default": default.coef}
    return {name: figures_of(coef, draw.coef(TAU)) for name, coef in estimates.items()}


def fused_draw(p: int, seed: int) -> Columns:
    draw = pqreg.datasets.make_hetqr(p=p, random_state=seed)
    fit = pqreg.rq(draw.formula, draw.data).fit(TAU, penalty="alasso", fuse=True)
    return {"default": figures_of(fit.coef, draw.coef(TAU))}


def main(draws: int, jobs: int) -> None:
    table = Table("Tables 1 to 5", FIGURES, draws, jobs)
    for (number, p, correlation), published in PUBLISHED.items():
        design = f"Table {number}, " + (f"p = {p}" if number == 1 else correlation)
        table.add(design, published, partial(one_draw, number, p, correlation))
    table = Table("The fused adaptive lasso", FIGURES, draws, jobs, ("Paper", "Default"))
    for p, published in PUBLISHED_FAL.items():
        table.add(f"Table 1, p = {p}", published, partial(fused_draw, p))
