"""Save a result of each model and of some kinds, beside the numbers that it must always give.

From the repository's root: python -m tests.saved.make

Files that exist are left alone: they are the proof that old files still load.
"""

import json
from pathlib import Path

import numpy as np

import pqreg
from pqreg.results.storage import FORMAT_VERSION
from tests.support.every_model import MODELS, formula_model
from tests.support.frames import clean_frame

FORMULA = "y ~ poly(x, 2) + keep(C(k) + bs(z, df=4) + center(np.log(w))) + g:flag"
CENSORED = {"times": "Surv(y, event)", "limits": "censored(y, upper=cap)"}


def main():
    data = clean_frame()
    rows = data.head(4).to_dict("list")
    times = data.assign(cap=data.y.quantile(0.85) + data.x)
    times = times.assign(event=times.y < times.cap, y=np.minimum(times.y, times.cap))
    models = {name: formula_model(name, FORMULA, data) for name in MODELS}
    models |= {name: pqreg.rq(f"{y} ~ x + g", times) for name, y in CENSORED.items()}
    models["smooth"] = pqreg.rq("y ~ s(x, by=flag) + s(z, shape='convex') + g", data)
    for name, model in models.items():
        path = Path(__file__).with_name(f"{name}-format{FORMAT_VERSION}.pqreg")
        if path.exists():
            continue
        result = model.fit()
        expected = {
            "params": result.params.to_dict(),
            "bse": result.bse.to_dict(),
            "bic": result.bic,
            "rows": rows,
            "predictions": np.asarray(result.predict(rows)).tolist(),
        }
        result.save(path)
        path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
