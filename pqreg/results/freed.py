"""The larger structures on which tests, bands and intervals are taken.

Selection sets a predictor to zero at one quantile, or ties it to the next, for want of evidence. A
test that took this as known would find a difference wherever an effect is merely weak, and a band
would pinch to nothing there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pqreg.core.arrays import Ints
from pqreg.core.hierarchy import joint_pattern
from pqreg.core.stored import stored_as
from pqreg.core.structure import Estimate, Structure
from pqreg.inference.covariance import Covariance
from pqreg.results.record import Record


@stored_as("other_refit")
@dataclass(frozen=True, eq=False)
class OtherRefit:
    """The fit on such a structure, kept with a result that has no rows."""

    estimate: Estimate
    covariance: Covariance


def freed_structure(record: Record, whole_terms: bool = False) -> Structure:
    """The selected columns, or their `whole_terms`, free in every equation.

    Groups stay tied if they are so at every quantile. A structure that nothing selected is its own.
    """
    design, system, structure = record.design, record.system, record.outcome.estimate.asked
    if record.selection not in ("selected", "split"):
        return structure
    labels, support = structure.matrix(), structure.support
    if whole_terms:
        is_usable = np.isfinite(design.penalty_factor)
        support = np.flatnonzero(np.isin(design.blocks, design.blocks[support]) & is_usable)
    if not system.pooled:
        free = np.ones((len(support), len(system)), dtype=bool)
        return Structure.untied(design.n_columns, support, free)
    n_taus, rows = len(record.method.tau), []
    for j in support:
        own = labels[j] if labels[j].any() else labels[design.blocks == design.blocks[j]]
        by_group = own.reshape(-1, len(system) // n_taus, n_taus).transpose(0, 2, 1)
        ties = joint_pattern(by_group.reshape(-1, by_group.shape[2]) + 1)
        rows.append(np.add.outer(ties * n_taus, np.arange(n_taus)).ravel())
    table = np.array(rows, dtype=np.intp).reshape(len(support), len(system))
    return Structure.from_labels(design.n_columns, support, table)


def is_restricted(record: Record) -> bool:
    """Whether selection has set a selected column to zero, or tied it, in some equation."""
    return freed_structure(record).key != record.outcome.estimate.asked.key


def split_terms(record: Record) -> dict[int, tuple[int, int]]:
    """The selected groups of which some equation has only a part, each with the number of its
    columns that any equation uses, and of all that it could."""
    design, structure = record.design, record.outcome.estimate.asked
    if record.selection in ("none", "given"):
        return {}
    count = len(design.block_names)
    offered = np.bincount(design.blocks[np.isfinite(design.penalty_factor)], minlength=count)
    blocks: Ints = design.blocks[structure.support]
    used = np.zeros((count, structure.labels.shape[1]), dtype=np.intp)
    np.add.at(used, blocks, structure.labels > 0)
    is_split = ((used > 0) & (used < offered[:, None])).any(axis=1)
    return {
        block: (int(np.count_nonzero(blocks == block)), int(offered[block]))
        for block in np.flatnonzero(is_split).tolist()
    }
