"""``jackknife=True``: slopes that the half-panel jackknife has corrected, and their covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pqreg.core.arrays import Ints
from pqreg.core.design import Design
from pqreg.core.features import check_features
from pqreg.core.indicators import Indicators
from pqreg.core.scoring import Scorer
from pqreg.inference.covariance import Covariance, residual_df
from pqreg.inference.estimators import estimate_covariance
from pqreg.inference.fit import StackedFit
from pqreg.inference.notes import on_short_halves
from pqreg.inputs.times import ROW_ORDER
from pqreg.panel.absorbed import AbsorbedFit
from pqreg.panel.halving import read_halving
from pqreg.panel.jackknife import corrected, side_by_side
from pqreg.results.names import equation_names
from pqreg.results.record import Plan
from pqreg.results.summary_facts import Facts
from pqreg.results.validation import check_numbers
from pqreg.solvers.refit import refit

#: With fewer units, errors clustered by unit are too erratic to be a default.
_ENOUGH_UNITS = 30


@dataclass(eq=False, repr=False)
class JackknifedFit(AbsorbedFit):
    kind = "jackknifed"

    #: The order by which units are halved, and its name. Without them it is the second factor's,
    #: or else the rows'.
    periods: Ints | None = None
    time_name: str | None = None

    @classmethod
    def fit(cls, plan: Plan) -> JackknifedFit:
        state = super().fit(plan)
        design, choice = state.record.design, state.choice
        known = getattr(state.encoder, "absorbed", ())
        periods, name = read_halving(design, plan.dataset.source, choice.dependence, known)
        # Halves of a unit differ by far more than independent rows would let them where its errors
        # persist, as they do in most panels.
        if choice.is_default and len(np.unique(design.absorbed[0].codes)) >= _ENOUGH_UNITS:
            choice = replace(choice, cov_type="cluster", dependence=design.by_unit)
        if note := on_short_halves(Indicators(design.absorbed).typical_rows(), plan.method.tau):
            notes = (*state.record.outcome.notes, (note, "InferenceWarning"))
            outcome = replace(state.record.outcome, notes=notes)
            state = replace(state, record=replace(state.record, outcome=outcome))
        return replace(state, choice=choice, periods=periods, time_name=name).finished()

    def without_rows(self) -> JackknifedFit:
        return replace(super().without_rows(), periods=None)

    def check_own_parts(self) -> None:
        check_numbers(self.periods, (self.record.design.n_rows,), "the periods", "iu")

    def finished(self) -> JackknifedFit:
        record = self.record
        fit = corrected(record.design, self.periods, record.system, self.estimate, self.workers)
        loss = Scorer(record.design, record.system).total(fit.estimate)
        outcome = record.outcome.with_estimate(fit.estimate, loss, fit.gap, fit.converged)
        return replace(self, record=replace(record, outcome=outcome))

    def require_prediction_errors(self) -> None:
        check_features("rq", {"absorb", "jackknife", "average_unit"})

    def estimate_covariance(self, design: Design) -> Covariance:
        """By the chosen estimator, on the panel's pieces."""
        system, structure, choice = self.record.system, self.estimate.structure, self.choice
        if choice.cov_type == "boot" and not choice.dependence:
            choice = replace(choice, dependence=design.by_unit)
        pieces = side_by_side(
            design, self.periods, structure, rows_are_independent=not choice.dependence
        )
        estimate = refit(pieces.design, system, pieces.structure, workers=self.workers).estimate
        names = self.names * (len(estimate.params) // max(structure.n_params, 1))
        fit = StackedFit(
            pieces.design, system, estimate, names, equation_names(system), structure.n_params
        )
        found = estimate_covariance(fit, choice.take_rows(pieces.rows), self.workers)
        return Covariance(
            found.root_of(pieces.combination),
            min(found.df, residual_df(design, system, structure)),
            found.description + ", on the half-panels",
            found.notes,
            found.n_clusters,
            imbalance=None if found.imbalance is None else found.imbalance[: structure.n_params],
        )

    @property
    def _halving(self) -> str:
        _, *time = self.record.design.absorbed
        name = self.time_name or (time[0].name if time else ROW_ORDER)
        return f"in {name}" if name == ROW_ORDER else f"by {name}"

    def model_section(self) -> Facts:
        correction = f"half-panel jackknife, {self._halving}"
        return [*super().model_section(), ("Bias correction", correction)]

    def describe_estimate(self) -> list[str]:
        return [
            *super().describe_estimate(),
            "The slopes were corrected for bias by the half-panel jackknife (Dhaene and Jochmans "
            f"2015), with each unit halved {self._halving}.",
        ]
