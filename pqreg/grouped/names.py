"""The names of parameters that groups share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pqreg.core.equations import System
from pqreg.core.structure import Structure
from pqreg.results.names import NumberedName, members_by_label, name_in, tau_names

#: Ties are numbered where the list of one's members has more characters than this.
_LONGEST_LIST = 60


def group_names(system: System) -> list[str]:
    """The groups of a pooled system, in the order of each of its regressions."""
    labels: list[Any] = [system.equations[e].label for e in system.regressions()[0]]
    return list(map(str, labels if system.has_one_output else (label[0] for label in labels)))


def tie_numbers(members: dict[int, list[str]], n_groups: int) -> dict[int, int]:
    """A number for each tie of one column, or none if all can be listed by their members."""
    lists = [", ".join(own) for own in members.values() if 1 < len(own) < n_groups]
    if max(map(len, lists), default=0) <= _LONGEST_LIST:
        return {}
    several = (label for label, own in members.items() if len(own) > 1)
    return {label: number for number, label in enumerate(several, 1)}


def names_by_group(columns: Sequence[str], system: System, structure: Structure) -> list[str]:
    groups, taus, names = group_names(system), tau_names(system), [""] * structure.n_params
    for equations in system.regressions():
        at_tau = [taus[system.equations[equations[0]].tau]] if len(taus) > 1 else []
        for j, labels in zip(
            structure.support, structure.labels[:, equations].tolist(), strict=True
        ):
            members = members_by_label(labels, groups)
            numbers = tie_numbers(members, len(groups)) if system.numbers_clusters else {}
            for label, own in members.items():
                name = name_in(columns[j], (own if len(own) < len(groups) else []) + at_tau)
                if label in numbers:
                    short = NumberedName(
                        name_in(columns[j], [f"cluster {numbers[label]}", *at_tau])
                    )
                    short.in_full, name = name, short
                names[label - 1] = name
    return names
