"""``Surv(time, event)`` and ``censored(y, lower=, upper=)``, as the left side of a formula.

They are taken apart as text, and each argument is then read like any other factor. A function of
the user's own with either name keeps its meaning.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

from pqreg.errors import DataError
from pqreg.formula.expressions import syntax_tree, unparse

#: The arguments of each.
CENSORED_RESPONSES = {"Surv": ("time", "event"), "censored": ("y", "lower", "upper")}
_USAGE = {
    "Surv": "Write Surv(time, event), for times that are censored on the right. Delayed entry and "
    "intervals cannot be fitted.",
    "censored": "Write censored(y, lower=0), censored(y, upper=cap), or give both limits.",
}


def split_response(code: str, variables: Mapping[str, Any]) -> tuple[str, dict[str, str]]:
    """The response's own code, and by their names that of the event or of the limits, if any."""
    if not code.startswith(tuple(CENSORED_RESPONSES)) or not code.endswith(")"):
        return code, {}
    match syntax_tree(code):
        case ast.Call(ast.Name(id=function), values, keywords) if (
            function in CENSORED_RESPONSES and not (callable(variables.get(function)))
        ):
            names = CENSORED_RESPONSES[function]
        case _:
            return code, {}
    pairs = [*zip(names, values, strict=False), *((str(k.arg), k.value) for k in keywords)]
    given = {name: unparse(node, code) for name, node in pairs}
    is_valid = len(given) == len(values) + len(keywords) and given.keys() <= set(names)
    given = {name: text for name, text in given.items() if text != "None"}
    if not is_valid or names[0] not in given or len(given) < 2:
        raise DataError(f"{code} cannot be read. {_USAGE[function]}")
    return given.pop(names[0]), given
