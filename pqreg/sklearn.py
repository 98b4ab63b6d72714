"""scikit-learn regressors for the models with one output. They need the ``sklearn`` extra."""

from __future__ import annotations

from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

import pqreg
from pqreg.core.arrays import Floats, Matrix
from pqreg.errors import OptionError
from pqreg.models.options import read_flag

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "pqreg.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn"
    ) from error

__all__ = ["ASGLQRRegressor", "GPERRegressor", "RQRegressor"]

Fitted = TypeVar("Fitted", bound="_Regressor")


class _Regressor(RegressorMixin, BaseEstimator):
    """Adds the constant, and hands every other parameter to the model's ``fit``."""

    _model: ClassVar[str]
    cv: Any
    max_size: int | None

    def fit(self: Fitted, X: Any, y: Any, sample_weight: Any = None) -> Fitted:
        """Fit the model to predictors `X`, which hold no constant, and the response `y`."""
        X, y = validate_data(
            self, X, y, accept_sparse="csc", dtype=np.float64, y_numeric=True, ensure_min_samples=2
        )
        options = self.get_params(deep=False)
        has_intercept = read_flag("fit_intercept", options.pop("fit_intercept"))
        arguments = {"weights": None if sample_weight is None else np.asarray(sample_weight)}
        for name, for_constant in (("blocks", None), ("penalty_factor", 0.0)):
            if options.get(name) is not None:
                options[name] = [for_constant] * has_intercept + self._by_feature(name)
        if "blocks" in options:
            arguments["blocks"] = options.pop("blocks")
        model = getattr(pqreg, self._model)(y, self._exog(X, has_intercept), **arguments)
        if sample_weight is not None and self.cv is not None and self.max_size is None:
            # To scikit-learn, weights are repeats, so on given folds they count in n / log(n).
            n = max(len(y), np.sum(np.asarray(sample_weight, dtype=float)))
            options["max_size"] = int(n / np.log(n))
        self.results_ = model.fit(**options)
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

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments untouched, as scikit-learn's ``clone`` requires."""
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    def _exog(self, X: Matrix, has_intercept: bool) -> Any:
        """`X` after the constant, under the names that the user's frame had."""
        ones = np.ones((X.shape[0], int(has_intercept)))
        if sparse.issparse(X):
            return sparse.hstack([ones, X], format="csc")
        names = ["const"] * has_intercept + list(getattr(self, "feature_names_in_", []))
        exog = np.hstack([ones, X])
        is_named = len(set(names)) == exog.shape[1]
        return pd.DataFrame(exog, columns=names, copy=False) if is_named else exog

    def _by_feature(self, name: str) -> list[Any]:
        values = getattr(self, name)
        if np.shape(values) != (self.n_features_in_,):
            raise OptionError(
                f"{name} must be a sequence with a value for each of the {self.n_features_in_} "
                "columns of X."
            )
        return list(values)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class RQRegressor(_Regressor):
    """Quantile regression, by default with a lasso penalty that BIC tunes.

    Parameters
    ----------
    tau : float
        The quantile.
    penalty : {"lasso", "alasso", "scad", "mcp", None}
        The penalty.
    lam, a, select, cv, max_size, standardize, refit, n_jobs, random_state
        As for `pqreg.QuantReg.fit`.
    penalty_factor : sequence, optional
        Multiplies the penalty of each column of X.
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

    _model = "QuantReg"

    def __init__(
        self,
        tau: float = 0.5,
        *,
        penalty: str | None = "lasso",
        lam: Any = None,
        a: float | None = None,
        penalty_factor: Any = None,
        select: str | None = None,
        cv: Any = None,
        max_size: int | None = None,
        standardize: bool = True,
        refit: bool = True,
        fit_intercept: bool = True,
        n_jobs: int | None = None,
        random_state: int = 0,
    ) -> None:
        self._keep(locals())


class ASGLQRRegressor(_Regressor):
    """Quantile regression with the adaptive sparse group lasso.

    Parameters
    ----------
    tau : float
        The quantile.
    blocks : sequence, optional
        The group of each column of X. By default each column is its own.
    alpha, adaptive, penalty, group_weights, lam, a
        As for `pqreg.ASGLQR.fit`: `alpha` is the group penalty's share, and `lam` the strength.
    select, cv, max_size, standardize, refit, n_jobs, random_state
        As for `pqreg.ASGLQR.fit`.
    penalty_factor : sequence, optional
        Multiplies the penalty of each column of X.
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

    _model = "ASGLQR"

    def __init__(
        self,
        tau: float = 0.5,
        *,
        blocks: Any = None,
        alpha: float = 0.5,
        adaptive: bool = True,
        penalty: str = "lasso",
        group_weights: Any = None,
        lam: Any = None,
        a: float | None = None,
        penalty_factor: Any = None,
        select: str | None = None,
        cv: Any = None,
        max_size: int | None = None,
        standardize: bool = True,
        refit: bool = True,
        fit_intercept: bool = True,
        n_jobs: int | None = None,
        random_state: int = 0,
    ) -> None:
        self._keep(locals())


class GPERRegressor(_Regressor):
    """Expectile regression with a group penalty.

    Parameters
    ----------
    tau : float
        The expectile.
    blocks : sequence, optional
        The group of each column of X. By default each column is its own.
    penalty, method, group_weights, lam, a
        As for `pqreg.GPER.fit`.
    select, cv, max_size, standardize, refit, n_jobs, random_state
        As for `pqreg.GPER.fit`.
    penalty_factor : sequence, optional
        Multiplies the penalty of each column of X.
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

    _model = "GPER"

    def __init__(
        self,
        tau: float = 0.5,
        *,
        blocks: Any = None,
        penalty: str = "scad",
        method: str = "direct",
        group_weights: Any = None,
        lam: Any = None,
        a: float | None = None,
        penalty_factor: Any = None,
        select: str | None = None,
        cv: Any = None,
        max_size: int | None = None,
        standardize: bool = True,
        refit: bool = True,
        fit_intercept: bool = True,
        n_jobs: int | None = None,
        random_state: int = 0,
    ) -> None:
        self._keep(locals())
