"""Random orders and folds of the rows that do not depend on how the data was arranged."""

import numpy as np

from pqreg.core.arrays import Floats, Ints, dense_block
from pqreg.core.design import Design
from pqreg.core.scaling import column_moments
from pqreg.errors import OptionError
from pqreg.selection.outcome import Fold


def _fitted_by_each_block(design: Design, target: Floats) -> Floats:
    """The sum over predictor groups of the centred target's projection on the group.

    It tells rows apart whatever the units, the order of the columns or a factor's coding.
    """
    n = design.n_rows
    mean, spread = column_moments(design.X, np.full(n, 1 / n))
    sizes = np.bincount(design.blocks)
    alone = (sizes[design.blocks] == 1) & (spread > 0)
    slopes = np.divide(target @ design.X, n * spread**2, out=np.zeros(len(mean)), where=alone)
    total = design.X @ slopes - mean @ slopes
    for block in np.flatnonzero(sizes > 1):
        columns = np.flatnonzero((design.blocks == block) & (spread > 0))
        scaled = (dense_block(design.X, columns=columns) - mean[columns]) / spread[columns]
        total += scaled @ np.linalg.lstsq(scaled, target, rcond=1e-9)[0]
    return total


def shuffled_rows(design: Design, rng: np.random.Generator) -> Ints:
    """The rows in a random order that follows from their contents and `rng` alone."""
    ranks = [np.unique(y, return_inverse=True)[1] for y in design.y.T]
    rank = np.sum(ranks, axis=0)
    keys = [rank]
    if np.bincount(rank).max() > 1:
        # Rounding must not order rows that are alike in everything but their weight or group.
        fitted = _fitted_by_each_block(design, rank - rank.mean())
        keys = [np.round(fitted / (np.abs(fitted).max() or 1.0), 9), rank]
        if design.weights is not None:
            keys.insert(0, design.weights)
        if design.experiment is not None:
            keys.insert(0, np.bincount(design.experiment, np.sqrt(rank + 1))[design.experiment])
    return np.lexsort(keys)[rng.permutation(design.n_rows)]


def _strata(design: Design) -> Ints:
    """Rows of one stratum share their experiment and have the same responses present."""
    if design.experiment is not None:
        return design.experiment
    if design.y.shape[1] == 1:
        return np.zeros(design.n_rows, dtype=np.intp)
    return np.unique(np.isnan(design.y), axis=0, return_inverse=True)[1].ravel()


def random_folds(design: Design, count: int, seed: int) -> tuple[Fold, ...]:
    """Folds that spread each experiment evenly. An experiment's only row is never held out."""
    order = shuffled_rows(design, np.random.default_rng(seed))
    strata = _strata(design)[order]
    _, first, codes, sizes = np.unique(
        strata, return_index=True, return_inverse=True, return_counts=True
    )
    dealt = order[np.argsort(first[codes], kind="stable")]
    dealt = dealt[np.isin(dealt, order[sizes[codes] > 1])]
    if len(dealt) < 2:
        raise OptionError("Cross-validation needs at least 2 rows in one experiment.")
    labels = np.full(design.n_rows, -1)
    labels[dealt] = np.arange(len(dealt)) % count
    return folds_from_labels(labels)


def folds_from_labels(labels: Ints) -> tuple[Fold, ...]:
    """One fold per label. Rows labelled -1 are always trained on."""
    held_out = (labels == label for label in np.unique(labels[labels >= 0]))
    return tuple((np.flatnonzero(~test), np.flatnonzero(test)) for test in held_out)
