"""The steps of `fit` once its options are read: select, refit and report."""

from __future__ import annotations

from typing import get_args

from pqreg import errors
from pqreg.core.design import Design
from pqreg.errors import (
    ConvergenceWarning,
    OptionError,
    check_choice,
    warn,
)
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.double import select_twice
from pqreg.inference.splitting import split_rows
from pqreg.inputs.dataset import Dataset
from pqreg.models.fit_options import (
    Inference,
    InferenceOptions,
    refuse_unused,
)
from pqreg.results.record import Record
from pqreg.results.results import Results, new_results
from pqreg.results.state import FitState
from pqreg.runtime.parallel import Workers
from pqreg.selection.method import Method
from pqreg.selection.outcome import Tuning
from pqreg.selection.tuning import tune
from pqreg.selection.untuned import refit_elsewhere


def makes_selection(method: Method, tuning: Tuning) -> bool:
    return tuning.screen is not None or not method.is_unpenalized(tuning.grid)


def check_inference(options: InferenceOptions, method: Method, tuning: Tuning) -> None:
    if not tuning.refit:
        reason = "with refit=False, which gives no errors"
        refuse_unused(reason, cov_type=options.cov_type, cov_kwds=options.cov_kwds)
    check_choice("inference", options.inference, get_args(Inference))
    selects = makes_selection(method, tuning)
    if options.inference != "naive" and not (selects and tuning.refit):
        cause = "with refit=False" if selects else "without a penalty, since nothing is selected"
        raise OptionError(f"inference={options.inference!r} has no effect {cause}.")


def select_and_refit(
    design: Design,
    method: Method,
    tuning: Tuning,
    inference: Inference,
    choice: CovarianceChoice,
    workers: Workers,
) -> tuple[Record, CovarianceChoice]:
    """The fit, and the choice of covariance on the rows that it was estimated on."""
    system = method.system(design)
    if inference == "naive":
        outcome, selects = tune(design, method, tuning, workers), makes_selection(method, tuning)
        return Record(
            design, method, system, tuning, outcome, "selected" if selects else "none"
        ), choice
    if inference == "double":
        outcome = select_twice(design, method, tuning, choice.clusters, workers)
        return Record(design, method, system, tuning, outcome, "double"), choice
    selecting, estimating = split_rows(design, choice.clusters, tuning.seed)
    on_half = tuning.on_rows(selecting, design.n_rows)
    outcome = tune(design.take_rows(selecting), method, on_half, workers)
    tuning, design = tuning.on_rows(estimating, design.n_rows), design.take_rows(estimating)
    outcome = refit_elsewhere(outcome, design, system, tuning.standardize, workers)
    record = Record(design, method, system, tuning, outcome, "split", len(selecting))
    return record, choice.take_rows(estimating)


def report(record: Record, dataset: Dataset, choice: CovarianceChoice, workers: Workers) -> Results:
    """Give the fit's warnings, and its result."""
    outcome = record.outcome
    if not outcome.converged:
        warn(f"The solver stopped early, at a gap of {outcome.gap:.2g}.", ConvergenceWarning)
    for text, category in outcome.notes:
        warn(text, getattr(errors, category))
    return new_results(FitState(record, dataset.encoder, dataset.source, choice, workers))
