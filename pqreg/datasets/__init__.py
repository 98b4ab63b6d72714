"""Real data sets, and the simulation designs of the papers that the models come from."""

from pqreg.datasets.loaders import (
    load_birthwt,
    load_crime,
    load_financial_indices,
    load_liver_toxicity,
)
from pqreg.datasets.simulations import (
    Simulation,
    make_asglqr,
    make_gper,
    make_hetqr,
    make_mqr,
    make_riaq,
)

__all__ = [
    "Simulation",
    "load_birthwt",
    "load_crime",
    "load_financial_indices",
    "load_liver_toxicity",
    "make_asglqr",
    "make_gper",
    "make_hetqr",
    "make_mqr",
    "make_riaq",
]
