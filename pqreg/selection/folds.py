"""Random orders and folds of the rows that do not depend on how the data was arranged."""

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints, dense_block
from pqreg.core.design import Design
from pqreg.core.scaling import column_moments
from pqreg.errors import OptionError
from pqreg.selection.outcome import Fold, Tuning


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
    if design.censoring:
        rank = 2 * rank + (design.censoring.sides != 0)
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
    """Rows of one stratum share their experiment or absorbed unit, or have the same responses."""
    if design.experiment is not None:
        return design.experiment
    if design.absorbed:
        return max(design.absorbed, key=lambda factor: len(factor.labels)).codes
    if design.y.shape[1] == 1:
        return np.zeros(design.n_rows, dtype=np.intp)
    return np.unique(np.isnan(design.y), axis=0, return_inverse=True)[1].ravel()


def folds_of(design: Design, tuning: Tuning) -> tuple[Fold, ...]:
    """The folds that the user gave, or else random ones.

    With two clusterings, each is dealt into folds and every pair of those is held out in turn. Its
    training rows share no cluster with it in either way (Chiang, Kato, Ma and Sasaki 2022).
    """
    if not isinstance(tuning.cv, int):
        return tuning.cv
    order = shuffled_rows(design, np.random.default_rng(tuning.seed))
    ways = design.dependence.ways_apart or (None,)
    labels = np.column_stack([_deal(design, order, tuning.cv, clusters) for clusters in ways])
    pairs = np.unique(labels[(labels >= 0).all(axis=1)], axis=0)
    return tuple(
        (np.flatnonzero((labels != pair).all(axis=1)), np.flatnonzero((labels == pair).all(axis=1)))
        for pair in pairs
    )


def _deal(design: Design, order: Ints, count: int, clusters: Ints | None) -> Ints:
    """A fold for each row, which keeps clusters whole and spreads each experiment evenly. A row or
    cluster that is all of an experiment gets -1, and is never held out."""
    strata = _strata(design)
    if clusters is not None and design.absorbed:
        # A unit that is held out whole gets its effect from its own rows.
        strata = np.zeros_like(strata)
    # Numbered as they first appear, so that their labels do not matter.
    strata = pd.factorize(strata[order])[0]
    units = np.arange(len(order)) if clusters is None else pd.factorize(clusters[order])[0]
    cell_strata, cell_units = np.divmod(np.unique(strata * len(order) + units), len(order))
    is_needed = np.isin(cell_units, cell_units[np.bincount(cell_strata)[cell_strata] == 1])
    dealt = pd.unique(cell_units[~is_needed])
    if clusters is None and len(dealt) < 2:
        raise OptionError("Cross-validation needs at least 2 rows in one experiment.")
    if clusters is not None and len(dealt) < count:
        raise OptionError(
            f"Folds keep clusters whole, and only {len(dealt)} clusters can be held out, too few "
            f"for {count} folds. Give cv a smaller count, or fold labels of your own."
        )
    fold_of_unit = np.full(units.max() + 1, -1)
    fold_of_unit[dealt] = np.arange(len(dealt)) % count
    labels = np.empty(design.n_rows, dtype=np.intp)
    labels[order] = fold_of_unit[units]
    return labels


def folds_from_labels(labels: Ints) -> tuple[Fold, ...]:
    """One fold per label. Rows labelled -1 are always trained on."""
    held_out = (labels == label for label in np.unique(labels[labels >= 0]))
    return tuple((np.flatnonzero(~test), np.flatnonzero(test)) for test in held_out)
