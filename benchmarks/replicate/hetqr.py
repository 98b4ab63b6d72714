"""Tables 1 and 5 of He et al. (2016). The glioma data of its real-data study are not bundled."""

from functools import partial

import pqreg
from benchmarks.montecarlo import report, run_draws

TAU = [0.25, 0.5, 0.75]
FIGURES = ("model size", "F-measure, %", "estimation error")
#: By table and number of predictors. The paper tunes on 5000 further rows, and we by EBIC.
PUBLISHED = {(1, 6): (9.6, 97, 0.260), (1, 100): (9.3, 99, 0.295), (5, 600): (10.6, 96, 0.446)}
#: Table 1's rows for the fused adaptive lasso, by number of predictors.
PUBLISHED_FAL = {6: (11.1, 91, 0.253), 100: (17.7, 70, 0.419)}


def one_draw(table: int, p: int, seed: int, fal: bool = False) -> dict[str, float]:
    draw = pqreg.datasets.make_hetqr(table, p=p, random_state=seed)
    if fal:
        fit = pqreg.rq(draw.formula, draw.data).fit(TAU, penalty="alasso", fuse=True)
    else:
        fit = pqreg.hetqr(draw.formula, draw.data).fit(TAU)
    slopes = fit.coef.drop("Intercept").to_numpy()
    truth = draw.coef(TAU).drop("Intercept").to_numpy()
    found, active = slopes != 0, truth != 0
    f_measure = 200 * (found & active).sum() / (found.sum() + active.sum())
    error = abs(slopes - truth).sum() / len(TAU)
    return dict(zip(FIGURES, (found.sum(), f_measure, error), strict=True))


def main(draws: int, jobs: int) -> None:
    for (table, p), published in PUBLISHED.items():
        report(
            f"Table {table}, n = 500, p = {p}",
            run_draws(partial(one_draw, table, p), draws, jobs),
            dict(zip(FIGURES, published, strict=True)),
        )
    for p, published in PUBLISHED_FAL.items():
        report(
            f"Table 1, FAL, n = 500, p = {p}",
            run_draws(partial(one_draw, 1, p, fal=True), draws, jobs),
            dict(zip(FIGURES, published, strict=True)),
        )
    wide = run_draws(partial(one_draw, 1, 600), draws, jobs)
    report("Not in the paper: Table 1's design at p = 600", wide)
