"""The exact fit on a given structure, verified, with its losses and its covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.density import inner_bandwidth
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.stacking import components
from pqreg.core.structure import Estimate, Structure
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance
from pqreg.inference.estimability import find_aliasing
from pqreg.inference.leverage import refusable
from pqreg.inference.notes import Notes
from pqreg.inference.thin_tails import class_limits
from pqreg.partitioned import sandwich
from pqreg.partitioned.blocks import BlockPasses
from pqreg.partitioned.clusters import ClusterScores
from pqreg.partitioned.constant import ConstantFit
from pqreg.partitioned.curvature import (
    DifferenceQuotient,
    NormalKernel,
    RowCurvature,
    WindowCurvature,
)
from pqreg.partitioned.gather import Solved
from pqreg.partitioned.rare import with_rare_rows
from pqreg.partitioned.solve import MOST_ROUNDS, JoinedSearch, PassSearch
from pqreg.partitioned.survey import RandomSample, Survey
from pqreg.partitioned.totals import Totaller, Totals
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
    #: Whether all the rows, and not just the sample's, have one clustering within another.
    is_nested: bool


def fit_exactly(
    data: BlockPasses,
    survey: Survey,
    system: System,
    structure: Structure,
    choice: CovarianceChoice,
) -> ExactFit:
    """Only the structure's columns are read, and positions below are among them."""
    support, taus, n_rows = structure.support, system.taus, data.n_rows
    sample = survey.sample.take_columns(support)
    if len(support) < structure.n_columns:
        data = replace(data, reader=replace(data.reader, columns=support))
    narrow = Structure(len(support), np.arange(len(support)), structure.labels)
    parts = components(narrow, system)
    widths = np.array([inner_bandwidth(tau, n_rows) for tau in taus])
    shifts = [0, 1, -1] if choice.density == "nid" else [0]
    offsets = range(0, len(shifts) * len(taus), len(taus))
    joined = [JoinedSearch.of(part, narrow, offset) for offset in offsets for part in parts]
    search = PassSearch(data, sample, np.ravel([taus + k * widths for k in shifts]), joined)
    constants = [ConstantFit.near(tau, sample) for tau in taus.tolist()]

    while True:
        search.settle()
        basis, to_columns = search.orthonormal()
        solved = [
            Solved(e.trial, e.coef, search.rounding(e.coef)) for e in search.equations if e.trial
        ]
        curvatures = _curvatures(choice.density, search, sample, widths, n_rows)
        totaller = Totaller(
            solved,
            curvatures,
            constants,
            search.metric,
            basis,
            survey.tally.largest_weight,
            search.weight,
            sets_apart=choice.density == "window",
        )
        totals = data.run(totaller.totals, Totals.merge)
        gaps = totals.gaps / np.tile(np.where(totals.losses > 0, totals.losses, 1), len(shifts))
        for one in joined:
            one.is_settled &= bool(gaps[one.members].max() <= _EXACT)
        converged = all(one.is_settled for one in joined)
        if converged or search.n_rounds >= MOST_ROUNDS:
            break

    totals = with_rare_rows(totals, totaller, sample, survey.dataset.design, n_rows)
    reported = joined[: len(parts)]
    kept = np.sort(np.concatenate([one.params for one in reported]))
    aliased = np.setdiff1d(np.arange(structure.n_params), kept)
    fitted, blocks = structure.without(aliased), []
    for one in reported:
        link, triangle = np.linalg.qr(one.stacked([to_columns] * len(one.members)))
        params, back = np.searchsorted(kept, one.params), np.linalg.inv(triangle)
        blocks.append(sandwich.Coordinates(one.members, taus[one.members], link, back, params))
    coef = np.column_stack([equation.coef for equation in search.equations[: len(taus)]])
    estimate = Estimate.from_values(fitted, coef[np.isin(support, fitted.support)])
    most_params = int(np.count_nonzero(fitted.labels, axis=0).max())
    facts = _facts(totals, constants, n_rows, n_rows - most_params)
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
        aliased=np.unique(structure.param_columns[aliased]),
        gap=float(max(gaps.max(), *(one.gap for one in joined))),
        converged=converged,
    )
    may_refuse = refusable(survey.dataset.design, fitted)
    limits = [class_limits(one.residuals(sample.X, sample.y)) for one in solved[: len(taus)]]
    clusters = ClusterScores(totals.clusters, basis, solved[: len(taus)], search.weight, limits)
    on_a_heap = sandwich.find_heaps(sample, basis, solved, blocks)
    covariance = sandwich.covariance(
        data, clusters, totals, blocks, choice, notes, facts.df_resid, may_refuse, on_a_heap
    )
    return ExactFit(refit, facts, covariance, clusters.is_nested)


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
