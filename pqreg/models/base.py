"""What all models do between the user's call and the result."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
from scipy import sparse

from pqreg import errors
from pqreg.core.arrays import Floats, Matrix
from pqreg.core.design import Design
from pqreg.errors import ConvergenceWarning, DataError, OptionError, UsageError, check_choice, warn
from pqreg.formula.read import read_formula
from pqreg.inference.choice import CovarianceChoice, read_covariance
from pqreg.inference.splitting import split_rows
from pqreg.inputs.dataset import Dataset
from pqreg.models.keywords import explain_slips
from pqreg.models.named_structure import read_structure
from pqreg.models.options import (
    read_penalty_factor,
    read_seed,
    read_strengths,
    read_taus,
    read_workers,
)
from pqreg.models.tuning_options import read_tuning, refuse_idle
from pqreg.results.path import Path
from pqreg.results.record import Record
from pqreg.results.results import Results
from pqreg.runtime.memory import check_memory
from pqreg.runtime.parallel import Workers
from pqreg.selection.method import Method
from pqreg.selection.outcome import Tuning
from pqreg.selection.tuning import solve_path, tune
from pqreg.selection.untuned import fit_given, refit_elsewhere

SomeModel = TypeVar("SomeModel", bound="Model")
#: A call's arguments by name.
Given = Mapping[str, Any]


class _NotFitted(UsageError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` answers as it should."""


