"""Indexes whose labels answer to a second key too."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

_DIGITS = 12


def rounded(label: Hashable) -> Hashable:
    return round(label, _DIGITS) if isinstance(label, float) else label


class AliasedIndex(pd.Index):
    """An index that tries `_label_for` on a key that it does not hold."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # pandas picks the class from the dtype, whichever class is asked for.
        index = pd.Index(*args, **kwargs)
        if type(index) is pd.Index:
            index.__class__ = cls
        return index

    def _label_for(self, key: Any) -> Any:
        """The label that `key` is another name for, or else `key`."""
        return key

    def _resolved(self, key: Any) -> Any:
        is_alias = isinstance(key, str | float) and not super().__contains__(key)
        return self._label_for(key) if is_alias else key

    def __contains__(self, key: Any) -> bool:
        return bool(super().__contains__(self._resolved(key)))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._resolved(key))

    def get_indexer(self, target: Any, *args: Any, **kwargs: Any) -> Any:
        keys = pd.Index([self._resolved(key) for key in target], tupleize_cols=False)
        return super().get_indexer(keys, *args, **kwargs)


class TauIndex(AliasedIndex):
    """Quantiles as they were given. ``np.arange(0.1, 1, 0.1)`` holds 0.30000000000000004, which
    prints as 0.3 and is looked up so."""

    def _label_for(self, key: Any) -> Any:
        return next((tau for tau in self if rounded(tau) == rounded(key)), key)


def tau_index(taus: Sequence[float] | pd.Index) -> pd.Index:
    """An index named "tau", which is a plain one unless some level is off its rounded value."""
    values = np.array(taus, dtype=float)
    if (values.round(_DIGITS) == values).all():
        return pd.Index(values, name="tau")
    return TauIndex(values, name="tau")


def with_tau_keys(labels: pd.Index) -> pd.Index:
    """The labels, with their last level made a `tau_index`."""
    if labels.nlevels == 1:
        return tau_index(labels)
    return labels.set_levels(tau_index(labels.levels[-1]), level=-1)
