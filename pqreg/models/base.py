"""What all models do between the user's call and the result."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pqreg.core.arrays import Floats, Matrix
from pqreg.core.dependence import INDEPENDENT, Dependence
from pqreg.core.design import Design
from pqreg.core.features import check_features, takes, those_of
from pqreg.core.hierarchy import with_margins_kept
from pqreg.errors import (
    ConvergenceWarning,
    OptionError,
    UsageError,
    warn,
)
from pqreg.formula.read import read_formula
from pqreg.formula.variables import caller_namespace
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.estimators import read_covariance
from pqreg.inputs.dataset import Dataset
from pqreg.models.fit_options import (
    ByColumn,
    CovType,
    InferenceOptions,
    Missing,
    PathOptions,
    SelectionOptions,
    refuse_unused,
)
from pqreg.models.keywords import explain_slips
from pqreg.models.named_structure import read_structure
from pqreg.models.options import (
    read_flag,
    read_penalty_factor,
    read_seed,
    read_strengths,
    read_taus,
    read_workers,
)
from pqreg.models.steps import carry_out, read_selector
from pqreg.models.tuning_options import read_path_tuning, read_tuning
from pqreg.results.censored import with_checked_pilot
from pqreg.results.path import Path
from pqreg.results.record import Plan
from pqreg.results.results import Results
from pqreg.runtime.memory import check_memory
from pqreg.runtime.parallel import Workers, one_blas_thread
from pqreg.selection.method import Method
from pqreg.selection.outcome import Tuning
from pqreg.selection.path_walk import solve_path
from pqreg.selection.stage import Stage
from pqreg.selection.untuned import GivenStructure

SomeModel = TypeVar("SomeModel", bound="Model")


class _NotFitted(UsageError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` answers as it should."""


