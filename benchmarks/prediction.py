"""The held-out check loss of several calls of rq on real data, over that of the default fit."""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pqreg
from benchmarks.montecarlo import Figures, report, run_draws
from pqreg.core.losses import check_loss

CALLS: dict[str, dict[str, Any]] = {
    "default SCAD": {"penalty": "scad"},
    "lasso, cv": {"penalty": "lasso", "select": "cv"},
    "lasso, cv, no refit": {"penalty": "lasso", "select": "cv", "refit": False},
    "lasso, cv1se, no refit": {"penalty": "lasso", "select": "cv1se", "refit": False},
    "no penalty": {},
}
#: The data, and the rows to train on.
STUDIES = (("births", 150), ("crime", 200), ("crime", 1000))


def load(name: str) -> tuple[str, pd.DataFrame]:
    if name == "crime":
        return "ViolentCrimesPerPop ~ .", pqreg.datasets.load_crime().select_dtypes("number")
    formula = "bwt ~ age + lwt + C(race) + smoke + I(ptl > 0) + ht + ui + ftv"
    return formula, pqreg.datasets.load_birthwt()


def one_split(name: str, n_rows: int, tau: float, seed: int) -> Figures:
    formula, data = load(name)
    train = data.sample(n_rows, random_state=seed)
    test, model = data.drop(train.index), pqreg.rq(formula, train)
    figures = {}
    for label, options in CALLS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pqreg.SelectionWarning)
            fit = model.fit(tau, **options)
        residuals = np.asarray(test[model.endog_names] - fit.predict(test))
        figures[f"{label}: loss"] = check_loss(residuals, tau).mean()
        figures[f"{label}: predictors"] = len(fit.selected)
    default = figures["default SCAD: loss"]
    return {key: value / default if "loss" in key else value for key, value in figures.items()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.prediction", description=__doc__)
    parser.add_argument("--draws", type=int, default=10, help="random splits (10)")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the splits (1)")
    arguments = parser.parse_args()
    for name, n_rows in STUDIES:
        for tau in (0.5, 0.9):
            split = partial(one_split, name, n_rows, tau)
            figures = run_draws(split, arguments.draws, arguments.jobs)
            report(f"{name}, {n_rows} training rows, tau = {tau}", figures)


if __name__ == "__main__":
    main()
