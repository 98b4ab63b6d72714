"""The simulation designs of the five papers, with their true coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtr, ndtri, stdtrit

from pqreg.core.arrays import Floats
from pqreg.errors import OptionError, check_choice, listing

Seed = int | np.random.Generator | None

_RIAQ_SLOPES = {
    1: [[-1] * 5 + [1] * 5, [2] * 10],
    2: [[-2, -2, -2, 0, 0, 0, 0, 2, 2, 2], [1] * 10, [-2, -2, -2, -2, 2, 2, 2, 2, 0, 0]],
}
#: The first eight slopes for tau up to 0.3, up to 0.7, and above: in Tables 2 to 4, and in Table 5.
_HETQR_STEPS = [
    [0.5, 0, 0, 0, 0, 0.6, 0, 0.0],
    [0.5, 0, 0, 0, 0, 0.6, 0, 0.7],
    [0.6, 0, 0, 0, 0, 0.7, 0, 0.7],
]
_HETQR_WIDE_STEPS = [
    [0.6, 0, 0.0, 0, 0, 0.6, 0, 0.0],
    [0.6, 0, 0.8, 0, 0, 0.7, 0, 0.8],
    [0.8, 0, 0.8, 0, 0, 0.8, 0, 1.0],
]
#: The errors' quantile function, by table.
_HETQR_ERRORS: dict[int, Callable[[Any], Any]] = {
    2: ndtri,
    3: lambda tau: stdtrit(3, tau),
    4: lambda tau: -np.log1p(-tau),
    5: ndtri,
}
#: For each experiment, the predictors that move the location and the one that moves the scale.
_MQR_COMPLETE = [([1, 6, 12, 15, 20], 3)] * 2
_MQR_INCOMPLETE = [([4, 6, 9, 12, 15, 20], 1), ([1, 6, 12, 15, 20, 25], 3)]
#: By scenario, the variables that move the mean and those that move the scale.
_GPER_ACTIVE = {1: ([6, 12, 15, 20], [1]), 2: ([2, 5, 10, 15], [1, 5])}
_ASGLQR_CUBICS = {6: (1, 1, 1), 12: (1 / 3, -1, 2 / 3), 15: (0.5, -1, 0.5), 20: (1, 1, 1)}


@dataclass(frozen=True, eq=False)
class Simulation:
    """One draw from a paper's design.

    Attributes
    ----------
    data : DataFrame
        The response ``y``, the predictors and, where rows come in data sets, their labels.
    formula : str
        The paper's model for `data`, with its ``group(...)`` or ``experiment(...)`` terms.
    blocks : Series or None
        Where predictors come in groups, the number of each predictor's group.
    """

    data: pd.DataFrame = field(repr=False)
    formula: str
    blocks: pd.Series | None = field(repr=False)
    _truth: Callable[[float], Any] = field(repr=False)

    def coef(self, tau: float | Sequence[float] = 0.5) -> pd.Series | pd.DataFrame:
        """The true coefficients at `tau`, laid out like the ``coef`` of a fit.

        Parameters
        ----------
        tau : float or sequence of float
            Quantile levels; expectile levels for `make_gper`.

        Returns
        -------
        Series or DataFrame
            A row for ``Intercept`` and for each predictor. With several data sets or levels, a
            column for each data set, each level, or each ``(data set, level)``.
        """
        levels = np.atleast_1d(np.asarray(tau, dtype=float)).tolist()
        if not levels or not all(0 < level < 1 for level in levels):
            raise OptionError(f"tau must lie strictly between 0 and 1, not {tau!r}.")
        if np.ndim(tau) == 0:
            return self._truth(levels[0])
        table = pd.concat({level: self._truth(level) for level in levels}, axis=1)
        if table.columns.nlevels == 1:
            return table
        return table.swaplevel(axis=1).sort_index(axis=1, level=0, sort_remaining=False)


def make_riaq(
    example: int = 1, *, n: int = 40, p: int = 200, errors: str = "normal", random_state: Seed = 0
) -> Simulation:
    """Ten data sets with shared, different and zero effects (Zeng et al. 2024).

    The predictors are standard normal, with all correlations 0.3. The column ``unit`` numbers
    the data sets from 1 to 10.

    Parameters
    ----------
    example : {1, 2}
        In Example 1, ``x1`` has slope -1 in five data sets and 1 in five, and ``x2`` has slope 2.
        In Example 2, ``x1`` and ``x3`` each take the slopes -2, 0 and 2, and ``x2`` has slope 1.
    n : int
        Rows in each data set.
    p : int
        Predictors. The paper has 200 and 400.
    errors : {"normal", "t", "mixture"}
        Standard normal; t with 2 degrees of freedom; or 90% normal and 10% Cauchy.
    random_state : int, Generator or None
        The seed.
    """
    _check_number("example", example, list(_RIAQ_SLOPES))
    check_choice("errors", errors, ["normal", "t", "mixture"])
    _check_sizes(n=(n, 1), p=(p, 3))
    rng = np.random.default_rng(random_state)
    slopes = np.zeros((p, 10))
    slopes[: example + 1] = _RIAQ_SLOPES[example]
    unit = np.repeat(np.arange(10), n)
    X = _equicorrelated(rng, 10 * n, p, 0.3)
    noise = rng.standard_t(2, 10 * n) if errors == "t" else rng.standard_normal(10 * n)
    if errors == "mixture":
        noise = np.where(rng.random(10 * n) < 0.1, rng.standard_cauchy(10 * n), noise)
    y = (X[:, :3] * slopes[:3, unit].T).sum(axis=1) + noise
    quantile = {"normal": ndtri, "t": lambda tau: stdtrit(2, tau), "mixture": _mixture_quantile}
    names = _numbered(p)
    return Simulation(
        _frame(y, X, names, {"unit": unit + 1}),
        "y ~ . + experiment(unit)",
        None,
        lambda tau: _labelled(quantile[errors](tau), slopes, names),
    )


def make_hetqr(
    table: int = 1,
    *,
    n: int = 500,
    p: int | None = None,
    correlation: str = "autoregressive",
    random_state: Seed = 0,
) -> Simulation:
    """Effects that change with the quantile (He et al. 2016).

    Parameters
    ----------
    table : {1, 2, 3, 4, 5}
        Table 1 has uniform predictors and ``y = 1 + x1 + x2 + 2 x6 + 2 x6 e``. In the others the
        slopes of ``x1``, ``x6`` and ``x8``, and in Table 5 of ``x3``, step up at the levels 0.3 and
        0.7; those of ``x3`` and ``x8`` start at zero. Errors are normal, but t(3) in Table 3 and
        exponential in Table 4. The predictors, which our copy of the text does not give, are
        absolute values of correlated normals: these agree with the paper's prediction errors.
    n : int
        Rows.
    p : int, optional
        Predictors: by default 100, and 600 for Table 5.
    correlation : {"autoregressive", "compound"}
        In Tables 2 to 5, the normals' correlation is 0.5 for neighbours, or for all pairs.
    random_state : int, Generator or None
        The seed.
    """
    _check_number("table", table, [1, *_HETQR_ERRORS])
    check_choice("correlation", correlation, ["autoregressive", "compound"])
    if table == 1 and correlation == "compound":
        raise OptionError("correlation has no effect on Table 1, whose predictors are independent.")
    p = (600 if table == 5 else 100) if p is None else p
    _check_sizes(n=(n, 1), p=(p, 6 if table == 1 else 8))
    rng = np.random.default_rng(random_state)
    normals = _equicorrelated if correlation == "compound" else _autoregressive
    X = rng.random((n, p)) if table == 1 else np.abs(normals(rng, n, p, 0.5))

    def coefficients(levels: Floats) -> tuple[Floats, Floats]:
        """The intercept and the leading slopes, a row for each level."""
        if table > 1:
            steps = np.array(_HETQR_WIDE_STEPS if table == 5 else _HETQR_STEPS)
            return 1 + _HETQR_ERRORS[table](levels), steps[np.searchsorted([0.3, 0.7], levels)]
        scale = np.outer(ndtri(levels), [0, 0, 0, 0, 0, 2])
        return np.ones(len(levels)), np.array([1, 1, 0, 0, 0, 2]) + scale

    def truth(tau: float) -> pd.Series:
        intercept, leading = coefficients(np.array([tau]))
        return _labelled(intercept[0], np.pad(leading[0], (0, p - leading.shape[1])), names)

    # Each row's response is its own quantile function at a uniform level.
    intercepts, slopes = coefficients(rng.random(n))
    y = intercepts + (X[:, : slopes.shape[1]] * slopes).sum(axis=1)
    names = _numbered(p)
    return Simulation(_frame(y, X, names), "y ~ .", None, truth)


def make_mqr(table: int = 2, *, n: int = 100, p: int = 100, random_state: Seed = 0) -> Simulation:
    """Two experiments that share all or most of their active predictors (Dai et al. 2023).

    In Table 2 the predictors are AR(0.5) normals, but ``x3`` is mapped to (0, 1) by the normal
    distribution function. Predictors 1, 6, 12, 15 and 20 have slopes drawn from U(0.05, 1) for each
    experiment. The noise is ``0.7 x3 e``, and ``e`` has correlation 0.7 between the experiments'
    i-th rows. The column ``study`` is 1 or 2.

    Each draw has new slopes, where the paper's study draws them once. The paper also fits no
    intercept: add ``- 1`` to the formula to do the same.

    Parameters
    ----------
    table : {2, 3, 4, 5}
        Table 3 makes ``x20`` to ``x25`` binary. In Tables 4 and 5, ``x4`` and ``x9`` act in the
        first experiment alone, where ``x1`` moves the scale, and ``x25`` in the second alone.
        Table 5 has t(3) errors, scaled to the variance of 1 that the paper's text gives them.
    n : int
        Rows in each experiment.
    p : int
        Predictors. The paper's ``(n, p)`` are (100, 100), (100, 200) and (200, 1000).
    random_state : int, Generator or None
        The seed.
    """
    _check_number("table", table, [2, 3, 4, 5])
    _check_sizes(n=(n, 1), p=(p, 20 if table == 2 else 25))
    rng = np.random.default_rng(random_state)
    active = _MQR_COMPLETE if table < 4 else _MQR_INCOMPLETE
    location, scale = np.zeros((p, 2)), np.zeros((p, 2))
    slopes = rng.uniform(0.05, 1, (len(active[0][0]), 2))
    X, study = _autoregressive(rng, 2 * n, p), np.repeat([0, 1], n)
    for k, (moving, spreading) in enumerate(active):
        location[np.subtract(moving, 1), k], scale[spreading - 1, k] = slopes[:, k], 0.7
        X[study == k, spreading - 1] = ndtr(X[study == k, spreading - 1])
    if table == 3:
        X[:, 19:25] = X[:, 19:25] > 0
    noise = _autoregressive(rng, n, 2, correlation=0.7)
    if table == 5:
        noise /= np.sqrt(rng.chisquare(3, (n, 1)))
    own = np.arange(2 * n), study
    y = (X @ location)[own] + (X @ scale)[own] * noise.ravel(order="F")
    quantile = (lambda tau: stdtrit(3, tau) / np.sqrt(3)) if table == 5 else ndtri
    names = _numbered(p)
    return Simulation(
        _frame(y, X, names, {"study": study + 1}),
        "y ~ . + experiment(study)",
        None,
        lambda tau: _labelled(0.0, location + scale * quantile(tau), names),
    )


def make_asglqr(
    *, n: int = 300, n_groups: int = 100, errors: str = "normal", random_state: Seed = 0
) -> Simulation:
    """Variables with their squares and cubes as groups (arXiv:2604.12694, Tables 4 to 6).

    The variables are AR(0.5) normals, but the first is mapped to (0, 1) by the normal
    distribution function. ``x6_2`` is the square of variable 6. Groups 6, 12, 15 and 20 are active.

    Parameters
    ----------
    n : int
        Rows.
    n_groups : int
        Groups of three predictors. The paper has 100, 300 and 500.
    errors : {"normal", "heteroscedastic", "asymmetric"}
        N(0, 4), as in Table 4; ``x1_1`` times N(0, 9); or ``x1_1`` times a chi-squared variable
        with 3 degrees of freedom. The paper calls Table 4's errors homoscedastic, as they are here,
        though its model equation multiplies them by the first variable.
    random_state : int, Generator or None
        The seed.
    """
    check_choice("errors", errors, ["normal", "heteroscedastic", "asymmetric"])
    _check_sizes(n=(n, 1), n_groups=(n_groups, 20))
    rng = np.random.default_rng(random_state)
    Z = _autoregressive(rng, n, n_groups)
    Z[:, 0] = ndtr(Z[:, 0])
    X = np.stack([Z, Z * Z, Z * Z * Z], axis=2).reshape(n, -1)
    location, scale = np.zeros((n_groups, 3)), np.zeros(3 * n_groups)
    for group, cubic in _ASGLQR_CUBICS.items():
        location[group - 1] = cubic
    constant_scale = float(errors == "normal")
    scale[0] = 1 - constant_scale
    quantile: Callable[[Any], Any] = {
        "normal": lambda tau: 2 * ndtri(tau),
        "heteroscedastic": lambda tau: 3 * ndtri(tau),
        "asymmetric": lambda tau: chdtri(3, 1 - tau),
    }[errors]
    y = X @ location.ravel() + (constant_scale + X @ scale) * quantile(rng.random(n))
    return _in_threes(y, X, np.r_[0, location.ravel()], np.r_[constant_scale, scale], quantile)


def make_gper(
    scenario: int = 1, *, n: int = 300, n_groups: int = 50, random_state: Seed = 0
) -> Simulation:
    """Groups that move the mean, and groups that move the scale (Ouhourane et al. 2024).

    The variables ``z`` are AR(0.5) normals, and the errors ``e`` are normal. Each variable
    enters as three cubic B-spline columns, such as ``x6_1`` to ``x6_3``; those of the first are
    also mapped by ``Phi``, the normal distribution function.

    ``coef(tau)`` describes the `tau` expectile, so ``coef(tau) - coef(0.5)`` is the scale effect.
    The mean is exactly linear in the columns. The scale is not, so its coefficients come from its
    least-squares fit on the rows drawn.

    Parameters
    ----------
    scenario : {1, 2}
        ``y = z6 + z12 + z15 + z20 + Phi(z1) e``; or, with mean and scale overlapping,
        ``y = z2 + z5 + z10 + z15 + (Phi(z1) + Phi(z5)) e``.
    n : int
        Rows.
    n_groups : int
        Groups of three predictors. The paper has 50 in Scenario 1, and 400 in Scenario 2.
    random_state : int, Generator or None
        The seed.
    """
    _check_number("scenario", scenario, list(_GPER_ACTIVE))
    _check_sizes(n=(n, 4), n_groups=(n_groups, 20))
    rng = np.random.default_rng(random_state)
    Z = _autoregressive(rng, n, n_groups)
    active, spreading = (np.subtract(numbers, 1) for numbers in _GPER_ACTIVE[scenario])
    spread = ndtr(Z[:, spreading]).sum(axis=1)
    y = Z[:, active].sum(axis=1) + spread * rng.standard_normal(n)
    # Without interior knots, R's bs(z) is the Bernstein basis on the range of z, less one column.
    low, width = Z.min(axis=0), np.ptp(Z, axis=0)
    t = (Z - low) / width
    X = np.stack([3 * t * (1 - t) ** 2, 3 * t * t * (1 - t), t * t * t], axis=2).reshape(n, -1)
    X[:, :3] = ndtr(X[:, :3])
    slopes, scale = np.zeros((n_groups, 3)), np.zeros(1 + 3 * n_groups)
    slopes[active] = np.outer(width[active], [1 / 3, 2 / 3, 1])
    columns = (3 * spreading[:, None] + np.arange(3)).ravel()
    basis = np.c_[np.ones(n), X[:, columns]]
    scale[np.r_[0, 1 + columns]] = np.linalg.lstsq(basis, spread, rcond=None)[0]
    return _in_threes(y, X, np.r_[low[active].sum(), slopes.ravel()], scale, _normal_expectile)


def _in_threes(
    y: Floats, X: Floats, location: Floats, scale: Floats, shift: Callable[[float], float]
) -> Simulation:
    """Groups of three columns, with intercept and slopes ``location + scale * shift(tau)``."""
    groups = range(1, X.shape[1] // 3 + 1)
    members = [[f"x{group}_{place}" for place in (1, 2, 3)] for group in groups]
    names = [name for trio in members for name in trio]
    return Simulation(
        _frame(y, X, names),
        "y ~ " + " + ".join(f"group({', '.join(trio)})" for trio in members),
        pd.Series(np.repeat(groups, 3), index=names),
        lambda tau: pd.Series(location + scale * shift(tau), index=["Intercept", *names]),
    )


def _autoregressive(rng: np.random.Generator, n: int, p: int, correlation: float = 0.5) -> Floats:
    """Standard normal columns whose correlation is ``correlation ** distance``."""
    columns = rng.standard_normal((p, n))
    for j in range(1, p):
        columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    return columns.T


def _equicorrelated(rng: np.random.Generator, n: int, p: int, correlation: float) -> Floats:
    own, common = rng.standard_normal((n, p)), rng.standard_normal((n, 1))
    return np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common


def _numbered(p: int) -> list[str]:
    return [f"x{j}" for j in range(1, p + 1)]


def _frame(
    y: Floats, X: Floats, names: list[str], labels: dict[str, Any] | None = None
) -> pd.DataFrame:
    leading = pd.DataFrame({"y": y} | (labels or {}))
    return pd.concat([leading, pd.DataFrame(X, columns=names)], axis=1)


def _labelled(intercept: float, slopes: Floats, names: list[str]) -> pd.Series | pd.DataFrame:
    values, index = np.insert(slopes, 0, intercept, axis=0), ["Intercept", *names]
    if values.ndim == 1:
        return pd.Series(values, index=index)
    return pd.DataFrame(values, index=index, columns=range(1, values.shape[1] + 1))


def _mixture_quantile(tau: float) -> float:
    from scipy.optimize import brentq

    def excess(x: float) -> float:
        return 0.9 * (ndtr(x) - 0.5) + 0.1 * np.arctan(x) / np.pi - (tau - 0.5)

    # The Cauchy quantile bounds the mixture's, and is exactly zero at the median.
    return brentq(excess, 0, np.tan(np.pi * (tau - 0.5)))


def _normal_expectile(tau: float) -> float:
    from scipy.optimize import brentq

    def balance(e: float) -> float:
        above = np.exp(-e * e / 2) / np.sqrt(2 * np.pi) - e * ndtr(-e)
        return tau * above - (1 - tau) * (above + e)

    # The normal quantile bounds the expectile, and is exactly zero at 0.5.
    return brentq(balance, 0, ndtri(tau))


def _check_number(name: str, value: object, choices: list[int]) -> None:
    if not isinstance(value, Integral) or value not in choices:
        raise OptionError(f"{name} must be one of {listing(choices)}, not {value!r}.")


def _check_sizes(**sizes: tuple[int, int]) -> None:
    for name, (value, least) in sizes.items():
        if not isinstance(value, Integral) or value < least:
            raise OptionError(f"{name} must be a whole number, at least {least}, not {value!r}.")
