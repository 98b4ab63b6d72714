"""What a result needs to know about its rows, kept so that the rows can be left out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.losses import LOSSES, expectile_weights
from pqreg.core.scaling import column_moments
from pqreg.core.scoring import Scorer
from pqreg.inference.covariance import residual_df
from pqreg.inference.estimability import Aliasing, find_aliasing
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
    #: What makes a prediction not estimable: aliased columns, and absorbed levels that no chain of
    #: rows links (`Indicators.components`; None unless there are two factors).
    aliasing: tuple[Aliasing, ...] = ()
    level_components: Ints | None = None
    #: For each absorbed factor, its levels with rows and those with only one.
    levels: tuple[int, ...] = ()
    singletons: tuple[int, ...] = ()
    #: The mean loss and the pseudo R-squared of each of the system's regressions.
    regression_fits: tuple[tuple[float, float], ...] = ()
    #: The standard deviation of each column in use.
    spreads: tuple[float, ...] = ()

    @classmethod
    def of(cls, record: Record, null_sums: Floats | None = None) -> RowFacts:
        """`null_sums` are each equation's losses about a constant, if they are not the usual."""
        design, system, estimate = record.design, record.system, record.outcome.estimate
        scorer = Scorer(design, system)
        sums = scorer.sums(estimate)
        null_sums = _null_sums(design, system) if null_sums is None else null_sums
        pairs = [(sums[members].sum(), null_sums[members].sum()) for members in system.samples()]
        weights = design.row_weights(None)
        responses = [equation.response for equation in system.equations]
        losses = np.bincount(responses, sums) / (weights @ ~np.isnan(design.y))
        fits = tuple(
            fit_of(sums[own].sum(), null_sums[own].sum(), scorer.weight_totals[own[0]])
            for own in system.regressions()
        )
        return cls(
            design.n_rows,
            tuple(design.n_rows if r is None else len(r) for r in system.rows_by_equation(design)),
            residual_df(design, system, estimate.structure, estimate.smoothing),
            float(np.mean([1 - own / null if null > 0 else 0.0 for own, null in pairs])),
            tuple(losses.tolist()),
            *_digests(design, weights),
            find_aliasing(design, system, estimate),
            regression_fits=fits,
            spreads=spreads_of(design, estimate.structure.support),
        )


def fit_of(loss: float, null: float, weight: float) -> tuple[float, float]:
    """The mean loss and the pseudo R-squared, from sums of losses and of weights."""
    return float(loss / weight), float(1 - loss / null) if null > 0 else 0.0


def spreads_of(design: Design, columns: Ints) -> tuple[float, ...]:
    weights = design.row_weights(None)
    return tuple(column_moments(design.X, weights / weights.sum())[1][columns].tolist())


def _null_sums(design: Design, system: System) -> Floats:
    sums = np.zeros(len(system))
    for members in system.regressions():
        first, rows = system.equations[members[0]], system.rows_of(members, design)
        y, weights = design.response(first.response, rows), design.row_weights(rows)
        sums[members[0]] = null_loss(y, weights, first.tau, system.loss)
    return sums


def null_loss(y: Floats, weights: Floats, tau: float, loss: str) -> float:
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
    y = np.hstack([design.y, design.censoring.marks]) if design.censoring else design.y
    labels, ordered, labelled = row_digests(design.index, y, weights / weights.max())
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
