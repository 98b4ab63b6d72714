"""A formula's text as lists of terms.

patsy parses the text. Its algebra of terms is done here, since patsy's knows neither ``.`` nor
our markers, and takes quadratic time and a stack frame per term.
"""

from __future__ import annotations

import ast
from collections.abc import Container, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain
from types import MappingProxyType
from typing import Any, NamedTuple

from pqreg.errors import DataError, DataWarning, UsageError, did_you_mean, warn
from pqreg.formula.censored import split_response
from pqreg.formula.expressions import compile_expression, in_code, quoted_name, syntax_tree
from pqreg.formula.smooth_calls import split_smooth
from pqreg.formula.tree import MARKER, check_size, parse_tree
from pqreg.formula.trends import split_trend
from pqreg.inputs.absorbed import check_absorbed
from pqreg.inputs.table import Table

#: Functions whose columns, with the intercept, span their argument.
_RECODINGS = ("C", "poly", "bs", "cr", "center", "standardize", "scale")
#: The same, unless the user has a function of the name.
_R_RECODINGS = ("factor", "ns")


class Factor(NamedTuple):
    """A column of the data, or Python code."""

    name: str
    column: str | None = None
    #: Whether it came from ``.`` rather than by name.
    is_swept: bool = False

    @property
    def key(self) -> Hashable:
        return (self.name,) if self.column is None else self.column


class Term(NamedTuple):
    """A product of factors. The intercept has none."""

    factors: tuple[Factor, ...]
    is_kept: bool = False
    #: The ``group(...)`` that it belongs to.
    group: str | None = None

    @property
    def key(self) -> frozenset[Hashable]:
        return frozenset(factor.key for factor in self.factors)

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors) or "Intercept"


class Smooth(NamedTuple):
    """The arguments of ``s(...)``."""

    x: Factor
    by: Factor | None
    #: The code of k and shape.
    options: Mapping[str, str]
    #: The term that gives each level of `by` its own height, unless that is absorbed.
    heights: Factor | None = None


@dataclass(frozen=True)
class Formula:
    text: str
    responses: list[Factor]
    #: In the order written, after the intercept.
    terms: list[Term]
    experiment: Factor | None
    #: Each is one factor of fixed effects, with a level for each combination of its labels.
    absorbed: tuple[Term, ...] = ()
    #: A position in `absorbed`, and a variable in which each of that factor's levels has a slope.
    trends: tuple[tuple[int, Factor], ...] = ()
    #: For a censored response: its "event", or its "lower" and "upper" limits.
    censoring: Mapping[str, Factor] = field(default_factory=dict)
    #: By the keys of their factors.
    smooths: Mapping[Hashable, Smooth] = field(default_factory=dict)

    @property
    def absorbed_factors(self) -> list[Factor]:
        return factors_of(self.absorbed) + [variable for _, variable in self.trends]


@dataclass
class _Sum:
    terms: list[Term] = field(default_factory=list)
    #: True after ``+ 1``, false after ``- 1`` or ``+ 0``.
    intercept: bool | None = None


def parse(
    text: str,
    table: Table,
    reserved: Iterable[str | None],
    variables: Mapping[str, Any] = MappingProxyType({}),
    n_rows: int = 0,
) -> Formula:
    """Read a formula whose ``.`` stands for the columns of `table` other than `reserved`.

    `variables` are the user's names, and `n_rows` is the most that the design will have.
    """
    if not isinstance(text, str):
        raise UsageError(
            f"formula must be text such as 'y ~ x1 + x2', not {type(text).__name__}. "
            "The classes, such as pqreg.QuantReg, take arrays."
        )
    try:
        return _parse(text, table, reserved, variables, n_rows)
    except RecursionError:
        raise DataError(
            "The formula is nested too deeply, or chains hundreds of factors with ':' or '*'."
        ) from None


