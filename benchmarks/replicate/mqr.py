"""Tables 2 to 5 of Dai, Müller and Carroll (2023). The manual works its real-data studies."""

from functools import partial

import numpy as np

import pqreg
from benchmarks.replicate._tables import CALLS, Columns, Table, estimate_of

TAU = np.arange(1, 6) / 6
SIZES = ((100, 100), (100, 200), (200, 1000))
#: By table, at each of `SIZES`, with T = log(p) / 3.
PUBLISHED = {
    2: [(98.3, 1.1, 0.3), (98.2, 0.7, 0.3), (99.7, 0.1, 0.1)],
    3: [(93.0, 1.8, 0.3), (87.8, 0.9, 0.4), (97.5, 0.2, 0.2)],
    4: [(97.2, 1.8, 0.4), (91.3, 0.8, 0.4), (98.2, 0.2, 0.2)],
    5: [(93.7, 1.4, 0.5), (89.7, 0.7, 0.5), (96.2, 0.1, 0.3)],
}


def one_draw(table: int, n: int, p: int, seed: int) -> Columns:
    """As in the paper, there is no intercept, and false discoveries are a share of the inactive."""
    draw = pqreg.datasets.make_mqr(table, n=n, p=p, random_state=seed)
    model, truth = pqreg.mqr(draw.formula + " - 1", draw.data), draw.coef(TAU).drop("Intercept")
    active, columns = truth.to_numpy().any(axis=1), {}
    for name, options in CALLS.items():
        slopes = estimate_of(model.fit(TAU, **options), options).to_numpy()
        found, error = slopes.any(axis=1), abs(slopes - truth.to_numpy()).sum(axis=0).mean()
        columns[name] = (100 * found[active].mean(), 100 * found[~active].mean(), error)
    return columns


def main(draws: int, jobs: int) -> None:
    figures = {"positive selection, %": 1, "false discovery, %": 2, "absolute error": 2}
    table = Table("Tables 2 to 5", figures, draws, jobs)
    for number, rows in PUBLISHED.items():
        for (n, p), published in zip(SIZES, rows, strict=True):
            table.add(f"Table {number}, {n} x {p}", published, partial(one_draw, number, n, p))
