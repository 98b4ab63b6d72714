"""Held-out rows whose level of a factor the training rows never show."""

from dataclasses import replace

import numpy as np

from pqreg.core.design import Design
from pqreg.solvers.blocks import takes_few_values


def average_unseen_levels(held_out: Design, training: Design) -> Design:
    """Give such rows the factor's mean over the training rows.

    They would otherwise be predicted at the baseline level, and the choice of baseline would move
    the cross-validated loss. A factor is a group of k > 1 columns with at most k + 1 distinct rows.
    """
    blocks, X = training.blocks, held_out.X
    sizes = np.bincount(blocks)
    n_coding = np.bincount(blocks, takes_few_values(training.X))
    for block in np.flatnonzero((sizes > 1) & (n_coding == sizes)):
        columns = np.flatnonzero(blocks == block)
        seen = training.X[:, columns]
        # Any generic combination of the columns tells the levels apart.
        generic = np.random.default_rng(0).random(len(columns))
        keys = (np.vstack([seen, X[:, columns]]) * generic).sum(axis=1)
        unseen = ~np.isin(keys[len(seen) :], keys[: len(seen)])
        if unseen.any() and len(np.unique(keys)) <= len(columns) + 1:
            X = X.copy() if X is held_out.X else X
            X[np.ix_(unseen, columns)] = np.average(seen, axis=0, weights=training.weights)
    return replace(held_out, X=X)
