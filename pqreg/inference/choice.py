"""The user's choice of covariance estimator, as it is stored with a result."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from numbers import Integral

from pqreg.core.arrays import Ints
from pqreg.errors import OptionError


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    """The defaults are what a saved result means if it lacks the field."""

    cov_type: str
    #: Whether the user left the estimator to pqreg.
    is_default: bool = False
    #: Rows that folds, halves and resamples keep together: a code per row of the design, with -1
    #: where a label is missing.
    clusters: Ints | None = None
    cluster_name: str | None = None
    #: The bootstrap's number of resamples.
    reps: int = 200
    seed: int = 0
    #: For quantiles, how the density is estimated: "window", "nid", "kernel" or "iid".
    density: str = "nid"
    #: Further codes per row and numbers, whose meaning is the estimator's.
    codes: tuple[Ints, ...] = ()
    settings: dict[str, int] = field(default_factory=dict)

    def take_rows(self, rows: Ints) -> CovarianceChoice:
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, clusters=clusters, codes=tuple(own[rows] for own in self.codes))


def read_reps(reps: object) -> int:
    """Check a number of resamples."""
    if not isinstance(reps, Integral) or int(reps) < 2:
        raise OptionError(f"reps must be a whole number of at least 2, not {reps!r}.")
    return int(reps)
