"""scikit-learn regressors for the models with one output. They need the ``sklearn`` extra."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from math import log
from typing import Any, TypeAlias, TypedDict, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from pqreg.core.arrays import Floats, Matrix
from pqreg.core.design import Design
from pqreg.core.penalties import GroupPenalty
from pqreg.errors import DataError, OptionError, did_you_mean, listing
from pqreg.inputs.columns import unmasked
from pqreg.inputs.dataset import Dataset
from pqreg.inputs.from_arrays import read_arrays
from pqreg.inputs.matrices import with_constant
from pqreg.models.asglqr import ASGLQR
from pqreg.models.base import SomeModel
from pqreg.models.fit_options import ByColumn
from pqreg.models.gper import GPER, Algorithm
from pqreg.models.options import read_flag
from pqreg.models.rq import QuantReg, RqPenalty
from pqreg.results.results import Results
from pqreg.selection.outcome import Select

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "pqreg.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["ASGLQRRegressor", "GPERRegressor", "RQRegressor"]

Fitted = TypeVar("Fitted", bound="_Regressor")


Blocks: TypeAlias = Sequence[Hashable] | Mapping[Hashable, Hashable] | pd.Series | np.ndarray


class _SharedOptions(TypedDict):
    lam: ArrayLike | None
    a: float | None
    penalty_factor: ByColumn | None
    select: Select | None
    cv: object
    max_size: int | None
    standardize: bool
    refit: bool
    n_jobs: int | None
    random_state: int
    whole_terms: bool


class _Regressor(RegressorMixin, BaseEstimator):
    """Adds the constant, and hands every other parameter to the model's ``fit``.

    scikit-learn's ``clone`` requires that constructors store their arguments untouched.
    """

    #: For pickles from before it was a parameter.
    whole_terms = True

    def __init__(
        self,
        tau: float,
        lam: ArrayLike | None,
        a: float | None,
        penalty_factor: ByColumn | None,
        select: Select | None,
        cv: object,
        max_size: int | None,
        standardize: bool,
        refit: bool,
        fit_intercept: bool,
        n_jobs: int | None,
        random_state: int,
        whole_terms: bool,
    ) -> None:
        self.tau, self.lam, self.a, self.penalty_factor = tau, lam, a, penalty_factor
        self.select, self.cv, self.max_size = select, cv, max_size
        self.standardize, self.refit, self.fit_intercept = standardize, refit, fit_intercept
        self.n_jobs, self.random_state, self.whole_terms = n_jobs, random_state, whole_terms

    def _fit_model(self, dataset: Dataset, options: _SharedOptions) -> Results:
        raise NotImplementedError

    def fit(self: Fitted, X: Any, y: Any, sample_weight: Any = None) -> Fitted:
        """Fit the model to predictors `X`, which hold no constant, and the response `y`."""
        if np.size(self.tau) != 1:
            raise OptionError("A regressor predicts at one tau. For several, use the model itself.")
        labels = getattr(X, "columns", None)
        X, y = validate_data(
            self, X, y, accept_sparse="csc", dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        has_intercept = read_flag("fit_intercept", self.fit_intercept)
        labels = list(
            getattr(self, "feature_names_in_", range(X.shape[1]) if labels is None else labels)
        )
        blocks, factors = getattr(self, "blocks", None), self.penalty_factor
        if blocks is not None:
            blocks = [None] * has_intercept + _by_feature("blocks", blocks, labels, None)
        if factors is not None:
            factors = [0.0] * has_intercept + _by_feature("penalty_factor", factors, labels, 1.0)
        dataset = read_arrays(
            y,
            self._exog(X, has_intercept),
            blocks=blocks,
            weights=_read_weights(sample_weight),
            constant="added" if has_intercept else "none",
        )
        max_size = self.max_size
        if max_size is None and isinstance(self.cv, list | tuple):
            max_size = _size_for_distinct_rows(dataset.design)
        options = _SharedOptions(
            lam=self.lam,
            a=self.a,
            penalty_factor=factors,
            select=self.select,
            cv=self.cv,
            max_size=max_size,
            standardize=self.standardize,
            refit=self.refit,
            n_jobs=self.n_jobs,
            random_state=self.random_state,
            whole_terms=self.whole_terms,
        )
        self.results_ = self._fit_model(dataset, options)
        coef = self.results_.coef.to_numpy(copy=True)
        self.intercept_ = float(coef[0]) if has_intercept else 0.0
        self.coef_ = coef[1:] if has_intercept else coef
        self.lam_ = self.results_.lam
        return self

    def predict(self, X: Any) -> Floats:
        """The fitted quantile or expectile of each row of `X`."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc"], dtype=np.float64, reset=False)
        return X @ self.coef_ + self.intercept_

    def _exog(self, X: Matrix, has_intercept: bool) -> Any:
        """`X` after the constant, under the names that the user's frame had."""
        exog = with_constant(X) if has_intercept else X.copy()
        names = list(getattr(self, "feature_names_in_", []))
        if sparse.issparse(X) or len(set(names)) < X.shape[1]:
            return exog
        constant = "const"
        while constant in names:
            constant += "_"
        return pd.DataFrame(exog, columns=[constant] * has_intercept + names, copy=False)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _by_feature(name: str, values: Any, labels: list[Hashable], default: Any) -> list[Any]:
    """A value for each column of X, from a sequence, or by label from a dict or a Series."""
    is_labelled = isinstance(values, pd.Series) and not values.index.equals(
        pd.RangeIndex(len(values))
    )
    if not (is_labelled or isinstance(values, Mapping)):
        if np.shape(values) != (len(labels),):
            raise OptionError(
                f"{name} must be a sequence with a value for each of the {len(labels)} columns "
                "of X, or a dict or Series by their names."
            )
        return list(values)
    by_label, known = dict(values.items()), set(labels)
    if len(by_label) < len(values):
        raise OptionError(f"{name} names a column of X more than once.")
    if unknown := [label for label in by_label if label not in known]:
        hint = did_you_mean(unknown[0], labels)
        if labels == list(range(len(labels))):
            hint = " X has no names: give a list, or set_output(transform='pandas') in a pipeline."
        raise OptionError(f"{name} names {listing(unknown)}, which X does not have.{hint}")
    return [by_label.get(label, default) for label in labels]


