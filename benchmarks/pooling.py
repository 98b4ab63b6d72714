"""riaq's penalty="ridge": held-out loss on real data, and the coverage of its mean slopes.

python -m benchmarks.pooling [--splits 5] [--draws 300]
"""

import argparse
from functools import partial

import numpy as np

import pqreg
from benchmarks.grouped_data import DATA_SETS, relative_loss
from benchmarks.montecarlo import report, run_draws

#: Groups, rows in each, tau, and the standard deviation of the first slope across groups.
CELLS = [(8, 80, 0.5, 0.5), (30, 8, 0.5, 0.5), (20, 30, 0.85, 0.3)]


def _held_out(name: str, seed: int) -> dict[str, float]:
    return {f"tau {tau}": relative_loss(name, tau, seed, penalty="ridge") for tau in (0.5, 0.85)}


def _coverage(n_groups: int, size: int, tau: float, spread: float, seed: int) -> dict[str, float]:
    """The first slope has mean 1, the second is -1 in every group, and errors are t(3)."""
    rng = np.random.default_rng([seed, n_groups])
    group = np.repeat(np.arange(n_groups), size)
    levels, slopes = rng.normal(size=n_groups), rng.normal(1, spread, n_groups)
    x, z = rng.normal(size=(2, len(group))) + levels[group]
    y = levels[group] + slopes[group] * x - z + rng.standard_t(3, len(group))
    model = pqreg.RIAQ(y, np.column_stack([np.ones(len(y)), x, z]), group)
    table = model.fit(tau, penalty="ridge").summary_frame()
    covers = (table["ci_lower"] <= [1, -1]) & (table["ci_upper"] >= [1, -1])
    names = ["varying slope covered", "common slope covered", "its spread", "the common one's"]
    return dict(zip(names, [*covers, *table["spread"]], strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--draws", type=int, default=300)
    arguments = parser.parse_args()
    for name in DATA_SETS if arguments.splits else ():
        losses = run_draws(partial(_held_out, name), arguments.splits)
        report(f"{name}: 5-fold loss over that of rq with group dummies", losses)
    for cell in CELLS if arguments.draws else ():
        title = "{} groups of {}, tau {}, spread {}".format(*cell)
        report(title, run_draws(partial(_coverage, *cell), arguments.draws))


if __name__ == "__main__":
    main()
