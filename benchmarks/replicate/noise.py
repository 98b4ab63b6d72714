"""How often each paper's tuning, and the default, selects something from pure noise."""

from functools import partial

import numpy as np
import pandas as pd

import pqreg
from benchmarks.replicate._tables import CALLS, Columns, Table

N_ROWS, N_COLUMNS, N_GROUPS = 300, 20, 3
#: What each model needs besides the formula and the data.
MODELS = {
    "riaq": {"groups": np.arange(N_ROWS) % N_GROUPS},
    "hetqr": {},
    "mqr": {"experiments": np.arange(N_ROWS) % N_GROUPS},
    "asglqr": {},
    "gper": {},
    "cogper": {},
}


def one_draw(name: str, seed: int) -> Columns:
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((N_ROWS, N_COLUMNS))).add_prefix("x")
    model = getattr(pqreg, name)("y ~ .", data.assign(y=rng.standard_t(5, N_ROWS)), **MODELS[name])
    return {call: [100 * bool(model.fit(**options).selected)] for call, options in CALLS.items()}


def main(draws: int, jobs: int) -> None:
    table = Table("Pure noise", {"% of draws with a predictor": 0}, 2 * draws, jobs, list(CALLS))
    for name in MODELS:
        table.add(f"`{name}`", None, partial(one_draw, name))