class Model(ABC):
    """A model's data. A subclass adds `fit` and `fit_path`, which gather the shared options for
    `_fit` and `_fit_path`, and `_method`, which checks the options that are its own."""

    #: Its row in the tables of `pqreg.core.features`.
    _name: ClassVar[str]
    _default_tau: ClassVar[tuple[float, ...]] = (0.5,)

    fit: Callable[..., Results]

    @abstractmethod
    def _method(self, tau: tuple[float, ...]) -> Method:
        """A subclass takes its own options too, with defaults for the sake of `fit_structure`."""

    def _accept(self, dataset: Dataset) -> None:
        """Take the data, or refuse what this model cannot use."""
        self._dataset = dataset
        check_features(self._name, self._data_features)

    @property
    def _data_features(self) -> set[str]:
        design = self._dataset.design
        return those_of(
            several_responses=len(design.responses) > 1,
            data_sets=design.experiment is not None,
            absorb=bool(design.absorbed),
            censored=design.censoring is not None,
            smooth=design.smooths is not None,
            more_effects=len(design.absorbed) > min(len(design.factors), 2),
        )

    @classmethod
    def _from_formula(cls: type[SomeModel], formula: str, data: Any, **options: Any) -> SomeModel:
        # Above this frame are the formula function, its wrapper, and then the user.
        return cls._read_formula(formula, data, caller_namespace(3), **options)

    @classmethod
    def _read_formula(
        cls: type[SomeModel], formula: str, data: Any, namespace: Mapping[str, Any], **options: Any
    ) -> SomeModel:
        model = cls.__new__(cls)
        model._accept(read_formula(formula, data, namespace=namespace, **options))
        return model

    @classmethod
    @explain_slips
    def from_formula(
        cls: type[SomeModel],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        groups: Any = None,
        experiments: Any = None,
        weights: Any = None,
        missing: Missing = "drop",
    ) -> SomeModel:
        """statsmodels' spelling of this model's formula function, such as `pqreg.rq`."""
        if groups is not None:
            refuse_unused("beside groups, which means the same", experiments=experiments)
        return cls._from_formula(
            formula,
            data,
            experiments=experiments if groups is None else groups,
            experiments_name="experiments" if groups is None else "groups",
            weights=weights,
            subset=subset,
            missing=missing,
        )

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
        if name == "fit_regularized":
            raise _NotFitted(
                "fit takes the penalty itself: for statsmodels' fit_regularized(alpha=0.1), write "
                "rq(...).fit(penalty='lasso', lam=0.1, standardize=False, refit=False). Leave lam "
                "out to have it tuned."
            )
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
        tau: ArrayLike | None = None,
        *,
        q: ArrayLike | None = None,
        noncrossing: bool = False,
        cov_type: CovType | None = None,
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
        tau, q, noncrossing, cov_type, cov_kwds, n_jobs, progress, random_state : optional
            As for `fit`.

        Returns
        -------
        Results

        Examples
        --------
        >>> births = pqreg.datasets.load_birthwt()
        >>> model = pqreg.rq("bwt ~ lwt + smoke + ui", births)
        >>> list(model.fit_structure({"smoke": "shared"}, [0.25, 0.75]).params.index)
        ['Intercept[tau=0.25]', 'Intercept[tau=0.75]', 'smoke']
        """
        self._check("fit_structure")
        method, workers = self._method(self._read_taus(tau, q)), read_workers(n_jobs, progress)
        options = InferenceOptions("naive", cov_type, cov_kwds, random_state)
        asked = method.features | those_of(noncrossing=read_flag("noncrossing", noncrossing))
        asked = self._check(*asked, *options.features)
        return self._fit_given(structure, method, options, workers, asked)

    def _fit_given(
        self,
        given: Any,
        method: Method,
        options: InferenceOptions,
        workers: Workers,
        asked: set[str],
    ) -> Results:
        return carry_out(self._plan_given(given, method, options, workers, asked), asked)

    def _plan_given(
        self,
        given: Any,
        method: Method,
        options: InferenceOptions,
        workers: Workers,
        asked: set[str],
    ) -> Plan:
        dataset, choice = self._read_covariance(options, method, asked)
        design = self._design(dataset, None, choice.dependence)
        structure = read_structure(given, design, method.system(design))
        self._check(*those_of(ties=structure.n_params < int((structure.labels > 0).sum())))
        selector = GivenStructure(method, structure)
        return Plan(dataset, design, method, Tuning(), selector, choice, workers)

    def _fit(
        self,
        method: Method,
        path: PathOptions,
        selection: SelectionOptions,
        options: InferenceOptions,
        noncrossing: bool = False,
        jackknife: bool = False,
    ) -> Results:
        flags = those_of(
            noncrossing=read_flag("noncrossing", noncrossing),
            jackknife=read_flag("jackknife", jackknife),
        )
        asked = self._check(*flags, *method.features, *selection.features, *options.features)
        return self._fit_checked(method, path, selection, options, asked)

    def _fit_checked(
        self,
        method: Method,
        path: PathOptions,
        selection: SelectionOptions,
        options: InferenceOptions,
        asked: set[str],
    ) -> Results:
        """The features that are `asked` for go together, and no row has been read for them."""
        return carry_out(self._plan(method, path, selection, options, asked), asked)

    def _check(self, *features: str) -> set[str]:
        asked = self._data_features.union(features)
        check_features(self._name, asked)
        return asked

    def _plan(
        self,
        method: Method,
        path: PathOptions,
        selection: SelectionOptions,
        options: InferenceOptions,
        asked: set[str],
    ) -> Plan:
        workers = read_workers(path.n_jobs, path.progress)
        dataset, choice = self._read_covariance(options, method, asked)
        design = self._design(dataset, path.penalty_factor, choice.dependence)
        tuning = read_tuning(path, selection, method, dataset, choice.seed)
        design = with_margins_kept(design) if tuning.whole_terms else design
        selector = read_selector(method, tuning, options)
        return Plan(dataset, design, method, tuning, selector, choice, workers)

    def _fit_path(self, method: Method, path: PathOptions) -> Path:
        self._check("fit_path", *method.features)
        workers = read_workers(path.n_jobs, path.progress)
        if method.penalty is None:
            raise OptionError("A path needs a penalty: 'lasso', 'alasso', 'scad' or 'mcp'.")
        design = self._design(self._dataset, path.penalty_factor)
        with one_blas_thread():
            if design.censoring:
                design = with_checked_pilot(design, method.system(design), workers)
            candidates = solve_path(Stage(design, method, read_path_tuning(path), workers))
        if (lam := read_strengths("lam", path.lam)) is not None:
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

    def _read_taus(self, tau: ArrayLike | None, q: ArrayLike | None) -> tuple[float, ...]:
        taus = read_taus(tau, q, self._default_tau)
        self._check(*those_of(several_taus=len(taus) > 1))
        return taus

    def _read_covariance(
        self, options: InferenceOptions, method: Method, asked: set[str]
    ) -> tuple[Dataset, CovarianceChoice]:
        """The data less any rows whose cluster is missing, and the choice of covariance on it."""
        dataset = self._dataset
        choice = read_covariance(
            options.cov_type,
            options.cov_kwds,
            method.system(dataset.design).loss,
            dataset.source,
            dataset.design,
            read_seed(options.random_state),
        )
        self._check(*asked, *choice.features)
        if not (dependence := choice.dependence):
            return dataset, choice
        kept = dataset.drop_missing(dependence.is_missing, dependence.name or "the clusters")
        return kept, choice.take_rows(
            np.flatnonzero(np.isin(dataset.design.rows, kept.design.rows))
        )

    def _design(
        self,
        dataset: Dataset,
        penalty_factor: ByColumn | None,
        dependence: Dependence = INDEPENDENT,
    ) -> Design:
        """The design as the solver needs it, once it is known to fit in memory."""
        design = replace(dataset.design, dependence=dependence)
        n, p = design.X.shape
        stays_sparse = sparse.issparse(design.X) and takes(self._name, "sparse")
        stays_sparse &= design.censoring is None
        # The design, one scaled or reordered copy, and the solver's vectors.
        n_bytes = (36.0 * design.X.nnz if stays_sparse else 16.0 * n * p) + 100.0 * (n + p)
        check_memory(n_bytes, f"A fit of {n:,} rows and {p:,} columns")
        if sparse.issparse(design.X) and not stays_sparse:
            design = replace(design, X=design.X.toarray())
        if penalty_factor is None:
            return design
        return replace(design, penalty_factor=read_penalty_factor(penalty_factor, design))
