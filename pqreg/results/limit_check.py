"""A warning for a fit that reaches a mass of rows at the response's minimum or maximum.

A limit changes the sign of no residual where the fitted quantile lies inside it, so a fit that
stays clear of it is that of the uncensored response. Where the fit passes a floor, a share ``tau``
of the rows should lie below it, and none can. Their missing scores, projected on the columns,
give the *shift*: to first order, the largest bias of any combination of coefficients, in its
standard errors. Rows that have a parameter to themselves, as in a saturated design, bend no line
and do not count.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Bools, Floats, Ints, Matrix, dense_block, row_chunks
from pqreg.core.censoring import Limits
from pqreg.core.design import AbsorbedFactor, Design
from pqreg.core.indicators import Indicators
from pqreg.core.within import Within
from pqreg.errors import in_words
from pqreg.results.prediction import PredictionRows
from pqreg.results.record import Record
from pqreg.results.state import FitState

Kind = TypeVar("Kind", bound=FitState)

#: Starts each note, so that a summary can tell these from the fit's others.
OPENING = "The fit reaches a limit of"
#: A bias of this many standard errors leaves a 95% interval 93%.
_LARGE_SHIFT = 0.4
#: Fewer equal extremes than this come by chance in rounded data.
_LEAST_ROWS = 5
#: The last value of counts or rounded data is tied too. A mass has this many times the rows of each
#: of so many next values, or exceeds the first of them by as many standard deviations...
_PILED, _NEXT_VALUES = 3, 5
#: ...or else holds this share and this number of the rows, which a thin tail does not.
_LARGE_SHARE, _MANY_ROWS = 0.05, 20
#: The response is called discrete if the next value has this share of the limit's rows.
_DISCRETE = 0.25
#: A fit is on the limit within this share of the rows' mean distance from it. Penalized solutions
#: are no more exact.
_ON_LIMIT = 1e-6
#: An eigenvalue under this share of the largest is zero, and a leverage this near 1 is 1.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Limit:
    value: float
    is_floor: bool
    share: float
    is_discrete: bool


def with_limit_notes(
    state: Kind, sample: Design | None = None, counts: Floats | None = None
) -> Kind:
    """The state, with a note for each response whose limits bias the fit.

    A Dask fit gives a `sample` of its rows, and the `counts` of rows that they stand for.
    """
    record = state.record
    design, system = record.design if sample is None else sample, record.system
    found: dict[tuple[int, int | None], dict[_Limit, list[float]]] = {}
    flat: set[tuple[int, int | None]] = set()
    fitted = None
    for members in system.samples():
        first, rows = system.equations[members[0]], system.rows_of(members, design)
        y = design.response(first.response, rows)
        own_counts = counts if counts is None or rows is None else counts[rows]
        limits = [one for one in _limits_of(y, own_counts) if _is_undeclared(one, design)]
        if not limits:
            continue
        if fitted is None:
            everything = PredictionRows.of(design, system)
            fitted = system.effective(everything.predict(state.estimate))
            outputs = [output for _, output in everything.placements()]
        span = None
        for output, tau in {outputs[e]: system.equations[e].tau for e in members}.items():
            values = fitted[:, output] if rows is None else fitted[rows, output]
            for limit in limits:
                inward = (values - limit.value) * (1 if limit.is_floor else -1)
                slack = _ON_LIMIT * np.abs(y - limit.value).mean()
                reached, is_at = inward <= slack, y == limit.value
                if not (reached & is_at).any():
                    continue
                span = span or _Span(record, design, rows, own_counts)
                reached[span.in_saturated_cells(np.flatnonzero(np.abs(inward) <= slack))] = False
                if span.shift(reached, is_at, tau if limit.is_floor else 1 - tau) > _LARGE_SHIFT:
                    key = first.response, None if system.pooled else first.experiment
                    found.setdefault(key, {}).setdefault(limit, []).append(tau)
                    flat |= {key} if reached.all() else set()
    if not found:
        return state
    notes = [
        (_note(state, *key, taus, key in flat, is_dask=sample is not None), "InferenceWarning")
        for key, taus in found.items()
    ]
    outcome = replace(record.outcome, notes=(*record.outcome.notes, *notes))
    return replace(state, record=replace(record, outcome=outcome))


def _limits_of(y: Floats, counts: Floats | None) -> list[_Limit]:
    """The ends of the response that hold a mass. Continuous data cost four passes over it."""
    ends = y.min(), y.max()
    limits = []
    for value in ends:
        if (n_at := np.count_nonzero(is_at := y == value)) < _LEAST_ROWS:
            continue
        inner = np.unique(y, return_counts=True)[1][1:-1]
        if not len(inner):  # A binary response has no part that a limit leaves uncensored.
            return []
        is_floor, share = bool(value == ends[0]), float(np.average(is_at, weights=counts))
        beside = (inner if is_floor else inner[::-1])[:_NEXT_VALUES]
        if (
            n_at >= _PILED * beside.max()
            or n_at - beside[0] >= _PILED * np.sqrt(n_at + beside[0])
            or (share >= _LARGE_SHARE and n_at >= _MANY_ROWS)
        ):
            is_discrete = beside[0] >= max(_DISCRETE * n_at, _LEAST_ROWS)
            limits.append(_Limit(float(value), is_floor, share, bool(is_discrete)))
    return limits


def _is_undeclared(limit: _Limit, design: Design) -> bool:
    """``censored(...)`` may give one limit and lack the other. ``Surv(...)`` takes none."""
    if not isinstance(censoring := design.censoring, Limits):
        return censoring is None
    return not censoring.sides[design.y[:, 0] == limit.value].any()


class _Span:
    """The columns that the fit uses on some rows, less their means or their levels' means."""

    def __init__(
        self, record: Record, design: Design, rows: Ints | None, counts: Floats | None
    ) -> None:
        self._X = design.X if rows is None else design.X[rows]
        weights = design.row_weights(rows) / design.row_weights(rows).max()
        #: What each row adds to a sum of scores, and to its variance.
        self._weights = weights if counts is None else weights * counts
        self._squares = squares = self._weights * weights
        factors = design.absorbed_on(rows)
        if record.system.pooled and design.experiment is not None:
            factors = (AbsorbedFactor("", design.experiment, design.experiment_labels),)
        support = record.outcome.estimate.structure.support
        columns = support[support != design.intercept]
        self._levels = Indicators(factors) if factors else None
        if self._levels is not None:
            Z = Within(self._levels, squares).demean(dense_block(self._X, columns=columns))
        elif sparse.issparse(self._X):
            Z = sparse.csr_array(self._X[:, columns])
        else:
            Z = dense_block(self._X, columns=columns)
            Z = Z - squares @ Z / squares.sum()
        # A sparse matrix keeps its zeros, and so its means.
        self._Z: Matrix = Z
        self._means = squares @ Z / squares.sum()
        scaled = sparse.diags(np.sqrt(squares)) @ Z
        products = dense_block(scaled.T @ scaled)
        sizes = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1))
        products -= squares.sum() * np.outer(self._means, self._means)
        values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
        kept = values > _ROUNDING * values.max(initial=1)
        self._to_orthonormal = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]

    def shift(self, reached: Bools, is_at_limit: Bools, beyond: float) -> float:
        """`beyond` is the share of rows that belong on the limit's side of the fit."""
        scores = self._weights * (reached & is_at_limit)
        if not (total := scores.sum()):
            return 0.0
        # Only rows at the limit can have been moved, so a line that overshoots a thin tail is safe.
        moved = min(1.0, beyond * (self._weights @ reached) / total)
        slopes = (scores @ self._Z - total * self._means) @ self._to_orthonormal
        squared = slopes @ slopes + total**2 / self._squares.sum()
        return float(moved * np.sqrt(squared / (beyond * (1 - beyond))))

    def in_saturated_cells(self, rows: Ints) -> Ints:
        """Those of some rows that, with their copies, have a leverage of 1."""
        if not len(rows):
            return rows
        # A sparse product sums each row in one order, so that copies get equal keys.
        mix = np.random.default_rng(0).uniform(1, 2, self._X.shape[1])
        _, cells = np.unique(sparse.csr_array(self._X[rows]) @ mix, return_inverse=True)
        leverage = np.empty(len(rows))
        for chunk in row_chunks(len(rows), len(self._means)):
            U = (dense_block(self._Z, rows[chunk]) - self._means) @ self._to_orthonormal
            leverage[chunk] = np.einsum("ij,ij->i", U, U)
        if self._levels is None:
            leverage += 1 / self._squares.sum()
        else:
            codes = self._levels.codes[self._levels.large]
            leverage += 1 / np.bincount(codes, self._squares)[codes[rows]]
            _, cells = np.unique(cells + len(rows) * codes[rows], return_inverse=True)
        return rows[np.bincount(cells, leverage * self._squares[rows])[cells] > 1 - _ROUNDING]