class Model(ABC):
    """A model's data. A subclass adds `fit` and `fit_path`, which pass their ``locals()`` to
    `_fit` and `_fit_path`, and `_method`, which checks the options that are its own."""

    _default_tau: ClassVar[tuple[float, ...]] = (0.5,)
    _takes_several_taus: ClassVar[bool] = False
    _takes_several_responses: ClassVar[bool] = False
    _takes_experiments: ClassVar[bool] = False
    #: Whether the solver reads a sparse `exog` as it is.
    _keeps_sparse: ClassVar[bool] = False

    fit: Callable[..., Results]

    @abstractmethod
    def _method(self, tau: tuple[float, ...], given: Given) -> Method: ...

    def _accept(self, dataset: Dataset) -> None:
        """Take the data, or refuse what this model cannot use."""
        design, name = dataset.design, type(self).__name__
        if len(design.responses) > 1 and not self._takes_several_responses:
            raise DataError(
                f"{name} takes one response, but got {errors.listing(design.responses)}. "
                "Use mqr for several."
            )
        if design.experiment is not None and not self._takes_experiments:
            raise DataError(f"{name} fits one data set. Use riaq or mqr with experiment(...).")
        self._dataset = dataset

    @classmethod
    def _from_formula(cls: type[SomeModel], formula: str, data: Any, **options: Any) -> SomeModel:
        model = cls.__new__(cls)
        # Above this frame are the formula function, its wrapper, and then the user.
        model._accept(read_formula(formula, data, depth=3, **options))
        return model

    @property
    def formula(self) -> str | None:
        """The formula, if the model has one."""
        return self._dataset.encoder.formula

    @property
    def endog(self) -> Floats:
        """The response on the rows in use, with a column for each if there are several."""
        y = self._dataset.design.y
        return y[:, 0].copy() if y.shape[1] == 1 else y.copy()

    @property
    def exog(self) -> Matrix:
        """The design matrix on the rows in use."""
        return self._dataset.design.X.copy()

    @property
    def endog_names(self) -> str | list[str]:
        """The name of the response, or a list of several."""
        names = self._dataset.design.responses
        return names[0] if len(names) == 1 else list(names)

    @property
    def exog_names(self) -> list[str]:
        """The names of the design columns."""
        return list(self._dataset.design.columns)

    def __repr__(self) -> str:
        n, p = self._dataset.design.X.shape
        return f"<pqreg.{type(self).__name__} of {n:,} rows and {p:,} columns; call .fit()>"

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("_") and hasattr(Results, name):
            raise _NotFitted(
                f"{name!r} belongs to a result, not to the model. Call .fit() first: "
                f"model.fit().{name}"
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @explain_slips
    def fit_structure(
        self,
        structure: Any,
        tau: Any = None,
        *,
        q: Any = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        random_state: int = 0,
    ) -> Results:
        """Fit a structure that you name, without any penalty or selection.

        Parameters
        ----------
        structure : list, dict, DataFrame or array
            A list of columns or terms gives each a coefficient in every equation. A dict maps
            each to "separate", "shared", "zero", or a list of equations in which an inner list
            shares one coefficient: ``{"x1": "shared", "x2": [["A", "B"], "C"]}``. A matrix of
            columns x equations, such as a result's ``structure``, has 0 for a zero and equal
            numbers along a row for a tie. Columns that are not named are zero, except that the
            intercept and ``keep(...)`` columns are "separate".
        tau, q, cov_type, cov_kwds, n_jobs, progress, random_state : optional
            As for `fit`.

        Returns
        -------
        Results
        """
        given = self._with_defaults(locals())
        method, workers = self._read_method(given), read_workers(n_jobs, progress)
        dataset, choice = self._read_covariance(given, method)
        design = self._design(dataset, given)
        system = method.system(design)
        outcome = fit_given(
            design, system, read_structure(structure, design, system), True, workers
        )
        record = Record(design, method, system, Tuning(), outcome, "given")
        return _report(record, dataset, choice, workers)

    def _fit(self, arguments: Given) -> Results:
        given = self._with_defaults(arguments)
        method, workers = self._read_method(given), read_workers(given["n_jobs"], given["progress"])
        dataset, choice = self._read_covariance(given, method)
        design, tuning = self._design(dataset, given), read_tuning(given, method, dataset)
        selects = tuning.screen is not None or not method.is_unpenalized(tuning.grid)
        if not tuning.refit:
            refuse_idle(given, ("cov_type", "cov_kwds"), "with refit=False, which gives no errors")
        check_choice("inference", given["inference"], ("naive", "split"))
        if given["inference"] == "naive":
            outcome = tune(design, method, tuning, workers)
            selection = "selected" if selects else "none"
            record = Record(design, method, method.system(design), tuning, outcome, selection)
            return _report(record, dataset, choice, workers)

        if not (selects and tuning.refit):
            cause = (
                "with refit=False" if selects else "without a penalty, since nothing is selected"
            )
            raise OptionError(f"inference='split' has no effect {cause}.")
        selecting, estimating = split_rows(design, choice.clusters, tuning.seed)
        on_half = tuning.on_rows(selecting, design.n_rows)
        outcome = tune(design.take_rows(selecting), method, on_half, workers)
        tuning, design = tuning.on_rows(estimating, design.n_rows), design.take_rows(estimating)
        system = method.system(design)
        outcome = refit_elsewhere(outcome, design, system, tuning.standardize, workers)
        record = Record(design, method, system, tuning, outcome, "split", len(selecting))
        return _report(record, dataset, choice.take_rows(estimating), workers)

    def _fit_path(self, arguments: Given) -> Path:
        given = self._with_defaults(arguments)
        method, workers = self._read_method(given), read_workers(given["n_jobs"], given["progress"])
        if method.penalty is None:
            raise OptionError("A path needs a penalty: 'lasso', 'alasso', 'scad' or 'mcp'.")
        design = self._design(self._dataset, given)
        tuning = read_tuning(given, method, self._dataset)
        candidates = solve_path(design, method, tuning, workers)
        if (lam := read_strengths("lam", given["lam"])) is not None:
            at_strength = defaultdict(list)
            for candidate in candidates:
                at_strength[candidate.lam].append(candidate)
            candidates = [candidate for value in lam for candidate in at_strength[value]]
        if unfinished := [one.gap for one in candidates if not one.converged]:
            warn(
                f"The solver stopped early at {len(unfinished)} of {len(candidates)} strengths, "
                f"with a gap of up to {max(unfinished):.2g}.",
                ConvergenceWarning,
            )
        return Path(design.columns, design.intercept, method.system(design), candidates)

    def _with_defaults(self, arguments: Given) -> Given:
        """The arguments of a call, and `fit`'s defaults for those that it does not have."""
        parameters = inspect.signature(type(self).fit).parameters
        given = {name: parameter.default for name, parameter in parameters.items()} | {**arguments}
        return given | {"random_state": read_seed(given["random_state"])}

    def _read_method(self, given: Given) -> Method:
        tau = read_taus(given["tau"], given["q"], self._default_tau)
        if len(tau) > 1 and not self._takes_several_taus:
            raise OptionError(
                f"{type(self).__name__} fits one tau at a time. Fit each in turn, or use rq, hetqr "
                "or mqr for several."
            )
        return self._method(tau, given)

    def _read_covariance(self, given: Given, method: Method) -> tuple[Dataset, CovarianceChoice]:
        """The data less any rows whose cluster is missing, and the choice of covariance on it."""
        dataset = self._dataset
        choice = read_covariance(
            given["cov_type"],
            given["cov_kwds"],
            method.system(dataset.design).loss,
            dataset.source,
            dataset.design,
            given["random_state"],
        )
        if choice.clusters is None:
            return dataset, choice
        kept = dataset.drop_missing(choice.clusters < 0, choice.cluster_name or "the clusters")
        return kept, choice.take_rows(
            np.flatnonzero(np.isin(dataset.design.rows, kept.design.rows))
        )

    def _design(self, dataset: Dataset, given: Given) -> Design:
        """The design as the solver needs it, once it is known to fit in memory."""
        design = dataset.design
        n, p = design.X.shape
        stays_sparse = sparse.issparse(design.X) and self._keeps_sparse
        # The design, one scaled or reordered copy, and the solver's vectors.
        n_bytes = (36.0 * design.X.nnz if stays_sparse else 16.0 * n * p) + 100.0 * (n + p)
        check_memory(n_bytes, f"A fit of {n:,} rows and {p:,} columns")
        if sparse.issparse(design.X) and not stays_sparse:
            design = replace(design, X=design.X.toarray())
        if given["penalty_factor"] is None:
            return design
        return replace(design, penalty_factor=read_penalty_factor(given["penalty_factor"], design))


def _report(
    record: Record, dataset: Dataset, choice: CovarianceChoice, workers: Workers
) -> Results:
    outcome = record.outcome
    if not outcome.converged:
        warn(f"The solver stopped early, at a gap of {outcome.gap:.2g}.", ConvergenceWarning)
    for text, category in outcome.notes:
        warn(text, getattr(errors, category))
    results = Results(record, dataset.encoder, dataset.source, choice, workers)
    if not choice.is_default:
        # An estimator that was asked for by name reports its troubles at once.
        results.cov_params()
    return results
