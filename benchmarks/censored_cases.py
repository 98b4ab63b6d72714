"""Simulated responses with known latent quantiles, and three ways to censor them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pqreg

RESPONSES = {
    "times": "Surv(y, event)",
    "floor": "censored(y, lower=limit)",
    "caps": "censored(y, upper=limit)",
}


@dataclass(frozen=True)
class Case:
    """The latent response is ``1 + x'slopes + (1 + x'scales) e``."""

    n_rows: int
    columns: Callable[[np.random.Generator, int], np.ndarray]
    slopes: tuple[float, ...]
    errors: Any
    scales: tuple[float, ...] = ()
    #: Rows in each cluster, whose errors have a correlation of a half on the normal scale.
    cluster_size: int = 1
    is_weighted: bool = False

    def truth(self, tau: float) -> np.ndarray:
        scales = self.scales or (0,) * len(self.slopes)
        return np.r_[1, self.slopes] + np.r_[1, scales] * self.errors.ppf(tau)

    def latent(self, rng: np.random.Generator, n_rows: int) -> pd.DataFrame:
        """`pull` moves the censoring: with the first column, against the last, and at random."""
        X, cluster = self.columns(rng, n_rows), np.arange(n_rows) // self.cluster_size
        if self.cluster_size > 1:
            X[:, 1] = X[cluster * self.cluster_size, 1]
        normal = (rng.normal(size=n_rows) + rng.normal(size=n_rows)[cluster]) / np.sqrt(2)
        spread = 1 + X[:, : len(self.scales)] @ np.array(self.scales)
        y = 1 + X[:, : len(self.slopes)] @ self.slopes
        return pd.DataFrame(X).add_prefix("x").assign(
            y=y + spread * self.errors.ppf(stats.norm.cdf(normal)),
            pull=0.7 * X[:, 0] - 0.7 * X[:, -1] + 1.3 * rng.logistic(size=n_rows) / 1.8,
            cluster=cluster,
            weight=rng.lognormal(0, 0.6, n_rows) if self.is_weighted else 1.0,
        )  # fmt: skip

    def model(self, kind: str, share: float, seed: int) -> pqreg.QuantReg:
        data = self.data(kind, share, seed)
        formula = f"{RESPONSES[kind]} ~ {' + '.join(data.filter(regex='^x'))}"
        return pqreg.rq(formula, data, weights="weight" if self.is_weighted else None)

    def data(self, kind: str, share: float, seed: int) -> pd.DataFrame:
        """About `share` of the rows are censored."""
        data = self.latent(np.random.default_rng([seed, self.n_rows]), self.n_rows)
        if kind == "floor":
            limit = _offset(self, kind, share)
            return data.assign(y=data.y.clip(lower=limit), limit=limit)
        limit = data.pull + _offset(self, kind, share)
        return data.assign(y=data.y.clip(upper=limit), limit=limit, event=data.y < limit)


@cache
def _offset(case: Case, kind: str, share: float) -> float:
    many = case.latent(np.random.default_rng(0), 20_000)
    return many.y.quantile(share) if kind == "floor" else (many.y - many.pull).quantile(1 - share)


def trial(rng: np.random.Generator, n_rows: int) -> np.ndarray:
    """A score, a treatment, a skewed marker and a column without effect."""
    score, other = rng.normal(size=(2, n_rows))
    marker = rng.gamma(2, 0.6, n_rows)
    return np.column_stack([score, rng.random(n_rows) < 0.5, marker, 0.4 * score + 0.9 * other])


@dataclass(frozen=True)
class Correlated:
    """Normal columns, each with a correlation of 0.4 with the next."""

    n_columns: int

    def __call__(self, rng: np.random.Generator, n_rows: int) -> np.ndarray:
        X = rng.normal(size=(n_rows, self.n_columns))
        for j in range(1, self.n_columns):
            X[:, j] = 0.4 * X[:, j - 1] + np.sqrt(0.84) * X[:, j]
        return X


_SLOPES = (1.0, -0.8, 0.6, 0.0)
CASES = {
    "log-Weibull": Case(600, trial, _SLOPES, stats.gumbel_l(scale=0.8)),
    "t(4), unequal spread": Case(600, trial, _SLOPES, stats.t(4, scale=0.6), (0, 0.6, 0.4, 0)),
    "250 rows": Case(250, trial, _SLOPES, stats.logistic(scale=0.5)),
    "3,000 rows, 8 columns": Case(3000, Correlated(8), (0.6, -0.6) * 4, stats.skewnorm(3, -0.8)),
    "80 clusters": Case(800, trial, _SLOPES, stats.norm(), cluster_size=10),
    "weights": Case(800, trial, _SLOPES, stats.norm(), is_weighted=True),
}
