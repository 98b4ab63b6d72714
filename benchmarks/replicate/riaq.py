"""Tables 1 and 2 of Zeng, Wan, Zhong and Liu (2024), and designs unlike theirs."""

from functools import partial

import numpy as np
import pandas as pd

import pqreg
from benchmarks.replicate._tables import CALLS, Columns, Table, estimate_of

TAUS = (0.5, 0.75, 0.9)
#: The RMSE at each of `TAUS`, by example, error law and number of predictors.
PUBLISHED = {
    (1, "normal", 200): (0.0132, 0.0109, 0.0308),
    (1, "normal", 400): (0.0084, 0.0069, 0.0219),
    (1, "t", 200): (0.0249, 0.0179, 0.0388),
    (1, "t", 400): (0.0093, 0.0106, 0.0273),
    (1, "mixture", 200): (0.0160, 0.0146, 0.0372),
    (1, "mixture", 400): (0.0086, 0.0086, 0.0217),
    (2, "normal", 200): (0.0196, 0.0211, 0.0331),
    (2, "normal", 400): (0.0115, 0.0131, 0.0222),
    (2, "t", 200): (0.0115, 0.0356, 0.0417),
    (2, "t", 400): (0.0108, 0.0075, 0.0506),
    (2, "mixture", 200): (0.0233, 0.0183, 0.0383),
    (2, "mixture", 400): (0.0155, 0.0101, 0.0318),
}
#: Each design's rows per group, and the values that each active predictor deals out to the groups.
OTHER_DESIGNS = {
    "1 active predictor": ([40] * 10, [[-1, 1]]),
    "12 active predictors": ([40] * 10, [[-1, 1], [0, 2], [1.5], [-2, 0, 2]] * 3),
    "15 active predictors": ([40] * 10, [[-1, 1], [1], [-1]] * 5),
    "8 effects that cancel when pooled": ([40] * 10, [[-1, 1]] * 8),
    "30 groups": ([40] * 30, [[-1, 1], [2], [-2, 0, 2]]),
    "unequal groups": ([12, 15, 20, 25, 30, 40, 50, 60, 80, 120], [[-2, 0, 2], [1], [-1, 1]]),
    "no heterogeneity": ([40] * 10, [[1], [-1], [0.5]]),
    "pure noise": ([40] * 10, []),
}
FIGURES = {"RMSE in thousandths": 1, "true structure, %": 0}


def ties_of(coef: pd.DataFrame) -> pd.DataFrame:
    """0 for a zero, and otherwise the position, from 1, of the first group with that value."""
    values = coef.to_numpy()
    first = (values[:, :, None] == values[:, None, :]).argmax(axis=2) + 1
    return pd.DataFrame(first * (values != 0), coef.index, coef.columns)


def oracle_of(model: pqreg.RIAQ, truth: pd.DataFrame, tau: float) -> pqreg.Results:
    """The fit of the true structure, in which the intercepts are equal."""
    structure = ties_of(truth)
    structure.loc["Intercept"] = 1
    return model.fit_structure(structure.loc[model.exog_names], tau)


def paper_model(
    example: int, errors: str, p: int, tau: float, seed: int
) -> tuple[pqreg.RIAQ, pd.DataFrame]:
    """The model and its truth. As in the paper, it has no intercept at the median."""
    draw = pqreg.datasets.make_riaq(example, p=p, errors=errors, random_state=seed)
    return pqreg.riaq(draw.formula + (" - 1" if tau == 0.5 else ""), draw.data), draw.coef(tau)


def _against_truth(model: pqreg.RIAQ, truth: pd.DataFrame, tau: float, *calls: str) -> Columns:
    """The RMSE is the root of the mean over all slopes."""
    slopes = truth.drop("Intercept")

    def rmse(coef: pd.DataFrame) -> float:
        return 1000 * np.sqrt(((coef.loc[slopes.index] - slopes) ** 2).mean(axis=None))

    columns: dict[str, list[float]] = {}
    for name in calls:
        coef = estimate_of(model.fit(tau, **CALLS[name]), CALLS[name])
        exact = ties_of(coef.loc[slopes.index]) == ties_of(slopes)
        columns[name] = [rmse(coef), 100 * exact.all(axis=None)]
    return columns | {"Oracle": [rmse(oracle_of(model, truth, tau).coef)]}


def paper_draw(example: int, errors: str, p: int, tau: float, seed: int) -> Columns:
    return _against_truth(*paper_model(example, errors, p, tau, seed), tau, *CALLS)


def other_draw(design: str, seed: int, p: int = 200) -> Columns:
    """The paper's predictors, with t(3) errors and an intercept."""
    rows, effects = OTHER_DESIGNS[design]
    rng, K, n = np.random.default_rng(seed), len(rows), sum(rows)
    truth = pd.DataFrame(0.0, ["Intercept", *(f"x{j}" for j in range(p))], range(K))
    for j, values in enumerate(effects):
        truth.loc[f"x{j}"] = rng.permutation(np.resize(values, K))
    group = np.repeat(np.arange(K), rows)
    X = np.sqrt(0.7) * rng.standard_normal((n, p)) + np.sqrt(0.3) * rng.standard_normal((n, 1))
    y = (X * truth.to_numpy()[1:, group].T).sum(axis=1) + rng.standard_t(3, n)
    data = pd.DataFrame(X, columns=truth.index[1:]).assign(y=y)
    return _against_truth(pqreg.riaq("y ~ .", data, groups=group), truth, 0.5, "Default")


def main(draws: int, jobs: int) -> None:
    for position, tau in enumerate(TAUS):
        table = Table(f"tau = {tau}", FIGURES, draws, jobs, ("Paper", *CALLS, "Oracle"))
        for (example, errors, p), published in PUBLISHED.items():
            draw = partial(paper_draw, example, errors, p, tau)
            table.add(f"Example {example}, {errors}, p = {p}", [1000 * published[position]], draw)
    table = Table("Not in the paper", FIGURES, draws, jobs, ("Default", "Oracle"))
    for design in OTHER_DESIGNS:
        table.add(design, None, partial(other_draw, design))
