"""Whether the parts of a loaded result fit together, so that damage shows on loading."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pqreg.core.design import Design
from pqreg.core.structure import Estimate
from pqreg.formula.encoder import Coding, FormulaEncoder
from pqreg.formula.expressions import compile_expression
from pqreg.inference.covariance import Covariance
from pqreg.results.state import FitState

Shape = tuple[int | None, ...]


class Mismatch(ValueError):
    """Its message is the name of the part at fault."""


def check_fit(fit: FitState) -> None:
    record, outcome = fit.record, fit.record.outcome
    design, n_equations = record.design, len(record.system)
    _check_design(design)
    for estimate in (outcome.estimate, *(one.estimate for one in outcome.candidates)):
        check_estimate(estimate, design, n_equations)
    _require(0 <= outcome.best < len(outcome.candidates), "the chosen candidate")
    for values in (outcome.criterion, outcome.criterion_se):
        check_numbers(values, (len(outcome.candidates),), "the criterion")
    check_positions(outcome.aliased, (None,), design.n_columns, "the aliased columns")
    check_numbers(record.tuning.grid, (None,), "the strengths")
    for fold in () if isinstance(record.tuning.cv, int) else record.tuning.cv:
        for rows in fold:
            check_positions(rows, (None,), design.n_rows, "the folds")
    for dependence in (design.dependence, fit.choice.dependence):
        for codes in dependence.clusterings:
            check_positions(codes, (design.n_rows,), design.n_given, "the clusters")
        check_numbers(dependence.periods, (design.n_rows,), "the periods", "iu")
    fit.check_own_parts()
    if fit.known_covariance is not None:
        _check_covariance(fit.known_covariance, len(fit.params))
    for other in fit.known_refits:
        check_estimate(other.estimate, design, n_equations)
        _check_covariance(other.covariance, len(other.estimate.params))
    if fit.known_calibration is not None:
        shape = len(record.system.samples()), 2
        check_numbers(fit.known_calibration.shifts, shape, "the calibration")
    _require(len(fit.encoder.columns) == design.n_columns, "the columns")
    if isinstance(fit.encoder, FormulaEncoder):
        _check_encoder(fit.encoder)
    if fit.source is not None:
        _require(len(fit.source.table) == design.n_given, "the row labels")
        for codes, values in fit.source.stored.variables.values() if fit.source.stored else ():
            check_positions(codes, (design.n_rows,), len(values), "the variables")


def _check_design(design: Design) -> None:
    n, p = len(design.index), design.n_columns
    check_numbers(design.X, (n, p), "the design matrix")
    if sparse.issparse(design.X):
        design.X.check_format(full_check=True)
    check_numbers(design.y, (n, len(design.responses)), "the response")
    check_numbers(design.weights, (n,), "the weights")
    check_numbers(design.penalty_factor, (p,), "the penalty factors")
    check_positions(design.blocks, (p,), len(design.block_names), "the predictor groups")
    check_positions(design.experiment, (n,), len(design.experiment_labels), "the data sets")
    check_positions(design.rows, (n,), design.n_given, "the rows")
    for factor in design.absorbed:
        check_positions(factor.codes, (n,), len(factor.labels), "the absorbed factors")
        check_numbers(factor.values, (n,), "the trends")
        _require(factor.base in (None, *range(len(design.factors))), "the trends")


def check_estimate(estimate: Estimate, design: Design, n_equations: int) -> None:
    structure = estimate.structure
    check_numbers(estimate.params, (None,), "the coefficients")
    check_positions(structure.support, (None,), design.n_columns, "the structure")
    shape = (len(structure.support), n_equations)
    check_positions(structure.labels, shape, structure.labels.size + 1, "the structure")
    _require(len(estimate.params) == structure.n_params, "the coefficients")
    for effects, factor in zip(estimate.effects, design.absorbed, strict=False):
        check_numbers(effects, (len(factor.labels), n_equations), "the fixed effects")


def _check_encoder(encoder: FormulaEncoder) -> None:
    check_positions(
        encoder.plain_places, (len(encoder.plain),), len(encoder.columns), "the columns"
    )
    n_columns = len(encoder.plain)
    for product in encoder.products:
        for factor, contrast in zip(product.factors, product.contrasts, strict=True):
            coding = encoder.codings[factor]
            check_numbers(contrast, (len(coding.levels or ()), None), "the contrasts")
        n_columns += len(encoder.columns_of(product))
    _require(n_columns == len(encoder.columns), "the contrasts")
    for coding in encoder.codings:
        for call, state in coding.recipe.states.items():
            # The states of a user's own transforms may hold anything.
            if state.keys() >= {"shifts", "norms"} or state.keys() == {"degree", "first", "knots"}:
                _check_basis(state, coding, call)


def _check_basis(state: dict[str, Any], coding: Coding, call: int) -> None:
    part = f"what {coding.recipe.name} learned"
    if "norms" in state:
        widths = [len(state["norms"])]
        _require(state["shifts"].shape == state["norms"].shape == tuple(widths), part)
    else:
        check_numbers(state["knots"], (None,), part)
        n_splines = len(state["knots"]) - state["degree"] - 1 - state["first"]
        widths = [n_splines, n_splines - 2]  # Natural splines lose one at each end.
    is_whole_factor = compile_expression(str(coding.recipe.code)).steps[-1].call == call
    _require(coding.width in widths or not is_whole_factor, part)


def _require(holds: bool, part: str) -> None:
    if not holds:
        raise Mismatch(part)


def _check_covariance(covariance: Covariance, n_params: int) -> None:
    check_numbers(covariance.root, (n_params, None), "the covariance")
    check_numbers(covariance.imbalance, (n_params,), "the covariance")


def check_numbers(array: Any, shape: Shape, part: str, kinds: str = "iuf") -> None:
    """None in `shape` allows any length. An array that is None is not there to check."""
    if array is not None:
        _require(array.dtype.kind in kinds and array.ndim == len(shape), part)
        _require(all(a in (None, b) for a, b in zip(shape, array.shape, strict=True)), part)


def check_positions(array: Any, shape: Shape, count: int, part: str) -> None:
    check_numbers(array, shape, part, "iu")
    if array is not None and array.size:
        _require(np.min(array) >= 0 and np.max(array) < count, part)
