"""Other libraries' functions that learn from a column, made to treat new rows like the old.

Each runs as it is on the data given to the model, and what it did is noted as plain values.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pqreg.errors import DataWarning, warn

State = dict[str, Any]
#: Functions that shift and scale their argument, by package.
_SCALERS = {
    "scipy": ("zscore",),
    "sklearn": ("scale", "minmax_scale", "maxabs_scale", "robust_scale"),
}


def learn(function: Any, x: Any, /, *args: Any, **kwargs: Any) -> tuple[Any, State | None]:
    """The call's result, and a state for `apply` if the function is one that learns."""
    if _learns_bins(function, args, kwargs):
        result, edges = function(x, *args, **kwargs, retbins=True)
        is_right = function is pd.qcut or (args[1] if len(args) > 1 else kwargs.get("right", True))
        state = {"edges": pd.Index(edges), "right": bool(is_right), "labels": None}
        if isinstance(result.dtype, pd.CategoricalDtype):
            labels, is_ordered = result.dtype.categories, bool(result.dtype.ordered)
            if not is_ordered:
                # Such labels may repeat, and their categories are sorted.
                labels = pd.Index(args[2] if len(args) > 2 else kwargs["labels"])
            state |= {"labels": labels, "ordered": is_ordered}
        return result, state
    result = function(x, *args, **kwargs)
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    if getattr(function, "__name__", None) not in _SCALERS.get(package, ()):
        return result, None
    before, after = np.asarray(x, dtype=float), np.asarray(result, dtype=float)
    if np.isnan(after).all():
        return result, None
    low, high = np.nanargmin(after), np.nanargmax(after)
    slope = (after[high] - after[low]) / (before[high] - before[low] or 1.0)
    return result, {"origin": float(before[low]), "start": float(after[low]), "slope": float(slope)}


def _learns_bins(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    if function is not pd.qcut and function is not pd.cut:
        return False
    # Further on in the arguments is retbins, which changes what is returned.
    if "retbins" in kwargs or len(args) > (2 if function is pd.qcut else 3):
        return False
    return function is pd.qcut or np.isscalar(args[0] if args else kwargs.get("bins"))


def apply(state: State, x: Any) -> Any:
    if "edges" in state:
        result = _binned(state, pd.Series(x))
    else:
        result = state["start"] + state["slope"] * (np.asarray(x, dtype=float) - state["origin"])
    return pd.Series(result, x.index) if isinstance(x, pd.Series) else result


def _binned(state: State, x: pd.Series) -> Any:
    edges, is_present = state["edges"], x.notna().to_numpy()
    present = x[is_present]
    codes = np.full(len(x), -1)
    if len(present):
        codes[is_present] = edges[1:-1].searchsorted(present, "left" if state["right"] else "right")
        if outside := np.count_nonzero((present < edges[0]) | (present > edges[-1])):
            warn(
                f"{outside} of {len(x)} rows lie outside the bins that cut() or qcut() learned, "
                f"from {edges[0]} to {edges[-1]}, and are put in the nearest.",
                DataWarning,
            )
    if state["labels"] is None:
        return codes if is_present.all() else np.where(is_present, codes, np.nan)
    positions, labels = state["labels"].factorize()
    return pd.Categorical.from_codes(np.append(positions, -1)[codes], labels, state["ordered"])
