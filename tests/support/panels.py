"""Small panels, and their designs with explicit indicator columns."""

import numpy as np
import pandas as pd


def panel(seed, units=30, periods=6, discrete=False, keep=1.0):
    """Unit effects that are correlated with x0, and errors whose spread grows with it."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(units * periods), periods)
    effect = rng.normal(size=units)[firm]
    X = rng.normal(size=(len(firm), 4)) + effect[:, None] * [1, 0, 0, 0]
    X = (X > 0) * 1.0 if discrete else X
    noise = rng.standard_t(4, len(firm)) * (1 + 0.2 * np.abs(X[:, 0]))
    y = 2 * effect + 0.3 * year + X[:, 0] - X[:, 1] + noise
    data = pd.DataFrame(X, columns=["x0", "x1", "x2", "x3"]).assign(
        y=y.round() if discrete else y,
        firm=[f"f{k:03}" for k in firm],
        year=2000 + year,
        w=rng.lognormal(size=len(firm)),
    )
    return data[rng.random(len(data)) < keep]


def with_indicators(data, columns, factors):
    dummies = [pd.get_dummies(data[name], dtype=float) for name in factors]
    return np.hstack([data[columns].to_numpy(), *dummies])
