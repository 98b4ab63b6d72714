"""The names in a formula that are not columns: the user's variables, and our functions."""

from __future__ import annotations

import builtins
import copy
import importlib
import re
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from types import ModuleType
from typing import Any
from unicodedata import normalize

import numpy as np
import patsy.builtins

from pqreg.errors import DataError, DataWarning, did_you_mean, listing, spelt_alike, warn
from pqreg.formula.censored import CENSORED_RESPONSES
from pqreg.formula.expressions import compile_expression
from pqreg.formula.spellings import FUNCTIONS, our_spelling
from pqreg.formula.transforms import TRANSFORMS
from pqreg.inputs.columns import factorize, to_series
from pqreg.inputs.table import Table

#: What every formula can use without an import.
_PROVIDED: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **TRANSFORMS,
    "np": np,
}


@dataclass(frozen=True)
class Reference:
    """A module, or something in one, that is looked up when it is needed."""

    module: str
    name: str = ""

    @classmethod
    def to(cls, value: Any, variable: str) -> Reference:
        """Where `value` can be imported from; failing that, `variable` of the running script."""
        # A ufunc does not say which module it is from.
        modules = [getattr(value, "__module__", None), "numpy", "scipy.special"]
        names = [getattr(value, "__qualname__", None), getattr(value, "__name__", None), variable]
        for module, name in product(filter(None, modules), filter(None, names)):
            with suppress(DataError):
                if module != "__main__" and cls(module, name).resolve() is value:
                    return cls(module, name)
        return cls("__main__", variable)

    def resolve(self) -> Any:
        try:
            parts = self.name.split(".") if self.name else []
            return reduce(getattr, parts, importlib.import_module(self.module))
        except (ImportError, AttributeError) as error:
            remedy = f"Make the module {self.module!r} importable."
            if self.module == "__main__":
                remedy = "Define it at the top level of this script or notebook, as it was."
            raise DataError(
                f"The formula uses {self.name or self.module!r}, which cannot be found. {remedy}"
            ) from error


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """The variables of the frame `depth` levels above this function's caller."""
    frame = sys._getframe(depth + 1)
    return {**frame.f_globals, **frame.f_locals}


@dataclass(frozen=True, eq=False)
class Variables:
    """The user's values for the names in a formula, as they were when it was read."""

    values: dict[str, Any] = field(default_factory=dict)

    def capture(self, key: str, namespace: Mapping[str, Any], table: Table, code: str) -> None:
        """Remember the value of a name in `code`, which ends in "()" where it is called."""
        name = key.removesuffix("()")
        is_called = name != key
        if name in namespace and key != "I()":
            value = namespace[name]
            if isinstance(value, ModuleType):
                self.values[key] = Reference(value.__name__)
                return
            if callable(value) or not is_called:
                is_container = isinstance(value, list | dict | set | np.ndarray)
                self.values[key] = copy.copy(value) if is_container else value
                return
        if name in _PROVIDED:
            return
        if is_called and name in FUNCTIONS:
            raise DataError(f"Formulas have no {name}(). {FUNCTIONS[name]}")
        if key == "s()":
            raise DataError("s(...) can only be a whole term, right of '~'.")
        if is_called and name in CENSORED_RESPONSES:
            raise DataError(f"{name}(...) can only be the whole response, left of '~'.")
        if is_called:
            hint = f" Did you mean 'np.{name}'?" if hasattr(np, name) else ""
            functions = [*TRANSFORMS, "C", "keep", "group", "experiment", "absorb"]
            functions += CENSORED_RESPONSES
            functions += [other for other, value in namespace.items() if callable(value)]
            raise DataError(
                f"The formula calls {name!r}, which is not a known function."
                + (hint or did_you_mean(name, functions))
            )
        raise unknown_name(name, table, code)

    def used_in(self, codes: Iterable[str]) -> Variables:
        names = {name for code in codes for name in compile_expression(code).names}
        return Variables({key: value for key, value in self.values.items() if key in names})

    def restore(self, namespace: Mapping[str, Any]) -> None:
        """Take from `namespace` the values that could not be stored, where it has them."""
        for key, value in self.values.items():
            if isinstance(value, Reference) and value.module == "__main__":
                self.values[key] = namespace.get(value.name, value)

    def __getitem__(self, key: str) -> Any:
        if key not in self.values:
            return _PROVIDED[key.removesuffix("()")]
        value = self.values[key]
        return value.resolve() if isinstance(value, Reference) else value


def has_row_values(value: Any, table: Table) -> bool:
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    return isinstance(shape, tuple) and shape[:1] == (len(table),)


def levels_named_like_variables(text: str, table: Table, namespace: Mapping[str, Any]) -> list[str]:
    """The levels of the index that give way to a variable with other values on each row."""
    hidden = []
    for name in table.levels:
        value: Any = namespace.get(name)
        if has_row_values(value, table) and re.search(rf"\b{re.escape(name)}\b", text):
            own = factorize(table.column(name))[1]
            if np.ndim(value) > 1 or factorize(to_series(value))[1] != own:
                warn_of_hidden_level(name)
                hidden.append(name)
    return hidden


def warn_of_hidden_level(name: str) -> None:
    warn(
        f"{name!r} is both a level of the index and a variable, and the formula uses the variable. "
        f"To use the level, make it a column: data.reset_index({name!r}).",
        DataWarning,
    )


def unknown_name(name: str, table: Table, code: str = "") -> DataError:
    # Python reads a.b as an attribute of a, and a micro sign as the letter mu.
    misread = [c for c in table.names if normalize("NFKC", c).split(".")[0] == name]
    misread += [c for c in spelt_alike(name, table.names) if not c.isidentifier()]
    hint = f" Did you mean Q({misread[0]!r})?" if misread else ""
    if re.search(rf"\b{re.escape(name)}\.", code) or name.endswith(("TRUE", "FALSE", "Effects")):
        hint = hint or our_spelling(code)
    hint = hint or did_you_mean(name, [*table.names, *table.levels])
    hint = hint or f" Its columns are {listing(table.names)}." * bool(table.names)
    return DataError(f"The formula names {name!r}, which is not a column of the data.{hint}")
