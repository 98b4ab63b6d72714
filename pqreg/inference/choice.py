"""The user's choice of covariance estimator, checked before any fitting."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Protocol

from pqreg.core.arrays import Ints
from pqreg.core.design import Design
from pqreg.errors import OptionError, UsageError, check_choice, did_you_mean, listing

#: The estimators for each loss; the first is the default.
_TYPES = {
    "quantile": ("nid", "kernel", "iid", "cluster", "boot"),
    "expectile": ("robust", "cluster", "boot"),
}
_KEYWORDS = {"cluster": ("groups",), "boot": ("groups", "reps")}
_DEFAULT_REPS = 200


class RowSource(Protocol):
    """The user's data, which turns a column name or a vector into a code per row of a design."""

    def codes(self, value: Any, what: str, design: Design) -> Ints: ...


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    cov_type: str
    #: Whether the user left the estimator to pqreg.
    is_default: bool = False
    #: A code per row of the design, -1 where the cluster is missing.
    clusters: Ints | None = None
    cluster_name: str | None = None
    #: The bootstrap's number of resamples.
    reps: int = _DEFAULT_REPS
    seed: int = 0

    def take_rows(self, rows: Ints) -> CovarianceChoice:
        return self if self.clusters is None else replace(self, clusters=self.clusters[rows])


def read_reps(reps: object) -> int:
    """Check a number of resamples."""
    if not isinstance(reps, Integral) or int(reps) < 2:
        raise OptionError(f"reps must be a whole number of at least 2, not {reps!r}.")
    return int(reps)


def read_covariance(
    cov_type: str | None,
    cov_kwds: Mapping[str, Any] | None,
    loss: str,
    source: RowSource,
    design: Design,
    seed: int,
) -> CovarianceChoice:
    """Check `cov_type` and `cov_kwds`, and align any clusters to the design."""
    name = _TYPES[loss][0] if cov_type is None else cov_type
    check_choice(f"For {loss} regression, cov_type", name, _TYPES[loss])
    options = _read_keywords(name, cov_kwds)
    reps = read_reps(options.get("reps", _DEFAULT_REPS))
    choice = CovarianceChoice(name, cov_type is None, reps=reps, seed=seed)
    groups = options.get("groups")
    if groups is None:
        if name == "cluster":
            raise OptionError(
                "cov_type='cluster' needs cov_kwds={'groups': ...}: a column name, or a cluster "
                "label per row."
            )
        return choice
    label = groups if isinstance(groups, str) else getattr(groups, "name", None)
    return replace(
        choice,
        clusters=source.codes(groups, "cov_kwds['groups']", design),
        cluster_name=None if label is None else str(label),
    )


def _read_keywords(cov_type: str, cov_kwds: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if cov_kwds is None:
        return {}
    if not isinstance(cov_kwds, Mapping):
        raise UsageError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    known = _KEYWORDS.get(cov_type, ())
    for key in cov_kwds:
        if key not in known:
            users = [name for name, keys in _KEYWORDS.items() if key in keys]
            takes = f"It takes {listing(known)}." if known else "It takes no keywords."
            raise OptionError(
                f"cov_kwds[{key!r}] has no effect on cov_type={cov_type!r}. {takes}"
                + (f" Use cov_type={users[0]!r}." if users else did_you_mean(key, known))
            )
    return cov_kwds
