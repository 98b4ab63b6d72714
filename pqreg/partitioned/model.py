"""What `rq` returns for a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, NoReturn, get_args

import numpy as np

from pqreg import errors
from pqreg.core.design import Design
from pqreg.errors import DataError, OptionError, UsageError, check_choice, warn
from pqreg.formula.terms import parse
from pqreg.inference.choice import CovarianceChoice
from pqreg.inputs.table import Table
from pqreg.models.fit_options import (
    Inference,
    InferenceOptions,
    Missing,
    PathOptions,
    SelectionOptions,
    refuse_unused,
)
from pqreg.models.options import read_flag, read_seed, read_workers
from pqreg.models.rq import QuantReg, RqPenalty
from pqreg.models.steps import check_inference, makes_selection
from pqreg.models.tuning_options import read_tuning
from pqreg.partitioned.blocks import BlockPasses, Roles
from pqreg.partitioned.exact_fit import ExactFit, fit_exactly
from pqreg.partitioned.passes import Passes, empty_frame
from pqreg.partitioned.split import Split
from pqreg.partitioned.survey import BoundFormula, Survey
from pqreg.results.record import Origin, Record
from pqreg.results.results import Results
from pqreg.results.state import FitState
from pqreg.results.storage import without_rows
from pqreg.runtime.parallel import Workers, one_blas_thread
from pqreg.selection.criteria import Dimensions
from pqreg.selection.method import Method
from pqreg.selection.outcome import Outcome, Tuning
from pqreg.selection.tuning import tune
from pqreg.selection.untuned import outcome_of, with_refit

_IN_MEMORY = "Bring rows into memory with data.compute(), or data.sample(frac=0.01).compute()"
_COV_TYPES = (None, "sandwich", "nid", "kernel", "cluster")


def _refuse(what: str, remedy: str = _IN_MEMORY) -> NoReturn:
    raise OptionError(
        f"{what} needs all rows at once, and a Dask DataFrame has them apart. {remedy}."
    )


class PartitionedQuantReg(QuantReg):
    """`QuantReg` on rows that are never held together. Nothing is read before `fit`."""

    def __init__(
        self,
        formula: str,
        frame: Any,
        namespace: Mapping[str, Any],
        weights: Any = None,
        subset: Any = None,
        missing: Missing = "drop",
        experiments: Any = None,
        experiments_name: str = "experiments",
    ) -> None:
        check_choice("missing", missing, get_args(Missing))
        self._frame, self._missing = frame, missing
        self._table = Table.of(empty_frame(frame))
        self._roles = Roles(self._column("weights", weights), self._column("subset", subset))
        parsed = parse(formula, self._table, (self._roles.weights, self._roles.subset))
        if len(parsed.responses) > 1 or parsed.experiment or experiments is not None:
            raise DataError(
                f"rq fits one response on one data set. {_IN_MEMORY}, and use mqr or riaq."
            )
        if parsed.absorbed:
            _refuse("absorb(...)", "Write C(...) for a factor of up to a few hundred levels")
        self._formula = BoundFormula(parsed, self._table, namespace)

    def _column(self, option: str, name: Any) -> str | None:
        if name is None:
            return None
        if not isinstance(name, str):
            raise UsageError(
                f"With a Dask DataFrame, {option} must be the name of one of its columns, not "
                f"{type(name).__name__}. Add the column with data.assign(...)."
            )
        self._table.column(name)
        return name

    @property
    def formula(self) -> str:
        return self._formula.formula.text

    @property
    def endog(self) -> NoReturn:
        _refuse("endog")

    @property
    def exog(self) -> NoReturn:
        _refuse("exog")

    @property
    def endog_names(self) -> str:
        response = self._formula.formula.responses[0]
        return response.column or response.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the design columns. Finding the levels takes a pass over the data."""
        return list(self._survey(self._roles, Workers())[1].dataset.design.columns)

    def __repr__(self) -> str:
        count = self._frame.npartitions
        return f"<pqreg.QuantReg of a Dask DataFrame in {count:,} partitions; call .fit()>"

    def _method(
        self,
        tau: tuple[float, ...],
        penalty: RqPenalty | None = None,
        a: float | None = None,
        fuse: bool = False,
    ) -> Method:
        if read_flag("fuse", fuse):
            _refuse("fuse=True", "Fit without it, and see test_equal_slopes()")
        return super()._method(tau, penalty, a)

    def fit_structure(self, *args: Any, **kwargs: Any) -> NoReturn:
        _refuse("fit_structure", "Write a formula with the columns that you want, and call fit")

    def _fit_path(self, *args: Any, **kwargs: Any) -> NoReturn:
        _refuse("fit_path", f"fit(penalty=...) keeps its sample's path in res.path. {_IN_MEMORY}")

    def _survey(self, roles: Roles, workers: Workers) -> tuple[Passes, Survey]:
        needed = self._formula.columns | {roles.weights, roles.subset, roles.clusters}
        pairs = zip(self._frame.columns, self._table.names, strict=True)
        passes = Passes(self._frame[[label for label, name in pairs if name in needed]], workers)
        return passes, self._formula.survey(passes, roles, self._missing)

    def _fit(
        self,
        method: Method,
        path: PathOptions,
        selection: SelectionOptions,
        options: InferenceOptions,
        noncrossing: bool = False,
        jackknife: bool = False,
    ) -> Results:
        if read_flag("jackknife", jackknife):
            raise OptionError("jackknife=True has no effect without absorb(...).")
        _check_options(method, path, selection, options, noncrossing)
        workers = read_workers(path.n_jobs, path.progress)
        roles = self._roles
        if options.cov_type == "cluster" and isinstance(options.cov_kwds, Mapping):
            groups = options.cov_kwds.get("groups")
            if isinstance(groups, list | tuple) and len(groups) == 2:
                _refuse("Clustering in two ways", "Cluster by one column, given by its name")
            if isinstance(groups, list | tuple) and len(groups) == 1:
                groups = groups[0]
            roles = replace(roles, clusters=self._column("cov_kwds['groups']", groups))
        passes, survey = self._survey(roles, workers)

        dataset, seed = survey.dataset, read_seed(options.random_state)
        in_memory = QuantReg.__new__(QuantReg)
        in_memory._accept(dataset)
        choice = in_memory._read_covariance(options, method)[1]
        tuning = read_tuning(path, selection, method, dataset, None, seed)
        check_inference(options, method, tuning)
        selects = makes_selection(method, tuning)
        if survey.is_whole:
            options = replace(options, inference="split" if selects else "naive")
            state = in_memory._fit(method, path, selection, options)._state
            record, choice, facts = state.record, state.choice, state.facts
            covariance = state.covariance.for_storage(remove_data=True)
        else:
            design = self._design(dataset, path.penalty_factor)
            with one_blas_thread():
                record, fit = _fit_in_passes(
                    passes, survey, design, method, tuning, selects, choice, workers
                )
            facts, covariance = fit.facts, fit.covariance
            _give_warnings(record.outcome, fit)
        record = replace(without_rows(record), n_passes=passes.count)
        choice = choice.take_rows(record.design.rows)
        return Results(FitState(record, dataset.encoder, None, choice, workers, facts, covariance))


