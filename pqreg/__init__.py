"""Penalized quantile and expectile regression, with formulas, exact solvers and standard errors.

The names in ``__all__``, `pqreg.datasets` and `pqreg.sklearn` are public. Other modules are not.
"""

from pqreg import _build_check  # noqa: F401  (first, to explain an unbuilt checkout)

# isort: split
from pqreg import _moved, datasets
from pqreg._version import __version__ as __version__
from pqreg.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    InferenceError,
    InferenceWarning,
    OptionError,
    PqregError,
    PqregWarning,
    SelectionWarning,
)
from pqreg.models.asglqr import ASGLQR, asglqr
from pqreg.models.cogper import COGPER, cogper
from pqreg.models.gper import GPER, gper
from pqreg.models.hetqr import HetQR, hetqr
from pqreg.models.mqr import MQR, mqr
from pqreg.models.riaq import RIAQ, riaq
from pqreg.models.rq import QuantReg, rq

# Registers that kind of estimate, so that its saved results load without Dask.
from pqreg.partitioned import state as _partitioned  # noqa: F401
from pqreg.results.compare import compare
from pqreg.results.path import Path
from pqreg.results.results import Results, load

_moved.forward_old_addresses()


__all__ = [
    "ASGLQR",
    "COGPER",
    "GPER",
    "MQR",
    "RIAQ",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "HetQR",
    "InferenceError",
    "InferenceWarning",
    "OptionError",
    "Path",
    "PqregError",
    "PqregWarning",
    "QuantReg",
    "Results",
    "SelectionWarning",
    "asglqr",
    "cogper",
    "compare",
    "datasets",
    "gper",
    "hetqr",
    "load",
    "mqr",
    "riaq",
    "rq",
]
