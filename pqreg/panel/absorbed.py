"""A refit with fixed effects that are absorbed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pqreg.core.arrays import Ints, dense_block, row_chunks
from pqreg.core.dependence import varies_within
from pqreg.core.design import AbsorbedFactor, Design
from pqreg.core.features import check_features, those_of
from pqreg.core.indicators import Indicators, count_effects, indicators_by_equation
from pqreg.core.within import Within
from pqreg.errors import (
    DataError,
    DataWarning,
    InferenceWarning,
    OptionError,
    in_words,
    listing,
    warn,
)
from pqreg.inference.estimability import find_redundant_effects
from pqreg.inference.notes import on_short_levels
from pqreg.inputs.dataset import Encoder, NewRows
from pqreg.panel.average_unit import AverageUnit
from pqreg.results.facts import RowFacts
from pqreg.results.prediction import Prediction, PredictionRows, Unseen
from pqreg.results.record import Plan, Record
from pqreg.results.state import FitState
from pqreg.results.summary_facts import Facts
from pqreg.runtime.parallel import one_blas_thread

Kind = TypeVar("Kind", bound="AbsorbedFit")


@dataclass(eq=False, repr=False)
class AbsorbedFit(FitState):
    kind = "absorbed"
    has_errors_for_level = False

    #: The free effects of all equations.
    n_effects: int = 0
    #: Those of each. Where they were not saved, all have equally many.
    effects_by_equation: tuple[int, ...] = ()

    @classmethod
    def fit(cls: type[Kind], plan: Plan) -> Kind:
        _check_spare_rows(plan.design)
        state = super().fit(plan)
        record = _with_explained_columns(state.record)
        by_equation = indicators_by_equation(record.design, record.system)
        notes = [(note, "InferenceWarning") for note in _on_short_units(record, by_equation)]
        outcome = replace(record.outcome, notes=(*record.outcome.notes, *notes))
        record, ranks = replace(record, outcome=outcome), tuple(own.rank for own in by_equation)
        return replace(state, record=record, n_effects=sum(ranks), effects_by_equation=ranks)

    @property
    def n_params(self) -> float:
        return super().n_params + self.n_effects

    def n_params_in(self, regression: int) -> float:
        counts = self.effects_by_equation
        own = counts[regression] if counts else self.n_effects / len(self.record.system)
        return super().n_params_in(regression) + own

    def fixed_effects(self) -> dict[str, pd.Series | pd.DataFrame]:
        """Each factor's effects by label, without the levels that have no fitted rows."""
        system, tables = self.record.system, {}
        for factor, effects in zip(self.record.design.absorbed, self.estimate.effects, strict=True):
            labels = pd.Index(list(factor.labels), name=factor.name, tupleize_cols=False)
            table = pd.DataFrame(effects, labels, system.labels).dropna(how="all")
            tables[factor.name] = table if len(system) > 1 else table.iloc[:, 0].rename(None)
        return tables

    def _row_facts(self) -> RowFacts:
        design, facts = self.record.design, super()._row_facts()
        indicators = Indicators(design.absorbed)
        counts = [indicators.counts[span] for span in indicators.spans]
        if indicators.is_plain and len(counts) == 2 and len(self.record.system.data_sets()) == 1:
            facts = replace(facts, level_components=indicators.components)
        elif len(counts) > 1:
            redundant = find_redundant_effects(design, self.record.system)
            facts = replace(facts, aliasing=facts.aliasing + redundant)
        return replace(
            facts,
            levels=tuple(int(np.count_nonzero(each)) for each in counts),
            singletons=tuple(int(np.count_nonzero(each == 1)) for each in counts),
        )

    def check_prediction(self, has_data: bool, absorb: object, unseen: Unseen) -> None:
        if absorb is not None and not has_data:
            raise OptionError("absorb has no effect without new data.")

    def encode(self, data: object, labels: object, absorb: object, unseen: Unseen) -> NewRows:
        """A level whose rows were all dropped or set aside is as unseen as a new one."""
        system = self.record.system
        new = self.encoder.encode(data, labels, system.splits_rows, absorb=absorb)
        factors, unknown = [], dict(new.unseen)
        of_equations = np.array([equation.experiment for equation in system.equations])
        is_own = new.experiment is None or new.experiment[:, None] == of_equations
        for factor, effects in zip(new.absorbed, self.estimate.effects, strict=True):
            is_absent = np.isnan(effects)[factor.codes]
            lacks = is_absent.any(axis=1, where=is_own) & (factor.codes >= 0) & new.complete
            if lacks.any() and factor.base is None:
                levels = tuple(factor.labels[code] for code in np.unique(factor.codes[lacks]))
                unknown[factor.name] = unknown.get(factor.name, ()) + levels
            lacks &= is_absent.all(axis=1, where=is_own)
            factors.append(replace(factor, codes=np.where(lacks, -1, factor.codes)))
        new = new._replace(absorbed=tuple(factors), unseen=unknown)
        if unseen == "error":
            known = {factor.name: factor.labels for factor in self.record.design.absorbed}
            new.refuse_unseen(known.__getitem__, "effect")
        return new

    @property
    def determines_all_predictions(self) -> bool:
        """No chain of rows need link two factors' levels."""
        return super().determines_all_predictions and len(self.record.design.absorbed) == 1

    def get_prediction(self, rows_for: Callable[[FitState], PredictionRows]) -> Prediction:
        self.require_prediction_errors()
        design, free = self.design_for("the intervals of predictions"), self.freed
        unit = Indicators(design.absorbed).large
        self._check_average_unit(design.absorbed[unit])
        rows = rows_for(replace(self, encoder=_Averaging(self.encoder, unit)))
        rows = replace(rows, absorbed=_as_average(rows.absorbed, unit))
        values = rows.predict(self.estimate)
        rows.warn_of_crossing(values)
        with one_blas_thread():
            system = self.record.system
            average = AverageUnit(design, system, free.estimate, unit, self.choice, self.workers)
            centres, errors = average.intervals(rows)
        for note in average.covariance.notes:
            warn(note, InferenceWarning)
        return Prediction(rows.label(values), rows.label(errors), average.df, centres)

    def _check_average_unit(self, units: AbsorbedFactor) -> None:
        dependence = self.choice.dependence
        asked = those_of(
            average_unit=True,
            hac=dependence.periods is not None,
            two_way=dependence.is_crossed,
            crossing_clusters=any(varies_within(way, units.codes) for way in dependence.ways),
        )
        check_features(self.record.method.name, asked)

    def model_section(self) -> Facts:
        lines = super().model_section()
        for k, factor in enumerate(self.record.design.absorbed):
            text = f"{factor.name}: {self.facts.levels[k]:,} levels"
            if factor.base is not None:
                text = f"{factor.name}: {self.facts.levels[k]:,} slopes"
            elif single := self.facts.singletons[k]:
                text += f", {single:,} with one row (singleton{'s' * (single > 1)})"
            lines.append(("Also absorbed" if k else "Absorbed", text))
        return lines

    def closing_notes(self) -> list[str]:
        record = self.record
        if record.design.n_rows:  # Earlier releases saved no such note.
            return _on_short_units(record, indicators_by_equation(record.design, record.system))
        return [text for text, _ in record.outcome.notes if text.startswith("The estimates at")]

    def describe_estimate(self) -> list[str]:
        pairs = list(zip(self.record.design.absorbed, self.facts.levels, strict=True))
        names = [f"{f.name} ({n:,} {'levels' if f.base is None else 'slopes'})" for f, n in pairs]
        is_theirs = self.record.system.loss == "quantile" and not any(
            factor.base is not None for factor, _ in pairs
        )
        source = ", as in Kato, Galvao and Montes-Rojas (2012)" * is_theirs
        effects = f"The model had unpenalized fixed effects for {in_words(names)}{source}."
        return [effects, *super().describe_estimate()]