def _read_weights(sample_weight: Any) -> Any:
    if sample_weight is None:
        return None
    weights = np.asarray(unmasked(sample_weight))
    if n_missing := np.count_nonzero(pd.isna(weights)):
        raise DataError(
            f"sample_weight is missing (NaN) on {n_missing} rows. A weight of 0 leaves a row out."
        )
    return weights


def _size_for_distinct_rows(design: Design) -> int | None:
    """The default `max_size`, with repeated rows counted once; None if none repeats.

    On given folds, scikit-learn expects repeated rows and whole weights to give the same fit.
    """
    mixture = sparse.csr_array(design.X) @ np.random.default_rng(0).random(design.n_columns)
    n = len(np.unique(np.column_stack([mixture, design.y]), axis=0))
    n_free = design.intercept is not None
    return None if n == design.n_rows else int(min(n / log(max(n, 2)), (n - n_free) / 2))


def _model(cls: type[SomeModel], dataset: Dataset) -> SomeModel:
    model = cls.__new__(cls)
    model._accept(dataset)
    return model


class RQRegressor(_Regressor):
    """Quantile regression, by default selected stepwise from a lasso path.

    Parameters
    ----------
    tau : float
        The quantile.
    penalty : {"lasso", "alasso", "scad", "mcp", "elasticnet", None}
        The penalty.
    l1_ratio : float, optional
        The lasso's share of "elasticnet"; 0.5 by default. 0 is ridge, which is cross-validated
        and never refitted.
    lam, a, select, cv, max_size, standardize, refit, n_jobs, random_state, whole_terms
        As for `pqreg.QuantReg.fit`.
    penalty_factor : sequence, dict or Series, optional
        Multiplies the penalty of each column of X, in order or by name.
    fit_intercept : bool
        Add an unpenalized constant.

    Attributes
    ----------
    coef_ : ndarray
        The slopes.
    intercept_ : float
        The intercept.
    lam_ : float
        The penalty's strength.
    results_ : pqreg.Results
        The whole fit, with standard errors and ``summary()``.
    """

    #: For pickles from before it was a parameter.
    l1_ratio: float | None = None

    def __init__(
        self,
        tau: float = 0.5,
        *,
        penalty: RqPenalty | None = "lasso",
        lam: ArrayLike | None = None,
        a: float | None = None,
        l1_ratio: float | None = None,
        penalty_factor: ByColumn | None = None,
        select: Select | None = None,
        cv: object = None,
        max_size: int | None = None,
        standardize: bool = True,
        refit: bool = True,
        fit_intercept: bool = True,
        n_jobs: int | None = None,
        random_state: int = 0,
        whole_terms: bool = True,
    ) -> None:
        super().__init__(
            tau, lam, a, penalty_factor, select, cv, max_size, standardize, refit, fit_intercept,
            n_jobs, random_state, whole_terms,
        )  # fmt: skip
        self.penalty, self.l1_ratio = penalty, l1_ratio

    def _fit_model(self, dataset: Dataset, options: _SharedOptions) -> Results:
        if self.l1_ratio == 0:
            # Ridge takes no cap, not even the one that `fit` works out for repeated rows.
            options["max_size"] = self.max_size
        model = _model(QuantReg, dataset)
        return model.fit(self.tau, penalty=self.penalty, l1_ratio=self.l1_ratio, **options)


