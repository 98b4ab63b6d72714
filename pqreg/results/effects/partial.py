"""The mean prediction along one variable: Friedman's (2001) partial dependence, with bands."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pqreg.core.arrays import Floats, Ints
from pqreg.errors import DataWarning, InferenceWarning, OptionError, warn
from pqreg.inference.bands import largest_t_quantile
from pqreg.inputs.columns import Labels, factorize, plain_dtype, to_numbers, to_series
from pqreg.results.effects.averages import Averaged, Averages, Subset, labelled
from pqreg.results.effects.variables import Variable
from pqreg.results.prediction import critical_value
from pqreg.results.state import FitState

#: Enough for a curve to look smooth.
_POINTS = 100
#: A band's critical value is taken on at most so many points. More would add next to nothing.
_MOST_JOINT = 300


class Curve(NamedTuple):
    labels: Labels
    #: The design's rows that it is a mean over, and the response.
    rows: Ints
    response: int
    table: pd.DataFrame


def partial_effect(
    state: FitState, name: str, by: str | None, at: object, alpha: float, centered: bool
) -> pd.DataFrame:
    if not isinstance(centered, bool | np.bool_):
        raise OptionError(f"centered must be True or False, not {centered!r}.")
    averages = Averages(state, by)
    found = curves(averages, averages.variables.read(name), at, alpha, centered)
    keys = [(*curve.labels, value) for curve in found for value in curve.table.index]
    index = labelled(keys, [*averages.label_names, name])
    return pd.concat([curve.table for curve in found]).set_axis(index)


def curves(
    averages: Averages, variable: Variable, at: object, alpha: float, centered: bool
) -> list[Curve]:
    critical_value(alpha, 1)  # Checks alpha.
    if variable.name in averages.by:
        raise OptionError(f"by must be another variable than {variable.name!r}.")
    given, found = None if at is None else _read_values(at, variable, averages.subsets), []
    for subset in averages.subsets:
        values = _grid(variable, subset) if given is None else given
        changes = subset.mean_at(variable, values) - subset.mean_rows[:, variable.columns]
        for output, own in enumerate(averages.of(variable, subset, changes, not centered)):
            equation = averages.record.system.equations[subset.equations[0, output]]
            table = pd.DataFrame(_with_bands(own, averages.free, equation.tau, alpha), values)
            labels = averages.labels(subset, output)
            found.append(Curve(labels, subset.rows, equation.response, table))
    for note in averages.notes:
        warn(note, InferenceWarning)
    return found


def _grid(variable: Variable, subset: Subset) -> pd.Index:
    """It stays within the subset's own rows."""
    seen = variable.values.iloc[subset.rows].dropna()
    if variable.has_levels:
        return pd.Index(seen.iloc[np.unique(factorize(seen)[0], return_index=True)[1]])
    distinct = pd.Index(seen).unique().sort_values()
    if len(distinct) <= _POINTS:
        return distinct
    if variable.is_factor or any(coding.levels is not None for coding in variable.codings):
        # Between the values that were seen, a level may be one that was not.
        return distinct[np.linspace(0, len(distinct) - 1, _POINTS).astype(int)]
    return pd.Index(np.linspace(float(distinct[0]), float(distinct[-1]), _POINTS))


def _read_values(at: Any, variable: Variable, subsets: list[Subset]) -> pd.Index:
    if np.ndim(at) > 1 or isinstance(at, dict | set):
        raise OptionError(f"at must be a value of {variable.name!r}, or a list of them.")
    values = plain_dtype(to_series(at if is_list_like(at) else [at]))
    if not len(values) or values.isna().any():
        raise OptionError("at must have at least one value, and none that is missing.")
    if not variable.is_factor:
        numbers = to_numbers(values, "at")
        for subset in subsets:
            seen = variable.values.iloc[subset.rows]
            if numbers.min() < seen.min() or numbers.max() > seen.max():
                whose = "".join(f" for {label!r}" for label in subset.labels[-1:])
                warn(
                    f"at goes beyond the fitted values of {variable.name!r}{whose}, which run from "
                    f"{seen.min():g} to {seen.max():g}.",
                    DataWarning,
                )
                break
    return pd.Index(values)


def _with_bands(
    curve: Averaged, fit: FitState | None, tau: float, alpha: float
) -> dict[str, Floats]:
    """As in ``get_prediction``, a limit is stretched if need be to hold the reported estimate."""
    errors, pointwise, largest = np.linalg.norm(curve.root, axis=1), 0.0, 0.0
    if fit is not None and len(varies := np.flatnonzero(errors > 0)):
        pointwise = largest = critical_value(alpha, fit.covariance.df)
        if len(varies) > 1:
            some = varies[:: -(-len(varies) // _MOST_JOINT)]
            largest = largest_t_quantile(curve.root[some], fit.curve_df(tau), alpha)
    table = {"estimate": curve.estimate, "std_err": errors}
    for name, critical in (("ci", pointwise), ("band", largest)):
        table[f"{name}_lower"] = np.minimum(curve.center - critical * errors, curve.estimate)
        table[f"{name}_upper"] = np.maximum(curve.center + critical * errors, curve.estimate)
    return table