def _note(
    state: FitState,
    response: int,
    experiment: int | None,
    taus: dict[_Limit, list[float]],
    is_flat: bool,
    is_dask: bool,
) -> str:
    design, method = state.record.design, state.record.method
    name = design.responses[response]
    where = "" if experiment is None else f" in data set {design.experiment_labels[experiment]!r}"
    values = {"lower": "None", "upper": "None"}
    facts = []
    for limit in sorted(taus, key=lambda one: one.value):
        # With all its digits, since a rounded limit would miss the rows.
        values["lower" if limit.is_floor else "upper"] = repr(limit.value + 0.0).removesuffix(".0")
        levels = in_words([f"{tau:g}" for tau in sorted(set(taus[limit]))])
        facts.append(
            f"its {'minimum' if limit.is_floor else 'maximum'} of {limit.value + 0.0:.8g}, which "
            f"{float(f'{100 * limit.share:.2g}'):g}% of the rows have, at tau = {levels}"
        )
    if (formula := state.encoder.formula) is None:
        remedy = f"give QuantReg limits=({values['lower']}, {values['upper']})"
    else:
        is_quoted = not name.isidentifier() and (f'"{name}"' in formula or f"'{name}'" in formula)
        parts = [f'Q("{name}")' if is_quoted else name]
        parts += [f"{side}={value}" for side, value in values.items() if value != "None"]
        remedy = f"write the response as censored({', '.join(parts)})"
        remedy += " in rq" * (method.name != "rq")
    remedy += ", beside the limit that it has" * bool(design.censoring)
    remedy += ", without absorbed effects" * bool(design.absorbed)
    remedy += ", on data in memory" * is_dask
    note = (
        f"{OPENING} {name}{where}: {'; and '.join(facts)}. A straight line cannot follow the bend "
        f"there, so the estimates are biased, and not just their errors. To allow for it, {remedy}."
    )
    if is_flat:
        note += " A fit that is on the limit in every row, as here, may need another tau as well."
    if any(limit.is_discrete for limit in taus):
        note += " Counts and scores also need jittering: see 'Heaps and counts' in the manual."
    return note
