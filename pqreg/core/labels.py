"""Labels for quantiles that answer to their rounded values too.

``np.arange(0.1, 1, 0.1)`` holds 0.30000000000000004, which prints as 0.3 and is looked up so.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

_DIGITS = 12


def rounded(label: Hashable) -> Hashable:
    return round(label, _DIGITS) if isinstance(label, float) else label


class TauIndex(pd.Index):
    """Holds the levels as they were given. A key that rounds like one of them finds it."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # pandas picks the class from the dtype, whichever class is asked for.
        index = pd.Index(*args, **kwargs)
        if type(index) is pd.Index and index.dtype == float:
            index.__class__ = cls
        return index

    def _nearest(self, key: Any) -> Any:
        if self.dtype != float or not isinstance(key, float) or super().__contains__(key):
            return key
        values = self.to_numpy()
        alike = values[values.round(_DIGITS) == np.round(key, _DIGITS)]
        return alike[0] if len(alike) else key

    def __contains__(self, key: Any) -> bool:
        return bool(super().__contains__(self._nearest(key)))

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._nearest(key))

    def get_indexer(self, target: Any, *args: Any, **kwargs: Any) -> Any:
        if (keys := pd.Index(target)).dtype == float:
            target = pd.Index([self._nearest(key) for key in keys])
        return super().get_indexer(target, *args, **kwargs)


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
