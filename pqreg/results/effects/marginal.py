"""Average marginal effects: mean derivatives for numbers, and mean contrasts for factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy.special import stdtr

from pqreg.core.arrays import Floats, Ints, dense_block
from pqreg.errors import DataError, InferenceWarning, warn
from pqreg.inputs.columns import Labels, factorize
from pqreg.results.effects.averages import Averages, Subset, labelled
from pqreg.results.effects.variables import Variable
from pqreg.results.prediction import critical_value
from pqreg.results.report import Cell, PValue, ReportTable, Summary
from pqreg.results.state import FitState

#: The half-width of a central difference, as a share of the variable's interquartile range. Its
#: rounding error is then about 1e-10, and that of curvature smaller still.
_STEP = 1e-6
#: A mean change below this share of its column's mean deviation is rounding, as where slopes
#: cancel. It would otherwise pass for a tiny effect with a tiny error.
_ROUNDING = 1e-9
#: Terms are searched for jumps on so many rows.
_PROBES = 64
#: Over 16^-11 of a variable's range, a smooth column changes by less than this share of its own,
#: unless it is two million times steeper there than on average. A root at zero changes by more.
_CUTS, _ROUNDS, _JUMP = 16, 11, 1e-7
#: Labels or dates that only code reads get a contrast each, unless they are more than this.
_MOST_CONTRASTS = 20
_ON_SMOOTHS = (
    "For a smooth's mean slope, the error, t and interval are those of an estimate that is "
    "corrected for the bias of smoothing, so t need not be coef over std err."
)


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects:
    """Average marginal effects, from `Results.get_margeff`. It prints as its table."""

    #: The reported estimate, the one behind the errors, and the standard error.
    _table: pd.DataFrame
    _df: float
    _facts: list[tuple[str, Cell]]
    _notes: list[str]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per effect: coef, std_err, t, pvalue, ci_lower and ci_upper.

        The index has further levels for any ``by``, and for the quantiles if there are several.
        """
        estimate, center, errors = self._table.to_numpy(dtype=float).T
        errors = np.where(errors > 0, errors, np.nan)
        margin, t = critical_value(alpha, self._df) * errors, center / errors
        table = {
            "coef": estimate,
            "std_err": errors,
            "t": t,
            "pvalue": 2 * stdtr(self._df, -np.abs(t)),
            "ci_lower": np.minimum(center - margin, estimate),
            "ci_upper": np.maximum(center + margin, estimate),
        }
        return pd.DataFrame(table, self._table.index)

    def summary(self, alpha: float = 0.05) -> Summary:
        """That table as a report, in text, HTML, LaTeX or CSV."""
        frame = self.summary_frame(alpha)
        names, labels = frame.index.names, frame.index.to_frame().to_numpy(dtype=str).tolist()
        header = (*map(str, names), "coef", "std err", "t", "P>|t|")
        header += (f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
        rows = [
            (*own, coef, error, t, PValue(p), *limits)
            for own, (coef, error, t, p, *limits) in zip(labels, frame.to_numpy(), strict=True)
        ]
        table = ReportTable("", header, rows, len(names))
        return Summary("Average marginal effects", self._facts, [table], self._notes)

    def __repr__(self) -> str:
        return self.summary().as_text()


def marginal_effects(
    state: FitState, names: str | Sequence[str] | None, by: str | None
) -> MarginalEffects:
    averages, rows, notes = Averages(state, by), [], []
    if names is None:
        asked = [name for name in averages.variables.selected if name not in averages.by]
    else:
        asked = list(names) if is_list_like(names) else [str(names)]
    for name in asked:
        try:
            rows += _effects_of(averages, averages.variables.read(name))
        except DataError as error:
            if names is not None:
                raise
            notes.append(f"{name!r} is left out. {error}")
    notes += averages.notes
    for note in notes:
        warn(note, InferenceWarning)
    index = labelled([row[0] for row in rows], ["effect", *averages.label_names])
    table = pd.DataFrame([row[1] for row in rows], index, range(3))
    facts: list[tuple[str, Cell]] = [("Response", ", ".join(averages.design.responses))]
    if state.record.tuning.refit:
        facts.append(("Std. errors", state.covariance.description))
        notes += [*state.estimate_notes(), *state.covariance.notes]
        if state.estimate.smoothing:
            notes.append(_ON_SMOOTHS)
    df = np.inf if averages.free is None else averages.free.covariance.df
    return MarginalEffects(table, df, facts, notes)


def _effects_of(averages: Averages, variable: Variable) -> list[tuple[Labels, Floats]]:
    """The labels of each effect, and its row of `MarginalEffects._table`."""
    contrasts = _contrasts(variable)
    if contrasts is None:
        # Slopes are taken per unit of the spread, so that no tolerance depends on the units.
        unit, names = _spread(variable.values), [variable.name]
        _check_smooth(variable, averages.record.outcome.estimate.structure.support)
    else:
        unit, names = 1.0, list(contrasts.index[1:])
    X = dense_block(averages.design.X, columns=variable.columns)
    noise = _ROUNDING * np.abs(X - X.mean(axis=0)).mean(axis=0) * bool(variable.codings)
    rows: dict[str, list[tuple[Labels, Floats]]] = {name: [] for name in names}
    is_slope = contrasts is None
    for subset in averages.subsets if names else ():
        if contrasts is None:
            changes = _mean_slopes(variable, subset, unit)
        else:
            means = subset.mean_at(variable, pd.Index(contrasts))
            changes = means[1:] - means[0]
        changes[np.abs(changes) < noise] = 0
        for output, own in enumerate(averages.of(variable, subset, changes, is_slope=is_slope)):
            numbers = np.column_stack([own.estimate, own.center, np.linalg.norm(own.root, axis=1)])
            for name, row in zip(names, numbers / unit, strict=True):
                rows[name].append(((name, *averages.labels(subset, output)), row))
    return [row for own in rows.values() for row in own]


def _contrasts(variable: Variable) -> pd.Series | None:
    """A value for each level, under the name of its contrast with the first; None for a number."""
    values, codings = variable.values, variable.codings
    name, steps = variable.name, [one for one in codings if one.levels is not None]
    if coding := next((one for one in steps if one.recipe.column), None):
        coded = values
    elif steps and variable.is_only_in(steps[0]):
        coding, name, coded = steps[0], steps[0].recipe.name, variable.computed(steps[0])
    elif variable.is_factor or (codings and values.isin([0, 1]).all()):
        coding, coded = None, values
        if values.nunique() > _MOST_CONTRASTS:
            raise _no_derivative(variable, f"is no number, and has {values.nunique():,} values")
    else:
        return None
    if coding is None:
        codes, labels = factorize(coded)
    else:
        codes, labels = coding.code(coded, np.arange(len(values))), coding.levels or ()
    seen, firsts = (part[int(codes.min() < 0) :] for part in np.unique(codes, return_index=True))
    names = [f"{name}[{labels[code]} vs {labels[seen[0]]}]" for code in seen]
    return values.iloc[firsts].set_axis(names)


def _spread(values: pd.Series) -> float:
    """The interquartile range of the distinct values, which neither heaps nor outliers move."""
    return float(np.ptp(np.nanquantile(values.unique().astype(float), [0.25, 0.75]))) or 1.0


def _mean_slopes(variable: Variable, subset: Subset, unit: float) -> Floats:
    if not variable.codings:
        return np.bincount(subset.parts, unit * subset.shares).astype(float)[None, :, None]
    x = variable.values.to_numpy(dtype=float)
    # A term need not be defined beyond the data, so the difference is one-sided at their ends.
    least, most = np.nanmin(x), np.nanmax(x)
    step = max(_STEP * unit, np.spacing(max(-least, most)))

    def slopes(rows: Ints, _: Ints) -> Floats:
        low, high = np.maximum(x[rows] - step, least), np.minimum(x[rows] + step, most)
        change = variable.design_rows(rows, high) - variable.design_rows(rows, low)
        # Code may fill in a missing value, which no shift of the variable then moves.
        return change * (unit / np.nan_to_num(high - low, nan=1.0))[:, None]

    return subset.mean(slopes)


def _check_smooth(variable: Variable, support: Ints) -> None:
    """A derivative is blind to a jump. So intervals of the variable are cut up again and again,
    each time keeping the piece with the greatest change, which must then vanish."""
    if variable.values.nunique() < 2 and variable.codings:
        raise _no_derivative(variable, "has only one value")
    is_used = np.isin(variable.columns, support)
    if all(coding.recipe.column for coding in variable.codings) or not is_used.any():
        return
    x = variable.values.to_numpy(dtype=float)
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    probes = order[np.linspace(0, len(order) - 1, _PROBES).astype(int)]
    # Each row starts from the interval up to its neighbour's value, and from the whole range.
    rows, sizes = np.tile(probes, 2), None
    ends = np.hstack([x[[probes, np.roll(probes, 1)]], x[order[[0, -1]], None].repeat(_PROBES, 1)])
    for _ in range(_ROUNDS):
        grid = np.linspace(ends[0], ends[1], _CUTS + 1)
        columns = variable.design_rows(np.tile(rows, len(grid)), grid.ravel())[:, is_used]
        sizes = np.ptp(np.nan_to_num(columns), axis=0) if sizes is None else sizes
        steps = np.diff(columns.reshape(*grid.shape, -1), axis=0) / np.where(sizes, sizes, 1)
        changes = np.nan_to_num(np.abs(steps)).max(axis=2)
        if changes.max() < _JUMP:
            return
        ends = np.take_along_axis(grid, changes.argmax(axis=0) + np.array([[0], [1]]), axis=0)
    where = round(ends[0, changes.max(axis=0).argmax()], 9) + 0.0
    raise _no_derivative(variable, f"has a jump or an infinite slope near {where:.4g}")


def _no_derivative(variable: Variable, cause: str) -> DataError:
    return DataError(
        f"There is no average derivative in {variable.name!r}, which {cause}. "
        f"partial_effect({variable.name!r}) gives its whole effect."
    )
