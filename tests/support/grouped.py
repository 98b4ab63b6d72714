"""Small designs with predictor groups, built without the formula layer."""

import numpy as np
import pandas as pd

from pqreg.core.design import Design


def grouped_design(X, y, blocks, weights=None, factor=None, intercept=0):
    """`blocks` holds each column's group code; group k is named "gk"."""
    n, p = X.shape
    factor = np.ones(p) if factor is None else np.array(factor, dtype=float)
    if intercept is not None:
        factor[intercept] = 0
    return Design(
        X=X,
        y=np.reshape(y, (n, 1)),
        weights=weights,
        columns=tuple(f"x{j}" for j in range(p)),
        responses=("y",),
        intercept=intercept,
        blocks=np.asarray(blocks, dtype=np.intp),
        block_names=tuple(f"g{k}" for k in range(max(blocks) + 1)),
        penalty_factor=factor,
        experiment=None,
        experiment_labels=(),
        experiment_name=None,
        rows=np.arange(n),
        index=pd.RangeIndex(n),
        n_given=n,
        n_missing=0,
    )
