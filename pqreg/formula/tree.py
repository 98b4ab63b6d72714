"""A formula's parse tree, and how large it would be when written out.

This is the one use of patsy's parser, which is not public; pyproject.toml bounds its version.
"""

from __future__ import annotations

import re
import tokenize
from collections.abc import Sequence
from math import comb
from typing import Any

import numpy as np
from patsy import PatsyError
from patsy.infix_parser import Operator
from patsy.parse_formula import parse_formula

from pqreg.errors import DataError
from pqreg.formula.spellings import our_spelling
from pqreg.inputs.table import Table
from pqreg.runtime.memory import check_memory

MARKER = re.compile(r"(keep|group|experiment|absorb)\((.*)\)", re.DOTALL)
#: All pairs of a thousand columns are fewer terms.
MOST_TERMS = 600_000
#: The rules against redundancy look at every subset of an interaction's categorical factors.
MOST_CROSSED, MOST_SUBSETS = 10, 1_000_000
_COMMA = Operator(",", 2, 50)
_BYTES_PER_TERM = 1000
_COUNTLESS = 1e12


def parse_tree(text: str) -> Any:
    try:
        return parse_formula(text, extra_operators=[_COMMA])
    except (PatsyError, SyntaxError, tokenize.TokenError, AssertionError) as caught:
        # From Python 3.12 the tokenizer has errors that patsy asserts cannot happen.
        error = caught.__context__ if isinstance(caught, AssertionError) else caught
        if error is None:
            raise
        if "too many nested" in str(error):
            raise DataError("The formula's brackets are too deeply nested.") from None
        hint = our_spelling(text).replace(" ", "\n", 1)
        if "`" in text or not (hint or text.isascii()):
            hint = '\nA column with an unusual name is written Q("name").'
        raise DataError(f"The formula cannot be read: {error}{hint}") from None


def too_many_crossings() -> DataError:
    return DataError(
        "The formula crosses too many categorical or boolean factors. The limit is "
        f"{MOST_CROSSED} in one interaction, and {MOST_SUBSETS:,} subsets of them in all. "
        "Lower the order, give booleans as 0/1 numbers, or combine factors into one column."
    )


def check_size(sides: Sequence[Any], table: Table, swept: Sequence[str], n_rows: int) -> None:
    """Refuse too many interactions before any is written out. `swept` is what ``.`` stands for."""
    counter = _Counter(table, swept)
    terms, subsets = sum(counter.count(side) for side in sides) - counter.dot
    if terms > MOST_TERMS:
        shown = f"{terms + len(swept):,.0f}" if terms < _COUNTLESS / 2 else "billions of"
        raise DataError(
            f"The formula has {shown} terms, and the limit is {MOST_TERMS:,}. Lower the order of "
            "its interactions, or leave columns out of them."
        )
    if subsets - terms > MOST_SUBSETS:
        raise too_many_crossings()
    # For fewer terms there is time to find the rows and columns exactly.
    if terms > 10_000:
        n_bytes = terms * (_BYTES_PER_TERM + 8.0 * n_rows)
        check_memory(n_bytes, f"The formula's {terms:,.0f} terms on {n_rows:,} rows")


class _Counter:
    """Counts terms, and subsets of their categorical factors, as if no term were repeated."""

    def __init__(self, table: Table, swept: Sequence[str]) -> None:
        self.table = table
        self.dot = np.array([len(swept), sum(map(self._subsets, swept))], dtype=float)

    def _subsets(self, code: str) -> int:
        return 1 + (code.startswith("C(") or self.table.is_labelled(code))

    def count(self, node: Any) -> np.ndarray:
        total = np.zeros(2)
        while node is not None and node.type in ("+", "-", ","):
            part = self.count(node.args[-1])
            # Removed columns make the rest smaller, but removed interactions are written out too.
            is_columns = node.args[-1].type in ("PYTHON_EXPR", "+") and part[0] <= self.dot[0]
            total += -part if node.type == "-" and is_columns else part
            node = node.args[0] if len(node.args) == 2 else None
        return np.clip(total + (0 if node is None else self._count_product(node)), 0, _COUNTLESS)

    def _count_product(self, node: Any) -> np.ndarray:
        if node.type == "PYTHON_EXPR":
            code = node.token.extra
            if (marker := MARKER.fullmatch(code)) and marker[2].strip():
                return self.count(parse_tree(marker[2]).args[-1])
            return self.dot if code == "." else np.array([1, self._subsets(code)])
        if node.type == "**":
            base, power = self.count(node.args[0]), str(getattr(node.args[1].token, "extra", ""))
            n = min(int(base[0]), 10**7)
            orders = range(1, min(int(power) if power.isdigit() else 1, n, 20) + 1)
            return sum((float(comb(n, k)) * (base / n) ** k for k in orders), np.zeros(2))
        if node.type in ("*", ":", "/"):
            left, right = map(self.count, node.args)
            return (node.type != "/") * left * right + (node.type != ":") * (left + right)
        return np.zeros(2)
