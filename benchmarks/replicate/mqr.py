"""Table 2 of Dai, Müller and Carroll, and its liver toxicity and financial studies."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import pqreg
from benchmarks.montecarlo import report, run_draws

TAU = np.arange(1, 6) / 6
FIGURES = ("positive selection, %", "false discovery, %", "absolute error")
PUBLISHED = {
    (100, 100): (98.3, 1.1, 0.3),
    (100, 200): (98.2, 0.7, 0.3),
    (200, 1000): (99.7, 0.1, 0.1),
}
INDICES = ["VIX", "GSPC", "DJI"]
#: Table 7 scores the GSPC and DJI fits against each other's responses, so only VIX's is quoted.
PUBLISHED_VIX = {"scad": 10052.8, "mcp": 10020.6, None: 13408.5}


def one_draw(n: int, p: int, intercept: bool, seed: int) -> dict[str, float]:
    """As in the paper, false discoveries are a share of the inactive predictors."""
    draw = pqreg.datasets.make_mqr(n=n, p=p, random_state=seed)
    fit = pqreg.mqr(draw.formula + ("" if intercept else " - 1"), draw.data).fit(TAU)
    slopes = fit.coef.drop("Intercept", errors="ignore").to_numpy()
    truth = draw.coef(TAU).drop("Intercept").to_numpy()
    found, active = slopes.any(axis=1), truth.any(axis=1)
    error = abs(slopes - truth).sum(axis=0).mean()
    figures = (100 * found[active].mean(), 100 * found[~active].mean(), error)
    return dict(zip(FIGURES, figures, strict=True))


def liver_study(liver: pd.DataFrame) -> None:
    """Low and high doses are the experiments, and each screens its 200 best genes."""
    data = liver.filter(regex="^(A_|cholesterol)").assign(high=liver["dose"] > 200)
    model = pqreg.mqr("np.log10(cholesterol) ~ .", data, experiments="high")
    tau = np.arange(1, 10) / 10
    for penalty in ("scad", "mcp"):
        for select in ("mqbic", "ebic"):
            fit = model.fit(tau, penalty=penalty, select=select, screen=200, standardize=False)
            title = f"Liver toxicity, {penalty.upper()}, {select}: {', '.join(fit.selected)}"
            report(title, {"genes": len(fit.selected)}, {"genes": 2})


def financial_study(indices: pd.DataFrame) -> None:
    """The paper's settings, and the check loss summed over quantiles and validation rows."""
    train, validation = (
        indices[indices["sample"] == sample].drop(columns="sample")
        for sample in ("train", "validation")
    )
    model = pqreg.mqr(f"{' + '.join(INDICES)} ~ .", train)
    tau, p = np.arange(1, 20) / 20, train.shape[1] - len(INDICES)
    lam = np.exp(np.linspace(-0.8, -2.9, 40))
    for penalty, published in PUBLISHED_VIX.items():
        if penalty is None:
            fit, title = model.fit(tau, lam=0), "unpenalized"
        else:
            fit = model.fit(tau, penalty=penalty, lam=lam, T=np.log(p), standardize=False)
            title = f"{penalty.upper()}: {', '.join(fit.selected)}"
        fitted = fit.predict(validation)
        figures = {"predictors": len(fit.selected)}
        for index in INDICES:
            residuals = validation[[index]].to_numpy() - fitted[index].to_numpy()
            figures[f"{index} loss"] = (residuals * (tau - (residuals < 0))).sum()
        paper = {"predictors": p if penalty is None else 4, "VIX loss": published}
        report(f"Financial indices, {title}", figures, paper)


def with_data(study: Callable[[pd.DataFrame], None], load: Callable[[], pd.DataFrame]) -> None:
    try:
        data = load()
    except pqreg.PqregError as error:
        print(f"Skipped a study. {error}\n")
        return
    with warnings.catch_warnings():
        # The paper scores its quantiles as they are, crossing or not.
        warnings.filterwarnings("ignore", ".*cross", pqreg.DataWarning)
        study(data)


def main(draws: int, jobs: int) -> None:
    for (n, p), published in PUBLISHED.items():
        for intercept, model in ((False, "the paper's model"), (True, "with intercepts added")):
            report(
                f"Table 2, n = {n}, p = {p}, {model}",
                run_draws(partial(one_draw, n, p, intercept), draws, jobs),
                dict(zip(FIGURES, published, strict=True)),
            )
    with_data(liver_study, pqreg.datasets.load_liver_toxicity)
    with_data(financial_study, pqreg.datasets.load_financial_indices)
