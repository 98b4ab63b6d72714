"""The old addresses of classes and functions that released pickles name.

A pickled model, path or summary records each class's module and name. When one of those moves,
add it here; `tests/released` fails until you do.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

#: Old address: new address.
_MOVED = {
    "pqreg.design.Design": "pqreg.core.design.Design",
    "pqreg.equations.Equation": "pqreg.core.equations.Equation",
    "pqreg.equations.System": "pqreg.core.equations.System",
    "pqreg.inference.stability.Stability": "pqreg.selection.stability.Stability",
    "pqreg.partitioned.model.PartitionedQuantReg": (
        "pqreg.models.rq_partitioned.PartitionedQuantReg"
    ),
    "pqreg.results.report.Table": "pqreg.results.report.ReportTable",
    "pqreg.results.storage.from_state": "pqreg.results.results._unpickle",
    "pqreg.structure.Estimate": "pqreg.core.structure.Estimate",
    "pqreg.structure.Structure": "pqreg.core.structure.Structure",
}


def _find(module: str, name: str) -> object:
    if (address := _MOVED.get(f"{module}.{name}")) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    home, _, new_name = address.rpartition(".")
    return getattr(import_module(home), new_name)


def forward_old_addresses() -> None:
    for name in {address.rpartition(".")[0] for address in _MOVED}:
        try:
            module = import_module(name)
        except ModuleNotFoundError:
            module = sys.modules[name] = ModuleType(name)
        vars(module)["__getattr__"] = partial(_find, name)
