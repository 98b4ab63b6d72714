"""The covariance estimators, by name."""

from typing import Literal, TypeAlias

from pqreg.inference.choice import read_covariance
from pqreg.inference.covariance import estimate_covariance

CovType: TypeAlias = Literal["sandwich", "nid", "kernel", "iid", "robust", "cluster", "hac", "boot"]

__all__ = ["CovType", "estimate_covariance", "read_covariance"]