def _parse(
    text: str,
    table: Table,
    reserved: Iterable[str | None],
    variables: Mapping[str, Any],
    n_rows: int,
) -> Formula:
    sides = parse_tree(text).args
    if len(sides) != 2:
        raise DataError(f"The formula {text!r} has no response. Write it as 'y ~ x1 + x2'.")
    check_size(sides, table, [], n_rows)
    algebra = _Algebra(table, None)
    left = algebra.evaluate(sides[0])
    has_products = any(len(term.factors) > 1 for term in left.terms)
    if left.intercept is not None or has_products or algebra.absent_removals or not left.terms:
        raise DataError("Left of '~' come the responses, joined by '+'. Put arithmetic in I(...).")
    responses, censoring = algebra.responses(left.terms, variables)

    # A first reading, in which '.' is empty, finds the columns that have another role.
    algebra = _Algebra(table, [])
    right = algebra.evaluate(sides[1])
    if len(algebra.experiments) > 1:
        raise DataError("A formula takes one experiment(...), of one column.")
    experiment = next(iter(algebra.experiments.values()), None)
    absorbed, trends = algebra.effects(variables)
    if algebra.has_dot:
        recodings = [*_RECODINGS, *(name for name in _R_RECODINGS if name not in variables)]
        taken = set(reserved) | {_recoded_column(term, recodings) for term in right.terms}
        for smooth in algebra.smooths(right.terms, variables).values():
            by = smooth.by and (smooth.by.column or _recoded_column(Term((smooth.by,)), recodings))
            taken |= {smooth.x.column, by}
        of_effects = factors_of(absorbed) + [variable for _, variable in trends]
        for factor in [*responses, *censoring.values(), *algebra.experiments.values(), *of_effects]:
            taken |= _columns_in(factor, table)
        swept = [Term((Factor(name, name, True),)) for name in table.names if name not in taken]
        swept += [Term((Factor(in_code(name)),)) for name in table.matrices if name not in taken]
        check_size(sides, table, [term.name for term in swept], n_rows)
        algebra = _Algebra(table, swept)
        right = algebra.evaluate(sides[1])
    algebra.check_removals()

    terms = _merged(right.terms)
    smooths = algebra.smooths(terms, variables)
    terms, smooths = _with_heights(terms, smooths, absorbed, table)
    keys = {term.key for term in terms} | {frozenset([own.x.key]) for own in smooths.values()}
    for response in responses:
        if frozenset([response.key]) in keys:
            raise DataError(f"{response.name!r} is both a response and a predictor.")
    # Fixed effects span the constant, so other factors are coded as beside an intercept.
    has_intercept = bool(absorbed) or right.intercept is not False
    terms = [Term(())] * has_intercept + terms
    return Formula(text, responses, terms, experiment, absorbed, trends, censoring, smooths)


def _with_heights(
    terms: list[Term], smooths: dict[Hashable, Smooth], absorbed: Iterable[Term], table: Table
) -> tuple[list[Term], dict[Hashable, Smooth]]:
    """Curves are centred, so the factor of ``by=`` must be a term. It is added if it is not."""

    def source(factor: Factor) -> Hashable:
        return _recoded_column(Term((factor,)), ("C", "factor")) or factor.key

    terms, smooths = list(terms), dict(smooths)
    of_effects = {source(term.factors[0]) for term in absorbed if len(term.factors) == 1}
    for key, smooth in smooths.items():
        if (by := smooth.by) is None or source(by) in of_effects:
            continue
        alone = (term.factors[0] for term in terms if len(term.factors) == 1)
        if (heights := next((own for own in alone if source(own) == source(by)), None)) is None:
            is_factor = not table.is_numeric(by.column) if by.column else source(by) != by.key
            heights = by if is_factor else Factor(f"C({by.name})")
            place = next(k for k, term in enumerate(terms) if key in term.key)
            terms.insert(place, Term((heights,), terms[place].is_kept))
        smooths[key] = smooth._replace(heights=heights)
    return terms, smooths


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    return [factor for term in terms for factor in term.factors]


