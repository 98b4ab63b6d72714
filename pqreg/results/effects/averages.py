"""Changes in the predictions, averaged over the fitted rows, and their errors.

A prediction is linear in the coefficients, so its mean is that of the mean design row, and its
variance follows from the covariance. The rows' other variables are taken as fixed. Each group or
experiment has its own coefficients, and so its own mean row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.dependence import cells_of
from pqreg.core.design import Design
from pqreg.core.labels import rounded
from pqreg.core.structure import Estimate
from pqreg.errors import DataError, OptionError
from pqreg.inputs.columns import Labels, factorize, holds_numbers
from pqreg.results.effects.variables import FittedVariables, Variable, pieces
from pqreg.results.freed import freed_structure, split_terms
from pqreg.results.prediction import PredictionRows
from pqreg.results.state import FitState

#: A number with more values than this is a measurement, and its values make no subsets.
_MOST_VALUES = 20
#: The share of its terms by which a numerical derivative may miss the span of the fitted rows.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Subset:
    """The rows behind one average. Its parts are the groups or experiments that it has rows of."""

    design: Design
    labels: Labels
    rows: Ints
    #: For each of its rows: its part, and its share of the subset's weight.
    parts: Ints
    shares: Floats
    #: Parts x outputs.
    equations: Ints
    #: Parts x design columns. Like all means by part, they are multiplied by the part's share.
    mean_rows: Floats

    def mean(
        self, build: Callable[[Ints, Ints], Floats], n_points: int = 1, alike: Ints | None = None
    ) -> Floats:
        """Points x parts x columns: the means of ``build(rows, points)``. Of the rows that are
        `alike`, one stands for all."""
        rows, parts, shares, n_parts = self.rows, self.parts, self.shares, len(self.equations)
        if alike is not None:
            cells = cells_of(parts, alike[rows])
            firsts = np.unique(cells, return_index=True)[1]
            rows, parts = rows[firsts], parts[firsts]
            shares = np.bincount(cells, shares).astype(float)
        total = 0.0
        for piece in pieces(n_points * len(rows), self.design):
            points, own = np.divmod(piece, len(rows))
            sums = _summing(points * n_parts + parts[own], shares[own], n_points * n_parts)
            total = total + sums @ build(rows[own], points)
        return np.reshape(total, (n_points, n_parts, -1))

    def mean_at(self, variable: Variable, values: pd.Index) -> Floats:
        """The mean of a variable's columns, with it set to each of these values on all rows."""

        def build(rows: Ints, points: Ints) -> Floats:
            return variable.design_rows(rows, values.array.take(points))

        return self.mean(build, len(values), variable.alike)


def _summing(cells: Ints, weights: Floats, count: int) -> sparse.csc_array:
    return sparse.csc_array((weights, cells, np.arange(len(cells) + 1)), (count, len(cells)))


class Averaged(NamedTuple):
    """An entry for each point."""

    #: By the reported estimate.
    estimate: Floats
    #: By the refit behind the errors, and a root of its covariance. NaN where there is none.
    center: Floats
    root: Floats


