"""The options that every model's `fit` shares, as the user gave them.

A field has no default here, so the type checker finds any signature that fails to pass one on.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

from numpy.typing import ArrayLike

from pqreg.core.features import those_of
from pqreg.errors import OptionError, check_choice
from pqreg.inference.estimators import CovType as CovType
from pqreg.models.options import read_flag
from pqreg.selection.outcome import Select

Inference: TypeAlias = Literal["naive", "split", "double"]
Missing: TypeAlias = Literal["drop", "raise"]
#: A value per design column or predictor group, in order or by name.
ByColumn: TypeAlias = ArrayLike | Mapping[Any, float]


@dataclass(frozen=True, eq=False)
class PathOptions:
    """What `fit` and `fit_path` both take."""

    lam: ArrayLike | None
    penalty_factor: ByColumn | None
    standardize: bool
    n_jobs: int | None
    progress: bool | None


@dataclass(frozen=True, eq=False)
class SelectionOptions:
    select: Select | None
    #: A count, a column's name, a label per row, a splitter or a list of splits.
    cv: object
    max_size: int | None
    screen: int | None
    refit: bool
    whole_terms: bool

    @property
    def features(self) -> set[str]:
        return those_of(
            screen=self.screen is not None,
            paper=self.select == "paper",
            no_refit=not read_flag("refit", self.refit),
            by_column=not read_flag("whole_terms", self.whole_terms),
            given_folds=not (self.cv is None or isinstance(self.cv, Real)),
        )


@dataclass(frozen=True, eq=False)
class InferenceOptions:
    inference: Inference
    cov_type: CovType | None
    cov_kwds: Mapping[str, Any] | None
    random_state: int

    @property
    def features(self) -> set[str]:
        check_choice("inference", self.inference, get_args(Inference))
        keywords = self.cov_kwds if isinstance(self.cov_kwds, Mapping) else {}
        named = {name: self.cov_type == name for name in ("hac", "boot", "iid")}
        is_other = self.cov_type not in (None, "cluster", *named) or "density" in keywords
        named |= {name: self.inference == name for name in ("split", "double")}
        return those_of(other_errors=is_other, **named)


def refuse_unused(reason: str, **options: object) -> None:
    """Refuse any of these options that was given, since it has no effect for this `reason`."""
    for name, value in options.items():
        if value is not None:
            raise OptionError(f"{name} has no effect {reason}.")
