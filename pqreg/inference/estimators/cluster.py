"""Scores summed within clusters, one way or two (Cameron, Gelbach and Miller 2011)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints, Matrix
from pqreg.core.dependence import Dependence, cells_of
from pqreg.errors import OptionError
from pqreg.inference.assembly import describe_clusters
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance
from pqreg.inference.diagnostics import examine_clusters
from pqreg.inference.effects import DependentSums
from pqreg.inference.estimators.base import Estimator, Request, read_density
from pqreg.inference.fit import StackedFit
from pqreg.inference.sandwich import Meat, Sandwich
from pqreg.inference.scores import Scores, square_roots, sums_by, with_blocks
from pqreg.runtime.parallel import Workers

#: Taking out the cells' meat leaves at least this share of the sum of the two one-way meats. It
#: leaves a half or more in expectation, unless rows of a cluster are negatively correlated.
_LEAST_SHARE = 0.25


def read_groups(choice: CovarianceChoice, request: Request) -> CovarianceChoice:
    given = request.keywords["groups"]
    found = request.source.code_columns(given, "cov_kwds['groups']", request.design)
    if not 1 <= len(found) <= 2:
        raise OptionError(f"cov_kwds['groups'] takes one or two clusterings, not {len(found)}.")
    names, codes = zip(*found, strict=True)
    name = " and ".join(names) if all(names) else None
    return replace(
        choice, dependence=Dependence.in_clusters(codes, name, request.design.experiment)
    )


def _read(choice: CovarianceChoice, request: Request) -> CovarianceChoice:
    if request.keywords.get("groups") is None:
        raise OptionError(
            "cov_type='cluster' needs cov_kwds={'groups': ...}: a column name, or a cluster "
            "label per row, or a list of two of those."
        )
    return read_density(read_groups(choice, request), request)


def _estimate(fit: StackedFit, choice: CovarianceChoice, workers: Workers) -> Covariance:
    sandwich, ways = Sandwich(fit, choice), choice.dependence.ways
    counts, unknown, imbalance = examine_clusters(fit, sandwich.blocks, choice, is_corrected=True)
    meat = partial(Scores.cluster_meat, clusters=ways[0])
    if len(ways) == 2:
        meat = partial(_two_way_meat, ways=ways, cells=cells_of(*ways))

    def terms(values: Matrix) -> Matrix:
        return sparse.vstack([sums_by(codes) @ values for codes in ways])

    fewest, detail = min(counts), describe_clusters(counts, choice.dependence)
    sums = DependentSums(terms, ways)
    return sandwich.covariance(
        Meat(meat, detail, sums=sums, n_clusters=fewest, unknown=unknown, imbalance=imbalance)
    )


def _two_way_meat(scores: Scores, ways: tuple[Ints, ...], cells: Ints) -> Floats:
    total = scores.cluster_meat(ways[0]) + scores.cluster_meat(ways[1])
    return two_way_meat(total, scores.cluster_meat(cells), list(scores.spans.values()))


def two_way_meat(total: Floats, twice_counted: Floats, spans: list[slice]) -> Floats:
    """Each span gets the meat that it would have alone, whatever the floor does to the whole."""
    blocks = [
        (np.arange(len(total))[span], _difference(total[span, span], twice_counted[span, span]))
        for span in spans
    ]
    if len(blocks) == 1:
        return blocks[0][1]
    return with_blocks(_difference(total, twice_counted), blocks)


def _difference(total: Floats, part: Floats) -> Floats:
    """``total - part``, but in no direction less than `_LEAST_SHARE` of `total`."""
    root, inverse_root = square_roots(total)
    shares, directions = np.linalg.eigh(inverse_root @ part @ inverse_root)
    left = root @ directions * np.sqrt(np.maximum(1 - shares, _LEAST_SHARE))
    return left @ left.T


def _describe(choice: CovarianceChoice) -> str:
    if not choice.dependence.is_crossed:
        return "Standard errors came from a cluster-robust sandwich."
    return (
        "Standard errors came from a sandwich clustered in two ways (Cameron, Gelbach and Miller "
        "2011), kept positive by a floor of pqreg's own."
    )


CLUSTER = Estimator(_estimate, _describe, _read, ("groups", "density"))
