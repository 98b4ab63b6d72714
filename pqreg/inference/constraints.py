"""Reading linear constraints ``R params = q`` from text or arrays.

Parameter names hold commas, brackets and equals signs, so known names are matched first, and
only the text between them is read as arithmetic. Nothing is evaluated as code.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats
from pqreg.errors import OptionError, did_you_mean, listing

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])")
_QUOTED = re.compile(r"`([^`]+)`")
_WORD = re.compile(r"(\[[^\]]*\]|(?<=\w)\([^()]*\)|[^\s=,+*/()-])+")
_GOES_ON = re.compile(r"[\w.:\[]")

#: Names, each with its parameter's position or with the reason why it has none.
Vocabulary = Mapping[str, int | str]


def read_constraints(given: Any, vocabulary: Vocabulary, n_params: int) -> tuple[Floats, Floats]:
    """`R` and `q` from a string, several strings, a dict of values, `R` alone or ``(R, q)``."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple | pd.Index) and all(isinstance(t, str) for t in texts):
        rows = [row for text in texts for row in _Parser(text, vocabulary, n_params).read()]
        forms = np.reshape(rows, (len(rows), n_params + 1))
        R, q = forms[:, :-1], -forms[:, -1]
    elif isinstance(given, Mapping):
        R = np.eye(n_params)[[_position(name, vocabulary) for name in given]]
        R, q = _read_arrays((R, list(given.values())), n_params)
    else:
        R, q = _read_arrays(given, n_params)
    if not len(R):
        raise OptionError("There is no constraint to test.")
    if not (np.isfinite(R).all() and np.isfinite(q).all()):
        raise OptionError("Constraints must be finite.")
    if not R.any(axis=1).all():
        raise OptionError(
            "A constraint involves no parameter. Coefficients that the structure ties are one "
            "parameter, so their difference cannot be tested."
        )
    return R, q


def _read_arrays(given: Any, n_params: int) -> tuple[Floats, Floats]:
    is_pair = isinstance(given, tuple) and len(given) == 2 and not np.isscalar(given[0])
    matrix, values = given if is_pair else (given, 0.0)
    try:
        R = np.atleast_2d(np.asarray(matrix, dtype=float))
        q = np.broadcast_to(np.asarray(values, dtype=float).ravel(), len(R))
    except (TypeError, ValueError):
        raise OptionError(
            "Constraints must be a string, a list of strings, a matrix R, or a pair (R, q) with "
            "a value in q for each row of R."
        ) from None
    if R.ndim != 2 or R.shape[1] != n_params:
        raise OptionError(
            f"The constraint matrix has shape {R.shape}, but needs a column for each of the "
            f"{n_params} entries of params."
        )
    return R, q


def _position(name: str, vocabulary: Vocabulary) -> int:
    entry = vocabulary.get(name)
    if entry is None:
        known = [key for key, value in vocabulary.items() if isinstance(value, int)]
        hint = did_you_mean(name, known) or f" The parameters are {listing(known)}."
        raise OptionError(f"No parameter is named {name!r}.{hint}")
    if isinstance(entry, str):
        raise OptionError(entry)
    return entry


class _Parser:
    """Recursive descent over linear forms: a coefficient per parameter, then a constant."""

    def __init__(self, text: str, vocabulary: Vocabulary, n_params: int) -> None:
        self.text, self.vocabulary, self.n_params = text, vocabulary, n_params
        self.rest = text.strip()
        self.on_right = False

    def read(self) -> list[Floats]:
        """The forms that the text sets to zero."""
        forms = self._equalities()
        while self._take(","):
            forms += self._equalities()
        if self.rest:
            self._fail(f"{self.rest!r} is unexpected")
        return forms

    def _equalities(self) -> list[Floats]:
        self.on_right = False
        sides = [self._sum()]
        while self._take("==") or self._take("="):
            self.on_right = True
            sides.append(self._sum())
        return [left - right for left, right in pairwise(sides)] or sides

    def _sum(self) -> Floats:
        form = self._product()
        while (is_difference := self._take("-")) or self._take("+"):
            form = form - self._product() if is_difference else form + self._product()
        return form

    def _product(self) -> Floats:
        form = self._factor()
        while (is_division := self._take("/")) or self._take("*"):
            other = self._factor()
            if other[:-1].any() and (is_division or form[:-1].any()):
                self._fail("it is not linear in the parameters")
            if is_division and other[-1] == 0:
                self._fail("it divides by zero")
            if other[:-1].any():
                form, other = other, form
            form = form / other[-1] if is_division else form * other[-1]
        return form

    def _factor(self) -> Floats:
        form = np.zeros(self.n_params + 1)
        name, number = self._known_name(), _NUMBER.match(self.rest)
        if number and name == number[0] and self.on_right:
            self._fail(f"write `{name}` for the parameter or {float(name):e} for the number")
        if number and len(number[0]) > len(name):
            self._take(number[0])
            form[-1] = float(number[0])
        elif name:
            self._take(name)
            form[_position(name, self.vocabulary)] = 1.0
        elif quoted := _QUOTED.match(self.rest):
            self._take(quoted[0])
            form[_position(quoted[1], self.vocabulary)] = 1.0
        elif self._take("("):
            form = self._sum()
            if not self._take(")"):
                self._fail("a parenthesis is not closed")
        elif self._take("-"):
            form = -self._factor()
        elif self._take("+"):
            form = self._factor()
        else:
            if word := _WORD.match(self.rest):
                _position(word[0], self.vocabulary)
            self._fail("a name or a number is missing")
        return form

    def _known_name(self) -> str:
        """The longest whole name at the start of the remaining text, or nothing."""
        rest = self.rest
        found = [name for name in self.vocabulary if rest.startswith(name)]
        return max((n for n in found if not _GOES_ON.match(rest, len(n))), key=len, default="")

    def _take(self, token: str) -> bool:
        found = self.rest.startswith(token)
        if found:
            self.rest = self.rest[len(token) :].lstrip()
        return found

    def _fail(self, reason: str) -> NoReturn:
        raise OptionError(f"The constraint {self.text!r} cannot be read: {reason}.")
