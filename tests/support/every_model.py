"""One way to make each of the seven models, for tests that hold for them all."""

import pqreg

CLASSES = {
    "rq": "QuantReg",
    "riaq": "RIAQ",
    "hetqr": "HetQR",
    "mqr": "MQR",
    "asglqr": "ASGLQR",
    "gper": "GPER",
    "cogper": "COGPER",
}
MODELS = list(CLASSES)
#: The keyword for data sets, of the models that have them.
SPLIT_BY = {"riaq": "groups", "mqr": "experiments"}


def split_by(name, labels):
    """The keyword that splits the rows by `labels`, if the model does that."""
    return {SPLIT_BY[name]: labels} if name in SPLIT_BY else {}


def formula_model(name, formula, data, **options):
    """Data sets, where there are any, come from the column "site"."""
    return getattr(pqreg, name)(formula, data, **split_by(name, "site"), **options)


def array_model(name, endog, exog, labels, **options):
    return getattr(pqreg, CLASSES[name])(endog, exog, **split_by(name, labels), **options)


def quick_fit(model, **options):
    """A penalized fit at fixed, weak strengths."""
    own = {"QuantReg": {"penalty": "lasso"}, "RIAQ": {"gamma": 0.02}}
    if type(model).__name__ in ("HetQR", "MQR"):
        options["tau"] = (0.3, 0.7)
    return model.fit(lam=0.002, **own.get(type(model).__name__, {}), **options)
