"""The Python code in a formula: what it names, and its value on some data."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from pqreg.core.arrays import Bools
from pqreg.errors import DataError, PqregError
from pqreg.formula.transforms import transform_class
from pqreg.inputs.columns import EXACT_INTEGERS, is_missing

#: Code that mentions one of these deals with missing values itself.
_HANDLES_MISSING = frozenset(
    {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num"}
    | {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
)
_SUMMARY = re.compile(r"(nan)?(mean|median|std|var|min|max|sum|ptp|quantile|percentile)|average")
#: What each stateful transform has learned, by the number of its call in the code.
States = dict[int, dict[str, Any]]


def syntax_tree(source: str) -> ast.expr:
    try:
        return ast.parse(source, mode="eval").body
    except SyntaxError:
        raise DataError(
            f"{source!r} in the formula is not Python code. Join terms with '+', and write "
            f'a column with such a name as Q("{source}").'
        ) from None


def quoted_name(node: ast.AST) -> str | None:
    """The name in ``x`` or ``Q("x")``."""
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name(id="Q"), [ast.Constant(value=name)]):
            return str(name)
    return None


def in_code(column: str) -> str:
    """How a formula refers to a column."""
    return column if column.isidentifier() else f"Q({column!r})"


def quote_summaries(source: str, fix: Callable[[str], bool]) -> str:
    """Replace a call such as ``x.mean()`` by ``Q("x.mean()")`` if `fix` has made it a variable."""

    class Quoter(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            match node:
                case ast.Lambda() | ast.ListComp() | ast.GeneratorExp() | ast.DictComp():
                    return node
                case ast.Call(ast.Name(id=name) | ast.Attribute(attr=name)):
                    if _SUMMARY.fullmatch(name) and fix(code := ast.unparse(node)):
                        return ast.Call(ast.Name("Q", ast.Load()), [ast.Constant(code)], [])
            return self.generic_visit(node)

    return ast.unparse(Quoter().visit(syntax_tree(source))) if _SUMMARY.search(source) else source


@dataclass(frozen=True)
class Compiled:
    code: CodeType
    #: Columns and variables. A function's name ends in "()", so a column may share it.
    names: tuple[str, ...]
    handles_missing: bool


class _Rewriter(ast.NodeTransformer):
    """Turns outside names into keys of one mapping, and numbers the calls."""

    def __init__(self, tree: ast.AST) -> None:
        self.names: dict[str, str] = {}
        self._n_calls = 0
        self._local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def _outside(self, name: str) -> ast.Name:
        return ast.Name(self.names.setdefault(name, f"<{name}>"), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return node if node.id in self._local else self._outside(node.id)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise DataError(f"{ast.unparse(node)!r} is not a power in Python: use '**'.")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if (name := quoted_name(node)) is not None:
            return self._outside(name)
        function = node.func.id if isinstance(node.func, ast.Name) else None
        if function in ("Q", "C", "keep", "group", "experiment", "absorb"):
            place = "takes one name in quotes" if function == "Q" else "cannot be inside other code"
            raise DataError(f"In {ast.unparse(node)}, {function}() {place}.")
        if function is None or function in self._local:
            callee = self.visit(node.func)
        else:
            callee = self._outside(f"{function}()")
        self._n_calls += 1
        arguments = [ast.Constant(self._n_calls), callee, *map(self.visit, node.args)]
        return ast.Call(ast.Name("call", ast.Load()), arguments, [*map(self.visit, node.keywords)])


@lru_cache(maxsize=1024)
def compile_expression(source: str) -> Compiled:
    tree = syntax_tree(source)
    words = {getattr(node, "attr", getattr(node, "id", None)) for node in ast.walk(tree)}
    rewriter = _Rewriter(tree)
    body = ast.fix_missing_locations(ast.Expression(rewriter.visit(tree)))
    code = compile(body, "<formula>", "eval")
    return Compiled(code, tuple(rewriter.names), not words.isdisjoint(_HANDLES_MISSING))


def evaluate(
    source: str, values: Mapping[str, Any], states: States, rows: Bools, index: pd.Index
) -> Any:
    """Run `source` with its names bound to `values`, on all rows.

    A stateful transform that is not yet in `states` learns from `rows`, and is added. Stateful
    transforms give NaN outside `rows`.
    """
    code = compile_expression(source).code
    known = dict(states)

    def run(prepare: Callable[[Any], Any]) -> Any:
        learned = dict(known)
        namespace = {f"<{name}>": prepare(value) for name, value in values.items()}
        with np.errstate(all="ignore"):
            result = eval(code, {**namespace, "call": partial(_call, learned, rows, index)})
        states.update(learned)
        return result

    try:
        try:
            # Powers of integers overflow silently, so they come as floats where the code allows.
            return run(_float_copy)
        except (TypeError, IndexError):
            return run(_copy)
    except PqregError:
        raise
    except Exception as error:
        raise DataError(f"{source} cannot be computed: {error}") from error


def _copy(value: Any) -> Any:
    """The code may write to its arguments."""
    return value.copy() if isinstance(value, pd.Series | pd.DataFrame | np.ndarray) else value


def _float_copy(value: Any) -> Any:
    if isinstance(value, pd.Series | np.ndarray) and value.ndim and value.dtype.kind in "iuf":
        floats = np.array(value, dtype=float)
        if value.dtype.kind == "f" or np.abs(floats).max(initial=0) < EXACT_INTEGERS:
            if isinstance(value, np.ndarray):
                return floats
            return pd.Series(floats, value.index, name=value.name)
    return _copy(value)


def _call(
    states: States,
    rows: Bools,
    index: pd.Index,
    number: int,
    function: Any,
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    cls = transform_class(function)
    if cls is None:
        return function(*args, **kwargs)
    columns = {
        k: np.asarray(value)
        for k, value in enumerate(args)
        if k == 0 or isinstance(value, pd.Series) or np.shape(value)[:-1] == rows.shape
    }
    if not columns:
        raise ValueError("its column must come first, without a keyword")
    usable = rows.copy()
    for column in columns.values():
        if column.dtype.kind == "f" and np.isinf(column[rows]).any():
            raise ValueError("its argument is infinite (inf) on some rows")
        usable &= ~is_missing(column)
    is_learned = number in states
    if not usable.any() and not is_learned:
        raise ValueError("its argument is missing (NaN) on every row")
    if not usable.any():
        raise NoCompleteRows
    inputs = [columns[k][usable] if k in columns else value for k, value in enumerate(args)]
    transform = cls()
    if is_learned:
        vars(transform).update(states[number])
    else:
        transform.memorize_chunk(*inputs, **kwargs)
        transform.memorize_finish()
        states[number] = dict(vars(transform))
    part = np.asarray(transform.transform(*inputs, **kwargs))
    is_numeric = part.dtype.kind in "iuf"
    result = np.full((len(rows), *part.shape[1:]), np.nan, dtype=float if is_numeric else object)
    result[usable] = part
    return pd.Series(result, index=index) if result.ndim == 1 else result


class NoCompleteRows(DataError):
    """A transform that has learned its state has no row to apply it to."""
