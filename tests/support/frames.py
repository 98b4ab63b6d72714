"""One small data set, and the forms in which people hold such data."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa


def clean_frame(n=120):
    """Its numbers are exact in float32, so that every form holds the same values."""
    rng = np.random.default_rng(3)
    x, z, noise = rng.normal(size=(3, n))
    k = rng.permutation(n) % 3
    frame = pd.DataFrame({"y": 1 + 2 * x + (k == 2) + noise / 2, "x": x, "z": z})
    return (np.round(frame * 2**12) / 2**12).assign(
        k=k,
        g=np.array(["a", "b", "c"])[rng.permutation(n) % 3],
        flag=rng.permutation(n) % 2 == 0,
        w=1.0 + rng.permutation(n) % 3,
        site=np.array(["north", "south"])[np.arange(n) % 2],
    )


def _with_unused_levels(frame):
    return frame.assign(
        g=pd.Categorical(frame.g, ["unused", "a", "b", "c"]),
        site=pd.Categorical(frame.site, ["north", "east", "south"]),
    )


def _as_lists(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


FORMS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow-backed": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda frame: pa.table(_with_unused_levels(frame)).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow table": lambda frame: pa.table(frame),
    "unused levels": _with_unused_levels,
    "float32": lambda frame: frame.astype(dict.fromkeys("yxzkw", "float32")),
    "objects": lambda frame: frame.astype(object),
    "polars": lambda frame: pl.DataFrame(_as_lists(frame)),
    "polars categories": lambda frame: pl.from_pandas(_with_unused_levels(frame)),
    "dict of lists": _as_lists,
    "dict of arrays": lambda frame: {name: frame[name].to_numpy() for name in frame},
    "repeated index": lambda frame: frame.set_axis(np.arange(len(frame)) % 7),
    "shuffled index": lambda frame: frame.set_axis(np.arange(len(frame))[::-1]),
}
