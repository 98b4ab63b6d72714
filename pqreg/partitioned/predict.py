"""Lazy predictions for a Dask DataFrame, from any result."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any
from uuid import uuid4

import pandas as pd

from pqreg.errors import UsageError
from pqreg.partitioned.passes import empty_frame
from pqreg.results.state import FitState
from pqreg.results.storage import without_rows


class _Predictor:
    """Sends the workers a fit without its rows."""

    def __init__(self, state: FitState, predict: partial[Any]) -> None:
        self._state, self._predict, self._token = copy.copy(state), predict, uuid4().hex
        self._state.record, self._state.source = without_rows(state.record), None
        self._state.choice = state.choice.take_rows(self._state.record.design.rows)
        self._state.known_facts, self._state.known_covariance = state.facts, None

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, partition: pd.DataFrame) -> Any:
        return self._predict(self._state, partition)


def predict_lazily(state: FitState, frame: Any, predict: partial[Any]) -> Any:
    """Map `predict` over the partitions. A call on no rows checks the columns at once."""
    for name, value in predict.keywords.items():
        if pd.api.types.is_list_like(value):
            raise UsageError(f"With a Dask DataFrame, {name} must be the name of a column.")
    predictor = _Predictor(state, predict)
    return frame.map_partitions(predictor, meta=predictor(empty_frame(frame)))
