"""What a result needs to know about its rows, kept so that the rows can be left out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.losses import LOSSES, expectile_weights
from pqreg.inference.covariance import residual_df
from pqreg.results.record import Record


@dataclass(frozen=True)
class RowFacts:
    nobs: int
    #: The rows of each equation.
    equation_rows: tuple[int, ...]
    df_resid: int
    prsquared: float
    #: For each response, the mean loss over all of its rows, summed over the quantiles.
    losses: tuple[float, ...]
    #: Digests of the row labels; of the responses and weights in row order; and of the responses
    #: and weights by row label, in any order.
    labels_digest: str
    ordered_digest: str
    labelled_digest: str

    @classmethod
    def of(cls, record: Record) -> RowFacts:
        design, system, estimate = record.design, record.system, record.outcome.estimate
        weights = np.ones(design.n_rows) if design.weights is None else design.weights
        fitted = system.effective(estimate.fitted(design.X, design.absorbed))
        loss = LOSSES[system.loss]
        losses = np.zeros(design.y.shape[1])
        totals = (weights @ ~np.isnan(design.y)).tolist()
        counts, sums = [], np.zeros((len(system), 2))
        for e, equation in enumerate(system.equations):
            rows = equation.rows(design)
            picked = slice(None) if rows is None else rows
            y, own = design.y[picked, equation.response], weights[picked]
            counts.append(len(y))
            sums[e, 0] = own @ loss(y - fitted[picked, e], equation.tau)
            losses[equation.response] += sums[e, 0] / totals[equation.response]
            if not system.pooled:
                sums[e, 1] = _null_loss(y, own, equation.tau, system.loss)
        groups = system.data_sets()
        if system.pooled:
            groups = [list(range(len(system)))]
            sums[0, 1] = _null_loss(design.y[:, 0], weights, system.equations[0].tau, system.loss)
        pairs = [sums[members].sum(axis=0) for members in groups]
        return cls(
            design.n_rows,
            tuple(counts),
            residual_df(design, system, estimate.structure),
            float(np.mean([1 - own / null if null > 0 else 0.0 for own, null in pairs])),
            tuple(losses.tolist()),
            *_digests(design, weights),
        )


def _null_loss(y: Floats, weights: Floats, tau: float, loss: str) -> float:
    """The least weighted sum of losses about one constant."""
    if y.min() == y.max():
        return 0.0
    if loss == "expectile":
        center, previous = float(np.average(y, weights=weights)), np.nan
        for _ in range(100):
            sides = weights * expectile_weights(y - center, tau)
            center, previous = float(np.average(y, weights=sides)), center
            if center == previous:
                break
    elif weights.min() == weights.max():
        rank = int(tau * len(y))
        center = np.partition(y, rank)[rank]
    else:
        order = np.argsort(y)
        reached = np.cumsum(weights[order])
        center = y[order[np.searchsorted(reached, tau * reached[-1])]]
    return float(weights @ LOSSES[loss](y - center, tau))


def _digests(design: Design, weights: Floats) -> tuple[str, str, str]:
    labels, ordered, labelled = row_digests(design.index, design.y, weights / weights.max())
    return f"{labels:016x}", f"{ordered:016x}", f"{labelled:016x}"


def row_digests(index: pd.Index, responses: Floats, relative_weights: Floats) -> np.ndarray:
    """Sums of hashes, which do not depend on the order of their terms."""
    scramble = pd.util.hash_array
    if index.nlevels == 1 and index.inferred_type.startswith("mixed"):
        index = index.map(str)
    labels = pd.util.hash_pandas_object(index, index=False).to_numpy()
    values = scramble(relative_weights.astype(np.float32))
    for y in responses.T:
        values += scramble(scramble(np.nan_to_num(y, nan=np.inf) + 0.0))
    ordered = scramble(values + np.arange(len(index), dtype=np.uint64))
    labelled = scramble(values ^ labels)
    return np.array([labels.sum(), ordered.sum(), labelled.sum()])