class _Algebra:
    """Evaluates patsy's parse tree. `swept` is what ``.`` stands for, or None if it is barred."""

    def __init__(self, table: Table, swept: list[Term] | None) -> None:
        self.table = table
        self.swept = swept
        self.has_dot = False
        self.experiments: dict[Hashable, Factor] = {}
        self.absorbed: list[Term] = []
        #: Terms that were subtracted without being there.
        self.absent_removals: list[Term] = []

    def evaluate(self, node: Any) -> _Sum:
        if node.type in ("+", "-"):
            return self._sum(node)
        if node.type in ("ZERO", "ONE"):
            return _Sum(intercept=node.type == "ONE")
        if node.type == "PYTHON_EXPR":
            return _Sum(self._atom(node.token.extra))
        if node.type == "**":
            return _Sum(self._power(*node.args))
        if node.type not in ("*", ":", "/"):
            found = node.token.extra if node.type == "NUMBER" else node.type
            raise DataError(
                f"The formula has {found!r} out of place. Join terms with '+', and put "
                "arithmetic in I(...)."
                + f" For the column, write Q({found!r})."
                * (found in self.table)
            )
        left, right = (self._operand(side) for side in node.args)
        if node.type == "/":
            factors = tuple({f.key: f for term in left for f in term.factors}.values())
            return _Sum(left + _interactions([Term(factors)] if left else [], right))
        return _Sum((left + right if node.type == "*" else []) + _interactions(left, right))

    def _sum(self, node: Any) -> _Sum:
        steps = []
        while node is not None and node.type in ("+", "-"):
            steps.append((node.type, node.args[-1]))
            node = node.args[0] if len(node.args) == 2 else None
        total = _Sum() if node is None else self.evaluate(node)
        for sign, operand in reversed(steps):
            n_absorbed = len(self.absorbed)
            part = self.evaluate(operand)
            if sign == "-" and len(self.absorbed) > n_absorbed:
                raise DataError("absorb(...) cannot be removed with '-'. Leave it out.")
            if part.intercept is not None:
                total.intercept = part.intercept == (sign == "+")
            if sign == "+":
                total.terms += part.terms
            elif part.terms:
                total.terms = self._without(total.terms, part.terms)
        return total

    def _without(self, terms: list[Term], removed: list[Term]) -> list[Term]:
        """``keep(x) + . - x`` keeps x: only a term with the same markers is removed."""
        unwanted = {(term.key, *term[1:]) for term in removed}
        rest = [term for term in terms if (term.key, *term[1:]) not in unwanted]
        if len(rest) == len(terms):
            self.absent_removals += removed
        return rest

    def check_removals(self) -> None:
        """Refuse to remove what is neither in the model nor a column, as it may be misspelt."""
        for term in self.absent_removals:
            if any(factor.column is None for factor in term.factors):
                raise DataError(
                    f"The formula removes {term.name!r}, which is not among the terms before it."
                    + did_you_mean(term.name, self.table.names)
                )
            if not self.has_dot and len(term.factors) == 1:
                warn(
                    f"'- {term.name}' has no effect, since it is not among the terms before it. "
                    "Write I(a - b) for a difference, and x1 + x2 + x3 for Stata's x1-x3.",
                    DataWarning,
                )

    def _operand(self, node: Any) -> list[Term]:
        before = len(self.experiments) + len(self.absorbed)
        part = self.evaluate(node)
        if part.intercept is not None:
            raise DataError("'0' and '1' can only be added to a formula or removed from it.")
        if len(self.experiments) + len(self.absorbed) > before:
            raise DataError("experiment(...) or absorb(...) must be a term by itself.")
        return part.terms

    def _power(self, base: Any, exponent: Any) -> list[Term]:
        power = exponent.token.extra if exponent.type in ("ONE", "NUMBER") else ""
        if not power.isdigit():
            raise DataError("'**' takes a positive whole number. Put arithmetic in I(...).")
        terms = self._operand(base)
        if base.type == "PYTHON_EXPR" and base.token.extra != "." and len(terms) == 1:
            name = terms[0].name
            raise DataError(
                f"In a formula {name}**{power} is just {name}. "
                f"Write I({name}**{power}) or poly({name}, {power})."
            )
        result = terms
        for _ in range(1, min(int(power), len(terms))):
            result = _merged(chain(result, (_product(a, b) for a in terms for b in result)))
        return list(result)

    def _atom(self, code: str) -> list[Term]:
        marker = MARKER.fullmatch(code)
        if self.swept is None and (marker or code == "."):
            raise DataError(f"{code!r} belongs on the right of '~'.")
        if code == ".":
            self.has_dot = True
            return list(self.swept or [])
        if marker is None and "|" in code and _is_bitwise_or(syntax_tree(code)):
            raise DataError(
                f"In {code!r}, '|' is not an operator of formulas. Write + absorb(...) for fixed "
                "effects, experiment(...) for data sets, or I(a | b) for Python's 'or'. For lme4's "
                "random slopes (x | g), fit riaq with groups='g' and penalty='ridge'."
            )
        if marker is None:
            return [Term((Factor(code, self._column_named(code)),))]
        kind, inner = marker.groups()
        if not inner.strip():
            raise DataError(f"{kind}() needs a column.")
        node, arguments = parse_tree(inner).args[-1], []
        while node.type == ",":
            node, last = node.args
            arguments.append(last)
        terms = [term for part in [node, *arguments[::-1]] for term in self._operand(part)]
        if kind == "keep":
            return [term._replace(is_kept=True) for term in terms]
        if kind == "group":
            return [term._replace(group=code) for term in terms]
        if kind == "absorb":
            if not terms:
                raise DataError(f"{code} must name its columns.")
            self.absorbed += terms
            return []
        if len(terms) != 1 or len(terms[0].factors) != 1:
            raise DataError(f"{code} must name one column.")
        self.experiments[terms[0].key] = terms[0].factors[0]
        return []

    def responses(
        self, terms: list[Term], variables: Mapping[str, Any]
    ) -> tuple[list[Factor], dict[str, Factor]]:
        """The responses, and what says where one is censored."""
        responses = [term.factors[0] for term in _merged(terms)]
        parts = [split_response(factor.name, variables) for factor in responses]
        if not any(arguments for _, arguments in parts):
            return responses, {}
        if len(responses) > 1:
            raise DataError("A censored response must be the only one left of '~'. rq fits it.")
        ((code, arguments),) = parts
        censoring = {name: Factor(own, self._column_named(own)) for name, own in arguments.items()}
        return [Factor(code, self._column_named(code))], censoring

    def effects(
        self, variables: Mapping[str, Any]
    ) -> tuple[tuple[Term, ...], tuple[tuple[int, Factor], ...]]:
        """The absorbed factors and their trends, each once."""
        factors: dict[Hashable, Term] = {}
        trends: dict[Hashable, tuple[int, Factor]] = {}
        written = []
        for term in self.absorbed:
            written.append(":".join(sorted(f.column or f.name for f in term.factors)))
            parts = [split_trend(factor.name, self.table, variables) for factor in term.factors]
            owner = Term(tuple(Factor(code, self._column_named(code)) for code, _ in parts))
            factors.setdefault(owner.key, owner)
            position = list(factors).index(owner.key)
            for code in chain.from_iterable(codes for _, codes in parts):
                variable = Factor(code, self._column_named(code))
                trends[position, variable.key] = position, variable
        check_absorbed(written)
        return tuple(factors.values()), tuple(trends.values())

    def smooths(self, terms: list[Term], variables: Mapping[str, Any]) -> dict[Hashable, Smooth]:
        found: dict[Hashable, Smooth] = {}
        taken = {term.factors[0].key: term.name for term in terms if len(term.factors) == 1}
        for term, factor in ((one, own) for one in terms for own in one.factors):
            if factor.column is not None or not (given := split_smooth(factor.name, variables)):
                continue
            if len(term.factors) > 1:
                raise DataError(
                    f"In {term.name}, a smooth cannot be multiplied. For a curve per level, write "
                    "s(x, by=g). For other products, write ns(x, df=4)."
                )
            codes = [given.pop(role, "") for role in ("x", "by")]
            x, by = (Factor(code, self._column_named(code)) for code in codes)
            if (other := taken.setdefault(x.key, factor.name)) != factor.name:
                raise DataError(
                    f"{factor.name} holds the straight line in {x.name}, and so does {other}. "
                    "Keep one of them."
                )
            found[factor.key] = Smooth(x, by if by.name else None, given)
        return found

    def _column_named(self, code: str) -> str | None:
        if code in self.table and all(part.isidentifier() for part in code.split(".")):
            return code
        name = quoted_name(syntax_tree(code)) if code.startswith("Q(") else None
        return name if name in self.table else None


