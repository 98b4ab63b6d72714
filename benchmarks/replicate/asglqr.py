"""Tables 4 to 7 of arXiv:2604.12694."""

from functools import partial

import numpy as np

import pqreg
from benchmarks.replicate import _births
from benchmarks.replicate._tables import CALLS, Columns, Table, estimate_of

#: By table and number of predictors; all four figures are in thousandths.
PUBLISHED = {
    (4, 300): (4.5, 11.2, 12.0, 4.6),
    (4, 900): (2.1, 4.6, 5.6, 2.2),
    (4, 1500): (1.4, 2.9, 3.0, 1.5),
    (5, 300): (2.6, 7.5, 3.9, 2.7),
    (5, 900): (1.6, 3.6, 2.5, 1.8),
    (5, 1500): (1.1, 2.4, 1.3, 1.3),
    (6, 300): (3.2, 9.3, 10.9, 2.3),
    (6, 900): (1.2, 3.2, 2.3, 1.4),
    (6, 1500): (1.0, 2.2, 1.3, 1.1),
}
ERRORS = {4: "normal", 5: "heteroscedastic", 6: "asymmetric"}
#: Table 7's held-out squared error for SGL-DADMM, in kilograms, by quantile.
TABLE_7 = {0.25: 3.285, 0.5: 3.016, 0.75: 3.667}


def simulation_draw(table: int, p: int, seed: int) -> Columns:
    """The paper names no quantile and no denominator for its rates. This takes the median, and
    counts false positives among the true zeros."""
    draw = pqreg.datasets.make_asglqr(n_groups=p // 3, errors=ERRORS[table], random_state=seed)
    model, truth = pqreg.asglqr(draw.formula, draw.data), draw.coef().drop("Intercept")
    columns = {}
    for name, options in CALLS.items():
        coef = estimate_of(model.fit(**options), options)[truth.index]
        errors = (coef - truth).abs()
        shares = (errors**2, errors, coef[truth == 0] != 0, (coef == 0) & (truth != 0))
        columns[name] = [1000 * share.mean() for share in shares]
    return columns


def birth_weight_split(tau: float, seed: int) -> Columns:
    train, test = _births.split(0.8, seed)
    model = pqreg.asglqr(_births.FORMULA, train)
    predictions = {
        "paper": model.fit(tau, select="paper", refit=False).predict(test),
        "default": model.fit(tau).predict(test),
        "none": np.quantile(train.kg, tau),
    }
    return {name: [((test.kg - fitted) ** 2).mean()] for name, fitted in predictions.items()}


def main(draws: int, jobs: int) -> None:
    figures = {"MSE": 2, "MAE": 1, "false positive rate": 1, "false negatives over p": 1}
    table = Table("Tables 4 to 6, in thousandths", figures, draws, jobs)
    for (number, p), published in PUBLISHED.items():
        table.add(f"Table {number}, p = {p}", published, partial(simulation_draw, number, p))
    columns = ("Paper", *CALLS, "No predictor")
    table = Table("Table 7, birth weight", {"held-out MSE": 3}, draws, jobs, columns)
    for tau, error in TABLE_7.items():
        table.add(f"`tau = {tau}`", [error], partial(birth_weight_split, tau))
