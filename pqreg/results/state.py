"""A finished fit, and what is computed from it when first needed.

`Results` is its public face. Summaries, plots, tests and storage work on a `FitState`, and never
ask which kind of estimate it holds. Each kind is a subclass, which overrides what differs:

| Kind | Where | The estimate is |
| --- | --- | --- |
| `FitState` | here | the refit on the selected structure |
| `NoncrossingFit` | `pqreg.results.noncrossing` | that refit, constrained not to cross |
| `CensoredFit` | `pqreg.results.censored` | Powell's refit, or Peng and Huang's |
| `AbsorbedFit`, `JackknifedFit` | `pqreg.panel` | a refit with fixed effects, or less its bias |
| `AbsorbedNoncrossingFit` | `pqreg.panel` | a refit with fixed effects that does not cross |
| `SmoothFit`, and its joins with those | `pqreg.smooth` | a refit whose curves are smoothed |
| `GroupedFit` | `pqreg.grouped` | a refit whose coefficients groups may share |
| `PooledFit` | `pqreg.pooling` | the groups' slopes, drawn towards their mean |
| `PartitionedFit` | `pqreg.partitioned` | a refit on rows that were never held together |
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from scipy.special import stdtr

from pqreg.core.arrays import Bools, Floats
from pqreg.core.design import Design
from pqreg.core.structure import Estimate, Structure
from pqreg.errors import DataError, InferenceError, InferenceWarning, OptionError, warn
from pqreg.inference.bands import local_df, simultaneous_limits
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance
from pqreg.inference.estimability import Aliasing
from pqreg.inference.estimators import describe_covariance, estimate_covariance
from pqreg.inference.fit import StackedFit
from pqreg.inputs.dataset import Encoder, NewRows
from pqreg.inputs.source import Source
from pqreg.results import selection_text, summary_facts, summary_notes
from pqreg.results.facts import RowFacts
from pqreg.results.freed import OtherRefit, freed_structure, is_restricted
from pqreg.results.names import as_index, equation_names, parameter_names
from pqreg.results.prediction import (
    Calibration,
    Prediction,
    PredictionRows,
    Unseen,
    critical_value,
)
from pqreg.results.record import Plan, Record
from pqreg.results.report import ReportTable
from pqreg.results.statistics import Statistics
from pqreg.results.summary_facts import Facts
from pqreg.results.summary_tables import fit_by_quantile, tables_for
from pqreg.runtime.parallel import Workers, one_blas_thread
from pqreg.selection.criteria import Criteria, log_loss
from pqreg.selection.double import kept_columns
from pqreg.solvers.refit import refit

Kind = TypeVar("Kind", bound="FitState")


@dataclass(eq=False, repr=False)
class FitState:
    """The fields, and those that a subclass adds, are what a saved result holds."""

    #: The name under which this kind is stored.
    kind: ClassVar[str] = "refit"
    by_kind: ClassVar[dict[str, type[FitState]]] = {}
    #: Whether `plot_groups` is the default plot.
    plots_groups: ClassVar[bool] = False
    #: Whether the covariance covers the level of a prediction, and not only changes in it.
    has_errors_for_level: ClassVar[bool] = True

    record: Record
    encoder: Encoder
    source: Source | None
    choice: CovarianceChoice
    workers: Workers
    known_facts: RowFacts | None = None
    known_covariance: Covariance | None = None
    known_refits: tuple[OtherRefit, ...] = ()
    known_calibration: Calibration | None = None

    def __init_subclass__(cls) -> None:
        FitState.by_kind[vars(cls)["kind"]] = cls

    # Fitting

    @classmethod
    def fit(cls: type[Kind], plan: Plan) -> Kind:
        """Select and estimate. Warnings are left in the outcome's notes."""
        outcome = plan.selector.select(plan.design, plan.tuning, plan.workers)
        choice = plan.choice if outcome.halves is None else plan.choice.take_rows(outcome.halves[1])
        dataset = plan.dataset
        return cls(Record.of(plan, outcome), dataset.encoder, dataset.source, choice, plan.workers)

    def with_covariance(self: Kind, choice: CovarianceChoice) -> Kind:
        return replace(
            self, choice=choice, known_covariance=None, known_refits=(), known_calibration=None
        )

    def without_rows(self: Kind) -> Kind:
        """A copy that predicts for new rows, and keeps whatever else is already known."""
        record = self.record.without_rows()
        choice = self.choice.take_rows(record.design.rows)
        return replace(self, record=record, source=None, choice=choice, known_facts=self.facts)

    def use_rows(self) -> None:
        """Compute all that a summary or a test needs the rows for."""
        if self.record.tuning.refit:
            _ = self.covariance
            self.keep_other_refits()

    def keep_other_refits(self) -> None:
        record = self.record
        structures = (freed_structure(record, whole_terms) for whole_terms in (False, True))
        for structure in structures if record.version and record.design.n_rows else ():
            if self.can_refit(structure) and self._known_refit(structure) is None:
                other = self.on_structure(structure)
                if other is not self:
                    with one_blas_thread():
                        covariance = other.estimate_covariance(record.design).for_storage(True)
                    assert covariance is not None
                    self.known_refits += (OtherRefit(other.estimate, covariance),)

    def finished(self: Kind) -> Kind:
        """The state, given the plain refit on a structure."""
        return self

    def check_own_parts(self) -> None:
        """After loading, check what this kind adds; see `pqreg.results.validation`."""

    # Parameters

    @property
    def estimate(self) -> Estimate:
        return self.record.outcome.estimate

    @property
    def tested(self) -> Record:
        """The fit that `params`, errors and tests describe."""
        return self.record

    @property
    def params(self) -> Floats:
        return self.tested.outcome.estimate.params

    @cached_property
    def names(self) -> list[str]:
        record = self.tested
        structure = record.outcome.estimate.structure
        return parameter_names(record.design.columns, record.system, structure)

    def names_at(self, tau: float, structure: Structure) -> list[str]:
        """The names of the parameters of one regression, which has this structure."""
        return [self.record.design.columns[j] for j in structure.param_columns]

    @property
    def is_control(self) -> Bools:
        """The parameters that double selection took in only for the sake of the kept ones."""
        record = self.tested
        columns = record.outcome.estimate.structure.param_columns
        if record.selection != "double" or not record.version:
            return np.zeros(len(columns), dtype=bool)
        return ~np.isin(columns, kept_columns(record.design))

    @property
    def is_untested(self) -> Bools:
        """The parameters that tests of terms and of equal slopes leave out."""
        return self.is_control

    @property
    def index(self) -> pd.Index:
        return as_index(self.names)

    @property
    def selected(self) -> list[str]:
        design = self.record.design
        used = self.estimate.structure.support[self.estimate.values.any(axis=1)]
        return [design.columns[j] for j in used if j != design.intercept]

    @property
    def n_params(self) -> float:
        """The parameters that criteria count."""
        return self.estimate.structure.n_params

    def n_params_in(self, regression: int) -> float:
        """Those of one of the system's regressions."""
        labels = self.estimate.structure.labels[:, self.record.system.regressions()[regression]]
        return int(np.count_nonzero(np.unique(labels)))

    def coef_table(self, estimate: Estimate) -> pd.Series | pd.DataFrame:
        columns, system = list(self.record.design.columns), self.record.system
        if len(system) == 1:
            return pd.Series(estimate.coef()[:, 0], columns)
        return pd.DataFrame(estimate.coef(), columns, system.labels)

    def fixed_effects(self) -> dict[str, pd.Series | pd.DataFrame]:
        return {}

    def complexity(self, criteria: Criteria, name: str) -> float:
        """The penalty that the criterion of this name adds to the log of the loss."""
        penalty, structure = getattr(criteria, name), self.estimate.structure
        if name == "mqbic" or self.n_params == structure.n_params:
            return penalty(structure)
        return self.n_params * penalty(Structure.of_one_param())

    def criterion(self, name: str) -> float:
        """The information criterion of this name, as the model defines it."""
        outcome = self.record.outcome
        criteria = self.record.method.criteria(outcome.dimensions)
        return float(log_loss(outcome.loss) + self.complexity(criteria, name))

    @property
    def n_counted(self) -> float:
        """The rows that a comparison's criteria count."""
        return self.facts.nobs

    def losses_beside(self, others: list[FitState]) -> tuple[float, ...]:
        """`RowFacts.losses`, on one footing with these fits of the same rows, itself included."""
        return self.facts.losses

    # Rows

    @property
    def facts(self) -> RowFacts:
        if self.known_facts is None:
            self.known_facts = self._row_facts()
        return self.known_facts

    def _row_facts(self) -> RowFacts:
        return RowFacts.of(self.record)

    @cached_property
    def _recent_facts(self) -> RowFacts:
        """With the facts that earlier releases did not save, if the rows are there for them."""
        is_old = not self.facts.regression_fits and self.record.design.n_rows
        return self._row_facts() if is_old else self.facts

    @property
    def regression_fits(self) -> Sequence[tuple[float, float]]:
        unknown = [(np.nan, np.nan)] * len(self.record.system.regressions())
        return self._recent_facts.regression_fits or unknown

    @property
    def spreads(self) -> Floats | None:
        """Each column's standard deviation, or 1 if it is constant or not in use."""
        if not (known := self._recent_facts.spreads):
            return None
        spreads = np.ones(self.record.design.n_columns)
        spreads[self.estimate.structure.support] = np.where(np.array(known) > 0, known, 1)
        if self.record.design.intercept is not None:
            spreads[self.record.design.intercept] = 1
        return spreads

    def design_for(self, purpose: str) -> Design:
        """The design, which must still have its rows."""
        if self.record.design.n_rows == 0:
            raise DataError(
                f"This result was saved with remove_data=True, so it lacks the rows for {purpose}."
            )
        return self.record.design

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

    def check_prediction(self, has_data: bool, absorb: object, unseen: Unseen) -> None:
        """Refuse the arguments of ``predict`` that this kind has no use for."""
        if absorb is not None:
            raise OptionError("absorb has no effect on a model without fixed effects.")
        if unseen == "average":
            raise OptionError(
                "unseen has no effect here: it is for riaq, and for absorbed effects."
            )

    def observed(self, latent: Floats, data: object) -> Floats:
        """The predictions for `data` as censoring would leave them."""
        raise OptionError("observed=True has no effect: it is for a response in censored(...).")

    def encode(self, data: object, labels: object, absorb: object, unseen: Unseen) -> NewRows:
        return self.encoder.encode(data, labels, self.record.system.splits_rows)

    @property
    def determines_all_predictions(self) -> bool:
        return self.estimate.before_aliasing is None

    def not_estimable(self, rows: PredictionRows) -> tuple[Bools, str]:
        """Rows x outputs: the predictions that the fitted rows do not determine; and why."""
        cause = "the fitted rows have no such combination of levels or of aliased columns"
        return rows.not_estimable(self.facts), cause

    def aliasing_in(self, equation: int, output: int) -> list[Aliasing]:
        """The changes of this equation's coefficients that the fitted rows cannot see."""
        return [one for one in self.facts.aliasing if one.equation == equation]

    # Inference

    @property
    def covariance(self) -> Covariance:
        if self.known_covariance is None:
            self.require_refit()
            with one_blas_thread():
                covariance = self.estimate_covariance(self.design_for("a new covariance"))
            for note in covariance.notes:
                warn(note, InferenceWarning)
            self.known_covariance = covariance
        return self.known_covariance

    def estimate_covariance(self, design: Design) -> Covariance:
        system = self.record.system
        fit = StackedFit(design, system, self.estimate, self.names, equation_names(system))
        return estimate_covariance(fit, self.choice, self.workers)

    @property
    def freed(self) -> FitState:
        """The fit for tests, bands and intervals; see `pqreg.results.freed`."""
        self.require_refit()
        if not is_restricted(self.record):
            return self
        if self.record.version:
            return self.on_structure(freed_structure(self.record))
        warn(
            "This result was saved by a pqreg before 0.3, whose tests, bands and intervals took a "
            "selected zero or tie as known, and so found differences where there are none. Fit it "
            "again.",
            InferenceWarning,
        )
        return self

    def can_refit(self, structure: Structure) -> bool:
        """Whether `on_structure` has the rows for a structure that holds the freed one."""
        record = self.record
        if structure.key == self.estimate.asked.key or self._known_refit(structure):
            return True
        is_small = 2 * len(structure.support) <= min(self.facts.equation_rows)
        return bool(record.design.n_rows) and (
            is_small or structure.key == freed_structure(record).key
        )

    def on_structure(self, structure: Structure) -> FitState:
        """The same kind of fit, on the same rows and with the same kind of errors."""
        self.require_refit()
        if structure.key == self.estimate.asked.key:
            return self
        if structure.key not in self._on_structures:
            self._on_structures[structure.key] = self._refitted(structure)
        return self._on_structures[structure.key]

    @cached_property
    def _on_structures(self) -> dict[bytes, FitState]:
        return {}

    def _known_refit(self, structure: Structure) -> OtherRefit | None:
        return next((k for k in self.known_refits if k.estimate.asked.key == structure.key), None)

    def _refitted(self, structure: Structure) -> FitState:
        record, known = self.record, self._known_refit(structure)
        if known is None:
            design = self.design_for("a test or band")
            with one_blas_thread():
                estimate = refit(design, record.system, structure, workers=self.workers).estimate
        else:
            estimate = known.estimate
        state = replace(
            self,
            record=replace(record, outcome=replace(record.outcome, estimate=estimate)),
            known_facts=self.facts,
            known_covariance=known.covariance if known else None,
        )
        return state if known else state.finished()

    def require_refit(self) -> None:
        if not (self.record.tuning.refit or self.record.method.selects):
            raise InferenceError(
                "Ridge reports the penalized estimate, which is shrunk towards zero and has no "
                "valid standard errors. Give an l1_ratio above 0, or no penalty."
            )
        if not self.record.tuning.refit:
            raise InferenceError(
                "With refit=False the estimate is the penalized one, which is shrunk towards zero "
                "and has no valid standard errors. Fit with refit=True for errors and tests."
            )

    def require_other_covariances(self) -> None:
        self.require_refit()

    def require_prediction_errors(self) -> None:
        """Refuse, if the covariance does not cover all that a prediction is made of."""

    def require_held_out_residuals(self) -> None:
        """Refuse, if held-out rows would not show how far a prediction is off."""

    def get_prediction(self, rows_for: Callable[[FitState], PredictionRows]) -> Prediction:
        """`rows_for` reads the user's rows as a state would."""
        self.require_prediction_errors()
        rows = rows_for(self)
        free, values = self.freed, rows.predict(self.estimate)
        rows.warn_of_crossing(values)
        errors = rows.standard_errors(free.estimate, free.covariance)
        center = None if free is self else rows.predict(free.estimate)
        return Prediction(rows.label(values), rows.label(errors), free.covariance.df, center)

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
        frame = pd.DataFrame(table, self.index, copy=True)
        frame.iloc[self.is_control, 2:] = np.nan
        return frame

    def summary_frame(self, alpha: float) -> pd.DataFrame:
        return self.statistics(alpha)

    def band(self, alpha: float = 0.05) -> Floats:
        """A row per parameter: limits that hold at all of its column's quantiles at once."""
        critical_value(alpha, self.covariance.df)  # Checks alpha.
        system, estimate = self.tested.system, self.tested.outcome.estimate
        limits = simultaneous_limits(system, estimate, self.covariance, alpha, self._density_rows)
        return np.where(self.is_control[:, None], np.nan, limits)

    def curve_df(self, tau: float) -> float:
        """Degrees of freedom for a band along a variable, which allow for the errors' noise."""
        covariance, n_rows = self.covariance, self._density_rows
        if n_rows is None:
            return covariance.df
        # Clustered rows are worth between their own number and that of the clusters.
        n_rows = np.sqrt(n_rows * min(n_rows, covariance.n_clusters or n_rows))
        return local_df(np.array([tau]), n_rows, covariance.df)

    @property
    def _density_rows(self) -> float | None:
        """The rows behind the density in the errors, whose noise a band allows for."""
        return self.record.outcome.dimensions.n if self.record.system.loss == "quantile" else None

    def examine_comparison(self, across: str) -> None:
        """Warn, if a test of equal slopes in this direction cannot be trusted."""

    def heterogeneity(self) -> pd.DataFrame:
        raise InferenceError(
            "test_heterogeneity compares the groups of riaq. See test_equal_slopes."
        )

    # The sections of the summary, in order, and the plot

    def rows_section(self) -> Facts:
        return summary_facts.of_rows(self.record, self.facts)

    def model_section(self) -> Facts:
        return summary_facts.of_equations(self.record, self.facts, "Experiments")

    def tuning_section(self) -> Facts:
        return summary_facts.of_tuning(self.record)

    def size_section(self) -> Facts:
        return [
            ("Predictors", f"{len(self.selected):,} of {self.record.design.n_predictors:,}"),
            ("Parameters", f"{self.n_params:,.0f}"),
        ]

    def tables(self, statistics: Statistics) -> list[ReportTable]:
        tables = tables_for(self.record, statistics, self.is_control)
        return tables + fit_by_quantile(self.record, self.facts)

    def structure_notes(self) -> list[str]:
        return summary_notes.on_structure(self.record)

    def estimate_notes(self) -> list[str]:
        """How far the errors of a refit can be trusted, given how it was reached."""
        return summary_notes.on_selection(self.record) + summary_notes.on_freeing(self.record)

    def closing_notes(self) -> list[str]:
        return []

    def plot_groups(self, columns: Sequence[str] | None, ax: Any) -> Any:
        raise OptionError("The 'groups' plot needs riaq.")

    # The sentences of `describe_methods`, in order

    def describe_selection(self) -> list[str]:
        return selection_text.on_selection(self.record)

    def describe_estimate(self) -> list[str]:
        record = self.record
        if not record.tuning.refit:
            which = "penalized" if record.method.follows_strengths else "search's"
            return [f"We report the {which} estimate, without standard errors."]
        if record.selection in ("none", "given"):
            return []
        paper = ", where the paper reports the penalized estimate" * record.tuning.paper
        return [f"We report the {record.refit_title} on that structure{paper}."]

    def describe_errors(self) -> list[str]:
        return describe_covariance(self.choice, self.covariance)


FitState.by_kind[FitState.kind] = FitState
