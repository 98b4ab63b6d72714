"""How far the outermost quantiles must move to cover new rows.

Fitted quantiles are too close together on rows that they have not seen. So the whole fit is
repeated without each fold, and each end moves by the matching quantile of its held-out residuals.
The residuals are those of Romano, Patterson and Candès (2019), pooled over folds as by Vovk (2015).

Those authors predict from the fits that left the residuals, and we from the fit on all rows. Its
ends may lie elsewhere: a unit's 0.1 quantile is the least of 9 rows, but the second of 11. So they
also move by their mean distance from the folds' ends. This step is pqreg's own, and coverage is
close to nominal but not guaranteed.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil
from typing import NamedTuple, cast

import numpy as np

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.dependence import Dependence, cells_of
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.errors import InferenceError, PqregError
from pqreg.inputs.dataset import Dataset, Reader
from pqreg.inputs.rows import Rows
from pqreg.results.prediction import Calibration, PredictionRows
from pqreg.results.record import Plan, Record
from pqreg.results.state import FitState
from pqreg.runtime.parallel import SERIAL
from pqreg.selection.double import DoubleSelection
from pqreg.selection.folds import folds_of
from pqreg.selection.outcome import Fold, Tuning
from pqreg.selection.selector import Selector
from pqreg.selection.untuned import GivenStructure

#: A fold's fit lacks a tenth of the rows, and so errs only a little more than the reported one.
_FOLDS = 10
#: Two clusterings are held out in every pair of folds, so this many make 25 fits.
_FOLDS_EACH_WAY = 5
#: So many held-out rows or clusters fix a 90% coverage to 0.2 points. Further folds are not fitted.
_ENOUGH = 20_000
#: A new cluster lies beyond all of G others with chance 2 / (G + 1): below this, more than 10%.
_FEW_CLUSTERS = 19


def calibration_of(state: FitState) -> Calibration:
    if state.known_calibration is None:
        state.known_calibration = _calibrate(state)
    return state.known_calibration


def keep_calibration(state: FitState) -> None:
    """Before the rows are left out. A fit that has no intervals is saved all the same."""
    with suppress(PqregError):
        calibration_of(state)


def _calibrate(state: FitState) -> Calibration:
    record, system = state.record, state.record.system
    if system.loss != "quantile":
        raise InferenceError(
            "predict_interval needs quantiles, and an expectile has no fixed share of the rows "
            "below it. Use rq or asglqr with tau=[0.05, 0.95]."
        )
    if len(record.method.tau) < 2:
        raise InferenceError(
            "predict_interval needs a fit at several quantiles, such as tau=[0.05, 0.95] for 90%."
        )
    state.require_held_out_residuals()
    design = state.design_for("the calibration of predict_interval")
    dependence = _new_clusters(design, state.choice.dependence)
    n_clusters = min((len(np.unique(way)) for way in dependence.ways), default=None)
    task = partial(_fit_fold, replace(state, workers=SERIAL), _selector(record))
    size = min(n_clusters or design.n_rows, *(len(rows) for rows, _ in _samples(design, system)))
    try:
        folds = _folds(replace(design, dependence=dependence), size, state.choice.seed)
        by_fold = state.workers.map(task, folds, "calibration")
    except PqregError as error:
        raise InferenceError(
            f"predict_interval repeats the fit on folds of the rows, which failed: {error}"
        ) from error
    shifts, taus = [], (min(system.taus), max(system.taus))
    for parts in zip(*by_fold, strict=True):
        residuals, weights, distances = map(np.concatenate, zip(*parts, strict=True))
        shifts.append(_quantiles(residuals, weights, taus) + distances.mean(axis=0))
    note = (
        f"The intervals were calibrated on only {n_clusters} clusters, and may cover the rows of a "
        "new cluster less often than they should."
    )
    is_few = n_clusters is not None and n_clusters < _FEW_CLUSTERS
    return Calibration(np.array(shifts), (note,) * is_few)


def _selector(record: Record) -> Selector:
    """What turns a fold's rows into an estimate, as all rows were."""
    method = record.method
    if record.selection in ("given", "split"):  # These rows had no part in the choice.
        return GivenStructure(method, record.outcome.estimate.asked)
    if record.n_validation_rows:
        raise InferenceError(
            "predict_interval repeats the selection, and this fit was tuned on a validation set "
            "that it does not keep. Give cv a number of folds."
        )
    if record.selection != "none" and not record.version:
        raise InferenceError(
            "predict_interval repeats the selection, and this result was saved by a pqreg before "
            "0.3, which selected in another way. Fit it again."
        )
    selector = method.selector(record.tuning)
    return DoubleSelection(method, selector) if record.selection == "double" else selector


