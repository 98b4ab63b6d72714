"""A finished fit, and what is computed from it when first needed.

`Results` is its public face. Summaries, plots, tests and storage work on this.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtr

from pqreg.core.arrays import Floats
from pqreg.core.design import Design
from pqreg.core.equations import one_per_tau
from pqreg.core.structure import Estimate
from pqreg.errors import DataError, InferenceError, InferenceWarning, warn
from pqreg.grouped.evidence import GroupEvidence
from pqreg.grouped.pooling_errors import jackknife_covariance
from pqreg.inference.bands import simultaneous_limits
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance
from pqreg.inference.estimators import estimate_covariance
from pqreg.inference.fit import StackedFit
from pqreg.inputs.dataset import Encoder
from pqreg.inputs.source import Source
from pqreg.panel.jackknife_covariance import half_panel_covariance
from pqreg.results.facts import RowFacts
from pqreg.results.names import as_index, equation_names, parameter_names
from pqreg.results.prediction import PredictionRows, critical_value
from pqreg.results.record import Record
from pqreg.runtime.parallel import Workers, one_blas_thread
from pqreg.selection.criteria import log_loss


class FitState:
    """`facts` and `covariance` are given where they are known, or cannot be had from the rows."""

    def __init__(
        self,
        record: Record,
        encoder: Encoder,
        source: Source | None,
        choice: CovarianceChoice,
        workers: Workers,
        facts: RowFacts | None = None,
        covariance: Covariance | None = None,
        evidence: GroupEvidence | None = None,
    ) -> None:
        self.record, self.encoder, self.source = record, encoder, source
        self.choice, self.workers = choice, workers
        self.known_facts, self.known_covariance = facts, covariance
        self.known_evidence = evidence

    @property
    def estimate(self) -> Estimate:
        return self.record.outcome.estimate

    @cached_property
    def tested(self) -> Record:
        """The fit that `params`, errors and tests describe: under partial pooling, the means."""
        record = self.record
        if record.pooling is None:
            return record
        outcome = replace(record.outcome, estimate=record.pooling.means)
        return replace(record, system=one_per_tau(record.method.tau), outcome=outcome)

    @property
    def params(self) -> Floats:
        return self.tested.outcome.estimate.params

    @cached_property
    def names(self) -> list[str]:
        record = self.tested
        structure = record.outcome.estimate.structure
        return parameter_names(record.design.columns, record.system, structure)

    @property
    def index(self) -> pd.Index:
        return as_index(self.names)

    @property
    def evidence(self) -> GroupEvidence | None:
        """What `riaq`'s groups say by themselves; None for other models, or without the rows."""
        record = self.record
        if self.known_evidence is None and record.system.pooled and record.design.n_rows:
            with one_blas_thread():
                self.known_evidence = GroupEvidence.of(
                    record.design, record.system, self.estimate, self.choice.clusters
                )
        return self.known_evidence

    @property
    def selected(self) -> list[str]:
        design = self.record.design
        used = self.estimate.structure.support[self.estimate.values.any(axis=1)]
        return [design.columns[j] for j in used if j != design.intercept]

    @property
    def facts(self) -> RowFacts:
        if self.known_facts is None:
            facts, pooling = RowFacts.of(self.record), self.record.pooling
            if pooling is not None:
                facts = replace(facts, df_resid=round(facts.nobs - pooling.effective_params.max()))
            self.known_facts = facts
        return self.known_facts

    @property
    def covariance(self) -> Covariance:
        if self.known_covariance is None:
            self.require_refit()
            with one_blas_thread():
                covariance = self._estimate_covariance(self.design_for("a new covariance"))
            for note in covariance.notes:
                warn(note, InferenceWarning)
            self.known_covariance = covariance
        return self.known_covariance

    def _estimate_covariance(self, design: Design) -> Covariance:
        record, choice, workers = self.record, self.choice, self.workers
        if record.pooling is not None:
            taus, pooling = record.method.tau, record.pooling
            return jackknife_covariance(
                design, taus, pooling, choice.clusters, choice.seed, workers
            )
        equations = equation_names(record.system)
        if record.jackknife:
            structure, names = self.estimate.structure, (self.names, equations)
            return half_panel_covariance(design, record.system, structure, names, choice, workers)
        fit = StackedFit(design, record.system, self.estimate, self.names, equations)
        return estimate_covariance(fit, choice, workers)

    def require_refit(self) -> None:
        if not self.record.tuning.refit:
            raise InferenceError(
                "With refit=False the estimate is the penalized one, which is shrunk towards zero "
                "and has no valid standard errors. Fit with refit=True for errors and tests."
            )

    def design_for(self, purpose: str) -> Design:
        """The design, which must still have its rows."""
        if self.record.n_passes:
            raise DataError(
                f"A fit on a Dask DataFrame holds no rows, so it lacks them for {purpose}. Give "
                "the frame to predict, or cov_type to fit."
            )
        if self.record.design.n_rows == 0:
            raise DataError(
                f"This result was saved with remove_data=True, so it lacks the rows for {purpose}."
            )
        return self.record.design

    def criterion(self, name: str) -> float:
        """The information criterion of this name, as the model defines it."""
        outcome = self.record.outcome
        criteria = self.record.method.criteria(outcome.dimensions)
        return float(log_loss(outcome.loss) + self.record.complexity(criteria, name))

    def statistics(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter: its estimate, error, test against zero and interval."""
        params, errors = self.params, self.covariance.standard_errors
        df, t = self.covariance.df, params / errors
        margin = critical_value(alpha, df) * errors
        table = {
            "coef": params,
            "std_err": errors,
            "t": t,
            "pvalue": 2 * stdtr(df, -np.abs(t)),
            "ci_lower": params - margin,
            "ci_upper": params + margin,
        }
        return pd.DataFrame(table, self.index, copy=True)

    def band(self, alpha: float = 0.05) -> Floats:
        """A row per parameter: limits that hold at all of its column's quantiles at once."""
        if len(self.record.method.tau) == 1:
            raise InferenceError("A band needs a fit at several quantiles. For one, use conf_int.")
        critical_value(alpha, self.covariance.df)  # Checks alpha.
        tested = self.tested
        # Partial pooling's jackknife is over groups, and has its noise in its degrees of freedom.
        n_rows = tested.outcome.dimensions.n if tested.pooling is None else None
        return simultaneous_limits(
            tested.system, tested.outcome.estimate, self.covariance, alpha, n_rows
        )

    def own_rows(self, purpose: str) -> PredictionRows:
        return PredictionRows.of(self.design_for(purpose), self.record.system)

    def residuals(self, rows: PredictionRows) -> Floats:
        """The response less the fit, on `own_rows`."""
        system = self.record.system
        residuals = system.effective(rows.predict(self.estimate))
        for equation, (picked, output) in zip(system.equations, rows.placements(), strict=True):
            y = self.record.design.y[picked, equation.response]
            residuals[picked, output] = y - residuals[picked, output]
        return residuals
