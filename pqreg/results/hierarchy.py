"""Main effects that selection dropped although it kept their interaction."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from pqreg.core.structure import Structure


def _factors(column: str) -> list[str]:
    """``["x", "C(g)"]`` for ``x:C(g)[T.b]``: the parts between colons, less their levels."""
    parts, depth, in_level = [""], 0, False
    for character in column:
        if depth == 0:
            in_level = character == "["
            if character == ":":
                parts.append("")
                continue
        depth += (character in "([") - (character in ")]")
        parts[-1] += "" if in_level else character
    return parts


def term_name(column: str) -> str:
    return ":".join(_factors(column))


def orphaned_interactions(columns: Sequence[str], structure: Structure) -> list[tuple[int, int]]:
    """Pairs of design columns: one of a term that some equation lacks, and one of an interaction
    with that term which the same equation has."""
    if not any(":" in columns[j] for j in structure.support):
        return []
    terms: dict[frozenset[str], list[int]] = {}
    for j, column in enumerate(columns):
        terms.setdefault(frozenset(_factors(column)), []).append(j)
    is_used = structure.matrix() > 0
    in_equations = {term: np.any(is_used[own], axis=0) for term, own in terms.items()}
    return [
        (terms[lower][0], terms[term][0])
        for term, used in in_equations.items()
        if used.any()
        for size in range(1, len(term))
        for lower in map(frozenset, combinations(sorted(term), size))
        if lower in terms and (used > in_equations[lower]).any()
    ]
