"""From the arguments of `Results.predict` to the rows that it predicts."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pqreg.core.design import Design
from pqreg.core.structure import Estimate
from pqreg.errors import DataError, DataWarning, OptionError, check_choice, warn
from pqreg.inputs.columns import refuse_unseen
from pqreg.inputs.dataset import NewRows
from pqreg.results.prediction import PredictionRows
from pqreg.results.state import FitState

Unseen = Literal["error", "average"]


def predictions(
    state: FitState,
    data: object,
    *,
    groups: object,
    experiments: object,
    absorb: object,
    unseen: Unseen,
    rearrange: bool,
) -> pd.Series | pd.DataFrame:
    """What `Results.predict` gives for data in memory."""
    rows = rows_to_predict(state, data, groups, experiments, absorb, unseen)
    values = rows.predict(state.estimate)
    if rearrange:
        rows.sort_quantiles(values)
    else:
        rows.warn_of_crossing(values)
    return rows.label(values)


def rows_to_predict(
    state: FitState,
    data: object,
    groups: object = None,
    experiments: object = None,
    absorb: object = None,
    unseen: Unseen = "error",
) -> PredictionRows:
    """The rows that `Results.predict`'s arguments ask for."""
    design, system = state.record.design, state.record.system
    is_split = system.equations[0].experiment is not None
    if groups is not None and experiments is not None:
        raise OptionError("groups and experiments mean the same; give one of them.")
    labels = experiments if groups is None else groups
    if labels is not None and (data is None or not is_split):
        cause = "without new data" if is_split else "on a model whose rows form one data set"
        raise OptionError(f"groups and experiments have no effect {cause}.")
    if absorb is not None and (data is None or not design.absorbed):
        cause = "without new data" if design.absorbed else "on a model without fixed effects"
        raise OptionError(f"absorb has no effect {cause}.")
    check_choice("unseen", unseen, get_args(Unseen))
    averages = system.pooled or bool(design.absorbed)
    if unseen == "average" and not averages:
        raise OptionError("unseen has no effect here: it is for riaq, and for rq with absorb.")
    if data is None:
        return state.own_rows("predictions without new data")

    new = state.encoder.encode(data, labels, is_split, allow_unseen=averages, absorb=absorb)
    new = _without_unfitted_levels(new, state.estimate)
    if unseen == "error":
        _refuse_unseen(new, design)
    rows = PredictionRows(system, new.X, new.experiment, new.index, new.absorbed)
    unknown = np.repeat(~new.complete[:, None], len(rows.outputs), axis=1)
    if state.estimate.before_aliasing is not None or len(design.absorbed) == 2:
        undetermined = rows.not_estimable(state.facts) & ~unknown
        if len(where := np.flatnonzero(undetermined.any(axis=1))):
            warn(
                f"Predictions are NaN in {len(where):,} of {len(unknown):,} rows, first at row "
                f"{new.index[where[:1]].tolist()[0]!r}, because they are not estimable: the fitted "
                "rows have no such combination of levels or of aliased columns.",
                DataWarning,
            )
        unknown |= undetermined
    return replace(rows, unknown=unknown)


def _without_unfitted_levels(new: NewRows, estimate: Estimate) -> NewRows:
    """A level whose rows were all dropped or set aside is as unseen as a new one."""
    absorbed, unseen = [], dict(new.unseen)
    for factor, effects in zip(new.absorbed, estimate.effects, strict=True):
        lacks = np.isnan(effects[factor.codes, 0]) & (factor.codes >= 0) & new.complete
        if lacks.any():
            labels = tuple(factor.labels[code] for code in np.unique(factor.codes[lacks]))
            unseen[factor.name] = unseen.get(factor.name, ()) + labels
        absorbed.append(replace(factor, codes=np.where(lacks, -1, factor.codes)))
    return new._replace(absorbed=tuple(absorbed), unseen=unseen)


def _refuse_unseen(new: NewRows, design: Design) -> None:
    known = {factor.name: factor.labels for factor in design.absorbed}
    for name, labels in new.unseen.items():
        unseen = set(labels)
        fitted = [one for one in known.get(name, design.experiment_labels) if one not in unseen]
        try:
            refuse_unseen(labels, fitted, name)
        except DataError as error:
            average = "effect" if known else "group's coefficients"
            raise DataError(f"{error} unseen='average' gives them the average {average}.") from None
