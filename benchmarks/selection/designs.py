"""Simulated data whose effects are given in standard errors."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, stats

import pqreg
from pqreg.core.arrays import Floats

MODELS = ("rq", "hetqr", "mqr", "asglqr", "gper", "cogper", "riaq")
LAWS = {"normal": stats.norm(), "t3": stats.t(3), "lognormal": stats.lognorm(1)}
#: The number of effects, and their size in standard errors.
TASKS = {"noise": (0, 0.0), "eight": (3, 8.0), "five": (1, 5.0), "ten fives": (10, 5.0)}


@dataclass(frozen=True)
class Cell:
    model: str
    task: str
    tau: float
    #: One of `LAWS`, or "hetero": normal errors, zero at tau, times a function of a column.
    errors: str = "normal"
    #: "normal", "skewed" (lognormal) or "binary" (a fifth are ones).
    columns: str = "normal"
    n: int = 600
    p: int = 50
    #: Of neighbouring columns, before they are skewed or cut.
    correlation: float = 0.5
    #: "weights", or "clusters" of ten rows that share half the variance of errors and columns.
    extra: str = ""

    @property
    def taus(self) -> list[float]:
        """Models of several quantiles take the median and tau, or their default at the median."""
        if self.model not in ("hetqr", "mqr"):
            return [self.tau]
        return [0.25, 0.5, 0.75] if self.tau == 0.5 else sorted([0.5, self.tau])


def _normals(cell: Cell, rng: np.random.Generator, width: int) -> Floats:
    values = rng.standard_normal((cell.n, width))
    if cell.extra == "clusters":
        values += rng.standard_normal((cell.n // 10, width)).repeat(10, axis=0)
        values /= np.sqrt(2)
    return values


def _columns(cell: Cell, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Columns of variance 1, and the normal variable behind the first."""
    Z, rho = _normals(cell, rng, cell.p), cell.correlation
    for j in range(1, cell.p):
        Z[:, j] = rho * Z[:, j - 1] + np.sqrt(1 - rho**2) * Z[:, j]
    X = {"normal": Z, "skewed": np.exp(Z), "binary": 1.0 * (stats.norm.cdf(Z) > 0.8)}[cell.columns]
    return X / X.std(axis=0), Z[:, 0]


@cache
def centre_and_error(law: str, tau: float, expectile: bool) -> tuple[float, float]:
    """The law's quantile or expectile, and the standard error of its estimate from one row."""
    errors = LAWS[law]
    if not expectile:
        centre = errors.ppf(tau)
        return centre, np.sqrt(tau * (1 - tau)) / errors.pdf(centre)

    def moment(centre: float, power: int) -> float:
        below = errors.expect(lambda e: (e - centre) ** power, ub=centre)
        above = errors.expect(lambda e: (e - centre) ** power, lb=centre)
        return (1 - tau) ** max(power, 1) * below + tau ** max(power, 1) * above

    # Further out, some SciPy releases give NaN for the normal law's moments.
    centre = optimize.brentq(moment, -6, 6, args=(1,), xtol=1e-6)
    return centre, np.sqrt(moment(centre, 2)) / moment(centre, 0)


@cache
def _score_correlation(tau: float, expectile: bool) -> float:
    """Between two rows of a cluster with normal errors, for Moulton's factor."""
    shared, *own = np.random.default_rng(0).standard_normal((3, 200_000))
    errors = (shared + own) / np.sqrt(2) - centre_and_error("normal", tau, expectile)[0]
    scores = np.abs(tau - (errors < 0)) * (errors if expectile else np.sign(errors))
    return np.corrcoef(scores)[0, 1]


def draw(cell: Cell, seed: int) -> tuple[Any, dict[str, Any], set[int], set[int]]:
    """A model, the options of its fit, the columns with an effect, and those that may be selected
    without blame, as they move the spread and the model looks at more than one level."""
    rng = np.random.default_rng([seed, zlib.crc32(repr(cell).encode())])
    X, driver = _columns(cell, rng)
    law = "normal" if cell.errors == "hetero" else cell.errors
    expectile = cell.model in ("gper", "cogper")
    centre, error = centre_and_error(law, cell.tau, expectile)
    noise = LAWS[law].ppf(stats.norm.cdf(_normals(cell, rng, 1)[:, 0])) - centre
    spread, weights, blameless = np.ones(cell.n), np.ones(cell.n), set()
    if cell.errors == "hetero":
        first = X[:, 0] if cell.columns == "binary" else driver
        spread = 0.5 + 1.5 * stats.norm.cdf(first)
        blameless = {0} if cell.model in ("hetqr", "mqr", "cogper") else set()
    if cell.extra == "weights":
        weights = rng.lognormal(0, 0.7, cell.n)

    # The sandwich, for a column of variance 1 that is independent of the spread and the weights.
    meat, bread = (weights * spread, weights) if expectile else (weights, weights / spread)
    error *= np.sqrt(meat @ meat) / bread.sum()
    if cell.extra == "clusters":
        error *= np.sqrt(1 + 9 * _score_correlation(cell.tau, expectile) / 2)
    if cell.model == "mqr":
        error *= np.sqrt(2)  # Each experiment has half the rows.
    count, size = TASKS[cell.task]
    active = np.linspace(cell.p - 1, 4 if cell.p > 10 else 3, count).round().astype(int)
    y = X[:, active] @ (size * error * rng.choice([-1, 1], count)) + spread * noise

    data: dict[str, Any] = {"weights": weights} if cell.extra == "weights" else {}
    if cell.model in ("mqr", "riaq"):
        count = 2 if cell.model == "mqr" else 4
        data["experiments" if cell.model == "mqr" else "groups"] = (
            np.arange(cell.n) * count // cell.n
        )
    options: dict[str, Any] = {"tau": cell.taus if len(cell.taus) > 1 else cell.tau}
    if cell.model == "rq":
        options["penalty"] = "scad"
    if cell.extra == "clusters":
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(cell.n) // 10}}
    if cell.model == "asglqr":
        data["blocks"] = np.r_[-1, np.arange(cell.p) // 5]
    kind = {"rq": "QuantReg", "hetqr": "HetQR"}.get(cell.model, cell.model.upper())
    model = getattr(pqreg, kind)(y, np.column_stack([np.ones(cell.n), X]), **data)
    return model, options, set(active.tolist()), blameless


def outcome(cell: Cell, overrides: dict[str, Any], seed: int) -> dict[str, float]:
    """Whether the fit has a false predictor, is exactly right, and the share of effects found."""
    model, options, active, blameless = draw(cell, seed)
    coef = np.asarray(model.fit(**options | overrides).coef).reshape(cell.p + 1, -1)
    selected = set(np.flatnonzero(coef[1:].any(axis=1)).tolist()) - blameless
    return {
        "false": 100 * bool(selected - active),
        "exact": 100 * (selected == active),
        "found": 100 * len(selected & active) / max(len(active), 1),
    }
