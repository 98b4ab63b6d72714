"""Designs on which standard errors are hard to get right. Nothing is selected in them.

Each study takes a seed, and says for each slope whether its 95% interval holds the truth.
"""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import optimize, signal, stats

import pqreg
from pqreg.errors import InferenceWarning

TAUS = [0.25, 0.5]
EXPECTILE = 0.85
T3 = stats.t(3)


@cache
def normal_expectile(tau):
    def balance(e):
        above = stats.norm.pdf(e) - e * stats.norm.sf(e)
        return tau * above - (1 - tau) * (above + e)

    return optimize.brentq(balance, -5, 5)


def autoregression(rng, rho, shape):
    """Standard normal series down the first axis."""
    shocks = rng.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks, axis=0)


def hits(fit, truth):
    """Whether each interval covers, and whether the errors came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit()
        limits = result.conf_int().loc[list(truth)].to_numpy()
    values = np.array(list(truth.values()))
    found = dict(zip(truth, (limits[:, 0] <= values) & (values <= limits[:, 1]), strict=True))
    return found | {"warned": any(each.category is InferenceWarning for each in caught)}


def array_hits(X, noise, tau, options, *, shift=0.0, weights=None, names=("x1", "x2")):
    """For ``y = 1 + X 1 + noise``, where the noise moves x1's slope by `shift`."""
    exog = pd.DataFrame(np.column_stack([np.ones(len(X)), X]))
    exog.columns = ["const", *(f"x{j}" for j in range(1, exog.shape[1]))]
    y = exog.to_numpy().sum(axis=1) + noise
    model = pqreg.QuantReg
    if tau == "expectile":
        model, tau, options = pqreg.GPER, EXPECTILE, options | {"lam": 0}
    truth = {name: 1.0 + shift * (name == "x1") for name in names}
    return hits(partial(model(y, exog, weights=weights).fit, tau, **options), truth)


def normal_level(tau):
    return normal_expectile(EXPECTILE) if tau == "expectile" else stats.norm.ppf(tau)


def fixed_effects(periods, seed, *, rho=0.0, effects="absorb(unit)", cov_type=None):
    """150 units, whose effects move the predictors too. With `rho`, the predictors and the normal
    errors are autoregressions within units, and the errors are clustered."""
    rng, units = np.random.default_rng(seed), 150
    x1, x2, noise = autoregression(rng, rho, (periods, 3, units)).transpose(1, 2, 0)
    effect = rng.standard_normal((units, 1))
    unit, year = np.indices((units, periods))
    columns = {"x1": x1 + effect, "x2": x2, "unit": unit, "year": year}
    columns["y"] = effect + columns["x1"] - x2 + noise
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}} if rho else {}
    fit = pqreg.rq(f"y ~ x1 + x2 + {effects}", data).fit
    truth = {f"{x}[tau={tau}]": slope for x, slope in (("x1", 1), ("x2", -1)) for tau in TAUS}
    if effects == "C(unit)" and cov_type is None:
        truth["C(unit)[T.1][tau=0.5]"] = (effect[1] - effect[0]).item()
    return hits(partial(fit, TAUS, **{"cov_type": cov_type} | options), truth)


def small_groups(seed):
    """riaq with 60 groups of 8 rows and their own intercepts and spreads; x1 has two slopes."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(60), 8)
    data = pd.DataFrame(rng.standard_normal((480, 2)), columns=["x1", "x2"]).assign(group=group)
    level, spread = rng.standard_normal(60), rng.lognormal(0, 0.3, 60)
    data["y"] = level[group] + np.where(group < 30, 1, 2) * data["x1"] + data["x2"]
    data["y"] += spread[group] * rng.standard_normal(480)
    structure = {"x1": [list(range(30)), list(range(30, 60))], "x2": "shared"}
    first = f"x1[{', '.join(map(str, range(30)))}]"
    model = pqreg.riaq("y ~ x1 + x2", data, groups="group")
    truth = {first: 1, "x2": 1, "Intercept[0]": level[0]}
    return hits(partial(model.fit_structure, structure), truth)


def cross_section(n_rows, n_params, tau, seed, *, weighted=False, cov_type=None):
    """The noise is (0.5 + x1) times t(3), or normal for the expectile; x1 is uniform on (0, 2)."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, n_params - 1))
    X[:, 0] = rng.uniform(0, 2, n_rows)
    is_normal = tau == "expectile"
    errors = rng.standard_normal(n_rows) if is_normal else rng.standard_t(3, n_rows)
    shift = normal_level(tau) if is_normal else T3.ppf(tau)
    weights = rng.lognormal(0, 1, n_rows) if weighted else None
    options = {"cov_type": cov_type}
    return array_hits(X, (0.5 + X[:, 0]) * errors, tau, options, shift=shift, weights=weights)


def oversampled(seed):
    """Rows with low errors are four times as likely to be drawn, and weighted to make up for it."""
    rng = np.random.default_rng(seed)
    errors = rng.standard_normal(4000)
    chance = np.where(errors < 0, 0.8, 0.2)
    drawn = np.flatnonzero(rng.random(4000) < chance)[:1000]
    X = rng.standard_normal((1000, 2))
    return array_hits(X, errors[drawn], 0.75, {}, weights=1 / chance[drawn])


