"""Freeze a release: its signatures, and pickles and saved files of each kind with their numbers.

In a checkout of the release: python -m tests.released.make COMMIT

Files that exist are left alone: they are the proof that old programs and pickles still work.
"""

import gzip
import inspect
import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import dask.dataframe as dd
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


def panel_frame():
    return clean_frame().assign(firm=np.arange(120) // 4, year=np.arange(120) % 4, t=np.arange(120))


def _feature_results():
    """A result of each feature that has parts of its own in the format."""
    data, taus = panel_frame(), [0.25, 0.5, 0.75]
    by_firm = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    two_way = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "lot"]}}
    in_time = {"cov_type": "hac", "cov_kwds": {"time": "t"}}
    lots = data.assign(lot=np.arange(120) % 15)
    plain, panel = (pqreg.rq("y ~ x + z" + more, lots) for more in ("", " + absorb(firm, year)"))
    grouped = pqreg.riaq("y ~ x + z", lots, groups="g")
    # Over 20,000 rows, so that the fit takes passes.
    tall = pd.concat([data] * 200, ignore_index=True)
    tall["y"] += np.random.default_rng(0).normal(size=len(tall))
    apart, few = (pqreg.rq("y ~ x + z", dd.from_pandas(rows, 3)) for rows in (tall, data))
    return {
        "ridge": grouped.fit([0.3, 0.7], penalty="ridge"),
        "ridge clustered": pqreg.riaq("y ~ x + z", data, groups="firm").fit(
            penalty="ridge", **by_firm
        ),
        "absorb": panel.fit(taus),
        "absorb tuned": panel.fit(penalty="lasso", **by_firm),
        "jackknife": pqreg.rq("y ~ x + z + absorb(firm)", data).fit(jackknife=True),
        "jackknife hac": pqreg.rq("y ~ x + absorb(site)", data).fit(jackknife=True, **in_time),
        "dask": apart.fit(taus),
        "dask tuned": apart.fit(penalty="scad", **by_firm),
        "dask small": few.fit(),
        "noncrossing": plain.fit([0.48, 0.5, 0.52], noncrossing=True),
        "fuse": plain.fit(taus, penalty="alasso", fuse=True),
        "double": pqreg.rq("y ~ keep(x) + z + C(k)", data).fit(penalty="scad", inference="double"),
        "hac": plain.fit(penalty="scad", **in_time),
        "hac afterwards": plain.fit(penalty="scad").get_robustcov_results("hac", {"maxlags": 3}),
        "two-way": plain.fit(penalty="scad", **two_way),
        "two-way folds": plain.fit(penalty="lasso", cv=3, **two_way),
        "two-way split": plain.fit(penalty="lasso", inference="split", **two_way),
        "two-way riaq": grouped.fit(**two_way),
        "riaq quantiles": grouped.fit(taus),
        "riaq fused": grouped.fit(intercept="fused"),
    }


def _new_objects():
    data = panel_frame()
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
    many = pqreg.riaq("y ~ x", data, groups="firm")
    made["table numbered"] = many.fit_structure({"x": [[*range(25)], [*range(25, 30)]]}).params
    made["table quantiles"] = made["model rq"].fit(np.arange(0.1, 0.4, 0.1)).coef
    return made | {f"result {name}": result for name, result in _feature_results().items()}


def _saved(result, remove_data):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "result"), remove_data=remove_data)
        return Path(folder, "result").read_bytes()


def report(kind, thing, has_rows=True):
    """What an object says about itself: texts, and numbers as flat lists."""
    rows = panel_frame().assign(const=1.0).head(4)
    family = kind.split()[0]
    if family == "model":
        thing, family = quick_fit(thing), "estimate"
    if family == "estimate":
        said = {"names": list(thing.params.index), "params": thing.params}
    elif family == "result":
        said = {"names": list(thing.params.index), "params": thing.params, "bic": thing.bic}
        said |= {"lam": thing.lam, "path": thing.path.coef, "coef": thing.coef}
        said |= {"summary": thing.summary().as_text(), "df": [thing.df_model, thing.df_resid]}
        said |= {f"effects {name}": own for name, own in thing.fixed_effects.items()}
        if has_rows and "dask" not in kind:
            said["resid"] = thing.resid
        if kind == "result arrays":
            said["predictions"] = thing.predict(rows[["x", "z", "const"]], groups=rows.site)
        else:
            said["predictions"] = thing.predict(rows)
        if kind != "result no refit":
            said |= {"bse": thing.bse, "pvalues": thing.pvalues, "cov_type": thing.cov_type}
    elif family == "path":
        said = {"coef": thing.coef, "frame": thing.to_frame().drop(columns="gap")}
    elif family == "table":
        said = {"text": thing.to_string()}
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
    files = {
        (kind, remove_data): _saved(pickle.loads(pickles[kind]), remove_data)
        for kind in objects
        for remove_data in (False, True)
        if kind.startswith("result")
    }
    reports = {kind: report(kind, thing) for kind, thing in objects.items()}
    frozen = {"pandas": pd.__version__, "pickles": pickles, "files": files, "reports": reports}
    (FOLDER / f"{commit}-pickles.gz").write_bytes(gzip.compress(pickle.dumps(frozen), mtime=0))


if __name__ == "__main__":
    main(sys.argv[1])
