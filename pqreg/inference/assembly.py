"""Putting a sandwich together from its bread and meat, however the rows were summed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from pqreg.core.arrays import Floats, Ints
from pqreg.core.dependence import Dependence
from pqreg.inference.notes import Notes

DENSITY_TITLES = {
    "window": "modified Powell window",
    "nid": "Hendricks-Koenker",
    "kernel": "Powell kernel",
    "iid": "common",
}


class Labels(NamedTuple):
    """The fields of a `Covariance` that follow its root."""

    df: int
    description: str
    notes: tuple[str, ...]
    n_clusters: int | None

    @classmethod
    def of(
        cls, cov_type: str, details: Iterable[str], notes: Notes, df: int, n_clusters: int | None
    ) -> Labels:
        """`df` is that of the t distribution unless there are clusters, which set it."""
        df = df if n_clusters is None else n_clusters - 1
        description = f"{cov_type} ({', '.join(filter(None, details))})"
        return cls(max(df, 1), description, notes.texts(), n_clusters)


def sandwich_root(meat: Floats, breads: Sequence[tuple[Ints, Floats]], n_params: int) -> Floats:
    """A root of ``inverse(H) J inverse(H)``, with NaN for parameters that have no bread.

    Each bread holds some parameters, and the map from their summed scores to their errors. Those
    scores stand side by side in the meat, in the same order.
    """
    scores = semidefinite_root(meat)
    root, first = np.full((n_params, scores.shape[1]), np.nan), 0
    for params, inverse in breads:
        root[params] = inverse @ scores[first : first + len(params)]
        first += len(params)
    return root


def jackknife_meat(cluster_sums: Iterable[Floats], size: int) -> Floats:
    """The outer products of batches of clusters' scores, scaled as in a jackknife."""
    meat, count = np.zeros((size, size)), 0
    for sums in cluster_sums:
        meat += sums.T @ sums
        count += len(sums)
    return meat * (1 - 1 / count)


def describe_clusters(counts: list[int], dependence: Dependence) -> str:
    by = f" by {dependence.name}" if dependence.name else ""
    return f"{' and '.join(map(str, counts))} clusters{by}"


def semidefinite_root(matrix: Floats) -> Floats:
    """A square root, by Cholesky's method with pivoting, that has at least one column."""
    if not matrix.size:
        return np.zeros((0, 1))
    scale = np.sqrt(np.diag(matrix))
    divisor = np.where(scale > 0, scale, 1.0)
    lower, pivots, rank, _ = dpstrf(matrix / np.outer(divisor, divisor), lower=True)
    root = np.zeros((len(matrix), max(rank, 1)))
    root[pivots - 1, :rank] = np.tril(lower)[:, :rank]
    return root * scale[:, None]
