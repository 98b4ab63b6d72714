"""Freeze a release: its public signatures, and a pickle of each kind of object with its numbers.

In a checkout of the release: python -m tests.released.make COMMIT

Files that exist are left alone: they are the proof that old programs and pickles still work.
"""

import gzip
import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pqreg
import pqreg.sklearn
from tests.support.every_model import MODELS, array_model, formula_model, quick_fit
from tests.support.frames import clean_frame

FOLDER = Path(__file__).parent
FORMULA = "y ~ x + keep(cr(z, df=3, constraints='center')) + C(k) + g"


def public_api():
    """Each public name, with the (name, kind, default) of its parameters if it is callable."""
    found = {}
    for module in (pqreg, pqreg.datasets, pqreg.sklearn):
        for name in module.__all__:
            found[f"{module.__name__}.{name}"] = getattr(module, name)
    for name, owner in list(found.items()):
        if inspect.isclass(owner):
            for cls in owner.__mro__:
                members = vars(cls) if cls.__module__.startswith("pqreg") else ()
                found |= {f"{name}.{m}": getattr(owner, m) for m in members if m[0] != "_"}
    # Only `fit` makes results and paths, so their constructors are not public.
    return {
        name: None if value in (pqreg.Results, pqreg.Path) else _parameters(value)
        for name, value in found.items()
    }


def _parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return None
    parameters = inspect.signature(value).parameters.values()
    return [[one.name, one.kind.name, repr(one.default)] for one in parameters]


def _new_objects():
    data = clean_frame().assign(firm=np.arange(120) // 4)
    by_firm = {"groups": "firm"}
    made = {}
    for name in MODELS:
        model = made[f"model {name}"] = formula_model(name, FORMULA, data)
        made[f"path {name}"] = model.fit_path(lam=[0.1, 0.02, 0.002])
        # Pickled before any error is asked for, so the loaded result has to compute them.
        made[f"result {name}"] = model.fit(**({"penalty": "scad"} if name == "rq" else {}))
        made[f"result {name} clustered"] = quick_fit(model, cov_type="cluster", cov_kwds=by_firm)
    exog = data[["x", "z"]].assign(const=1.0)
    made["model arrays"] = array_model("riaq", data.y, exog, data.site, weights=data.w)
    made["result arrays"] = made["model arrays"].fit(inference="split")
    plain = pqreg.rq("y ~ x + C(firm)", data, weights="w")
    made["result many levels"] = plain.fit([0.25, 0.5])
    made["result bootstrap"] = plain.fit(cov_type="boot", cov_kwds={"reps": 20})
    made["result folds"] = made["model rq"].fit(penalty="lasso", cv=3)
    made["result no refit"] = made["model gper"].fit(refit=False)
    result = made["model riaq"].fit()
    made["summary"] = result.summary()
    made["prediction"] = result.get_prediction(data.head(4))
    made["stability"] = result.stability(3)
    made["names"] = result.model
    for name in pqreg.sklearn.__all__:
        made[f"regressor {name}"] = getattr(pqreg.sklearn, name)().fit(data[["x", "z"]], data.y)
    made["error"] = pqreg.errors.DataError("a message")
    return made


def report(kind, thing):
    """What an object says about itself: texts, and numbers as flat lists."""
    rows = clean_frame().assign(firm=np.arange(120) // 4, const=1.0).head(4)
    family = kind.split()[0]
    if family == "model":
        thing, family = quick_fit(thing), "estimate"
    if family == "estimate":
        said = {"names": list(thing.params.index), "params": thing.params}
    elif family == "result":
        said = {"names": list(thing.params.index), "params": thing.params, "bic": thing.bic}
        said |= {"lam": thing.lam, "path": thing.path.coef, "resid": thing.resid}
        if kind == "result arrays":
            said["predictions"] = thing.predict(rows[["x", "z", "const"]], groups=rows.site)
        else:
            said["predictions"] = thing.predict(rows)
        if kind != "result no refit":
            said |= {"bse": thing.bse, "pvalues": thing.pvalues, "cov_type": thing.cov_type}
    elif family == "path":
        said = {"coef": thing.coef, "frame": thing.to_frame().drop(columns="gap")}
    elif family == "summary":
        said = {"text": thing.as_text(), "csv": thing.as_csv()}
    elif family == "prediction":
        said = {"frame": thing.summary_frame()}
    elif family == "stability":
        said = {"frequency": thing.frequency, "shared": thing.shared}
    elif family == "regressor":
        said = {"predictions": thing.predict(rows[["x", "z"]]), "bse": thing.results_.bse}
    else:
        said = {"text": str(thing)}
    return {
        key: value if isinstance(value, str) or key == "names" else np.ravel(value).tolist()
        for key, value in said.items()
    }


def main(commit):
    path = FOLDER / f"{commit}-api.json"
    if path.exists():
        return
    warnings.simplefilter("ignore", pqreg.PqregWarning)
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_api().items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    objects = _new_objects()
    pickles = {kind: pickle.dumps(thing) for kind, thing in objects.items()}
    reports = {kind: report(kind, thing) for kind, thing in objects.items()}
    frozen = {"pandas": pd.__version__, "pickles": pickles, "reports": reports}
    (FOLDER / f"{commit}-pickles.gz").write_bytes(gzip.compress(pickle.dumps(frozen), mtime=0))


if __name__ == "__main__":
    main(sys.argv[1])
