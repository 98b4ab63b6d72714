"""What a covariance estimator provides."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pqreg.core.design import Design
from pqreg.errors import OptionError, check_choice
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance
from pqreg.inference.fit import StackedFit
from pqreg.inputs.source import Source
from pqreg.runtime.parallel import Workers


@dataclass(frozen=True, eq=False)
class Request:
    """The user's `cov_kwds`, and the data that they refer to."""

    keywords: Mapping[str, Any]
    loss: str
    source: Source
    design: Design


@dataclass(frozen=True, eq=False)
class Estimator:
    estimate: Callable[[StackedFit, CovarianceChoice, Workers], Covariance]
    #: A sentence for a methods section.
    describe: Callable[[CovarianceChoice], str]
    #: Checks the keywords before any fitting, and completes the choice with them.
    read: Callable[[CovarianceChoice, Request], CovarianceChoice] = lambda choice, _: choice
    keywords: tuple[str, ...] = ()
    losses: tuple[str, ...] = ("quantile", "expectile")


def read_density(choice: CovarianceChoice, request: Request) -> CovarianceChoice:
    if "density" not in request.keywords:
        return choice
    if request.loss != "quantile":
        raise OptionError("cov_kwds['density'] has no effect on expectiles, which need no density.")
    check_choice("cov_kwds['density']", request.keywords["density"], ("window", "nid", "kernel"))
    return replace(choice, density=request.keywords["density"])
