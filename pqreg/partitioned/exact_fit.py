"""The exact fit on a given structure, verified, with its losses and its covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.density import inner_bandwidth
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate, Structure
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance
from pqreg.inference.estimability import find_aliasing
from pqreg.inference.notes import Notes
from pqreg.partitioned import sandwich
from pqreg.partitioned.blocks import BlockPasses
from pqreg.partitioned.constant import ConstantFit
from pqreg.partitioned.curvature import (
    DifferenceQuotient,
    NormalKernel,
    RowCurvature,
    WindowCurvature,
)
from pqreg.partitioned.solve import MOST_ROUNDS, PassSearch
from pqreg.partitioned.survey import RandomSample, Survey
from pqreg.partitioned.totals import Solved, Totaller, Totals
from pqreg.results.facts import RowFacts, fit_of, spreads_of
from pqreg.results.names import equation_names, parameter_names
from pqreg.solvers.refit import Refit

#: The relative duality gap that rounding can leave.
_EXACT = 1e-13


@dataclass(frozen=True, eq=False)
class ExactFit:
    refit: Refit
    facts: RowFacts
    covariance: Covariance


def fit_exactly(
    data: BlockPasses,
    survey: Survey,
    system: System,
    structure: Structure,
    choice: CovarianceChoice,
) -> ExactFit:
    """`structure` has no ties. Only its columns are read, and positions below are among them."""
    support, taus, n_rows = structure.support, system.taus, data.n_rows
    sample = survey.sample.take_columns(support)
    if len(support) < structure.n_columns:
        data = replace(data, reader=replace(data.reader, columns=support))
    columns = [np.flatnonzero(labels) for labels in structure.labels.T]
    widths = np.array([inner_bandwidth(tau, n_rows) for tau in taus])
    shifts = [0, 1, -1] if choice.density == "nid" else [0]
    search = PassSearch(
        data, sample, np.ravel([taus + k * widths for k in shifts]), columns * len(shifts)
    )
    constants = [ConstantFit.near(tau, sample) for tau in taus.tolist()]

    while True:
        search.settle()
        basis, to_columns = search.orthonormal()
        solved = [
            Solved(e.trial, e.coef, search.rounding(e.coef)) for e in search.equations if e.trial
        ]
        curvatures = _curvatures(choice.density, search, sample, widths, n_rows)
        totaller = Totaller(
            solved, curvatures, constants, search.metric, basis, survey.tally.largest_weight
        )
        totals = data.run(totaller.totals, Totals.merge)
        gaps = totals.gaps / np.tile(np.where(totals.losses > 0, totals.losses, 1), len(shifts))
        for equation, gap in zip(search.equations, gaps, strict=True):
            equation.is_settled &= bool(gap <= _EXACT)
        converged = all(equation.is_settled for equation in search.equations)
        if converged or search.n_rounds >= MOST_ROUNDS:
            break

    reported = search.equations[: len(taus)]
    free = np.zeros(structure.labels.shape, dtype=bool)
    for position, equation in enumerate(reported):
        free[equation.columns, position] = True
    fitted = Structure.untied(structure.n_columns, support, free)
    coef = np.column_stack([equation.coef for equation in reported])
    equations = []
    for position, equation in enumerate(reported):
        link, triangle = np.linalg.qr(to_columns[:, equation.columns])
        equations.append(
            sandwich.Coordinates(
                equation.tau, link, np.linalg.inv(triangle), fitted.in_equation(position)[1]
            )
        )
    estimate = Estimate.from_values(fitted, coef[free.any(axis=1)])
    facts = _facts(totals, constants, n_rows, n_rows - int(free.sum(axis=0).max()))
    facts = replace(facts, spreads=spreads_of(survey.dataset.design, fitted.support))
    if fitted.n_params < structure.n_params:
        estimate = replace(estimate, before_aliasing=structure)
        spanning = _design_of(search.anchor, support, survey.dataset.design)
        facts = replace(facts, aliasing=find_aliasing(spanning, system, estimate))
    notes = Notes(
        parameter_names(survey.dataset.design.columns, system, fitted), equation_names(system)
    )
    refit = Refit(
        estimate,
        aliased=support[((structure.labels > 0) & ~free).any(axis=1)],
        gap=float(max(gaps.max(), *(equation.gap for equation in search.equations))),
        converged=converged,
    )
    covariance = sandwich.covariance(data, basis, totals, equations, choice, notes, facts.df_resid)
    return ExactFit(refit, facts, covariance)


def _design_of(rows: Floats, support: Ints, design: Design) -> Design:
    """Like `design`, with these rows in its `support` columns and no response."""
    X = np.zeros((len(rows), design.n_columns))
    X[:, support] = rows
    return replace(design, X=X, y=np.zeros((len(X), 1)), weights=None, intercept=None)


def _curvatures(
    density: str, search: PassSearch, sample: RandomSample, widths: Floats, n_rows: int
) -> list[RowCurvature]:
    count = len(widths)
    reported, above, below = (search.equations[k * count : (k + 1) * count] for k in range(3))
    if density == "nid":
        return [
            DifferenceQuotient(high.coef - low.coef, h, 2 * search.rounding(high.coef))
            for high, low, h in zip(above, below, widths.tolist(), strict=True)
        ]
    estimate = NormalKernel if density == "kernel" else WindowCurvature
    return [
        estimate.of_sample(sample, search.sample_residuals(one.coef), one.tau, n_rows)
        for one in reported
    ]


def _facts(totals: Totals, constants: list[ConstantFit], n_rows: int, df_resid: int) -> RowFacts:
    loss = float(totals.losses.sum())
    nulls = [one.loss(sums) for one, sums in zip(constants, totals.constant_sums, strict=True)]
    null, pairs = sum(nulls), zip(totals.losses.tolist(), nulls, strict=True)
    labels, _, labelled = (f"{digest:016x}" for digest in totals.digests.tolist())
    return RowFacts(
        nobs=n_rows,
        equation_rows=(n_rows,) * len(constants),
        df_resid=df_resid,
        prsquared=1 - loss / null if null > 0 else 0.0,
        losses=(loss / totals.weight.item(),),
        labels_digest=labels,
        ordered_digest=labelled,
        labelled_digest=labelled,
        regression_fits=tuple(fit_of(*pair, totals.weight.item()) for pair in pairs),
    )
