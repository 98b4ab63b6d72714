"""Carrying out a plan on a Dask DataFrame: select on a sample, and refit on all other rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pqreg.errors import DataError
from pqreg.partitioned.blocks import BlockPasses
from pqreg.partitioned.exact_fit import fit_exactly
from pqreg.partitioned.passes import Passes
from pqreg.partitioned.split import Split
from pqreg.partitioned.state import PartitionedFit
from pqreg.partitioned.survey import Survey
from pqreg.results.freed import OtherRefit, freed_structure, is_restricted
from pqreg.results.limit_check import with_limit_notes
from pqreg.results.record import Plan, Record
from pqreg.results.state import FitState
from pqreg.selection.criteria import Dimensions
from pqreg.selection.splitting import OnHalfTheRows
from pqreg.selection.untuned import GivenStructure, outcome_of, with_refit


def fit_partitioned(plan: Plan, passes: Passes, survey: Survey) -> PartitionedFit:
    """The plan's design is that of the survey, and its selector does not split."""
    selects = plan.selector.origin(plan.tuning) not in ("none", "given")
    if survey.is_whole:
        state = _fit_in_memory(plan, selects)
    else:
        state = _fit_in_passes(plan, passes, survey, selects)
    state = with_limit_notes(state, survey.dataset.design, survey.sample.counts)
    return PartitionedFit(**vars(state.without_rows()), n_passes=passes.count)


def _fit_in_memory(plan: Plan, selects: bool) -> FitState:
    """For a frame so small that the survey brought all of it."""
    if selects:
        plan = replace(plan, selector=OnHalfTheRows(plan.method, plan.selector))
    state = FitState.fit(plan)
    state.keep_other_refits()
    covariance = state.estimate_covariance(state.record.design)
    return replace(state, known_covariance=covariance.for_storage(remove_data=True))


def _fit_in_passes(plan: Plan, passes: Passes, survey: Survey, selects: bool) -> FitState:
    design, system = plan.design, plan.method.system(plan.design)
    data = BlockPasses(passes, survey.reader, survey.tally.census)
    selected = None
    if selects:
        split = Split.of(design, data.n_rows, plan.tuning.seed)
        selecting, data, sample = split.draw(data, survey, design)
        survey = replace(survey, sample=sample)
        selected = plan.selector.select(selecting, plan.tuning, plan.workers)
        structure = selected.estimate.structure
    elif isinstance(plan.selector, GivenStructure):
        structure = plan.selector.structure
    else:
        structure = plan.method.full_structure(design, system, np.arange(design.n_columns))
    if not structure.n_params:
        raise DataError("No column was selected and the model has no intercept: nothing to fit.")
    fit = fit_exactly(data, survey, system, structure, plan.choice)
    dimensions = replace(Dimensions.of(design, system), n=float(data.n_rows))
    outcome = outcome_of(fit.refit, fit.facts.losses[0], dimensions, design)
    record = Record.of(plan, outcome if selected is None else with_refit(selected, outcome))
    if selects:
        n_aside = survey.tally.n_rows - data.n_rows
        record = replace(record, selection="split", n_selection_rows=n_aside)
    dependence = replace(plan.choice.dependence, is_nested=fit.is_nested)
    encoder, choice = plan.dataset.encoder, replace(plan.choice, dependence=dependence)
    state = FitState(record, encoder, None, choice, plan.workers, fit.facts, fit.covariance)
    if is_restricted(record):
        free = fit_exactly(data, survey, system, freed_structure(record), plan.choice)
        state.known_refits = (OtherRefit(free.refit.estimate, free.covariance),)
    return state
