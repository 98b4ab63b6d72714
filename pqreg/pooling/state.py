"""The fit of ``penalty="ridge"``. Its parameters are the mean slopes, and `coef` the groups'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pqreg.core.design import Design
from pqreg.core.equations import one_per_tau
from pqreg.core.structure import Estimate, Structure
from pqreg.errors import InferenceError
from pqreg.grouped.group_level import GroupLevel
from pqreg.grouped.notes import on_constant_columns, on_few_clusters
from pqreg.grouped.state import GroupedFit
from pqreg.grouped.tables import heterogeneity_tables
from pqreg.inference.covariance import Covariance
from pqreg.pooling.jackknife import jackknife_covariance
from pqreg.pooling.plot import draw_shrunken_slopes
from pqreg.pooling.slopes import Pooling, all_free, pool
from pqreg.pooling.tables import pooling_notes, pooling_tables
from pqreg.results.facts import RowFacts
from pqreg.results.names import parameter_names
from pqreg.results.plots.choose import effects_of
from pqreg.results.record import Plan, Record
from pqreg.results.report import ReportTable
from pqreg.results.state import FitState
from pqreg.results.statistics import Statistics
from pqreg.results.summary_facts import Facts
from pqreg.results.validation import check_estimate, check_numbers


@dataclass(eq=False, repr=False)
class PooledFit(GroupedFit):
    kind = "pooled"
    has_errors_for_level = False
    takes_group_effects = "those of the groups and the other columns"

    pooling: Pooling = field(kw_only=True)

    @classmethod
    def fit(cls, plan: Plan) -> PooledFit:
        outcome, pooling, lost = pool(plan.design, plan.method, plan.workers)
        record, choice = Record.of(plan, outcome), replace(plan.choice, cov_type="jackknife")
        dataset, outputs = plan.dataset, range(len(plan.method.tau) if len(lost.columns) else 0)
        state = cls(record, dataset.encoder, dataset.source, choice, plan.workers, pooling=pooling)
        state.group_level = tuple(lost.aliasing(k, plan.design.rounding) for k in outputs)
        return state

    def check_own_parts(self) -> None:
        super().check_own_parts()
        pooling, design, n_taus = self.pooling, self.record.design, len(self.record.method.tau)
        check_estimate(pooling.means, design, n_taus)
        check_numbers(pooling.spread, (len(self.params),), "the spreads")
        n_slopes = len(pooling.means.structure.support)
        if (between := pooling.between) is not None:
            n_slopes -= len(between.columns)
            for values in (between.weights, between.residuals):
                check_numbers(values, (n_taus, len(design.experiment_labels)), "the groups")
        check_numbers(pooling.sd, (n_taus, n_slopes), "the spreads")
        for values in (pooling.noise, pooling.effective_params):
            check_numbers(values, (n_taus,), "the spreads")

    @cached_property
    def tested(self) -> Record:
        record = self.record
        outcome = replace(record.outcome, estimate=self.pooling.means)
        return replace(record, system=one_per_tau(record.method.tau), outcome=outcome)

    @cached_property
    def names(self) -> list[str]:
        tested = self.tested
        return parameter_names(tested.design.columns, tested.system, self.pooling.means.structure)

    @property
    def n_params(self) -> float:
        """Shrunken slopes count in part."""
        return float(self.pooling.effective_params.sum())

    def n_params_in(self, regression: int) -> float:
        return float(self.pooling.effective_params[regression])

    def names_at(self, tau: float, structure: Structure) -> list[str]:
        return FitState.names_at(self, tau, structure)

    def within_groups(self, design: Design) -> Estimate:
        if (between := self.pooling.between) is None:
            return self.estimate
        coef, slopes = self.estimate.coef(), self.pooling.means.structure.support
        level = GroupLevel.of(design, np.setdiff1d(slopes, between.columns), between.columns)
        effects = coef[between.columns]
        values = np.repeat(level.values, len(self.record.method.tau), axis=0)
        coef -= level.directions @ effects
        coef[design.intercept] += np.sum(values * effects.T, axis=1) / design.X[0, design.intercept]
        used = np.setdiff1d(self.estimate.structure.support, between.columns)
        return all_free(design, used, coef[used])

    def _row_facts(self) -> RowFacts:
        facts = super()._row_facts()
        return replace(facts, df_resid=round(facts.nobs - self.pooling.effective_params.max()))

    def estimate_covariance(self, design: Design) -> Covariance:
        taus = self.record.method.tau
        return jackknife_covariance(design, taus, self.pooling, self.choice, self.workers)

    def require_other_covariances(self) -> None:
        raise InferenceError(
            "A fit with penalty='ridge' has no other covariance; give any clusters to fit."
        )

    def require_prediction_errors(self) -> None:
        raise InferenceError(
            "A fit with penalty='ridge' has no intervals for the groups' own predictions; use "
            "predict."
        )

    def summary_frame(self, alpha: float) -> pd.DataFrame:
        return super().summary_frame(alpha).assign(spread=self.pooling.spread)

    @property
    def _density_rows(self) -> None:
        """The jackknife needs no density, and has its noise in its degrees of freedom."""

    def tuning_section(self) -> Facts:
        return [("Penalty", "ridge, towards the mean slopes"), ("Tuned by", "variance components")]

    def size_section(self) -> Facts:
        *lines, (name, count) = super().size_section()
        return [*lines, (name, f"{count} effective")]

    def tables(self, statistics: Statistics) -> list[ReportTable]:
        tests = heterogeneity_tables(self.record, self.evidence)
        return pooling_tables(self.record, self.pooling, statistics) + tests

    def structure_notes(self) -> list[str]:
        return (
            pooling_notes(self.record, self.pooling, bool(self.choice.dependence))
            + super().structure_notes()
        )

    def closing_notes(self) -> list[str]:
        if (evidence := self.evidence) is None:
            return []
        return on_constant_columns(self.record, evidence) + on_few_clusters(self.record, evidence)

    def plot_groups(self, columns: Sequence[str] | None, ax: Any) -> Any:
        return draw_shrunken_slopes(effects_of(self, columns, "coef"), self.record, ax)

    def describe_selection(self) -> list[str]:
        between = (
            "Predictors that describe whole data sets were estimated by regressing the data sets' "
            "levels on them, with the random-effects weights of DerSimonian and Laird (1986)."
        )
        return [
            "Each data set had its own intercept and slopes, and a ridge penalty drew the slopes "
            "towards their mean. This partial pooling is pqreg's own; its strength came from "
            "variance components, by the iteration of Schall (1991)."
        ] + [between] * (self.pooling.between is not None)

    def describe_errors(self) -> list[str]:
        return [f"Standard errors are for the mean slopes, by a {self.covariance.description}."]
