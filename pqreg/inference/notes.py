"""Why standard errors are missing or unreliable: the notes, and the checks that need only counts.

A fit in memory and one on a Dask DataFrame both use these. `diagnostics` looks at the rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import sqrt

from pqreg.core.arrays import Ints
from pqreg.errors import listing

#: Common rules of thumb for a normal approximation: the rows in all and for each parameter, and
#: the rows that are expected beyond tau.
_FEW_ROWS, _ROWS_PER_PARAMETER, _FEW_ROWS_IN_TAIL = 10, 2, 5
#: With fewer, even jackknifed cluster errors and Student's t let 95% intervals fall short.
_FEW_CLUSTERS = 15
#: The share of the rows from which equal responses count as a mass point. Messages say "a tenth".
MANY_TIES = 0.1
#: A heap holds the quantile fast once it is this many standard errors of the quantile's rank wide.
#: One that is under a tenth of the rows must be one wider for a warning.
_HEAP_WIDTH = 3
#: A note on some rows names the parameters that get this share of their variance from them.
LEANS_ON = 0.3
#: Another tau is no remedy: beside a limit the line is still bent, and its errors look sound.
FOR_MASSES = (
    "If the mass is a floor or a cap, write the response as censored(y, lower=..., upper=...) in "
    "rq. If it is a count or a rounded value, jitter the response. If it is an outcome of its own, "
    "or the response is binary, model its probability. See 'Heaps and counts' in the manual."
)
_FOR_HEAPS = (
    "Jitter the response, by adding uniform noise as wide as its rounding, or for a floor or a cap "
    "use censored(...). See 'Heaps and counts' in the manual."
)


class Notes:
    def __init__(self, param_names: Sequence[str], equation_names: Sequence[str]) -> None:
        self._param_names, self._equation_names = param_names, equation_names
        self._equations: dict[str, set[int]] = {}

    def add(self, message: str | None, equations: Iterable[int] = ()) -> None:
        """Record a note, if there is one, on some equations or on the whole fit."""
        if message is not None:
            self._equations.setdefault(message, set()).update(equations)

    def names(self, params: Ints) -> str:
        return listing(self._param_names[k] for k in params)

    def texts(self) -> tuple[str, ...]:
        """Each note once, however many equations it concerns."""
        texts = []
        for message, equations in self._equations.items():
            names = [self._equation_names[e] for e in sorted(equations)]
            is_partial = 0 < len(names) < len(self._equation_names)
            where = f" This concerns {listing(names)}." if is_partial else ""
            texts.append(message + where)
        return tuple(texts)


def tail_share(tau: float) -> float:
    """The share of the rows beyond tau, with room for rounding."""
    return min(tau, 1 - tau) * (1 + 1e-9)


def on_few_rows(spare_rows: int, effective_rows: float, n_slopes: int, tau: float) -> str | None:
    """`spare_rows` are those that absorbed effects leave; `effective_rows` allow for weights."""
    if spare_rows < max(_FEW_ROWS, _ROWS_PER_PARAMETER * n_slopes):
        return (
            f"Standard errors are unreliable with so few rows: under {_FEW_ROWS}, or under two "
            "per parameter."
        )
    if effective_rows * tail_share(tau) < max(_FEW_ROWS_IN_TAIL, n_slopes):
        return (
            f"Standard errors are unreliable at so extreme a tau: under {_FEW_ROWS_IN_TAIL} rows, "
            "or under one per parameter, are expected beyond it."
        )
    return None


def mass_size(n_rows: int, tau: float) -> float:
    """More equal responses than this are a mass point."""
    return max(MANY_TIES * n_rows, _HEAP_WIDTH * _rank_error(n_rows, tau))


def on_ties(n_tied: float, n_rows: int, tau: float, is_beside_mass: bool = False) -> str | None:
    """`n_tied` counts the rows on the fit, beyond one for each parameter."""
    many = min(MANY_TIES * n_rows, (_HEAP_WIDTH + 1) * _rank_error(n_rows, tau))
    if n_tied <= many and not is_beside_mass:
        return None
    return (
        "Many rows at or near the fitted quantile are tied. Standard errors assume a continuous "
        f"response and are unreliable. {_FOR_HEAPS}"
    )


def on_heaps(names: str) -> str:
    return (
        f"The standard errors of {names} are unreliable: near the fitted quantile the response "
        "is tied in heaps, so these estimates move in steps that are large beside their errors. "
        f"{_FOR_HEAPS}"
    )


def _rank_error(n_rows: int, tau: float) -> float:
    """Sampling moves the quantile's rank by about this many rows."""
    return sqrt(n_rows * tau * (1 - tau))


def on_short_levels(rows_per_effect: float, taus: Sequence[float], unit: str) -> str | None:
    """Once each effect is the lowest of its rows, a lower tau changes no slope."""
    beyond = [tau for tau in taus if rows_per_effect * tail_share(tau) < 1 - 1e-9]
    if not beyond:
        return None
    least = min(1 / rows_per_effect, 0.5)
    reachable = "the median" if least == 0.5 else f"a tau from {least:.2g} to {1 - least:.2g}"
    return (
        f"The estimates at tau = {', '.join(f'{tau:g}' for tau in beyond)} are biased, and not "
        f"just their errors: a typical {unit} has {rows_per_effect:.3g} rows for each effect, too "
        f"few to reach so extreme a tau, so the slopes are those of a more central one. Fit "
        f"{reachable}. For the tails, drop the effects, add each {unit}'s means of the predictors "
        "as controls, and cluster the errors."
    )


def on_short_halves(rows_per_effect: float, taus: Sequence[float]) -> str | None:
    """The jackknife fits halves of each unit, and 95% intervals cover about 80% beyond their reach.
    `on_short_levels` speaks where even whole units fall short."""
    beyond = [tau for tau in taus if 1 <= rows_per_effect * tail_share(tau) < 2]
    if not beyond:
        return None
    return (
        f"The jackknife is unreliable at tau = {', '.join(f'{tau:g}' for tau in beyond)}: half of "
        f"a typical unit's {rows_per_effect:.3g} rows are too few to reach so extreme a tau, so "
        "bias remains and the standard errors may be too small."
    )


def on_cluster_count(n_clusters: int) -> str | None:
    if n_clusters == 1:
        return "Standard errors are NaN: all rows are in one cluster."
    if n_clusters < _FEW_CLUSTERS:
        return (
            f"Standard errors are unreliable with only {n_clusters} clusters, and tend to be too "
            "small."
        )
    return None


def on_confined(names: str, place: str) -> str:
    return (
        f"The rows that determine {names} lie in {place}, so these standard errors cannot "
        "allow for their dependence, and may be far too small. The other parameters' are not "
        "affected."
    )
