"""Values as plain data: a tree that JSON can hold, and a list of numeric arrays."""

from __future__ import annotations

import dataclasses
import datetime
import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pqreg.errors import DataError
from pqreg.inputs.columns import plain_label

_ZONE_FILE = re.compile(r"tzfile\('(.*zoneinfo[^/\\]*[/\\]+)?(?P<name>\w[^']*)'\)")
_UNKNOWN_TYPE = (TypeError, ValueError, ImportError, KeyError, NotImplementedError)
#: Each kind of value's tag, its type, and how to take it apart and put it together again.
#: A subclass comes before its base.
_KINDS: tuple[tuple[str, type, Callable[[Any], tuple[Any, ...]], Callable[..., Any]], ...] = (
    ("float", float, lambda v: (repr(v),), float),
    ("list", list, tuple, lambda *items: list(items)),
    ("set", set, tuple, lambda *items: set(items)),
    ("dict", dict, lambda v: tuple(v.items()), lambda *items: dict(items)),
    ("range", range, lambda v: (v.start, v.stop, v.step), range),
    ("bytes", bytes, lambda v: (v.hex(),), bytes.fromhex),
    ("timestamp", datetime.datetime, lambda v: _time_parts(v), lambda *parts: _time(*parts)),
    ("date", datetime.date, lambda v: (v.isoformat(),), datetime.date.fromisoformat),
    ("time", datetime.time, lambda v: (v.isoformat(),), datetime.time.fromisoformat),
    ("duration", datetime.timedelta, lambda v: (pd.Timedelta(v).value,), pd.Timedelta),
    ("period", pd.Period, lambda v: (str(v), v.freqstr), pd.Period),
    ("interval", pd.Interval, lambda v: (v.left, v.right, v.closed), pd.Interval),
    (
        "csc",
        sparse.csc_array,
        lambda v: ((v.data, v.indices, v.indptr), v.shape),
        sparse.csc_array,
    ),
    (
        "objects",
        np.ndarray,
        lambda v: (tuple(v.ravel().tolist()), v.shape),
        lambda items, shape: np.fromiter(items, dtype=object).reshape(shape),
    ),
    (
        "range_index",
        pd.RangeIndex,
        lambda v: (v.start, v.stop, v.step, v.name),
        lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    ),
    (
        "multi_index",
        pd.MultiIndex,
        lambda v: tuple(map(v.get_level_values, range(v.nlevels))),
        lambda *levels: pd.MultiIndex.from_arrays(levels),
    ),
    (
        "categorical_index",
        pd.CategoricalIndex,
        lambda v: (v.codes, v.categories, v.ordered, v.name),
        lambda *parts: pd.CategoricalIndex(pd.Categorical.from_codes(*parts[:3]), name=parts[3]),
    ),
    ("index", pd.Index, lambda v: _index_parts(v), lambda *parts: _index(*parts)),
    (
        "series",
        pd.Series,
        lambda v: (pd.Index(v, tupleize_cols=False), v.index),
        lambda values, index: pd.Series(values.array, index, name=values.name),
    ),
)
_BUILDERS = {tag: build for tag, _, _, build in _KINDS}


def _zone_name(zone: datetime.tzinfo | None) -> str | None:
    """A name by which pandas finds this time zone on any machine, if it has one."""
    if name := getattr(zone, "key", getattr(zone, "zone", None)):
        return str(name)
    if found := _ZONE_FILE.match(repr(zone)):
        return "dateutil/" + re.sub(r"\\+", "/", found["name"])
    # Only a zone with a fixed offset knows it without a date.
    offset = None if zone is None else zone.utcoffset(None)
    return None if offset is None else str(datetime.timezone(offset))


def _time_parts(time: datetime.datetime) -> tuple[str, ...]:
    zone = _zone_name(time.tzinfo)
    return (time.isoformat(),) if zone is None else (time.isoformat(), zone)


def _time(text: str, zone: str | None = None) -> pd.Timestamp:
    time = pd.Timestamp(text)
    with suppress(*_UNKNOWN_TYPE):
        time = time if zone is None else time.tz_convert(zone)
    return time


def _index_parts(index: pd.Index) -> tuple[Any, ...]:
    dtype = str(index.dtype)
    if isinstance(index.dtype, pd.DatetimeTZDtype):
        if (zone := _zone_name(index.tz)) is None:
            # Each time keeps its own offset from UTC.
            return tuple(None if time is pd.NaT else time for time in index), "object", index.name
        values, dtype = index.tz_convert(None).to_numpy(), f"datetime64[{index.unit}, {zone}]"
    elif isinstance(index.dtype, np.dtype) and index.dtype != object:
        values = index.to_numpy()
    else:
        values = tuple(
            None if pd.isna(v) is True else v if type(v) in (str, int, float) else plain_label(v)
            for v in index.tolist()
        )
    return values, dtype, index.name


def _index(values: Any, dtype: str, name: Any) -> pd.Index:
    listed = values if isinstance(values, np.ndarray) else np.fromiter(values, dtype=object)
    index = pd.Index(listed, dtype=listed.dtype, name=name)
    if isinstance(index, pd.DatetimeIndex) and "," in dtype:
        index = index.tz_localize("UTC")
        # Format 1 gave a dateutil zone as the path of its file.
        dtype = _ZONE_FILE.sub(r"dateutil/\g<name>", dtype)
    # The labels matter more than a dtype that this installation may not know.
    with suppress(*_UNKNOWN_TYPE):
        index = index.astype(dtype)
    return index


class Codec:
    """Packs and unpacks values. `records` gives the tag under which each dataclass is stored.

    A tuple becomes a JSON array, and any other compound value an object with its tag as one key.
    """

    def __init__(self, records: Mapping[str, type], arrays: list[np.ndarray]) -> None:
        self.arrays = arrays
        self._records = records
        self._tags = {cls: tag for tag, cls in records.items()}

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = plain_label(value) if value.dtype.kind in "mM" else value.item()
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float and math.isfinite(value):
            return value
        if isinstance(value, tuple) and not hasattr(value, "_fields"):
            return [self.pack(item) for item in value]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if type(value) in self._tags:
            names = [field.name for field in dataclasses.fields(value)]
            return {self._tags[type(value)]: {n: self.pack(getattr(value, n)) for n in names}}
        for tag, cls, take_apart, _ in _KINDS:
            # A subclass of a container, such as a defaultdict, would lose its behaviour.
            if type(value) is cls or (isinstance(value, cls) and cls.__module__ != "builtins"):
                return {tag: self.pack(take_apart(value))}
        raise DataError(f"A value of type {type(value).__name__} cannot be stored.")

    def unpack(self, tree: Any) -> Any:
        if isinstance(tree, list):
            return tuple(self.unpack(item) for item in tree)
        if not isinstance(tree, dict):
            return tree
        ((tag, content),) = tree.items()
        if tag == "array":
            return self.arrays[content]
        if tag in self._records:
            return self._records[tag](**{name: self.unpack(v) for name, v in content.items()})
        return _BUILDERS[tag](*self.unpack(content))
