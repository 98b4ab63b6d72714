"""The names of equations and of free parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pqreg.core.equations import System
from pqreg.core.structure import Structure
from pqreg.errors import listing
from pqreg.inference.constraints import Vocabulary


def equation_names(system: System) -> list[str]:
    """A name per equation: ``tau=0.25``, ``Pacific``, ``VIX, tau=0.25`` or ``scale``."""
    short = {tau: f"{tau:g}" for tau in system.taus.tolist()}
    is_unique = len(set(short.values())) == len(short)
    names = []
    for equation in system.equations:
        label = equation.label
        parts = label if isinstance(label, tuple) and len(system.label_names) > 1 else (label,)
        words = [str(part) for part in parts]
        if system.label_names[-1] == "tau" and not system.pooled:
            words[-1] = f"tau={short[equation.tau] if is_unique else equation.tau}"
        names.append(", ".join(words))
    return names


def parameter_names(columns: Sequence[str], system: System, structure: Structure) -> list[str]:
    """A name per free parameter: its column, and its equations unless it is in all of them."""
    equations = equation_names(system)
    names = []
    for column, labels in zip(structure.support, structure.labels.tolist(), strict=True):
        members: dict[int, list[str]] = {}
        for label, equation in zip(labels, equations, strict=True):
            if label:
                members.setdefault(label, []).append(equation)
        for own in members.values():
            is_everywhere = len(own) == len(equations)
            names.append(columns[column] + ("" if is_everywhere else f"[{', '.join(own)}]"))
    return names


def vocabulary(columns: Sequence[str], system: System, structure: Structure) -> Vocabulary:
    """What a constraint may name: each parameter, and each coefficient as ``column[equation]``."""
    names, equations = parameter_names(columns, system, structure), equation_names(system)
    zero = "is zero in the selected structure, so it has no standard error to test with."
    words: dict[str, int | str] = {column: f"{column!r} {zero}" for column in columns}
    for position, labels in zip(structure.support, structure.labels, strict=True):
        column, own = columns[position], [names[k - 1] for k in np.unique(labels[labels > 0])]
        words[column] = f"{column!r} is not one parameter in this fit. Name one of {listing(own)}."
        for label, equation in zip(labels.tolist(), equations, strict=True):
            word = f"{column}[{equation}]"
            words[word] = label - 1 if label else f"{word!r} {zero}"
    return words | {name: position for position, name in enumerate(names)}
