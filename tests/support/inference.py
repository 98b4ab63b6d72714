"""Data and plain reference formulas for the tests of inference."""

import numpy as np
import pandas as pd
from scipy import stats

from tests.support.highs import highs_lasso


def make_frame(n=240, seed=0):
    """Two correlated heteroscedastic responses; x3 is noise, and x2's effect differs by site."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(0, 2, (n, 3)), columns=["x1", "x2", "x3"])
    data["site"] = np.array(["east", "north", "west"])[np.arange(n) % 3]
    data["id"] = rng.integers(40, size=n)
    data["w"] = rng.uniform(0.5, 2, n)
    noise = (0.3 + 0.3 * data["x1"]) * rng.standard_normal(n)
    data["y"] = 1 + 3 * data["x1"] + np.where(data["site"] == "west", 6, 2) * data["x2"] + noise
    data["y2"] = 1 + 3 * data["x1"] + 2 * data["x2"] + noise + 0.3 * rng.standard_normal(n)
    return data


def nid_bread(Z, y, tau):
    """The inverse of sum f z z', with difference quotients from HiGHS."""
    z = stats.norm.ppf(tau)
    h = (1.5 * (stats.norm.ppf(0.975) * stats.norm.pdf(z)) ** 2 / (2 * z**2 + 1) / len(y)) ** (
        1 / 3
    )
    rise = Z @ (highs_lasso(Z, y, tau + h) - highs_lasso(Z, y, tau - h))
    density = np.where(rise > 1e-9, 2 * h / np.maximum(rise, 1e-9), 0)
    return np.linalg.inv(Z.T @ (density[:, None] * Z))
