"""What a formula says about its predictor groups, beyond their columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations

from pqreg.core.design import Design

#: The factors of a term.
Key = frozenset[Hashable]


def with_margins(design: Design, keys: Sequence[Key]) -> Design:
    """Add which groups are coded, and which bring others. `keys` gives each column's term."""
    block_of = dict(zip(keys, design.blocks.tolist(), strict=True))
    coded = {block_of[key] for key, width in Counter(keys).items() if width > 1}
    lower: dict[int, set[int]] = {}
    for key, block in block_of.items():
        for part in _parts(key, block_of):
            lower.setdefault(block, set()).add(block_of[part])
    # A group(...) can join terms whose own lower terms are in further groups.
    for own in lower.values():
        while more := set().union(*(lower.get(block, ()) for block in own)) - own:
            own |= more
    margins = ((block, tuple(sorted(own - {block}))) for block, own in lower.items())
    return replace(
        design,
        coded_blocks=tuple(sorted(coded)),
        margins=tuple(pair for pair in margins if pair[1]),
    )


def _parts(key: Key, known: dict[Key, int]) -> Iterable[Key]:
    """The known terms, but for the intercept, whose factors are some of this one's."""
    if 2 ** len(key) > len(known):
        return [other for other in known if other and other < key]
    subsets = (frozenset(some) for size in range(1, len(key)) for some in combinations(key, size))
    return filter(known.__contains__, subsets)
