"""Double selection: intervals for the kept columns that survive the choice of controls.

A control that moves a kept column much and the response little is dropped by any selection on the
response, yet its absence biases the kept column's coefficient. So controls are also selected for
the kept columns, and the refit takes them all. What is still left out is weak in both equations,
and the bias is a product of two small terms (Belloni, Chernozhukov and Kato 2019).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import log

import numpy as np

from pqreg.core.arrays import Floats, Ints, dense_block
from pqreg.core.design import Design
from pqreg.core.features import models_with, takes
from pqreg.core.spread import log_spread_slopes
from pqreg.errors import DataError, OptionError, listing
from pqreg.runtime.parallel import Workers
from pqreg.selection.double_search import ControlSearch, terms_of
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.selector import Origin, Selector
from pqreg.selection.untuned import GivenStructure, with_refit

#: A useless control takes about ``2 log(p) / n`` of a kept column's variance, so one in this many
#: independent rows widens intervals by about 6%.
_ROWS_PER_USELESS_CONTROL = 80
#: Fewer would miss confounders in small samples, and more are not needed in large ones.
_USELESS_CONTROLS = (0.5, 3.0)
#: Useless controls that may enter by chance in a search that looks at the response: the usual 5%.
_FALSE_BY_RESPONSE = 0.05
#: The search for near misses may take this share of the useless controls that are affordable.
_NEAR_MISS_SHARE = 1 / 6
#: That search is by least squares, so this share of either tail of the residuals is pulled in.
_WINSORIZED = 0.1
#: The fitted densities are kept within this factor of their median, so that no few rows decide.
_DENSITY_RANGE = 5.0
#: This share of the median is added to each residual's size, so that one of zero has a logarithm.
_SIZE_OFFSET = 0.2


def kept_columns(design: Design) -> Ints:
    """The unpenalized columns other than the intercept."""
    unpenalized = np.flatnonzero(design.penalty_factor == 0)
    return unpenalized[unpenalized != design.intercept]


@dataclass(frozen=True)
class DoubleSelection(Selector):
    """The refit on the kept columns and on every control that predicts them or the response."""

    method: Method
    #: Selects the controls of the response.
    inner: Selector

    def select(self, design: Design, tuning: Tuning, workers: Workers) -> Outcome:
        _check_kept(design)
        system, weights = self.method.system(design), design.row_weights(None)
        most = int(design.n_rows / log(max(design.n_rows, 3)))
        search = ControlSearch(design, weights, tuning.whole_terms)
        n_false = _affordable_controls(design)
        controls = _controls_for_kept(design, search, np.zeros(0, np.intp), n_false, most)
        is_crowded = len(controls) >= most
        _check_identified(design, search, controls)

        factors = design.penalty_factor.copy()
        factors[controls] = 0.0
        outcome = self.inner.select(replace(design, penalty_factor=factors), tuning, workers)
        controls = np.union1d(controls, outcome.estimate.structure.support)
        residuals = design.y - outcome.estimate.fitted(design.X, design.absorbed)
        near_misses = _near_misses(
            design, search, controls, residuals, _NEAR_MISS_SHARE * n_false, most
        )
        controls = np.union1d(controls, near_misses)
        if system.loss == "quantile":
            density = _relative_density(design, residuals, search, most)
            weighted = ControlSearch(design, weights * density, tuning.whole_terms)
            controls = _controls_for_kept(design, weighted, controls, _FALSE_BY_RESPONSE, most)
        _check_identified(design, search, controls)

        if is_crowded:
            text = (
                f"The search for the controls of the kept columns stopped at its limit of {most} "
                "columns. Double selection needs few to matter, so the intervals are unreliable."
            )
            outcome = replace(outcome, notes=(*outcome.notes, (text, "SelectionWarning")))
        # A control that one quantile needs enters at all, since leaving it out is the costly error.
        columns = np.union1d(controls, np.flatnonzero(design.penalty_factor == 0))
        union = GivenStructure(self.method, self.method.full_structure(design, system, columns))
        return with_refit(outcome, union.select(design, tuning, workers))

    def origin(self, tuning: Tuning) -> Origin:
        return "double"


def _check_kept(design: Design) -> None:
    if not len(kept_columns(design)):
        raise OptionError(
            "inference='double' gives intervals for the kept columns, and there is none. Write "
            "keep(...) around the terms of interest or, for arrays, give them penalty_factor 0."
        )


def _affordable_controls(design: Design) -> float:
    """How many useless controls the kept columns may draw in.

    One costs a little width, whereas a missed confounder costs coverage.
    """
    n_independent = min((len(np.unique(c)) for c in design.dependence.ways), default=design.n_rows)
    return float(np.clip(n_independent / _ROWS_PER_USELESS_CONTROL, *_USELESS_CONTROLS))


def _controls_for_kept(
    design: Design, search: ControlSearch, controls: Ints, n_false: float, most: int
) -> Ints:
    """The `controls`, and those that predict a kept term given them and the other kept terms."""
    unpenalized = np.flatnonzero(design.penalty_factor == 0)
    terms, found = terms_of(design, kept_columns(design)), controls
    for term in terms:
        given = np.setdiff1d(np.union1d(unpenalized, controls), term)
        own = search.select(search.rows.columns(term), given, n_false / len(terms), most)
        found = np.union1d(found, own)
    return found


def _near_misses(
    design: Design,
    search: ControlSearch,
    controls: Ints,
    residuals: Floats,
    n_false: float,
    most: int,
) -> Ints:
    """Controls that neither search took, though they are weakly significant in both equations.

    These bias most, as the bias is a product. Few controls are even weakly related to a kept
    column, so among them the test on the response can be lenient.
    """
    given = np.union1d(controls, np.flatnonzero(design.penalty_factor == 0))
    related: set[int] = set()
    for term in terms_of(design, kept_columns(design)):
        related |= search.weakly_related(search.rows.columns(term), np.setdiff1d(given, term))
    limits = np.quantile(residuals, [_WINSORIZED, 1 - _WINSORIZED], axis=0)
    clipped = np.clip(residuals, *limits).mean(axis=1, keepdims=True)
    return search.select(clipped, given, n_false, most, related)


def _check_identified(design: Design, search: ControlSearch, controls: Ints) -> None:
    """A refit would drop the aliased control, and credit its effect to the kept column."""
    unpenalized = np.flatnonzero(design.penalty_factor == 0)
    for term in terms_of(design, kept_columns(design)):
        targets, others = search.rows.columns(term), np.setdiff1d(unpenalized, term)
        with_controls = np.setdiff1d(np.union1d(others, controls), term)
        if search.rank(targets, with_controls) < search.rank(targets, others):
            names = listing(design.columns[j] for j in np.setdiff1d(controls, unpenalized))
            raise DataError(
                f"The kept term {design.block_names[design.blocks[term[0]]]!r} is a combination of "
                f"controls among {names}, so its effect cannot be told from theirs. Leave out the "
                "controls that restate it."
            )


def _relative_density(
    design: Design, residuals: Floats, search: ControlSearch, most: int
) -> Floats:
    """The response's density at each row, up to a factor, from a log-linear model of its spread.

    A quantile fit weights rows by their density, so a control may confound it that is
    uncorrelated with the kept column under equal weights.
    """
    sizes = np.abs(residuals).mean(axis=1)
    if not (typical := np.median(sizes)):
        return np.ones(design.n_rows)
    sizes = sizes / typical + _SIZE_OFFSET
    unpenalized = np.flatnonzero(design.penalty_factor == 0)
    moving = search.select(np.log(sizes)[:, None], unpenalized, _FALSE_BY_RESPONSE, most)
    X = dense_block(design.X, columns=np.union1d(unpenalized, moving))
    X = (X - X.mean(axis=0)) / np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
    log_spread = X @ log_spread_slopes(X, sizes)
    limit = log(_DENSITY_RANGE)
    return np.exp(np.clip(np.median(log_spread) - log_spread, -limit, limit))


def validity_note(design: Design) -> str:
    """What a summary says of a fit by double selection."""
    names = listing(design.columns[j] for j in kept_columns(design))
    return (
        f"Double selection: only the rows of {names} are valid after selection. The other rows "
        "are controls, chosen because they predict the response or a kept column; do not "
        "interpret their estimates or errors."
    )


def confounding_note(design: Design, method: Method) -> list[str]:
    """What a summary says of kept columns beside controls chosen on the response alone."""
    kept = kept_columns(design)
    if not len(kept):
        return []
    remedy = "inference='double'"
    if not takes(method.name, "double"):
        remedy += f", which {models_with('double')} take"
    return [
        f"A dropped control that predicts {listing(design.columns[j] for j in kept)} can bias "
        f"these kept rows, whether or not the rows are split. For valid intervals use {remedy}."
    ]
