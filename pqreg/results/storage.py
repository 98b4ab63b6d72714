"""Saving and loading results, as files and as pickles.

The state is plain data: each dataclass below, or marked by `stored_as`, is stored under its tag,
with its fields by name. Classes can thus be renamed and moved, and can gain fields that have
defaults. Any other change needs a new `FORMAT_VERSION`, and a step in `migration`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pqreg.core.design import AbsorbedFactor, Design
from pqreg.core.equations import Equation, System
from pqreg.core.stored import STORED
from pqreg.core.structure import Estimate, Structure
from pqreg.errors import DataError, DataWarning, UsageError, listing, warn
from pqreg.formula.encoder import Coding, FormulaEncoder, Product
from pqreg.formula.factors import Recipe
from pqreg.formula.variables import Reference, Variables
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance
from pqreg.inputs.experiments import Experiments
from pqreg.inputs.from_arrays import ArrayEncoder
from pqreg.inputs.source import SourceLabels
from pqreg.results.archive import FilePath, read_archive, write_archive
from pqreg.results.calibration import keep_calibration
from pqreg.results.facts import RowFacts
from pqreg.results.migration import CHANGED_IN_3, to_format_3, with_todays_names
from pqreg.results.plain import Codec
from pqreg.results.record import Record
from pqreg.results.state import FitState
from pqreg.results.validation import Mismatch, check_fit
from pqreg.runtime.parallel import Workers
from pqreg.selection.criteria import Dimensions
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.solvers.path import Candidate

FORMAT_VERSION = 3
_FORMAT = "pqreg result"
_RECORDS: dict[str, type] = {
    "fit": Record,
    "design": Design,
    "absorbed_factor": AbsorbedFactor,
    "system": System,
    "equation": Equation,
    "tuning": Tuning,
    "outcome": Outcome,
    "candidate": Candidate,
    "estimate": Estimate,
    "structure": Structure,
    "dimensions": Dimensions,
    "covariance_choice": CovarianceChoice,
    "covariance": Covariance,
    "row_facts": RowFacts,
    "workers": Workers,
    "label_columns": SourceLabels,
    "experiments": Experiments,
    "array_columns": ArrayEncoder,
    "formula_columns": FormulaEncoder,
    "coding": Coding,
    "recipe": Recipe,
    "product": Product,
    "variables": Variables,
    "import": Reference,
}


def load(path: FilePath, namespace: Mapping[str, Any]) -> FitState:
    return unpack(read_archive(path, _check_format), namespace)


def save(fit: FitState, path: FilePath, remove_data: bool = False) -> None:
    if not isinstance(remove_data, bool | np.bool_):
        raise UsageError(f"remove_data must be True or False, not {remove_data!r}.")
    write_archive(pack(fit, remove_data), path)


def pack(fit: FitState, remove_data: bool = False) -> dict[str, Any]:
    """A result as a dict of plain data. Without its rows, what needs them is computed now."""
    if remove_data:
        fit.use_rows()
        keep_calibration(fit)
        fit = fit.without_rows()
    parts = {field.name: getattr(fit, field.name) for field in fields(fit)}
    parts |= {"kind": fit.kind, "encoder": _storable(fit.encoder), "known_facts": fit.facts}
    if fit.source is not None:
        codings = fit.encoder.codings if isinstance(fit.encoder, FormulaEncoder) else ()
        variables = dict.fromkeys(name for coding in codings for name in coding.recipe.needs)
        parts["source"] = fit.source.labels_only(fit.record.design, variables)
    if fit.known_covariance is not None:
        parts["known_covariance"] = fit.known_covariance.for_storage(remove_data)
    codec = _codec([])
    packed = {name: codec.pack(part) for name, part in parts.items()}
    return {"format": _FORMAT, "version": FORMAT_VERSION, "parts": packed, "arrays": codec.arrays}


def unpack(state: dict[str, Any], namespace: Mapping[str, Any] | None = None) -> FitState:
    """The fit again. `namespace` may hold the formula's functions that could not be stored."""
    _check_format(state)
    is_old = state["version"] < 3
    codec = _codec(state["arrays"], CHANGED_IN_3 if is_old else ())
    try:
        parts = {name: codec.unpack(part) for name, part in state["parts"].items()}
        parts = to_format_3(parts) if is_old else parts
        parts["record"] = with_todays_names(parts["record"])
        if parts["source"] is not None:
            parts["source"] = parts["source"].source()
        if isinstance(parts["encoder"], FormulaEncoder):
            parts["encoder"].variables.restore(namespace or {})
            if state["version"] == 1:
                for recipe in parts["encoder"].recipes:
                    recipe.update_states()
        fit = FitState.by_kind[parts.pop("kind")](**parts)
        check_fit(fit)
        return fit
    except Mismatch as error:
        raise DataError(f"The saved result is damaged: the rest does not fit {error}.") from None
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"The saved result is damaged, or needs a newer version of pqreg ({error!r})."
        ) from error


def _codec(arrays: list[np.ndarray], as_dicts: tuple[str, ...] = ()) -> Codec:
    return Codec({**_RECORDS, **STORED, **Method.by_name, **dict.fromkeys(as_dicts, dict)}, arrays)


def _check_format(state: Any) -> None:
    if not isinstance(state, dict) or state.get("format") != _FORMAT:
        raise DataError("This is not a result saved by pqreg.")
    if state["version"] > FORMAT_VERSION:
        raise DataError(
            f"The result was saved by a newer version of pqreg, in format version "
            f"{state['version']}; this one reads up to {FORMAT_VERSION}. Upgrade pqreg to load it."
        )


def _storable(encoder: Any) -> Any:
    """The encoder with each variable that is not plain data replaced by where to find it."""
    if not isinstance(encoder, FormulaEncoder):
        return encoder
    values, lost = dict(encoder.variables.values), []
    for key, value in values.items():
        try:
            _codec([]).pack(value)
        except DataError:
            values[key] = Reference.to(value, key.removesuffix("()"))
            if values[key].module == "__main__":
                lost.append(values[key].name)
    if lost:
        warn(
            f"The formula uses {listing(lost)}, which can be neither stored nor imported. To "
            "predict for new data after loading, define it again under the same name.",
            DataWarning,
        )
    return replace(encoder, variables=Variables(values))
