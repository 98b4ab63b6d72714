"""A fit of ``Surv(...)`` or ``censored(...)``: its unidentified quantiles, loss and text."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pqreg.core.arrays import Bools, Floats
from pqreg.core.censoring import Censoring, Limits
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.scoring import Scorer
from pqreg.core.structure import Estimate, Structure
from pqreg.errors import DataError, InferenceError, InferenceWarning, OptionError, warn
from pqreg.formula.encoder import FormulaEncoder
from pqreg.inference.censored.covariance import censored_covariance
from pqreg.inference.covariance import Covariance
from pqreg.results import censored_text
from pqreg.results.censored_text import CensoredFacts
from pqreg.results.facts import RowFacts, null_loss
from pqreg.results.names import equation_names
from pqreg.results.record import Plan
from pqreg.results.state import FitState
from pqreg.results.summary_facts import Facts
from pqreg.results.validation import check_numbers
from pqreg.runtime.parallel import Workers
from pqreg.solvers.censored.final import settle
from pqreg.solvers.censored.pilot import pilot_fit, piloted_by
from pqreg.solvers.censored.powell import Powell
from pqreg.solvers.refit import refit


@dataclass(eq=False, repr=False)
class CensoredFit(FitState):
    """The record's design has the refit for its pilot, and so gives the loss without a solver."""

    kind = "censored"

    seen: CensoredFacts | None = None

    @classmethod
    def fit(cls, plan: Plan) -> CensoredFit:
        state = super().fit(plan).finished()
        notes = tuple((text, "InferenceWarning") for text in state._seen.warnings)
        outcome = replace(state.record.outcome, notes=state.record.outcome.notes + notes)
        return replace(state, record=replace(state.record, outcome=outcome))

    def finished(self) -> CensoredFit:
        record, outcome = self.record, self.record.outcome
        design, system, found = record.design, record.system, self.estimate
        refitted = found if record.tuning.refit else refit(design, system, found.structure).estimate
        refitted, reaches = settle(design, system, refitted)
        seen, design = CensoredFacts.of(record, reaches), piloted_by(refitted, design, system)
        estimate = replace(refitted, process=None) if record.tuning.refit else found
        is_unknown = _params_in(estimate.structure, np.array(seen.levels) != system.taus)
        estimate = replace(estimate, params=np.where(is_unknown, np.nan, estimate.params))
        loss, candidates = Scorer(design, system).total(estimate), outcome.candidates
        if candidates[0].estimate is found and record.tuning.refit:
            candidates = (replace(candidates[0], estimate=estimate, objective=loss),)
        outcome = replace(outcome, estimate=estimate, candidates=candidates, loss=loss)
        return replace(self, record=replace(record, design=design, outcome=outcome), seen=seen)

    def _refitted(self, structure: Structure) -> FitState:
        state = super()._refitted(structure)
        if np.isnan(state.estimate.coef()[:, self._is_identified]).any():
            warn(
                "This test or band leaves the selected columns free at every quantile. The rows do "
                "not identify that larger fit at all of them, so some of it is NaN.",
                InferenceWarning,
            )
        return state

    def check_own_parts(self) -> None:
        n_rows, n_equations = self.record.design.n_rows, len(self.record.system)
        check_numbers(np.array(self._seen.levels), (n_equations,), "the identified levels")
        for values in vars(self._censoring).values():
            shape = (n_rows, n_equations)[: np.ndim(values)]
            check_numbers(values, shape, "the censoring", "bif")

    @property
    def _seen(self) -> CensoredFacts:
        assert self.seen is not None
        return self.seen

    @property
    def _censoring(self) -> Censoring:
        assert self.record.design.censoring is not None
        return self.record.design.censoring

    @property
    def _is_identified(self) -> Bools:
        return np.array(self._seen.levels) == self.record.system.taus

    def coef_table(self, estimate: Estimate) -> pd.Series | pd.DataFrame:
        blanks = np.where(self._is_identified, 0, np.nan)
        return super().coef_table(estimate) + (blanks if len(blanks) > 1 else blanks[0])

    # Rows

    def _row_facts(self) -> RowFacts:
        null_sums = [self._null_loss(*own) for own in enumerate(self.record.system.taus.tolist())]
        return RowFacts.of(self.record, np.array(null_sums))

    def _null_loss(self, equation: int, tau: float) -> float:
        design, censoring = self.record.design, self._censoring
        weights = design.row_weights(None)
        if isinstance(censoring, Limits):
            shares, limits = weights / weights.sum(), (censoring.lower, censoring.upper)
            constant = Powell(np.ones((design.n_rows, 1)), design.y[:, 0], shares, *limits)
            return constant.solve(tau).loss * float(weights.sum())
        rows, y, shares, _ = censoring.ordinary_rows(design.y, equation, tau)
        return null_loss(y, weights[rows] * shares, tau, "quantile")

    @property
    def n_counted(self) -> float:
        return self.record.outcome.dimensions.n

    def losses_beside(self, others: list[FitState]) -> tuple[float, ...]:
        """Fits of censored times share the weights of the largest, or their losses would differ by
        more than their fit does."""
        if isinstance(self._censoring, Limits) or len(others) == 1:
            return self.facts.losses
        largest = max(others, key=lambda own: (np.isfinite(own.params).all(), own.n_params))
        purpose = "a comparison of censored times"
        design, pilot = self.design_for(purpose), largest.design_for(purpose)
        rows = np.arange(design.n_rows)
        if self.facts.ordered_digest != largest.facts.ordered_digest:
            if not design.index.is_unique:
                raise DataError("To compare fits of censored times, give their rows in one order.")
            rows = design.index.get_indexer(pilot.index)
        # Both sets of levels are the same, but for their order.
        ranks = np.argsort(np.argsort(largest.record.system.taus))
        fitted = self.estimate.linear_predictor(design.X)[rows]
        fitted = fitted[:, np.argsort(self.record.system.taus)[ranks]]
        assert pilot.censoring is not None
        losses = pilot.censoring.losses(pilot.y, fitted, largest.record.system.taus, None)
        return (float(np.average(losses.sum(axis=1), weights=pilot.weights)),)

    def observed(self, latent: Floats, data: object) -> Floats:
        if not isinstance(censoring := self._censoring, Limits):
            raise OptionError(
                "observed=True needs known limits. The censoring times of Surv(...) have no model."
            )
        limits = (censoring.lower, censoring.upper) if data is None else self._limits_on(data)
        lower, upper = (np.reshape(limit, (-1, 1)) for limit in limits)
        return np.clip(latent, lower, upper)

    def _limits_on(self, data: object) -> Sequence[float | Floats]:
        if isinstance(self.encoder, FormulaEncoder) and self.encoder.limits:
            return self.encoder.limits_on(data)
        if np.isnan(self._seen.limits).any():
            raise OptionError(
                "observed=True needs the new rows' limits, which arrays do not bring. Clip the "
                "predictions with numpy.clip, or fit a formula that names the limits' columns."
            )
        return self._seen.limits

    # Inference

    def estimate_covariance(self, design: Design) -> Covariance:
        system, names = self.record.system, (self.names, equation_names(self.record.system))
        return censored_covariance(design, system, self.estimate, *names, self.choice, self.workers)

    def require_held_out_residuals(self) -> None:
        raise InferenceError(
            "predict_interval is calibrated on residuals, and those of a censored response are not "
            "all seen. predict gives the quantiles as they were fitted."
        )

    # Text

    def rows_section(self) -> Facts:
        return super().rows_section() + self._seen.section(self.record.tuning.refit)

    def closing_notes(self) -> list[str]:
        return [*self._seen.warnings, *censored_text.notes(self.record)]

    def describe_estimate(self) -> list[str]:
        return [*super().describe_estimate(), *censored_text.methods(self.record, self._seen)]

    def describe_errors(self) -> list[str]:
        own = [] if self.choice.cov_type == "boot" else censored_text.on_errors(self.record)
        return super().describe_errors() + own


def with_checked_pilot(design: Design, system: System, workers: Workers) -> Design:
    """For a path that no refit follows, the pilot must show whether each tau is identified."""
    pilot = pilot_fit(design, system, workers)
    pairs = zip(system.taus.tolist(), settle(design, system, pilot)[1], strict=True)
    if taus := [f"{tau:g}" for tau, reach in pairs if reach.level != tau]:
        warn(
            f"The path at tau = {', '.join(taus)} means little: censoring hides that quantile from "
            "its pilot fit. fit() gives the last one that the data identify.",
            InferenceWarning,
        )
    return piloted_by(pilot, design, system)


def _params_in(structure: Structure, equations: Bools) -> Bools:
    return np.isin(np.arange(1, structure.n_params + 1), structure.labels[:, equations])
