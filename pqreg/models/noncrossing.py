"""``noncrossing=True``: when a fit can take it, and the step that constrains the reported fit."""

from __future__ import annotations

from dataclasses import replace

from pqreg.core.design import Design
from pqreg.core.scoring import Scorer, loss_multipliers
from pqreg.errors import OptionError
from pqreg.models.options import read_flag
from pqreg.results.record import Record
from pqreg.runtime.parallel import one_blas_thread
from pqreg.selection.method import Method
from pqreg.solvers.noncrossing import order_quantiles


def check_noncrossing(noncrossing: bool, method: Method, design: Design, refit: bool) -> None:
    if not read_flag("noncrossing", noncrossing):
        return
    if not method.takes_noncrossing:
        raise OptionError(f"{method.name} cannot take noncrossing=True; rq, hetqr and mqr can.")
    if len(method.tau) == 1:
        raise OptionError("noncrossing has no effect on a single quantile. Give several as tau.")
    if design.absorbed:
        raise OptionError(
            "noncrossing=True cannot be combined with absorb. Enter the factor as C(...), or use "
            "predict(..., rearrange=True)."
        )
    if not refit:
        raise OptionError(
            "noncrossing constrains the refit, so it has no effect with refit=False. To order the "
            "penalized fit's predictions, use predict(..., rearrange=True)."
        )


def without_crossing(record: Record, all_rows: Design) -> Record:
    """The record with its quantiles ordered at `all_rows`, which after a split hold both halves."""
    design, system, outcome = record.design, record.system, record.outcome
    with one_blas_thread():
        fit = order_quantiles(design, system, outcome.estimate, all_rows)
        multipliers = loss_multipliers(design, system, record.tuning.standardize)
        outcome = replace(
            outcome,
            estimate=fit.estimate,
            loss=Scorer(design, system, multipliers).total(fit.estimate),
            gap=max(outcome.gap, fit.gap),
            converged=outcome.converged and fit.converged,
        )
    return replace(record, outcome=outcome, binding=(fit.n_binding, fit.n_constraints))
