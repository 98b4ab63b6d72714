"""Imported first, so that a checkout whose kernels are not compiled says how to build them."""

from importlib.util import find_spec
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_missing = [
    source.stem
    for source in sorted((_PACKAGE / "_kernels").glob("*.pyx"))
    if find_spec(f"pqreg._kernels.{source.stem}") is None
]
if _missing:
    raise ImportError(
        f"pqreg is being imported from the checkout {_PACKAGE.parent}, where its kernels are not "
        f"built for this Python ({', '.join(_missing)}). In that folder, run `pip install -e .` to "
        "build them, or `make build` to do so in a new environment, .venv. If pqreg is already "
        "installed, start Python from another folder."
    )
