"""A fit with smooth terms: its degrees of freedom, its table of curves and its text."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pqreg.core.arrays import Bools
from pqreg.core.smooths import Smooths
from pqreg.core.structure import Estimate, Structure
from pqreg.panel.absorbed import AbsorbedFit
from pqreg.results import selection_text, summary_facts, summary_notes
from pqreg.results.hypotheses import zero_test
from pqreg.results.names import equation_names, name_in
from pqreg.results.noncrossing import NoncrossingFit
from pqreg.results.record import Plan, Record
from pqreg.results.report import Cell, PValue, ReportTable
from pqreg.results.state import FitState
from pqreg.results.statistics import Statistics, name_list
from pqreg.results.summary_facts import Facts
from pqreg.results.summary_tables import fit_by_quantile, tables_without
from pqreg.results.validation import check_numbers, check_positions
from pqreg.smooth.curves import FittedCurve, fitted_curves, smoothed_away
from pqreg.solvers.noncrossing import OrderedFit
from pqreg.solvers.smooth.ordered import order_smooths

#: A curve that uses this share of its bends may be held back by its knots.
_NEARLY_ALL = 0.85
_METHOD = (
    "Each smooth was a natural cubic spline. We minimized the check loss plus a penalty on each "
    "curve's squared second derivative, exactly. Its strength came from Fellner-Schall updates "
    "(Wood and Fasiolo 2017) on a smoothed loss, calibrated to the variance of the scores by a "
    "rule of pqreg's own."
)
_ERRORS = (
    "The covariance allowed for the bias of smoothing by taking the curves' bends as random, and "
    "took the strengths as known. Each curve was tested by Wald's statistic on about as many of "
    "its smoothest components as it had degrees of freedom; that test is pqreg's own."
)


@dataclass(eq=False, repr=False)
class SmoothFit(FitState):
    """It comes last among the bases of a kind, so that the others add to what it gives."""

    kind = "smooth"

    def check_own_parts(self) -> None:
        smooths, smoothing, p = self._smooths, self.estimate.smoothing, self.record.design.n_columns
        check_positions(smooths.curves + 1, (p,), len(smooths.names) + 1, "the curves")
        check_numbers(smooths.roughness, (p,), "the curves")
        check_numbers(smooths.shapes, (None, p), "the curves")
        for values in vars(smoothing).values():
            check_numbers(values, self.params.shape, "the smoothing")

    @property
    def _smooths(self) -> Smooths:
        assert self.record.design.smooths is not None
        return self.record.design.smooths

    @property
    def n_params(self) -> float:
        return float(self.estimate.edf.sum())

    def n_params_in(self, regression: int) -> float:
        return float(self.estimate.edf[self.estimate.structure.in_equation(regression)[1]].sum())

    @property
    def is_untested(self) -> Bools:
        return smoothed_away(self.record)

    # Text

    @cached_property
    def _by_term(self) -> Record:
        """The record with one column for each smooth term, for lists and counts."""
        design, outcome = self.record.design, self.record.outcome
        is_smooth = self._smooths.curves >= 0
        keys = np.where(is_smooth, -1 - design.blocks, np.arange(design.n_columns))
        _, firsts, terms = np.unique(keys, return_index=True, return_inverse=True)
        firsts, terms = np.sort(firsts), np.argsort(np.argsort(firsts))[terms]

        def merged(estimate: Estimate) -> Estimate:
            is_used = np.zeros((len(firsts), len(self.record.system)), dtype=bool)
            np.logical_or.at(is_used, terms, estimate.structure.matrix() > 0)
            structure = Structure.untied(len(firsts), np.arange(len(firsts)), is_used)
            return Estimate(structure, np.ones(structure.n_params))

        names = np.where(is_smooth, np.array(design.block_names)[design.blocks], design.columns)
        design = replace(design, X=design.X[:0]).take_columns(firsts)
        chosen = replace(outcome.chosen, estimate=merged(outcome.chosen.estimate))
        estimate = merged(outcome.estimate)
        aliased = np.setdiff1d(terms[outcome.aliased], estimate.structure.support)
        outcome = replace(outcome, estimate=estimate, candidates=(chosen,), best=0, aliased=aliased)
        design = replace(design, columns=tuple(names[firsts].tolist()))
        return replace(self.record, design=design, outcome=outcome)

    def tuning_section(self) -> Facts:
        facts = summary_facts.of_tuning(self._by_term)
        smoothing = ("Smoothing", "tuned for each curve")
        return [*(own for own in facts if own != ("Penalty", "none")), smoothing]

    def size_section(self) -> Facts:
        design, support = self._by_term.design, self._by_term.outcome.estimate.structure.support
        used = np.count_nonzero(support != design.intercept)
        return [
            ("Predictors", f"{used:,} of {design.n_predictors:,}"),
            ("Parameters", f"{self.n_params:,.1f} effective"),
        ]

    def tables(self, statistics: Statistics) -> list[ReportTable]:
        record, is_smooth = (
            self.record,
            self._smooths.curves[self.estimate.structure.param_columns] >= 0,
        )
        linear = [] if is_smooth.all() else tables_without(record, statistics, is_smooth)
        return [*linear, self._curve_table(), *fit_by_quantile(record, self.facts)]

    def _curve_table(self) -> ReportTable:
        taus, rows = equation_names(self.record.system), list[tuple[Cell, ...]]()
        for own in fitted_curves(self.record):
            name = name_in(self._smooths.names[own.curve], [taus[own.equation]] * (len(taus) > 1))
            is_tested = np.isin(np.arange(len(self.params)), own.params[: own.rank])
            F, p_value, df, _ = zero_test(self, is_tested)
            rows.append((name, f"{abs(own.edf.sum()):.2f}", F, str(df), PValue(p_value)))
        return ReportTable("Smooth terms", ("", "edf", "F", "df", "P>F"), rows)

    def structure_notes(self) -> list[str]:
        return summary_notes.on_structure(self._by_term)

    def estimate_notes(self) -> list[str]:
        notes = super().estimate_notes()
        curves, names = list(fitted_curves(self.record)), self._smooths.names
        if curves:
            notes.append("A straight line has an edf of 1. F tests whether a curve is flat.")
        if any(names[own.curve].endswith("]") for own in curves):
            notes.append(
                "Each level's curve is centred on its own rows, so the coefficients of by= include "
                "any difference in the smoothed column. get_margeff() compares at equal values."
            )
        if held := dict.fromkeys(names[own.curve] for own in curves if own.is_held):
            notes.append(
                f"The shape binds in {name_list(held)}. Errors leave the constraint out, and mean "
                "little if the true curve has another shape."
            )
        if straight := dict.fromkeys(names[own.curve] for own in curves if own.is_straightened):
            notes.append(
                f"Smoothing left nearly a line in {name_list(straight)}. Its band is then too "
                "narrow if there is a bend that the data barely show. ns(x, df=3) would allow one."
            )
        if tight := dict.fromkeys(names[own.curve] for own in curves if self._lacks_knots(own)):
            notes.append(f"Nearly all knots are in use in {name_list(tight)}. Try a larger k.")
        return notes

    def _lacks_knots(self, own: FittedCurve) -> bool:
        is_tight = own.edf.sum() - 1 > _NEARLY_ALL * (len(own.edf) - 1)
        return self._smooths.has_more_values[own.curve] and is_tight

    def describe_selection(self) -> list[str]:
        if self.record.selection in ("none", "given"):
            return ["No term was selected or dropped by the fit."]
        return selection_text.on_selection(self._by_term)

    def describe_estimate(self) -> list[str]:
        return [*super().describe_estimate(), _METHOD]

    def describe_errors(self) -> list[str]:
        return [*super().describe_errors(), _ERRORS]


@dataclass(eq=False, repr=False)
class AbsorbedSmoothFit(AbsorbedFit, SmoothFit):
    kind = "absorbed_smooth"


@dataclass(eq=False, repr=False)
class NoncrossingSmoothFit(NoncrossingFit, SmoothFit):
    kind = "noncrossing_smooth"

    def ordered(self, plan: Plan) -> OrderedFit:
        design = self.record.design
        # The units that a split sets aside have no effects, and so no fitted quantiles.
        ordered_on = design if design.absorbed else plan.design
        return order_smooths(design, self.record.system, self.estimate, ordered_on)


@dataclass(eq=False, repr=False)
class AbsorbedNoncrossingSmoothFit(NoncrossingSmoothFit, AbsorbedSmoothFit):
    kind = "absorbed_noncrossing_smooth"