class Averages:
    """A fit's rows in the subsets that `by` asks for. Experiments are always apart."""

    def __init__(self, state: FitState, by: str | None) -> None:
        self.state, self.variables = state, FittedVariables(state)
        self.design = design = state.design_for("effects by variable")
        if not isinstance(by, str | None):
            raise OptionError(f"by must be the name of one factor, not a {type(by).__name__}.")
        system = state.record.system
        group = design.experiment_name or system.label_names[0]
        is_by_group = system.splits_rows and (by == group or not system.pooled)
        #: The fit whose coefficients are averaged.
        self.record = state.record if is_by_group else state.tested
        self._rows = PredictionRows.of(design, self.record.system)
        splits = {}
        if is_by_group and design.experiment is not None:
            splits[group] = design.experiment, design.experiment_labels
        if by is not None and by not in splits:
            self.variables.check_name(by, (group,) * system.splits_rows)
            splits[by] = self._levels(by)
        self.by, self.subsets = list(splits), self._subsets(list(splits.values()))
        #: Why some errors are missing or too small, by the time all estimates are made.
        self.notes: dict[str, None] = {}

    @property
    def label_names(self) -> list[str]:
        has_one = len(self._rows.outputs) == 1
        return self.by + ([] if has_one else list(self._rows.outputs.names))

    def labels(self, subset: Subset, output: int) -> Labels:
        """Those of `label_names`. A tau such as 0.1 + 0.2 is to be found under 0.3."""
        label = self._rows.outputs[output]
        labels = (*subset.labels, *map(rounded, label if isinstance(label, tuple) else [label]))
        return labels[: len(self.label_names)]

    def _levels(self, by: str) -> tuple[Ints, Labels]:
        values = self.variables.values(by)
        has_many = holds_numbers(values) and values.nunique() > _MOST_VALUES
        if has_many and not self.variables.read(by).is_factor:
            raise OptionError(f"by takes a factor, but {by!r} has {values.nunique():,} values.")
        codes, labels = factorize(values)
        if (codes < 0).any():
            raise DataError(f"by={by!r} is missing on some of the fitted rows.")
        return codes, labels

    def _subsets(self, splits: list[tuple[Ints, Labels]]) -> list[Subset]:
        design, weights = self.design, self.design.row_weights(None)
        subsets = experiments = np.zeros(design.n_rows, dtype=np.intp)
        for codes, _ in splits:
            subsets = cells_of(subsets, codes)
        if design.experiment is not None and self.record.system.splits_rows:
            experiments = design.experiment
        shares, cells = (
            weights / np.bincount(subsets, weights)[subsets],
            cells_of(subsets, experiments),
        )
        means = _summing(cells, shares, cells.max() + 1) @ design.X
        means = means.toarray() if sparse.issparse(means) else means
        found = []
        for rows in np.split(subsets.argsort(kind="stable"), np.bincount(subsets).cumsum()[:-1]):
            own, firsts, parts = np.unique(cells[rows], return_index=True, return_inverse=True)
            labels = tuple(labels[codes[rows[0]]] for codes, labels in splits)
            equations = self._rows.equations[experiments[rows[firsts]]]
            found.append(Subset(design, labels, rows, parts, shares[rows], equations, means[own]))
        return found

    @cached_property
    def free(self) -> FitState | None:
        """The refit that gives the errors. A band would pinch where a basis lacks a column, so
        selected terms are whole in it, as in ``wald_test_terms``."""
        state = self.state
        if not self.record.tuning.refit:
            self.notes["With refit=False there are no standard errors or intervals."] = None
            return None
        if self.record is not state.tested:
            self.notes["This fit has no standard errors for one group's own effects."] = None
            return None
        whole = freed_structure(state.record, whole_terms=True)
        if state.record.version and state.can_refit(whole):
            return state.on_structure(whole)
        return state.freed

    @cached_property
    def _fitted(self) -> Floats:
        return self.state.own_rows("effects by variable").predict(self.state.estimate)

    def of(
        self,
        variable: Variable,
        subset: Subset,
        changes: Floats,
        with_level: bool = False,
        is_slope: bool = False,
    ) -> list[Averaged]:
        """For each output, the effect of mean `changes` (points x parts x the variable's columns),
        which is added to the mean prediction if `with_level`.

        A mean slope rests on a curve's ends, where smoothing is most biased. The covariance allows
        for that only on average along the curve, so a slope's centre and error undo it.
        """
        free, found = self._free_for(variable, with_level), []
        for output, equations in enumerate(subset.equations.T):
            reported = self.record.outcome.estimate
            estimate = _value(reported, _on_params(reported, variable.columns, changes, equations))
            if with_level:
                estimate += subset.shares @ self._fitted[subset.rows, output]
            estimate[self._not_estimable(variable, changes, equations, output)] = np.nan
            is_unknown = np.isnan(estimate) | reported.is_unknown[equations].any()
            center, root = np.full(len(changes), np.nan), np.full((len(changes), 1), np.nan)
            if free is not None:
                refit = free.tested.outcome.estimate
                on_params = _on_params(refit, variable.columns, changes, equations)
                if with_level:
                    columns = np.arange(self.design.n_columns)
                    on_params += _on_params(refit, columns, subset.mean_rows[None], equations)
                if is_slope and refit.smoothing:
                    on_params *= refit.smoothing.unshrinking()
                center, root = _value(refit, on_params), free.covariance.root_of(on_params)
            estimate[is_unknown] = center[is_unknown] = root[is_unknown] = np.nan
            found.append(Averaged(estimate, center, root))
        return found

    def _free_for(self, variable: Variable, with_level: bool) -> FitState | None:
        if (free := self.free) is None:
            return None
        name, record = repr(variable.name), free.tested
        is_moved = np.isin(record.outcome.estimate.structure.param_columns, variable.columns)
        if not is_moved.any():
            cause = f"{name} is not in the fitted structure, so no effect of it was estimated."
        elif free.is_control[is_moved].any():
            cause = f"{name} enters a control, and double selection is valid for kept terms only."
        elif with_level and not free.has_errors_for_level:
            cause = (
                "The errors of this fit are for its slopes, and not for the level of a curve. "
                "centered=True gives bands for its shape."
            )
        else:
            if not split_terms(record).keys().isdisjoint(self.design.blocks[variable.columns]):
                note = (
                    f"Selection took part of a term in {name}, and the errors take that as given."
                )
                self.notes[note] = None
            return free
        self.notes[f"Some errors and intervals are NaN. {cause}"] = None
        return None

    def _not_estimable(
        self, variable: Variable, changes: Floats, equations: Ints, output: int
    ) -> Bools:
        found = np.asarray(np.isnan(changes).any(axis=(1, 2)))
        for part, equation in enumerate(equations.tolist()):
            for aliasing in self.state.aliasing_in(equation, output):
                rows = np.zeros((len(changes), self.design.n_columns))
                rows[:, variable.columns] = changes[:, part]
                # A change leaves each row its absorbed levels, so their effects cancel.
                loose = replace(aliasing, effects=None, rounding=aliasing.rounding + _ROUNDING)
                found |= loose.affects(rows, ())
        if found.any():
            note = (
                f"Some effects of {variable.name!r} are NaN: the fitted rows do not determine "
                "them, since columns are aliased, levels never meet or a term is undefined there."
            )
            self.notes[note] = None
        return found


def _on_params(estimate: Estimate, columns: Ints, rows: Floats, equations: Ints) -> Floats:
    """Points x parameters, from points x parts x `columns` and each part's equation."""
    structure = estimate.structure
    is_used = np.isin(columns, structure.support)
    places = np.searchsorted(structure.support, columns[is_used])
    labels = structure.labels[np.ix_(places, equations)].T.ravel()
    sums = _summing(labels, np.ones(len(labels)), structure.n_params + 1)
    return (sums @ np.nan_to_num(rows[:, :, is_used]).reshape(len(rows), -1).T).T[:, 1:]


def _value(estimate: Estimate, on_params: Floats) -> Floats:
    """A parameter that is NaN spoils only what it enters."""
    used = on_params.any(axis=0)
    return on_params[:, used] @ estimate.params[used]


def labelled(keys: list[Labels], names: list[str]) -> pd.Index:
    """An index with a level for each name."""
    levels = [
        pd.Index([key[k] for key in keys], name=name, tupleize_cols=False)
        for k, name in enumerate(names)
    ]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