class ASGLQRRegressor(_Regressor):
    """Quantile regression with the adaptive sparse group lasso.

    Parameters
    ----------
    tau : float
        The quantile.
    blocks : sequence, dict or Series, optional
        The group of each column of X, in order or by name. By default each column is its own.
    alpha, adaptive, penalty, group_weights, lam, a
        As for `pqreg.ASGLQR.fit`: `alpha` is the group penalty's share, and `lam` the strength.
    select, cv, max_size, standardize, refit, n_jobs, random_state, whole_terms
        As for `pqreg.ASGLQR.fit`.
    penalty_factor : sequence, dict or Series, optional
        Multiplies the penalty of each column of X, in order or by name.
    fit_intercept : bool
        Add an unpenalized constant.

    Attributes
    ----------
    coef_ : ndarray
        The slopes.
    intercept_ : float
        The intercept.
    lam_ : float
        The penalty's strength.
    results_ : pqreg.Results
        The whole fit, with standard errors and ``summary()``.
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
        blocks: Blocks | None = None,
        alpha: float = 0.5,
        adaptive: bool = True,
        penalty: GroupPenalty = "lasso",
        group_weights: ByColumn | None = None,
        lam: ArrayLike | None = None,
        a: float | None = None,
        penalty_factor: ByColumn | None = None,
        select: Select | None = None,
        cv: object = None,
        max_size: int | None = None,
        standardize: bool = True,
        refit: bool = True,
        fit_intercept: bool = True,
        n_jobs: int | None = None,
        random_state: int = 0,
        whole_terms: bool = True,
    ) -> None:
        super().__init__(
            tau, lam, a, penalty_factor, select, cv, max_size, standardize, refit, fit_intercept,
            n_jobs, random_state, whole_terms,
        )  # fmt: skip
        self.blocks, self.alpha, self.adaptive = blocks, alpha, adaptive
        self.penalty, self.group_weights = penalty, group_weights

    def _fit_model(self, dataset: Dataset, options: _SharedOptions) -> Results:
        return _model(ASGLQR, dataset).fit(
            self.tau,
            alpha=self.alpha,
            adaptive=self.adaptive,
            penalty=self.penalty,
            group_weights=self.group_weights,
            **options,
        )


class GPERRegressor(_Regressor):
    """Expectile regression with a group penalty.

    Parameters
    ----------
    tau : float
        The expectile.
    blocks : sequence, dict or Series, optional
        The group of each column of X, in order or by name. By default each column is its own.
    penalty, method, group_weights, lam, a
        As for `pqreg.GPER.fit`.
    select, cv, max_size, standardize, refit, n_jobs, random_state, whole_terms
        As for `pqreg.GPER.fit`.
    penalty_factor : sequence, dict or Series, optional
        Multiplies the penalty of each column of X, in order or by name.
    fit_intercept : bool
        Add an unpenalized constant.

    Attributes
    ----------
    coef_ : ndarray
        The slopes.
    intercept_ : float
        The intercept.
    lam_ : float
        The penalty's strength.
    results_ : pqreg.Results
        The whole fit, with standard errors and ``summary()``.
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
        blocks: Blocks | None = None,
        penalty: GroupPenalty = "scad",
        method: Algorithm = "direct",
        group_weights: ByColumn | None = None,
        lam: ArrayLike | None = None,
        a: float | None = None,
        penalty_factor: ByColumn | None = None,
        select: Select | None = None,
        cv: object = None,
        max_size: int | None = None,
        standardize: bool = True,
        refit: bool = True,
        fit_intercept: bool = True,
        n_jobs: int | None = None,
        random_state: int = 0,
        whole_terms: bool = True,
    ) -> None:
        super().__init__(
            tau, lam, a, penalty_factor, select, cv, max_size, standardize, refit, fit_intercept,
            n_jobs, random_state, whole_terms,
        )  # fmt: skip
        self.blocks, self.penalty = blocks, penalty
        self.method, self.group_weights = method, group_weights

    def _fit_model(self, dataset: Dataset, options: _SharedOptions) -> Results:
        return _model(GPER, dataset).fit(
            self.tau,
            penalty=self.penalty,
            method=self.method,
            group_weights=self.group_weights,
            **options,
        )