def _new_clusters(design: Design, dependence: Dependence) -> Dependence:
    """The clusterings in which a new row has a new cluster.

    A new row belongs to a fitted group and to fitted absorbed levels. Where most of these lie in
    one cluster, it shares that cluster with fitted rows, and so must a held-out row.
    """
    units = [factor.codes for factor in design.factors]
    units += [] if design.experiment is None else [design.experiment]

    def holds(clusters: Ints, codes: Ints) -> bool:
        first_rows = np.unique(cells_of(codes, clusters), return_index=True)[1]
        return bool(np.mean(np.bincount(codes[first_rows])[codes] == 1) > 0.5)

    ways = [way for way in dependence.clusterings if not any(holds(way, own) for own in units)]
    return Dependence.in_clusters(ways, dependence.name, design.experiment)


def _folds(design: Design, size: int, seed: int) -> tuple[Fold, ...]:
    """`size` counts the clusters, or the rows of the smallest data set."""
    count = min(size, _FOLDS_EACH_WAY if design.dependence.is_crossed else _FOLDS)
    folds = folds_of(design, Tuning(cv=count, seed=seed))
    return folds[: ceil(len(folds) * _ENOUGH / size)]


def _samples(design: Design, system: System) -> list[tuple[Ints, int]]:
    """The rows and the response of each of `System.samples`, which has its own shifts."""
    found = [(system.rows_of(own, design), system.equations[own[0]]) for own in system.samples()]
    return [(np.arange(design.n_rows) if r is None else r, one.response) for r, one in found]


class _HeldOut(NamedTuple):
    """Of one sample in one fold. Arrays have a column for each end."""

    #: NaN where the training rows give no prediction.
    residuals: Floats
    weights: Floats
    #: One row: the mean of the fold's ends less the reported ones, on the training rows.
    distances: Floats


def _fit_fold(state: FitState, selector: Selector, fold: Fold) -> list[_HeldOut]:
    record, (train, test) = state.record, fold
    training, held_out = record.design.take_rows(train), record.design.take_rows(test)
    assert state.source is not None  # It leaves with the rows.
    # A kind's fit never reads the data again, so it needs no reader.
    dataset = Dataset(training, state.encoder, Rows(state.source.table), cast(Reader, None))
    tuning = record.tuning.on_rows(train, record.design.n_rows)
    choice = state.choice.take_rows(train)
    fit = state.fit(Plan(dataset, training, record.method, tuning, selector, choice, SERIAL))
    rows = PredictionRows.of(held_out, record.system)
    values = rows.predict(fit.estimate)
    if not fit.determines_all_predictions:
        values[fit.not_estimable(rows)[0]] = np.nan
    values[_has_new_level(held_out, training, state.estimate.structure.support)] = np.nan
    residuals = held_out.y[:, :, None] - rows.outermost(values)
    seen = PredictionRows.of(training, record.system)
    own, reported = (seen.outermost(seen.predict(one.estimate)) for one in (fit, state))
    found, samples = [], (_samples(part, record.system) for part in (held_out, training))
    for (new, response), (old, _) in zip(*samples, strict=True):
        distances = np.average((own - reported)[old, response], 0, training.row_weights(old))
        found.append(_HeldOut(residuals[new, response], held_out.row_weights(new), distances[None]))
    return found


def _has_new_level(held_out: Design, training: Design, columns: Ints) -> Bools:
    """Such rows stand for new rows that ``predict`` would refuse."""
    is_unused = np.ravel((training.X != 0).sum(axis=0))[columns] == 0
    is_new = np.ravel((held_out.X[:, columns[is_unused]] != 0).sum(axis=1)) > 0
    for new, seen in zip(held_out.factors, training.factors, strict=True):
        is_new |= ~np.isin(new.codes, seen.codes)
    return is_new


def _quantiles(residuals: Floats, weights: Floats, taus: tuple[float, float]) -> Floats:
    """Each end's quantile of its residuals. A new one lies below the k-th of n with chance
    k / (n + 1), and weights count as shares of the population."""
    is_known = ~np.isnan(residuals).any(axis=1)
    needed = ceil(round(1 / min(taus[0], 1 - taus[1]), 6)) - 1
    if (count := np.count_nonzero(is_known)) < needed:
        raise InferenceError(
            f"To calibrate tau={taus[0]:g} and {taus[1]:g}, predict_interval needs {needed} "
            f"held-out rows in each data set, and could predict {count}. Fit less extreme "
            "quantiles or, if each cluster has a level of its own, absorb(...) that factor."
        )
    weights, found = weights[is_known], []
    new_weight = weights @ weights / weights.sum()
    for values, tau in zip(residuals[is_known].T, taus, strict=True):
        order = np.lexsort((weights, values))
        below = np.cumsum(weights[order]) + (new_weight - weights[order]) / 2
        found.append(np.interp(tau * (weights.sum() + new_weight), below, values[order]))
    return np.array(found)