def _check_options(
    method: Method,
    path: PathOptions,
    selection: SelectionOptions,
    options: InferenceOptions,
    noncrossing: bool,
) -> None:
    """Refuse what cannot be done in passes, before any is made."""
    check_choice("inference", options.inference, get_args(Inference))
    if options.inference == "double":
        _refuse("inference='double'", "Fit without a penalty, which keeps every control")
    if not read_flag("refit", selection.refit):
        _refuse("refit=False", "res.coef_penalized holds the penalized solution of the sample")
    if read_flag("noncrossing", noncrossing):
        _refuse("noncrossing=True", "predict(..., rearrange=True) sorts the fitted quantiles")
    if not (selection.cv is None or isinstance(selection.cv, Integral)):
        _refuse("cv with given folds", "Give a number of folds")
    keywords = options.cov_kwds if isinstance(options.cov_kwds, Mapping) else {}
    for estimator in (options.cov_type, keywords.get("density")):
        if estimator in ("iid", "boot", "hac"):
            _refuse(f"The {estimator!r} estimator", "Use the default, 'nid', 'kernel' or 'cluster'")
    check_choice("cov_type", options.cov_type, _COV_TYPES)
    if method.penalty is None:
        reason = "on a Dask DataFrame without a penalty: Dask's scheduler spreads the work"
        refuse_unused(reason, n_jobs=path.n_jobs)


def _fit_in_passes(
    passes: Passes,
    survey: Survey,
    design: Design,
    method: Method,
    tuning: Tuning,
    selects: bool,
    choice: CovarianceChoice,
    workers: Workers,
) -> tuple[Record, ExactFit]:
    system = method.system(design)
    data = BlockPasses(passes, survey.reader, survey.tally.n_rows)
    selected, n_aside = None, 0
    if selects:
        split = Split.of(survey, tuning.seed)
        sample, clusters, n_aside = split.draw(data, design)
        selected = tune(sample, method, replace(tuning, clusters=clusters), workers)
        structure = selected.estimate.structure
        if not structure.n_params:
            raise DataError(
                "No column was selected and the model has no intercept: nothing to fit."
            )
        reader = replace(data.reader, keeps=split.estimates)
        data = BlockPasses(passes, reader, data.n_rows - n_aside)
    else:
        structure = method.full_structure(design, system, np.arange(design.n_columns))
    fit = fit_exactly(data, survey, system, structure, choice)
    dimensions = replace(Dimensions.of(design, system), n=float(data.n_rows))
    outcome = outcome_of(fit.refit, fit.facts.losses[0], dimensions, design)
    outcome = outcome if selected is None else with_refit(selected, outcome)
    origin: Origin = "split" if selects else "none"
    return Record(design, method, system, tuning, outcome, origin, n_aside), fit


def _give_warnings(outcome: Outcome, fit: ExactFit) -> None:
    if not outcome.converged:
        text = f"The solver stopped early, at a gap of {outcome.gap:.2g}."
        warn(text, errors.ConvergenceWarning)
    for text, category in outcome.notes:
        warn(text, getattr(errors, category))
    for text in fit.covariance.notes:
        warn(text, errors.InferenceWarning)
