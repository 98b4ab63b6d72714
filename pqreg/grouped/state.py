"""The refit of `riaq`, whose coefficients groups may share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import pandas as pd

from pqreg.core.arrays import Bools
from pqreg.core.design import Design
from pqreg.core.equations import one_per_group
from pqreg.core.structure import Estimate, Structure
from pqreg.errors import DataError, InferenceWarning, listing, warn
from pqreg.grouped.evidence import GroupEvidence
from pqreg.grouped.group_level import left_to_intercepts
from pqreg.grouped.names import names_by_group
from pqreg.grouped.notes import on_constant_columns, on_few_clusters, on_ties
from pqreg.grouped.plot import draw_groups
from pqreg.grouped.tables import tables_by_group
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.estimability import Aliasing
from pqreg.inputs.dataset import NewRows
from pqreg.results import summary_facts, summary_notes
from pqreg.results.plots import canvas
from pqreg.results.plots.choose import effects_of
from pqreg.results.prediction import PredictionRows, Unseen
from pqreg.results.record import Plan
from pqreg.results.report import ReportTable
from pqreg.results.state import FitState
from pqreg.results.statistics import Statistics
from pqreg.results.summary_facts import Facts
from pqreg.results.summary_tables import fit_by_quantile
from pqreg.results.validation import check_numbers, check_positions
from pqreg.runtime.parallel import one_blas_thread

Kind = TypeVar("Kind", bound="GroupedFit")


@dataclass(eq=False, repr=False)
class GroupedFit(FitState):
    kind = "grouped"
    plots_groups = True
    #: Ends the warning about a group-level column that has no estimate.
    takes_group_effects: ClassVar[str] = "the groups' intercepts. penalty='ridge' estimates it"

    known_evidence: GroupEvidence | None = None
    #: Release 0.2 read only the coarser of two clusterings, and its results keep their numbers.
    tests_one_way: bool = False
    #: By quantile, the group-level columns that have no estimate. Earlier releases took it as zero.
    group_level: tuple[Aliasing, ...] = ()

    @classmethod
    def fit(cls: type[Kind], plan: Plan) -> Kind:
        state = super().fit(plan)
        return replace(state, group_level=left_to_intercepts(state.record, plan.design))

    def check_own_parts(self) -> None:
        design = self.record.design
        for one in self.group_level:
            check_positions(one.columns, (len(one.directions),), design.n_columns, "the aliasing")
            shape = len(design.experiment_labels), one.directions.shape[1]
            check_numbers(one.effects, shape, "the aliasing")

    def with_covariance(self: Kind, choice: CovarianceChoice) -> Kind:
        return replace(super().with_covariance(choice), known_evidence=None, tests_one_way=False)

    def use_rows(self) -> None:
        super().use_rows()
        _ = self.evidence

    @cached_property
    def names(self) -> list[str]:
        record = self.record
        return names_by_group(record.design.columns, record.system, self.estimate.structure)

    def names_at(self, tau: float, structure: Structure) -> list[str]:
        design = self.record.design
        return names_by_group(design.columns, one_per_group(design, (tau,)), structure)

    def coef_table(self, estimate: Estimate) -> pd.DataFrame:
        record = self.record
        return pd.DataFrame(estimate.coef(), list(record.design.columns), record.system.labels)

    def check_prediction(self, has_data: bool, absorb: object, unseen: Unseen) -> None:
        super().check_prediction(has_data, absorb, "error")  # Groups can be averaged.

    def encode(self, data: object, labels: object, absorb: object, unseen: Unseen) -> NewRows:
        new = self.encoder.encode(data, labels, need_experiment=True, allow_unseen=True)
        if unseen == "error":
            groups = self.record.design.experiment_labels
            new.refuse_unseen(lambda _: groups, "group's coefficients")
        return new

    @property
    def determines_all_predictions(self) -> bool:
        return super().determines_all_predictions and not self.group_level

    def not_estimable(self, rows: PredictionRows) -> tuple[Bools, str]:
        (found, cause), record = super().not_estimable(rows), self.record
        for one in self.group_level:
            if (is_off := rows.off_their_groups(one)).any():
                found[is_off, one.equation] = True
                own = self.estimate.structure.matrix()[:, record.system.regressions()[one.equation]]
                names = listing(record.design.columns[j] for j in one.columns if not own[j].any())
                cause = f"the effect of {names} cannot be told from {self.takes_group_effects}"
        return found, cause

    def aliasing_in(self, equation: int, output: int) -> list[Aliasing]:
        of_groups = [one for one in self.group_level if one.equation == output]
        return super().aliasing_in(equation, output) + of_groups

    def within_groups(self, design: Design) -> Estimate:
        """The estimate, with any effects of group-level columns left to the intercepts."""
        return self.estimate

    @property
    def evidence(self) -> GroupEvidence | None:
        """What the groups say by themselves; None if release 0.1 saved the fit without its rows."""
        record, dependence = self.record, self.choice.dependence
        if self.known_evidence is None and record.design.n_rows:
            dependence = dependence.coarsest if self.tests_one_way else dependence
            design = replace(record.design, dependence=dependence)
            with one_blas_thread():
                estimate = self.within_groups(design)
                self.known_evidence = GroupEvidence.of(design, record.system, estimate)
        return self.known_evidence

    @property
    def shown_evidence(self) -> GroupEvidence | None:
        """A result of release 0.1 prints what it did then, which was none."""
        if not self.record.system.numbers_clusters:
            return None
        self._warn_if_one_way()
        return self.evidence

    def _warn_if_one_way(self) -> None:
        if self.tests_one_way and self.choice.dependence.is_crossed:
            warn(
                "This result was saved by pqreg 0.2, whose search and Q test allowed for only one "
                "of two clusterings, and so found effects in noise. Fit it again.",
                InferenceWarning,
            )

    def heterogeneity(self) -> pd.DataFrame:
        if (evidence := self.evidence) is None:
            raise DataError("This result was saved without its rows, and without this test.")
        self._warn_if_one_way()
        for note in on_few_clusters(self.record, evidence):
            warn(note, InferenceWarning)
        return evidence.heterogeneity(by_tau=len(self.record.method.tau) > 1)

    def examine_comparison(self, across: str) -> None:
        if across == "experiments" and self.record.selection == "selected":
            warn(
                "These rows chose the splits that are tested, so the p-value is far too small. Use "
                "test_heterogeneity(), or fit with inference='split'.",
                InferenceWarning,
            )

    def model_section(self) -> Facts:
        return summary_facts.of_equations(self.record, self.facts, "Groups")

    def tables(self, statistics: Statistics) -> list[ReportTable]:
        tables = tables_by_group(self.record, statistics.without("t"), self.shown_evidence)
        return tables + fit_by_quantile(self.record, self.facts)

    def structure_notes(self) -> list[str]:
        if self.record.system.numbers_clusters:
            return super().structure_notes()
        return summary_notes.on_structure(self.record, most=100)  # As release 0.1 printed them.

    def closing_notes(self) -> list[str]:
        if (evidence := self.shown_evidence) is None:
            return []
        return on_constant_columns(self.record, evidence) + on_ties(self.record, evidence)

    def describe_errors(self) -> list[str]:
        test = (
            "Whether an effect differs at all is tested by pqreg's own score form of Cochran's "
            "(1954) Q, with its mean and variance corrected for small data sets."
        )
        return super().describe_errors() + [test] * (self.shown_evidence is not None)

    def plot_groups(self, columns: Sequence[str] | None, ax: Any) -> Any:
        shown = effects_of(self, columns, "groups")
        if not len(shown.columns):
            return canvas.say_empty(canvas.axes(ax))
        return draw_groups(shown, ax, None if self.evidence is None else self.evidence.unidentified)
