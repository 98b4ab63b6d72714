"""Errors that say where a misspelt or misplaced keyword belongs."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from pqreg.errors import UsageError, did_you_mean

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")

#: The keywords that describe data, and the models whose `fit` takes each of the other keywords.
#: `explain_slips` fills both from the signatures.
_OF_THE_MODEL: set[str] = set()
_OF_FIT: dict[str, list[str]] = {}
#: Other packages' names for our options.
_SYNONYMS = {
    "alpha": "lam",
    "lambda_": "lam",
    "lambdas": "lam",
    "quantile": "tau",
    "seed": "random_state",
    "vcov": "cov_type",
    "se": "cov_type",
    "sample_weight": "weights",
    "nfolds": "cv",
}


def _pointer(keyword: str, function: str, known: list[str]) -> str:
    if _SYNONYMS.get(keyword) in known:
        return f" Did you mean {_SYNONYMS[keyword]!r}?"
    if function.startswith("fit"):
        if keyword in _OF_THE_MODEL:
            return " It describes the data, so give it when you make the model."
        if keyword in _OF_FIT:
            owners = _OF_FIT[keyword] if function == "fit" else ["fit"]
            return f" It is an option of {', '.join(f'{owner}()' for owner in owners)}."
    elif keyword in _OF_FIT:
        return f" It belongs to fit: write .fit({keyword}=...)."
    return did_you_mean(keyword, known) or f" It takes {', '.join(known)}."


def explain_slips(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Turn Python's errors for a call that does not match the signature into helpful ones."""
    signature = inspect.signature(function)
    known = [name for name in signature.parameters if name not in ("self", "cls")]
    title = function.__qualname__.removesuffix(".__init__")
    if function.__name__ == "fit":
        for keyword in known:
            _OF_FIT.setdefault(keyword, []).append(title)
    elif not function.__name__.startswith("fit"):
        _OF_THE_MODEL.update(known)

    @wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Returned:
        for keyword in kwargs:
            if keyword not in known:
                pointer = _pointer(keyword, function.__name__, known)
                raise UsageError(f"{title}() has no argument {keyword!r}.{pointer}")
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            raise UsageError(f"{title}(): {error}.") from None
        return function(*args, **kwargs)

    return checked
