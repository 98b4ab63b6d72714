"""``s(x, k=, by=, shape=)`` as text. A function of the user's own called s keeps its meaning."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

from pqreg.errors import DataError
from pqreg.formula.expressions import syntax_tree, unparse

_OPTIONS = ("k", "by", "shape")


def split_smooth(code: str, variables: Mapping[str, Any]) -> dict[str, str]:
    """The code of a smooth's "x" and of the options that it has; nothing for any other factor."""
    if not code.startswith("s") or not code.endswith(")") or callable(variables.get("s")):
        return {}
    match syntax_tree(code):
        case ast.Call(ast.Name(id="s"), [x], keywords) if all(k.arg in _OPTIONS for k in keywords):
            given = {str(keyword.arg): unparse(keyword.value, code) for keyword in keywords}
            if given.get("by", "").startswith(("'", '"')):
                raise DataError(f"In {code}, write the column of by= without quotes, or in Q().")
            return {"x": unparse(x, code)} | {
                k: text for k, text in given.items() if text != "None"
            }
        case ast.Call(ast.Name(id="s")):
            raise DataError(
                f"{code} cannot be read. s() takes one column, and then k=, by= and shape= by "
                "name. For a surface in two columns, write te(cr(a, df=4), cr(b, df=4))."
            )
    return {}
