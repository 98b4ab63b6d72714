"""Censored data whose latent response is ``1 + x0 - x1`` plus normal noise."""

import numpy as np
import pandas as pd

TIMES, FLOOR, CAPS = "Surv(time, event)", "censored(hours, lower=0)", "censored(time, upper=cap)"


def censored_data(n=300, seed=0, n_columns=3, effect=1.0):
    """About a third of the rows are censored in each way. x0 and x2 move the censoring."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, n_columns))).add_prefix("x")
    latent = 1 + effect * (data.x0 - data.x1) + rng.normal(size=n)
    cap = 1.7 + 0.5 * data.x0 - 0.8 * data.x2 + rng.normal(size=n)
    return data.assign(
        time=np.minimum(latent, cap),
        event=latent < cap,
        cap=cap,
        hours=np.maximum(latent - 0.4, 0),
        w=rng.integers(1, 4, n),
        site=np.arange(n) % 40,
    )


def check_loss(residuals, tau):
    return residuals * (tau - (residuals < 0))
