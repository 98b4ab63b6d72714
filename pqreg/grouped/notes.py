"""The notes under the summary of `riaq`."""

from __future__ import annotations

import numpy as np

from pqreg.grouped.evidence import GroupEvidence
from pqreg.results.record import Record
from pqreg.results.statistics import name_list

#: The conventional level, at which a note remarks that the Q test and the structure disagree.
_LEVEL = 0.05


def on_constant_columns(record: Record, evidence: GroupEvidence) -> list[str]:
    design, structure = record.design, record.outcome.estimate.structure
    own_intercepts = len(np.unique(structure.matrix()[design.intercept or 0])) == len(record.system)
    absorbed = np.setdiff1d(evidence.constant, structure.support)
    note = (
        "Constant within every group, so the intercepts absorb any effect that they have: "
        f"{name_list((design.columns[j] for j in absorbed), 20)}."
    )
    return [note] if own_intercepts and len(absorbed) else []


def on_ties(record: Record, evidence: GroupEvidence) -> list[str]:
    design, structure, notes = record.design, record.outcome.estimate.structure, []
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
    table = evidence.heterogeneity(by_tau=True)
    split = {
        (design.block_names[design.blocks[j]], record.system.equations[equations[0]].tau)
        for equations in record.system.regressions()
        for j in structure.support[np.ptp(structure.labels[:, equations], axis=1) > 0]
    }
    own_block = None if design.intercept is None else design.blocks[design.intercept]
    slopes = {name for k, name in enumerate(design.block_names) if k != own_block}
    if record.selection == "selected" and any(term in slopes for term, _ in split):
        notes.append(
            "These same rows sorted the groups into clusters, so the clusters look further apart "
            "and more precise than they are. Whether an effect differs is for the Q test to say."
        )
    varying = table.index[table["pvalue"] * len(table) < _LEVEL]
    if averaged := dict.fromkeys(term for term, tau in varying if (term, tau) not in split):
        notes.append(
            f"Shown as shared, but the test finds variation: {name_list(averaged, 10)}. Such an "
            "effect is an average over the groups; penalty='ridge' estimates its spread."
        )
    alike = table.index[table["pvalue"] > _LEVEL]
    if weak := dict.fromkeys(term for term, tau in alike if (term, tau) in split):
        notes.append(
            f"Shown as differing, but not confirmed by the test: {name_list(weak, 10)}. Such a "
            "split may stand in for another term's, or concern too few groups for the test to see."
        )
    return notes
