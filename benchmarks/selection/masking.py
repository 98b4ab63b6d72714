"""How often the default finds effects that hide each other, and how often it takes their columns
when they have none. Run as ``python -m benchmarks.selection.masking``."""

import argparse
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np

import pqreg
from benchmarks.montecarlo import Figures, run_draws
from benchmarks.selection.designs import LAWS, MODELS, centre_and_error


@dataclass(frozen=True)
class Masked:
    """Sets of equally correlated columns, whose effects sum to zero within each set."""

    n: int
    p: int
    tau: float
    errors: str
    correlation: float
    n_sets: int
    #: Each set's effects, in standard errors of the full model.
    effects: tuple[float, ...]


#: The search was developed on the first alone.
DESIGNS = [
    Masked(160, 12, 0.1, "normal", 0.99, 2, (6.5, -6.5)),
    Masked(300, 30, 0.9, "t3", 0.98, 3, (7, -7)),
    Masked(250, 20, 0.5, "lognormal", 0.95, 2, (12, -6, -6)),
    Masked(1000, 80, 0.25, "normal", 0.995, 4, (6, -6)),
]


def one_draw(design: Masked, model: str, seed: int) -> Figures:
    rng, n, size = np.random.default_rng([seed, design.n]), design.n, len(design.effects)
    X, active = rng.standard_normal((n, design.p)), design.n_sets * size
    shared = rng.standard_normal((n, design.n_sets)).repeat(size, axis=1)
    X[:, :active] *= np.sqrt(1 - design.correlation)
    X[:, :active] += np.sqrt(design.correlation) * shared
    tau = 0.7 if (model, design.tau) == ("cogper", 0.5) else design.tau
    error = centre_and_error(design.errors, tau, model in ("gper", "cogper"))[1]
    errors = error * np.sqrt(np.linalg.inv(X.T @ X).diagonal()[:active].mean())
    signal = X[:, :active] @ np.tile(design.effects, design.n_sets) * errors
    noise = LAWS[design.errors].rvs(n, random_state=rng)
    data = {f"x{j}": column for j, column in enumerate(X.T)}
    groups = {"groups": np.arange(n) % 2} if model == "riaq" else {}
    options = {"penalty": "scad"} if model == "rq" else {}
    taus = sorted({tau, 0.5}) if model in ("hetqr", "mqr") else tau
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pqreg.PqregWarning)
        with_effects, without = (
            getattr(pqreg, model)("y ~ .", data | {"y": y}, **groups).fit(taus, **options).selected
            for y in (signal + noise, noise)
        )
    found = {f"x{j}" for j in range(active)} <= set(with_effects)
    return {"all found": 100 * found, "noise": 100 * bool(without)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--designs", nargs="+", type=int, help="by number, from 1 (all)")
    parser.add_argument("--draws", type=int, default=100, help="draws for each cell (100)")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the draws (1)")
    arguments = parser.parse_args()
    print("design", *arguments.models, "(all found / noise, %)", sep="\t")
    for number in arguments.designs or range(1, len(DESIGNS) + 1):
        draws = (partial(one_draw, DESIGNS[number - 1], model) for model in arguments.models)
        means = (run_draws(draw, arguments.draws, arguments.jobs).mean() for draw in draws)
        print(number, *("{:.0f} / {:.0f}".format(*own) for own in means), sep="\t", flush=True)


if __name__ == "__main__":
    main()