@dataclass(frozen=True)
class _Averaging:
    """An encoder that gives every row the average level of one factor."""

    encoder: Encoder
    unit: int

    @property
    def formula(self) -> str | None:
        return self.encoder.formula

    @property
    def columns(self) -> tuple[str, ...]:
        return self.encoder.columns

    def encode(self, *args: Any, **options: Any) -> NewRows:
        new = self.encoder.encode(*args, **options, optional=self.unit)
        return new._replace(absorbed=_as_average(new.absorbed, self.unit))


def _as_average(factors: tuple[AbsorbedFactor, ...], unit: int) -> tuple[AbsorbedFactor, ...]:
    name, codes = factors[unit].name, factors[unit].codes
    if np.any(codes >= 0):
        warn(
            f"get_prediction is for the average {name}, since one level's effect has no standard "
            f"error, so the labels of {name!r} were not used. Leave them out. predict() uses them.",
            DataWarning,
        )
    return tuple(
        replace(factor, codes=np.full(len(codes), -1)) if unit in (k, factor.base) else factor
        for k, factor in enumerate(factors)
    )


def _on_short_units(record: Record, by_equation: list[Indicators]) -> list[str]:
    notes = []
    for members in record.system.data_sets():
        own, taus = by_equation[members[0]], record.system.taus[members].tolist()
        name = record.design.absorbed[own.large].name
        notes.append(on_short_levels(own.typical_rows(), taus, name))
    return list(dict.fromkeys(filter(None, notes)))


def _check_spare_rows(design: Design) -> None:
    if count_effects(design.absorbed_by_experiment) >= design.n_rows:
        names = listing(factor.name for factor in design.absorbed)
        raise DataError(
            f"The effects of {names} fit all {design.n_rows:,} rows exactly, so nothing is left to "
            "estimate from. Absorb a factor whose levels have several rows each."
        )


def _with_explained_columns(record: Record) -> Record:
    """The record with the columns that the effects explain counted as aliased, and named."""
    design, outcome = record.design, record.outcome
    if not len(explained := _explained_columns(design, outcome.estimate.structure.support)):
        return record
    within = in_words([factor.name for factor in design.absorbed])
    how = "constant within" if len(design.absorbed) == 1 else "determined by"
    note = (
        f"Columns that are {how} {within} cannot be told from the fixed effects, and were set to "
        f"zero: {listing(design.columns[j] for j in explained)}."
    )
    # This says more than the note that they are aliased, if that names no others.
    is_all = np.isin(outcome.aliased, explained).all()
    notes = [n for n in outcome.notes if not (is_all and n[0].startswith("Aliased"))]
    aliased = np.union1d(outcome.aliased, explained)
    outcome = replace(outcome, aliased=aliased, notes=(*notes, (note, "DataWarning")))
    return replace(record, outcome=outcome)


def _explained_columns(design: Design, support: Ints) -> Ints:
    """The columns that the effects leave nothing of."""
    within = Within(Indicators(design.absorbed_by_experiment), design.row_weights(None))
    left_out = np.setdiff1d(np.arange(design.n_columns), support)
    is_explained = np.zeros(len(left_out), dtype=bool)
    for some in row_chunks(len(left_out), design.n_rows):
        rest = within.demean(dense_block(design.X, columns=left_out[some]))
        is_explained[some] = ~rest.any(axis=0)
    return left_out[is_explained]
