"""The user's choice of covariance estimator, as it is stored with a result."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from numbers import Integral

from pqreg.core.arrays import Ints
from pqreg.core.dependence import INDEPENDENT, Dependence
from pqreg.core.features import those_of
from pqreg.errors import OptionError


@dataclass(frozen=True, eq=False)
class CovarianceChoice:
    """The defaults are what a saved result means if it lacks the field."""

    cov_type: str
    #: Whether the user left the estimator to pqreg.
    is_default: bool = False
    #: What the errors allow for: that of the design, unless it was changed after the fit.
    dependence: Dependence = INDEPENDENT
    #: The bootstrap's number of resamples.
    reps: int = 200
    seed: int = 0
    #: For quantiles, how the density is estimated: "window", "nid", "kernel" or "iid".
    density: str = "nid"
    #: Further numbers, whose meaning is the estimator's.
    settings: dict[str, int] = field(default_factory=dict)
    #: Whether a slope that rests on a single cluster gets NaN for its error, or only a warning.
    refuses_one_cluster: bool = False
    #: Whether the classical densities leave out the rows that are fitted exactly by construction.
    skips_singletons: bool = False

    @property
    def features(self) -> set[str]:
        """Those of `pqreg.core.features` that may show only once the clusters are read."""
        return those_of(
            two_way=len(self.dependence.clusterings) > 1,
            boot=self.cov_type == "boot",
            iid=self.cov_type == "iid",
            other_densities=self.density in ("nid", "kernel"),
        )

    def take_rows(self, rows: Ints) -> CovarianceChoice:
        return replace(self, dependence=self.dependence.take_rows(rows))


def read_reps(reps: object) -> int:
    """Check a number of resamples."""
    if not isinstance(reps, Integral) or int(reps) < 2:
        raise OptionError(f"reps must be a whole number of at least 2, not {reps!r}.")
    return int(reps)
