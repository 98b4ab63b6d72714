"""The names of equations and of free parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pqreg.core.equations import System
from pqreg.core.labels import AliasedIndex
from pqreg.core.structure import Structure
from pqreg.errors import listing
from pqreg.inference.constraints import Vocabulary


class NumberedName(str):
    """A name such as ``x[cluster 2]``. The name that lists the members also serves as its key."""

    in_full: str


class ParameterIndex(AliasedIndex):
    """An index that finds a `NumberedName` by either of its forms."""

    def _label_for(self, key: Any) -> Any:
        return next((name for name in self if getattr(name, "in_full", None) == key), key)


def as_index(names: list[str]) -> pd.Index:
    if not any(isinstance(name, NumberedName) for name in names):
        return pd.Index(names)
    return ParameterIndex(names, dtype=object)


def tau_names(system: System) -> dict[float, str]:
    short = {tau: f"{tau:g}" for tau in system.taus.tolist()}
    is_unique = len(set(short.values())) == len(short)
    return {tau: f"tau={name if is_unique else tau}" for tau, name in short.items()}


def equation_names(system: System) -> list[str]:
    """A name per equation: ``tau=0.25``, ``Pacific``, ``VIX, tau=0.25`` or ``scale``."""
    taus, names = tau_names(system), []
    for equation in system.equations:
        label = equation.label
        parts = label if isinstance(label, tuple) and len(system.label_names) > 1 else (label,)
        words = [str(part) for part in parts]
        if system.labels_end_in_tau:
            words[-1] = taus[equation.tau]
        names.append(", ".join(words))
    return names


def regression_names(system: System) -> list[str]:
    """A name for each of `System.regressions`."""
    return list(tau_names(system).values()) if system.pooled else equation_names(system)


def members_by_label(labels: list[int], names: list[str]) -> dict[int, list[str]]:
    """The names that have each non-zero label, in the order in which labels are first met."""
    members: dict[int, list[str]] = {}
    for label, name in zip(labels, names, strict=True):
        if label:
            members.setdefault(label, []).append(name)
    return members


def parameter_names(columns: Sequence[str], system: System, structure: Structure) -> list[str]:
    """A name per free parameter: its column, and its equations unless it is in all of them."""
    equations, names = equation_names(system), []
    for column, labels in zip(structure.support, structure.labels.tolist(), strict=True):
        for own in members_by_label(labels, equations).values():
            names.append(name_in(columns[column], own if len(own) < len(equations) else []))
    return names


def name_in(column: str, places: list[str]) -> str:
    return f"{column}[{', '.join(places)}]" if places else column


def vocabulary(
    columns: Sequence[str], system: System, structure: Structure, names: list[str]
) -> Vocabulary:
    """What a constraint may name: each parameter, and each coefficient as ``column[equation]``."""
    equations = equation_names(system)
    zero = "is zero in the selected structure, so it has no standard error to test with."
    words: dict[str, int | str] = {column: f"{column!r} {zero}" for column in columns}
    for position, labels in zip(structure.support, structure.labels, strict=True):
        column, own = columns[position], [names[k - 1] for k in np.unique(labels[labels > 0])]
        words[column] = f"{column!r} is not one parameter in this fit. Name one of {listing(own)}."
        for label, equation in zip(labels.tolist(), equations, strict=True):
            word = f"{column}[{equation}]"
            words[word] = label - 1 if label else f"{word!r} {zero}"
    for position, name in enumerate(names):
        words[name] = words[getattr(name, "in_full", name)] = position
    return words