def _is_bitwise_or(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr)


def _interactions(left: list[Term], right: list[Term]) -> list[Term]:
    return [_product(first, second) for first in left for second in right]


def _product(first: Term, second: Term) -> Term:
    """A product is kept if both sides are, and is in a group if either side is."""
    known = first.key
    added = tuple(factor for factor in second.factors if factor.key not in known)
    if not added:
        return first
    if known < second.key:
        return second
    group = None
    if first.group or second.group:
        group = ":".join(sorted(term.group or term.name for term in (first, second)))
    return Term(first.factors + added, first.is_kept and second.is_kept, group)


def _merged(terms: Iterable[Term]) -> list[Term]:
    """Each term once, in its first place, with all the markers that it was given."""
    merged: dict[frozenset[Hashable], Term] = {}
    for term in terms:
        key = term.key
        first = merged.setdefault(key, term)
        if first is term:
            continue
        if first.group and term.group and first.group != term.group:
            raise DataError(f"{term.name!r} is in two groups: {first.group} and {term.group}.")
        is_named_later = len(key) == 1 and first.factors[0].is_swept
        factors = term.factors if is_named_later else first.factors
        merged[key] = Term(factors, first.is_kept or term.is_kept, first.group or term.group)
    return list(merged.values())


def _columns_in(factor: Factor, table: Table) -> set[str | None]:
    """The columns that a factor reads, also where it takes them from a frame: ``data.y``."""
    if factor.column is not None:
        return {factor.column}
    names: set[str | None] = set(compile_expression(factor.name).names)
    for node in ast.walk(syntax_tree(factor.name)):
        match node:
            case ast.Attribute(ast.Name(id=owner), name) | ast.Subscript(
                ast.Name(id=owner), ast.Constant(value=str(name))
            ) if owner not in table and owner != "np":
                names.add(name)
    return names


def _recoded_column(term: Term, recodings: Container[str]) -> str | None:
    """The column of a term such as ``C(race)``, which ``.`` must not bring in a second time."""
    if len(term.factors) == 1 and term.factors[0].column is None:
        match syntax_tree(term.name):
            case ast.Call(ast.Name(id=function), [argument, *_]) if function in recodings:
                return quoted_name(argument)
    return None
