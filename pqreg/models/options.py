"""Checking the values of `fit`'s options."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.labels import rounded
from pqreg.errors import OptionError, UsageError, did_you_mean, listing
from pqreg.runtime.parallel import Workers


def read_numbers(name: str, value: Any) -> Floats:
    """A number or a flat, non-empty sequence of them, as a vector without NaN."""
    try:
        raw = np.atleast_1d(np.asarray(value))
        numbers = None if raw.dtype.kind in "USb" else raw.astype(float)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or numbers.ndim != 1:
        raise UsageError(f"{name} must be a number or a sequence of numbers, not {value!r}.")
    if not len(numbers) or np.isnan(numbers).any():
        raise OptionError(f"{name} must not be empty or hold NaN.")
    return numbers


def read_number(name: str, value: Any, *, positive: bool = False) -> float:
    """One finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise UsageError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not 0 <= number < np.inf or (positive and number == 0):
        kind = "positive" if positive else "non-negative"
        raise OptionError(f"{name} must be finite and {kind}, not {value!r}.")
    return number


def read_l1_ratio(penalty: str | None, value: Any) -> float | None:
    """The lasso's share of an elastic net, with its default filled in."""
    if penalty != "elasticnet":
        if value is not None:
            raise OptionError(
                f"l1_ratio is the lasso's share of 'elasticnet'; it has no effect on "
                f"penalty={penalty!r}."
            )
        return None
    if value is None:
        return 0.5
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise OptionError(f"l1_ratio must be a number from 0 (ridge) to 1 (lasso), not {value!r}.")
    return float(value)


def read_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def read_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise UsageError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def read_taus(tau: Any, q: Any, default: tuple[float, ...]) -> tuple[float, ...]:
    if tau is not None and q is not None:
        raise OptionError("q is another name for tau; give one of them.")
    if tau is None and q is None:
        return default
    taus = read_numbers("tau", q if tau is None else tau)
    if len(outside := taus[(taus <= 0) | (taus >= 1)]):
        raise OptionError(f"tau must lie strictly between 0 and 1, not {outside[0]:g}.")
    if len(np.unique(taus)) < len(taus):
        raise OptionError(f"tau holds a value twice: {listing(taus.tolist())}.")
    return tuple(taus.tolist())


def read_strengths(name: str, value: Any) -> Floats | None:
    """A penalty's strength or grid, in the order given; None leaves it to the method."""
    if value is None:
        return None
    strengths = read_numbers(name, value)
    if len(bad := strengths[(strengths < 0) | np.isinf(strengths)]):
        raise OptionError(f"{name} must be finite and not negative, not {bad[0]:g}.")
    return strengths


def read_shares(name: str, value: Any, labels: Sequence[Hashable]) -> tuple[float, ...] | None:
    """A positive weight for each label, from a sequence in their order or a mapping."""
    if value is None:
        return None
    keys = [rounded(label) for label in labels]
    if isinstance(value, pd.Series) and set(map(rounded, value.index)) == set(keys):
        value = value.to_dict()
    if isinstance(value, Mapping):
        by_key = {rounded(label): share for label, share in value.items()}
        if set(by_key) != set(keys):
            raise OptionError(f"{name} must name {listing(keys)}, not {listing(value)}.")
        value = [by_key[key] for key in keys]
    shares = read_numbers(name, value)
    if len(shares) != len(labels):
        raise OptionError(
            f"{name} has {len(shares)} values; it needs one for each of {listing(labels)}."
        )
    return tuple(read_number(name, share, positive=True) for share in shares.tolist())


def columns_named(design: Design, name: Any, option: str) -> Ints:
    """The design columns that a column's or a predictor group's name stands for."""
    if str(name) in design.columns:
        return np.array([design.columns.index(str(name))])
    if str(name) in design.block_names:
        return np.flatnonzero(design.blocks == design.block_names.index(str(name)))
    hint = did_you_mean(name, design.columns + design.block_names)
    raise OptionError(
        f"{option} names {name!r}, which is not a column or term of the model."
        + (hint or f" The columns are {listing(design.columns)}.")
    )


def read_penalty_factor(value: Any, design: Design) -> Floats:
    """A factor per column, from a mapping by name or a sequence with or without the intercept."""
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        value = value.to_dict()
    if isinstance(value, Mapping):
        factors = np.ones(design.n_columns)
        for name, factor in value.items():
            columns = columns_named(design, name, "penalty_factor")
            factors[columns] = read_numbers("penalty_factor", factor)
            if factors[columns].any() and not design.penalty_factor[columns].any():
                raise OptionError(f"penalty_factor has no effect on {name!r}: it is unpenalized.")
    else:
        factors = read_numbers("penalty_factor", value)
        if design.intercept is not None and len(factors) == design.n_predictors:
            factors = np.insert(factors, design.intercept, 0.0)
        if len(factors) != design.n_columns:
            raise OptionError(
                f"penalty_factor has {len(factors)} values, but the design has "
                f"{design.n_columns} columns: {listing(design.columns)}."
            )
    if (factors < 0).any():
        raise OptionError(f"penalty_factor must not be negative, but holds {factors.min():g}.")
    factors = np.where(design.penalty_factor > 0, factors, 0.0)
    if np.isinf(factors).all():
        raise OptionError("penalty_factor excludes every column of the model.")
    return factors


def read_seed(random_state: Any) -> int:
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return read_count("random_state", random_state, 0)


def read_workers(n_jobs: Any, progress: Any) -> Workers:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(f"n_jobs must be a non-zero whole number or None, not {n_jobs!r}.")
    return Workers(
        None if n_jobs is None else int(n_jobs),
        None if progress is None else read_flag("progress", progress),
    )


def describe_shares(parts: str, shares: tuple[float, ...] | None) -> list[str]:
    """A sentence for a methods section on what `read_shares` read, if it was given."""
    if shares is None:
        return []
    return [f"The {parts}' losses had the weights {', '.join(f'{one:g}' for one in shares)}."]
