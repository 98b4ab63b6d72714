"""Penalized quantile and expectile regression."""

from pqreg import _build_check  # noqa: F401  (first, to explain an unbuilt checkout)

# isort: split
from pqreg import datasets

__all__ = ["datasets"]
