"""Penalties on a magnitude ``t >= 0``: their value and their slope."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from pqreg.core.arrays import Floats
from pqreg.errors import OptionError

ConcavePenalty = Literal["scad", "mcp"]
GroupPenalty = Literal["lasso", "scad", "mcp"]


@dataclass(frozen=True)
class Lasso:
    def value(self, t: Floats, lam: float) -> Floats:
        return lam * t

    def slope(self, t: Floats, lam: float) -> Floats:
        return np.full(np.shape(t), lam)


@dataclass(frozen=True)
class Scad:
    a: float

    def value(self, t: Floats, lam: float) -> Floats:
        t = np.minimum(t, self.a * lam)
        return lam * t - np.maximum(t - lam, 0) ** 2 / (2 * (self.a - 1))

    def slope(self, t: Floats, lam: float) -> Floats:
        return np.minimum(lam, np.maximum(self.a * lam - t, 0) / (self.a - 1))


@dataclass(frozen=True)
class Mcp:
    a: float

    def value(self, t: Floats, lam: float) -> Floats:
        t = np.minimum(t, self.a * lam)
        return lam * t - t**2 / (2 * self.a)

    def slope(self, t: Floats, lam: float) -> Floats:
        return np.maximum(lam - t / self.a, 0)


Penalty = Lasso | Scad | Mcp


def resolve_concavity(
    penalty: str | None, a: float | None, scad_default: float = 3.7
) -> float | None:
    """Check the user's `a` against the penalty, and fill in its default."""
    if penalty not in ("scad", "mcp"):
        if a is not None:
            raise OptionError(
                f"a is the concavity of 'scad' and 'mcp'; it has no effect on penalty={penalty!r}."
            )
        return None
    default, bound = (scad_default, 2) if penalty == "scad" else (3.0, 1)
    if a is None:
        return default
    if not isinstance(a, Real) or not bound < a < np.inf:
        raise OptionError(f"a must be a finite number over {bound} for {penalty!r}, not {a!r}.")
    return float(a)


def describe_shape(name: str | None, a: float | None) -> str:
    """For a methods section."""
    if a is None:
        return "adaptive lasso (Zou 2006)" if name == "alasso" else "lasso (Tibshirani 1996)"
    source = "SCAD (Fan and Li 2001" if name == "scad" else "MCP (Zhang 2010"
    return f"{source}; a = {a:g})"


def describe_elastic_net(l1_ratio: float, standardize: bool) -> list[str]:
    """For a methods section. The scale of the response matters here, so it is named."""
    name, formula = "ridge (Hoerl and Kennard 1970), which selects nothing", "sum b^2 / 2"
    if l1_ratio:
        name = f"the elastic net (Zou and Hastie 2005), with l1_ratio = {l1_ratio:g}"
        formula = f"({l1_ratio:g} sum |b| + {1 - l1_ratio:g} sum b^2 / 2)"
    scale = (
        ", with each predictor divided by its standard deviation and the response by a robust "
        "estimate of its own"
    )
    return [
        f"The penalty was {name}.",
        f"The penalized estimate minimized the mean check loss plus lam {formula} over the slopes "
        f"b{scale * standardize}.",
    ]


def make_penalty(name: str | None, a: float | None) -> Penalty:
    """The penalty for a name and a resolved concavity. Every convex one is a weighted lasso."""
    if a is None:
        return Lasso()
    return Scad(a) if name == "scad" else Mcp(a)
