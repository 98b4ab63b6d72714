"""From the arguments of `Results.predict` to predictions or intervals, in memory or lazily."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, get_args
from uuid import uuid4

import numpy as np
import pandas as pd

from pqreg.errors import (
    DataError,
    DataWarning,
    InferenceWarning,
    OptionError,
    UsageError,
    check_choice,
    listing,
    warn,
)
from pqreg.formula.by_row import check_by_row, has_known_codes, reads_other_rows
from pqreg.formula.encoder import FormulaEncoder
from pqreg.formula.factors import Recipe
from pqreg.formula.variables import Variables
from pqreg.inputs.dataset import NewRows
from pqreg.inputs.table import Table, empty_frame, is_dask_frame
from pqreg.results.calibration import calibration_of
from pqreg.results.prediction import PredictionRows, Unseen
from pqreg.results.state import FitState


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fit with the arguments of `Results.predict`."""

    state: FitState
    groups: object = None
    experiments: object = None
    absorb: object = None
    unseen: Unseen = "error"
    rearrange: bool = False
    observed: bool = False
    is_given_partitions: bool = False
    _token: str = field(default_factory=lambda: uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, data: object) -> pd.Series | pd.DataFrame:
        if is_dask_frame(data):
            return self._map_over(data)
        if self.is_given_partitions and isinstance(data, pd.DataFrame):
            # A term may read other rows only where these have gaps, which the fitted ones lacked.
            for recipe, variables in self._terms_on(data):
                check_by_row(recipe, variables, data)
        return self._predictions(data)

    def _predictions(self, data: object) -> pd.Series | pd.DataFrame:
        rows = self.rows(data)
        values = rows.predict(self.state.estimate)
        if self.observed:
            values = self.state.observed(values, data)
        if self.rearrange:
            rows.sort_quantiles(values)
        else:
            rows.warn_of_crossing(values)
        return rows.label(values)

    def _map_over(self, frame: Any) -> Any:
        """The workers get a fit without its rows. A call on no rows checks the columns at once."""
        for name in ("groups", "experiments", "absorb"):
            if pd.api.types.is_list_like(getattr(self, name)):
                raise UsageError(f"With a Dask DataFrame, {name} must be the name of a column.")
        light = replace(self, state=replace(self.state.without_rows(), known_covariance=None))
        empty = empty_frame(frame)
        meta = light(empty)
        for recipe, _ in self._terms_on(empty):
            if recipe.reads_other_rows and not has_known_codes(recipe, empty):
                raise reads_other_rows(recipe.name)
        return frame.map_partitions(replace(light, is_given_partitions=True), meta=meta)

    def _terms_on(self, frame: pd.DataFrame) -> list[tuple[Recipe, Variables]]:
        encoder, table = self.state.encoder, Table.of(frame)
        if not isinstance(encoder, FormulaEncoder):
            return []
        recipes = (one for one in encoder.recipes if all(name in table for name in one.inputs))
        return [(recipe, encoder.variables) for recipe in recipes]

    def _encode(self, data: object, labels: object) -> NewRows:
        return self.state.encode(data, labels, self.absorb, self.unseen)

    def rows(self, data: object) -> PredictionRows:
        state, system = self.state, self.state.record.system
        if self.groups is not None and self.experiments is not None:
            raise OptionError("groups and experiments mean the same; give one of them.")
        labels = self.experiments if self.groups is None else self.groups
        if labels is not None and not system.splits_rows:
            raise OptionError(
                "groups and experiments have no effect on a model whose rows form one data set."
            )
        if labels is not None and data is None:
            raise OptionError("groups and experiments have no effect without new data.")
        check_choice("unseen", self.unseen, get_args(Unseen))
        state.check_prediction(data is not None, self.absorb, self.unseen)
        if data is None:
            return state.own_rows("predictions without new data")

        new = self._encode(data, labels)
        rows = PredictionRows(system, new.X, new.experiment, new.index, new.absorbed)
        unknown = np.repeat(~new.complete[:, None], len(rows.outputs), axis=1)
        if state.determines_all_predictions:
            return replace(rows, unknown=unknown)
        undetermined, cause = state.not_estimable(rows)
        undetermined &= ~unknown
        if len(where := np.flatnonzero(undetermined.any(axis=1))):
            warn(
                f"Predictions are NaN in {len(where):,} of {len(unknown):,} rows, first at row "
                f"{new.index[where[:1]].tolist()[0]!r}, because they are not estimable: {cause}.",
                DataWarning,
            )
        return replace(rows, unknown=unknown | undetermined)


class IntervalPredictor(Predictor):
    """A fit with the arguments of `Results.predict_interval`."""

    def __call__(self, data: object) -> pd.DataFrame:
        if data is None:
            raise UsageError("predict_interval needs data: its intervals are for new rows.")
        for note in () if self.is_given_partitions else calibration_of(self.state).notes:
            warn(note, InferenceWarning)
        return super().__call__(data)

    def _encode(self, data: object, labels: object) -> NewRows:
        new = self.state.encode(data, labels, self.absorb, "average")
        for name, unseen in new.unseen.items():
            raise DataError(
                f"predict_interval is calibrated for new rows of the fitted levels of {name!r}, "
                f"and these were not fitted: {listing(unseen)}. For new levels, fit without "
                f"effects for {name!r}, and cluster by it."
            )
        return new

    def _predictions(self, data: object) -> pd.DataFrame:
        rows, shifts = self.rows(data), calibration_of(self.state).shifts
        ends = rows.outermost(rows.predict(self.state.estimate))
        is_by_experiment = rows.system.splits_rows and len(shifts) > 1
        # Ends that move inwards may pass each other where they were close.
        ends = np.sort(ends + (shifts[rows.experiment, None] if is_by_experiment else shifts))
        columns, responses = ["lower", "upper"], self.state.record.design.responses
        if len(responses) > 1:
            columns = pd.MultiIndex.from_product([columns, responses])
        return pd.DataFrame(np.hstack([ends[:, :, 0], ends[:, :, 1]]), rows.index, columns)
