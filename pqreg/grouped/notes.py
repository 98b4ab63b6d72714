"""The notes under the summary of `riaq`."""

from __future__ import annotations

import numpy as np

from pqreg.grouped.evidence import GroupEvidence
from pqreg.results.record import Record
from pqreg.results.statistics import name_list

#: The conventional level, at which a note remarks that the Q test and the structure disagree.
_LEVEL = 0.05
#: What tables put beside such a term.
MARK = "!"


def disagreements(record: Record, evidence: GroupEvidence) -> list[tuple[str, float]]:
    """The terms, each with a quantile, that are split though the Q test finds no variation, or
    shared though it finds some after Bonferroni's correction."""
    p_values, split = evidence.heterogeneity(by_tau=True)["pvalue"], _split_terms(record)
    pairs = zip(p_values.index.tolist(), p_values.tolist(), strict=True)
    return [key for key, p in pairs if (p > _LEVEL if key in split else p * len(p_values) < _LEVEL)]


def _split_terms(record: Record) -> set[tuple[str, float]]:
    design, structure = record.design, record.outcome.estimate.structure
    return {
        (design.block_names[design.blocks[j]], record.system.equations[equations[0]].tau)
        for equations in record.system.regressions()
        for j in structure.support[np.ptp(structure.labels[:, equations], axis=1) > 0]
    }


def on_constant_columns(record: Record, evidence: GroupEvidence) -> list[str]:
    design, structure = record.design, record.outcome.estimate.structure
    own_intercepts = len(np.unique(structure.matrix()[design.intercept or 0])) == len(record.system)
    absorbed = np.setdiff1d(evidence.constant, structure.support)
    note = (
        "Constant within every group, so the intercepts absorb any effect that they have: "
        f"{name_list((design.columns[j] for j in absorbed), 20)}."
    )
    return [note] if own_intercepts and len(absorbed) else []


def on_few_clusters(record: Record, evidence: GroupEvidence) -> list[str]:
    """A result from before 0.3 prints what it did then."""
    note = "A typical group has only a few clusters, so the Q test may reject too often."
    return [note] if evidence.has_few_clusters and record.version else []


def on_ties(record: Record, evidence: GroupEvidence) -> list[str]:
    design, notes = record.design, on_few_clusters(record, evidence)
    if evidence.unidentified.any():
        notes.append(
            "An effect is not identified in a group where its column is constant or aliased. That "
            "group borrows a value for prediction, and is no evidence for it."
        )
    if (evidence.df == 0).any():
        notes.append(
            "A test is n/a where fewer than two groups have the rows, or the clusters, to estimate "
            "the effect and its error by themselves."
        )
    split, doubted = _split_terms(record), disagreements(record, evidence)
    own_block = None if design.intercept is None else design.blocks[design.intercept]
    slopes = {name for k, name in enumerate(design.block_names) if k != own_block}
    if record.selection == "selected" and any(term in slopes for term, _ in split):
        notes.append(
            "These same rows sorted the groups into clusters, so the clusters look further apart "
            "and more precise than they are. Whether an effect differs is for the Q test to say."
        )
    mark = f" ({MARK})" * bool(record.version)
    if averaged := dict.fromkeys(term for term, tau in doubted if (term, tau) not in split):
        notes.append(
            f"Shown as shared, but the test finds variation{mark}: {name_list(averaged, 10)}. Such "
            "an effect is an average over the groups; penalty='ridge' estimates its spread."
        )
    if weak := dict.fromkeys(term for term, tau in doubted if (term, tau) in split):
        notes.append(
            f"Shown as differing, but not confirmed by the test{mark}: {name_list(weak, 10)}. "
            "Such a split may stand in for another term's, or concern too few groups for the test "
            "to see."
        )
    return notes