def heaped(seed):
    """The response is rounded to whole numbers, and the noise is standard normal."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((500, 2))
    total = X.sum(axis=1)
    return array_hits(X, np.round(total + rng.standard_normal(500)) - total, 0.5, {})


def rare_indicator(seed):
    """x1 marks 12 rows of 200."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.arange(200) < 12, rng.standard_normal(200)])
    return array_hits(X, rng.standard_normal(200), 0.25, {})


def time_series(tau, seed, *, rho=0.7, periods=1000, units=1):
    """Autoregressive predictors and errors. In a panel, half of their variance is common."""
    rng, time = np.random.default_rng(seed), np.repeat(np.arange(periods), units)
    Z = autoregression(rng, rho, (periods, 3))[time]
    if units > 1:
        Z = (Z + rng.standard_normal(Z.shape)) / np.sqrt(2)
    options = {"cov_type": "hac", "cov_kwds": {"time": time}}
    noise = Z[:, 2] - normal_level(tau)
    return array_hits(Z[:, :2], noise, tau, options, names=("const", "x1", "x2"))


def two_way(tau, seed):
    """40 x 40 rows. Each clustering holds a third of the variance of the predictors and errors."""
    rng, (firm, year) = np.random.default_rng(seed), np.divmod(np.arange(1600), 40)
    Z = sum(rng.standard_normal((40, 3))[codes] for codes in (firm, year))
    Z = (Z + rng.standard_normal((1600, 3))) / np.sqrt(3)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": [firm, year]}}
    noise = Z[:, 2] - normal_level(tau)
    return array_hits(Z[:, :2], noise, tau, options, names=("const", "x1", "x2"))


def clustered_tail(tau, n_clusters, seed, *, shared=0.6, cov_type="cluster"):
    """Clusters of 3 to 30 rows, which share x1 and part of the errors' normal scores. The errors
    are t(3), or normal for the expectile."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n_clusters), rng.integers(3, 31, n_clusters))
    X = np.column_stack([rng.uniform(-1, 1, n_clusters)[cluster], rng.normal(size=len(cluster))])
    noise = np.sqrt(shared) * rng.standard_normal(n_clusters)[cluster]
    noise += np.sqrt(1 - shared) * rng.standard_normal(len(cluster))
    if tau == "expectile":
        noise -= normal_level(tau)
    else:
        noise = T3.ppf(stats.norm.cdf(noise)) - T3.ppf(tau)
    options = {"cov_type": cov_type, "cov_kwds": {"groups": cluster}}
    return array_hits(X, noise, tau, options, names=("const", "x1", "x2"))


CASES = {
    **{f"effects-{size}": partial(fixed_effects, size) for size in (5, 9, 10, 30)},
    **{f"effects-{n}-clustered": partial(fixed_effects, n, rho=0.6) for n in (5, 9, 10, 30)},
    "effects-dummies": partial(fixed_effects, 10, effects="C(unit)"),
    "effects-two-way": partial(fixed_effects, 10, effects="absorb(unit, year)"),
    "small-groups": small_groups,
    **{
        f"rows-{300 // size}-{tau}": partial(cross_section, 300, size, tau)
        for size in (10, 30)
        for tau in TAUS
    },
    "rows-30-expectile": partial(cross_section, 300, 10, "expectile"),
    **{
        f"weights-{tau}": partial(cross_section, 1000, 4, tau, weighted=True)
        for tau in (*TAUS, "expectile")
    },
    "weights-oversampled": oversampled,
    "far-quantile": partial(cross_section, 1000, 6, 0.95),
    "heaped": heaped,
    "rare-indicator": rare_indicator,
    **{f"hac-{tau}": partial(time_series, tau) for tau in (*TAUS, "expectile")},
    "hac-panel": partial(time_series, 0.5, rho=0.5, periods=100, units=10),
    **{f"two-way-{tau}": partial(two_way, tau) for tau in (*TAUS, "expectile")},
    **{
        f"clusters-{count}-{tau}": partial(clustered_tail, tau, count)
        for tau, count in ((0.5, 30), (0.25, 50), ("expectile", 50), (0.9, 200), (0.03, 800))
    },
}

#: Cases in which the intervals may cover too rarely, and then must come with a warning.
LIMITS = {
    "nid-effects": partial(fixed_effects, 10, cov_type="nid"),
    "nid-rows-10": partial(cross_section, 300, 30, 0.5, cov_type="nid"),
    "iid-weights": partial(cross_section, 1000, 4, 0.5, weighted=True, cov_type="iid"),
    "robust-rows-10": partial(cross_section, 300, 30, "expectile", cov_type="robust"),
    "rows-10-expectile": partial(cross_section, 300, 30, "expectile"),
    "thin-tail": partial(cross_section, 300, 30, 0.95),
    "hac-0.95": partial(time_series, 0.5, rho=0.95),
    "hac-0.95-tail": partial(time_series, 0.9, rho=0.95, periods=2000),
    "hac-short-tail": partial(time_series, 0.15, rho=0.85, periods=300),
    "hac-persistent": partial(time_series, 0.5, rho=0.99),
    **{
        f"clusters-{count}-{tau}": partial(clustered_tail, tau, count)
        for tau, count in ((0.85, 25), (0.1, 50), (0.95, 50), (0.98, 150))
    },
}
