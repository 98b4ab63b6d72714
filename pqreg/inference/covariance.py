"""The covariance of a fit's parameters, however it was estimated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.indicators import count_effects
from pqreg.core.smooths import Smoothing
from pqreg.core.structure import Structure
from pqreg.runtime.memory import check_memory


@dataclass(frozen=True, eq=False)
class Covariance:
    """``root @ root.T + own.T @ own``. Read it through the methods: a subclass holds neither."""

    #: A row of NaN marks a parameter that has no variance. That of a combination, taken from a
    #: root, loses half as many digits to cancellation.
    root: Floats
    #: Degrees of freedom of the t distribution for tests and intervals.
    df: int
    #: Names the estimator and its bandwidth.
    description: str
    #: Why errors are missing or unreliable.
    notes: tuple[str, ...]
    n_clusters: int | None
    #: Anything x parameters: the noise that each of many effects has from its own rows.
    own: sparse.csc_array | None = None
    #: With clusters, or runs of periods, their number over each parameter's effective number.
    imbalance: Floats | None = None

    @cached_property
    def standard_errors(self) -> Floats:
        variances = np.einsum("ij,ij->i", self.root, self.root)
        if self.own is not None:
            variances += np.ravel(self.own.multiply(self.own).sum(axis=0))
        return np.sqrt(variances)

    @property
    def matrix(self) -> Floats:
        count = len(self.standard_errors)
        check_joint(count, count)
        root, own = self._parts(np.arange(count))
        return root @ root.T if own is None else root @ root.T + (own.T @ own).toarray()

    def root_of(self, combinations: Floats) -> Floats:
        """A root for ``combinations @ params``; NaN only where an unknown parameter enters."""
        used = np.flatnonzero(combinations.any(axis=0))
        return self._root_of(combinations[:, used], used)

    def errors_of(self, combinations: Floats, params: Ints) -> Floats:
        """The standard errors of combinations (the rows) of some of the parameters."""
        return np.linalg.norm(self._root_of(combinations, params), axis=1)

    def for_storage(self, remove_data: bool) -> Covariance | None:
        """As plain data; None if it is better computed again from the stored rows."""
        return self

    def _root_of(self, combinations: Floats, params: Ints) -> Floats:
        is_unknown = np.isnan(self.standard_errors[params])
        known = combinations[:, ~is_unknown] if is_unknown.any() else combinations
        shared, own = self._parts(params[~is_unknown])
        root = known @ shared
        if own is not None and own.nnz:
            used, positions = np.unique(own.indices, return_inverse=True)
            check_joint(len(known), len(used))
            root = np.hstack(
                [root, (sparse.csc_array((own.data, positions, own.indptr)) @ known.T).T]
            )
        root[combinations[:, is_unknown].any(axis=1)] = np.nan
        return root

    def _parts(self, params: Ints) -> tuple[Floats, sparse.csc_array | None]:
        """`root` and `own` for these parameters."""
        return self.root[params], None if self.own is None else self.own[:, params]


#: Some parameters, and their covariance.
Piece = tuple[Ints, Covariance]


class BlockwiseCovariance(Covariance):
    """For very many equations. It holds each block's own covariance, and works out the joint one
    of some blocks, with `join`, only when a combination spans them."""

    def __init__(self, pieces: list[Piece], join: Callable[[Ints], Piece]) -> None:
        count = sum(len(params) for params, _ in pieces)
        self._pieces, self._join, self._latest = pieces, join, pieces[0]
        self._block_of, errors = np.empty(count, dtype=np.intp), np.empty(count)
        for block, (params, own) in enumerate(pieces):
            self._block_of[params], errors[params] = block, own.standard_errors
        shared = ("df", "description", "notes", "n_clusters", "imbalance")
        vars(self).update({name: getattr(own, name) for name in shared}, standard_errors=errors)

    def __repr__(self) -> str:
        return f"<BlockwiseCovariance of {len(self._pieces)} blocks>"

    def for_storage(self, remove_data: bool) -> Covariance | None:
        return self._join(np.arange(len(self._pieces)))[1] if remove_data else None

    def _parts(self, params: Ints) -> tuple[Floats, sparse.csc_array | None]:
        blocks = np.unique(self._block_of[params])
        if len(blocks) > 1 and not np.isin(params, self._latest[0]).all():
            self._latest = self._join(blocks)
        held, covariance = self._pieces[blocks[0]] if len(blocks) == 1 else self._latest
        return covariance._parts(np.searchsorted(held, params))


def check_joint(n_rows: int, n_columns: int) -> None:
    """Refuse a part of a joint covariance that memory cannot hold, with its work space."""
    check_memory(40.0 * n_rows * n_columns, f"The joint covariance of {n_rows:,} estimates")


def residual_df(
    design: Design, system: System, structure: Structure, smoothing: Smoothing | None = None
) -> int:
    """The rows less the parameters. Of regressions on the same rows, the largest counts."""
    labels = system.effective(structure.labels.astype(float))
    largest: dict[int | None, int] = {}
    for members in system.regressions():
        own = labels[:, members]
        size = np.count_nonzero(own if len(members) == 1 else np.unique(own))
        if smoothing:
            size = round(smoothing.edf[structure.in_equation(members[0])[1]].sum())
        experiment = system.equations[members[0]].experiment
        largest[experiment] = max(int(size), largest.get(experiment, 0))
    return design.n_rows - sum(largest.values()) - count_effects(design.absorbed_by_experiment)
