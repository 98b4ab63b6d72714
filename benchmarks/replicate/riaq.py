"""Tables 1 and 2 of Zeng, Wan, Zhong and Liu, designs unlike theirs, and their crime study."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import pqreg
from benchmarks.montecarlo import report, run_draws
from pqreg.core.arrays import Floats
from pqreg.core.losses import check_loss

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
RESPONSE = "ViolentCrimesPerPop"
POOLED = f"{RESPONSE} ~ . - division"


def _clusters(coef: pd.DataFrame) -> pd.DataFrame:
    """0 for a zero, and otherwise the position, from 1, of the first group with that value."""
    values = coef.to_numpy()
    first = (values[:, :, None] == values[:, None, :]).argmax(axis=2) + 1
    return pd.DataFrame(first * (values != 0), coef.index, coef.columns)


def _against_oracle(model: pqreg.RIAQ, truth: pd.DataFrame, tau: float) -> dict[str, float]:
    """The RMSE is the root of the mean over all slopes. The oracle knows the true structure."""
    slopes = truth.drop("Intercept")
    structure = _clusters(truth)
    structure.loc["Intercept"] = 1  # The oracle also knows that the intercepts are equal.
    found = model.fit(tau).coef.loc[slopes.index]
    oracle = model.fit_structure(structure.loc[model.exog_names], tau).coef.loc[slopes.index]
    rmse = [np.sqrt(((coef - slopes) ** 2).mean(axis=None)) for coef in (found, oracle)]
    exact = _clusters(found).equals(_clusters(slopes))
    return {"RMSE": rmse[0], "oracle's RMSE": rmse[1], "true structure, %": 100 * exact}


def paper_draw(example: int, errors: str, p: int, tau: float, seed: int) -> dict[str, float]:
    """As in the paper, the model has no intercept at the median."""
    draw = pqreg.datasets.make_riaq(example, p=p, errors=errors, random_state=seed)
    model = pqreg.riaq(draw.formula + (" - 1" if tau == 0.5 else ""), draw.data)
    return _against_oracle(model, draw.coef(tau), tau)


def other_draw(design: str, seed: int, p: int = 200) -> dict[str, float]:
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
    return _against_oracle(pqreg.riaq("y ~ .", data, groups=group), truth, 0.5)


def report_cell(title: str, draws: pd.DataFrame, published: dict[str, float] | None = None) -> None:
    if oracle := draws["oracle's RMSE"].mean():
        title += f": {draws['RMSE'].mean() / oracle:.2f} times the oracle's RMSE"
    report(title, draws, published)


def predict_riaq(train: pd.DataFrame, test: pd.DataFrame) -> pd.Series:
    """The paper's model, in which intercepts may be tied."""
    model = pqreg.riaq(f"{RESPONSE} ~ .", train, groups="division")
    return model.fit(intercept="fused").predict(test)


def predict_pooled(train: pd.DataFrame, test: pd.DataFrame) -> pd.Series:
    return pqreg.rq(POOLED, train).fit().predict(test)


def predict_by_division(train: pd.DataFrame, test: pd.DataFrame) -> pd.Series:
    parts = [
        pqreg.rq(POOLED, train[train["division"] == division]).fit(penalty="lasso").predict(rows)
        for division, rows in test.groupby("division", observed=True)
    ]
    return pd.concat(parts)


def predict_mean(train: pd.DataFrame, test: pd.DataFrame) -> pd.Series:
    return pqreg.gper(POOLED, train).fit(0.5, select="bic").predict(test)


def _errors(
    predict: Callable[[pd.DataFrame, pd.DataFrame], pd.Series],
    train: pd.DataFrame,
    test: pd.DataFrame,
) -> Floats:
    return (test[RESPONSE] - predict(train, test)).to_numpy()


def fold_losses(seed: int) -> dict[str, float]:
    """The held-out check loss on fold ``seed + 1`` of the data's own ten."""
    crime = pqreg.datasets.load_crime()
    held_out = pqreg.datasets.load_crime(ids=True)["fold"] == seed + 1
    methods = {
        "riaq": predict_riaq,
        "pooled quantile regression": predict_pooled,
        "lasso in each division": predict_by_division,
    }
    return {
        name: check_loss(_errors(predict, crime[~held_out], crime[held_out]), 0.5).mean()
        for name, predict in methods.items()
    }


def outlier_draw(count: int, seed: int) -> dict[str, float]:
    """Raise `count` training responses to their division's maximum plus 3 standard deviations.

    The paper gives neither its split nor its figures. Here a random fifth is held out, and pooled
    least squares with SCAD stands in for its mean-based rival.
    """
    crime = pqreg.datasets.load_crime().sample(frac=1, random_state=seed)
    test, train = crime.iloc[: len(crime) // 5], crime.iloc[len(crime) // 5 :].copy()
    highest = train.groupby("division", observed=True)[RESPONSE].transform("max")
    train.loc[train.index[:count], RESPONSE] = highest + 3 * crime[RESPONSE].std()
    figures = {}
    for name, predict in {"riaq": predict_riaq, "least squares": predict_mean}.items():
        errors = _errors(predict, train, test)
        figures |= {f"{name}, MSE": np.mean(errors**2), f"{name}, MAE": np.mean(abs(errors))}
    return figures


def crime_study(draws: int, jobs: int) -> None:
    crime = pqreg.datasets.load_crime()
    fit = pqreg.riaq(f"{RESPONSE} ~ .", crime, groups="division").fit(intercept="fused")
    figures = {
        "predictors": len(fit.selected),
        "parameters": len(fit.params),
        "BIC": fit.bic,
        "mean loss": check_loss(fit.resid, 0.5).mean(),
        "pooled mean loss": check_loss(pqreg.rq(POOLED, crime).fit().resid, 0.5).mean(),
    }
    published = {"predictors": 16, "mean loss": 0.035, "pooled mean loss": 0.186}
    report("Crime at the median, Tables 3 and 5", figures, published)
    report("Crime, held-out check loss by fold", run_draws(fold_losses, min(draws, 10), jobs))
    for count in (0, 10, 20, 40, 80):
        table = run_draws(partial(outlier_draw, count), min(draws, 10), jobs)
        report(f"Crime, test errors with {count} added outliers", table)


def main(draws: int, jobs: int) -> None:
    for (example, errors, p), published in PUBLISHED.items():
        for tau, rmse in zip(TAUS, published, strict=True):
            report_cell(
                f"Example {example}, {errors} errors, p = {p}, tau = {tau}",
                run_draws(partial(paper_draw, example, errors, p, tau), draws, jobs),
                {"RMSE": rmse},
            )
    for design in OTHER_DESIGNS:
        report_cell(
            f"Not in the paper, {design}", run_draws(partial(other_draw, design), draws, jobs)
        )
    crime_study(draws, jobs)
