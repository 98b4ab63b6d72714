"""Reading the structure that a user names for `fit_structure`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pqreg.core.arrays import Ints
from pqreg.core.design import Design
from pqreg.core.equations import Equation, System
from pqreg.core.structure import Structure
from pqreg.errors import OptionError, UsageError, check_choice, did_you_mean, listing
from pqreg.models.options import columns_named


def read_structure(given: Any, design: Design, system: System) -> Structure:
    """Unpenalized columns that `given` does not mention get a coefficient per equation."""
    labels = np.zeros((design.n_columns, len(system)), dtype=np.intp)
    labels[design.penalty_factor == 0] = np.arange(1, len(system) + 1)
    for name, row in _rows(given, design, system):
        labels[columns_named(design, name, "The structure")] = row
    if system.pooled:
        # A tie joins groups, and never two quantiles.
        for position, equations in enumerate(system.regressions()):
            own = labels[:, equations]
            labels[:, equations] = (own * len(system) + position) * (own > 0)
    structure = Structure.from_labels(design.n_columns, np.arange(design.n_columns), labels)
    if system.coupled and structure.n_params < np.count_nonzero(labels):
        raise OptionError("A mean effect and a scale effect cannot be tied.")
    return structure


def _rows(given: Any, design: Design, system: System) -> list[tuple[Hashable, Ints]]:
    """Each name that is mentioned, with its label in each equation."""
    if isinstance(given, pd.DataFrame):
        order = [_equation(label, system) for label in given.columns]
        matrix = np.zeros((len(given), len(system)), dtype=np.intp)
        matrix[:, order] = _labels(given.to_numpy())
        return list(zip(given.index, matrix, strict=True))
    if isinstance(given, Mapping):
        return [(name, _pattern(pattern, system)) for name, pattern in given.items()]
    given = [given] if isinstance(given, str) else given
    if not is_list_like(given):
        raise UsageError(f"structure must be a list of names, a dict or a matrix, not {given!r}.")
    if all(isinstance(name, str) for name in given):
        return [(name, _pattern("separate", system)) for name in given]
    matrix = _labels(np.asarray(given))
    if matrix.ndim == 1:
        matrix = matrix[:, None] * _pattern("separate", system)
    if matrix.shape != (design.n_columns, len(system)):
        raise OptionError(
            f"A structure matrix must have {design.n_columns} rows, one per design column, and "
            f"{len(system)} columns, one per equation; this one has shape {matrix.shape}."
        )
    names = given.index if isinstance(given, pd.Series) else design.columns
    return list(zip(names, matrix, strict=True))


def _labels(matrix: np.ndarray) -> Ints:
    """Whole numbers as they are; booleans as a parameter for each true entry."""
    if matrix.dtype == bool:
        return matrix * (np.arange(1, matrix.shape[1] + 1) if matrix.ndim == 2 else 1)
    if matrix.dtype.kind not in "iuf" or not np.all((matrix >= 0) & (matrix % 1 == 0)):
        raise OptionError("A structure holds whole numbers: 0 for a zero, equal ones for a tie.")
    return matrix.astype(np.intp)


def _pattern(pattern: Any, system: System) -> Ints:
    """From "shared", "separate", "zero", or a list of equations and of lists of tied ones."""
    if not isinstance(pattern, list | tuple | set):
        check_choice("A column's pattern, unless a list,", pattern, ("shared", "separate", "zero"))
        own = np.arange(1, len(system) + 1)
        return {"shared": np.ones_like(own), "separate": own, "zero": np.zeros_like(own)}[pattern]
    if system.pooled and (count := len(system.regressions())) > 1:
        # The list names groups, and holds at every quantile.
        names = system.labels.get_level_values(0)[::count].tolist()
        groups = tuple(Equation(name, system.equations[0].tau) for name in names)
        return np.repeat(_pattern(pattern, System(system.loss, groups, ("group",))), count)
    row = np.zeros(len(system), dtype=np.intp)
    known = [equation.label for equation in system.equations]
    for number, tied in enumerate(pattern, start=1):
        for label in tied if is_list_like(tied) and tied not in known else [tied]:
            if row[position := _equation(label, system)]:
                raise OptionError(f"The structure names {label!r} twice for one column.")
            row[position] = number
    return row


def _equation(label: Hashable, system: System) -> int:
    known = [equation.label for equation in system.equations]
    if label in known:
        return known.index(label)
    # A tau may be named by its rounded value.
    found = system.labels.get_loc(label) if label in system.labels else None
    if not isinstance(found, int | np.integer):
        raise OptionError(
            f"The structure names the equation {label!r}, but the model's are {listing(known)}."
            + did_you_mean(label, known)
        )
    return int(found)
