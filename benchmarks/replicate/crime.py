"""The crime study of Zeng, Wan, Zhong and Liu (2024): prediction, with and without outliers."""

from functools import partial

import numpy as np
import pandas as pd

import pqreg
from benchmarks.replicate._tables import CALLS, Columns, Table
from pqreg.core.losses import check_loss

RESPONSE = "ViolentCrimesPerPop"
POOLED = f"{RESPONSE} ~ . - division"
N_FOLDS = 10


def held_out_errors(train: pd.DataFrame, test: pd.DataFrame) -> dict[str, pd.Series]:
    """Pooled least squares with SCAD stands in for the paper's mean-based rival."""
    model = pqreg.riaq(f"{RESPONSE} ~ .", train, groups="division")
    fits = {
        "paper": model.fit(select="paper", refit=False),
        "default": model.fit(),
        "pooled": pqreg.rq(POOLED, train).fit(),
        "least squares": pqreg.gper(POOLED, train).fit(0.5, select="bic"),
    }
    return {name: test[RESPONSE] - fit.predict(test) for name, fit in fits.items()}


def one_fold(n_outliers: int, seed: int) -> Columns:
    """Hold out one of the data's own folds, and raise some training responses to their division's
    maximum plus three standard deviations."""
    crime = pqreg.datasets.load_crime()
    is_held_out = pqreg.datasets.load_crime(ids=True)["fold"] == seed + 1
    train = crime[~is_held_out].sample(frac=1, random_state=seed)
    highest = train.groupby("division", observed=True)[RESPONSE].transform("max")
    train.loc[train.index[:n_outliers], RESPONSE] = highest + 3 * crime[RESPONSE].std()
    return {
        name: [1000 * check_loss(errors.to_numpy(), 0.5).mean(), 1000 * np.mean(errors**2)]
        for name, errors in held_out_errors(train, crime[is_held_out]).items()
    }


def main(draws: int, jobs: int) -> None:
    figures, rivals = {"check loss": 1, "squared error": 1}, ("Pooled `rq`", "Least squares")
    table = Table("Held out, in thousandths", figures, min(draws, N_FOLDS), jobs, (*CALLS, *rivals))
    for n_outliers in (0, 20, 80):
        table.add(f"{n_outliers} outliers", None, partial(one_fold, n_outliers))
