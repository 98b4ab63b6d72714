"""What each model takes, and which features cannot be combined.

Every refusal of a feature comes from these tables, and so do the manual's.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from pqreg.errors import DataError, InferenceError, OptionError, PqregError, in_words

MODELS = ("rq", "riaq", "hetqr", "mqr", "asglqr", "gper", "cogper")


class Feature(NamedTuple):
    #: How the manual names it.
    title: str
    models: tuple[str, ...] = MODELS
    #: What another model says, with ``{model}`` and ``{others}`` filled in. None where no call can
    #: ask another model for it, or where that model does without.
    refusal: str | None = None
    error: type[PqregError] = OptionError
    #: What its `CONFLICTS` raise.
    conflict: type[PqregError] = OptionError


FEATURES = {
    "several_taus": Feature(
        "several `tau`",
        MODELS[:-1],
        "{model} fits one tau at a time. Fit each in turn; {others} take several.",
    ),
    "several_responses": Feature(
        "several responses",
        ("mqr",),
        "{model} takes one response, but got several. Use {others} for those.",
        DataError,
    ),
    "data_sets": Feature(
        "`groups` or `experiments`",
        ("riaq", "mqr"),
        "{model} fits one data set; {others} take experiment(...).",
        DataError,
    ),
    "shared_effects": Feature("effects that groups share", ("riaq",)),
    "ridge": Feature('`penalty="ridge"`', ("riaq",)),
    "absorb": Feature(
        "`absorb(...)`",
        ("rq", "hetqr", "mqr", "asglqr", "gper"),
        "{model} cannot absorb fixed effects; {others} can. Or write keep(C(...)).",
        DataError,
    ),
    "more_effects": Feature(
        "trends or a third factor in `absorb`", ("rq", "hetqr", "mqr", "asglqr", "gper")
    ),
    "jackknife": Feature("`jackknife=True`", ("rq",)),
    "noncrossing": Feature(
        "`noncrossing=True`",
        ("rq", "hetqr", "mqr"),
        "{model} cannot take noncrossing=True; {others} can.",
    ),
    "fuse": Feature("`fuse=True`", ("rq",)),
    "elasticnet": Feature('`penalty="elasticnet"`', ("rq",)),
    "pure_ridge": Feature("`l1_ratio=0`", ("rq",)),
    "paper": Feature(
        '`select="paper"`',
        MODELS[1:],
        "{model} follows no one paper, so it has no select='paper'; {others} have. To tune and "
        "report the penalized estimate, give select='bic' or 'cv', with refit=False.",
    ),
    "forward_test": Feature("`forward_test`", ("mqr", "gper", "cogper")),
    "double": Feature(
        '`inference="double"`',
        ("rq", "hetqr", "asglqr", "gper"),
        "{model} has no inference='double'; {others} have.",
    ),
    "split": Feature('`inference="split"`'),
    "censored": Feature(
        "`Surv(...)` or `censored(...)`",
        ("rq",),
        "{model} cannot take a censored response; {others} can.",
        DataError,
    ),
    "smooth": Feature(
        "`s(...)`",
        ("rq",),
        "{model} cannot tune a smooth s(...); {others} can. Or write ns(x, df=4).",
        DataError,
    ),
    "sparse": Feature("a sparse `exog`, kept sparse", ("rq", "hetqr", "mqr")),
    "dask": Feature("a Dask DataFrame", ("rq",)),
    "average_unit": Feature("`get_prediction` with `absorb`", conflict=InferenceError),
    "crossing_clusters": Feature("clusters that split the units"),
    "no_refit": Feature("`refit=False`"),
    "by_column": Feature("`whole_terms=False`"),
    "given_folds": Feature("folds of your own"),
    "fit_path": Feature("`fit_path`"),
    "fit_structure": Feature("`fit_structure`"),
    "ties": Feature("ties in `fit_structure`"),
    "screen": Feature("`screen`"),
    "two_way": Feature("two clusterings"),
    "hac": Feature('`cov_type="hac"`'),
    "boot": Feature('`cov_type="boot"`'),
    "iid": Feature('`cov_type="iid"`'),
    "other_densities": Feature('the `"nid"` or `"kernel"` density'),
    "other_errors": Feature('other `cov_type` but `"cluster"`'),
}

IN_MEMORY = "Bring rows into memory with data.compute(), or data.sample(frac=0.01).compute()"


def needs_all_rows(what: str, remedy: str = IN_MEMORY) -> str:
    return f"{what} needs all rows at once, and a Dask DataFrame has them apart. {remedy}."


_OTHER_ESTIMATORS = "Use the default, 'nid', 'kernel' or 'cluster'"
_RIDGE_ERRORS = (
    "With penalty='ridge', errors come from a jackknife over the groups, which allows for any "
    "dependence within one. It takes no cov_type but 'cluster', with one set of groups. For the "
    "others, use rq with absorb(...), or riaq's default penalty."
)

_CENSORED_DENSITY = (
    "The 'nid', 'kernel' and 'iid' densities take every response as seen, and a censored one is "
    "not. Use the default density, with cov_type 'sandwich', 'cluster' or 'hac'; or 'boot'."
)

_FIXED_SPLINE = "For a spline of fixed size, write ns(x, df=4)."
_SMOOTH_ERRORS = (
    "The errors of s(...) allow for the bias of smoothing, which the bootstrap and the 'nid', "
    "'kernel' and 'iid' densities do not. Use cov_type 'sandwich', 'cluster' or 'hac'."
)
_NO_ERRORS = (
    "Ridge (l1_ratio=0) reports the penalized estimate, which has no standard errors, so {} has no "
    "effect. For errors, give an l1_ratio above 0 or no penalty."
)

#: For each feature, those that it cannot be combined with, and the refusal.
CONFLICTS = {
    "smooth": {
        "dask": needs_all_rows("s(...)", _FIXED_SPLINE.rstrip(".")),
        **{
            name: f"s(...) cannot be combined with {title}. {_FIXED_SPLINE}"
            for name, title in (
                ("censored", "a censored response"),
                ("jackknife", "jackknife=True"),
                ("double", "inference='double'"),
            )
        },
        **dict.fromkeys(
            ("fuse", "ties"),
            "With s(...), each quantile is smoothed by itself, so they cannot share a slope by "
            f"fuse=True or by a tie. {_FIXED_SPLINE}",
        ),
        **dict.fromkeys(
            ("no_refit", "fit_path"),
            "s(...) is smoothed in the refit, which refit=False and fit_path leave out. "
            + _FIXED_SPLINE,
        ),
        "pure_ridge": f"s(...) is smoothed in the refit, and ridge has none. {_FIXED_SPLINE}",
        **dict.fromkeys(
            ("screen", "by_column"),
            "s(...) is selected whole, and screen and whole_terms=False take columns one by one.",
        ),
        **dict.fromkeys(("boot", "iid", "other_densities"), _SMOOTH_ERRORS),
    },
    "censored": {
        "dask": needs_all_rows("A censored response"),
        "absorb": "absorb(...) cannot be combined with a censored response: a level that is mostly "
        "censored has no effect to estimate. Write keep(C(...)) for levels with many rows.",
        "noncrossing": "noncrossing=True cannot be combined with a censored response. Use "
        "predict(..., rearrange=True).",
        **dict.fromkeys(
            ("fuse", "ties"),
            "The quantiles of a censored response are fitted apart, so they cannot share a slope "
            "by fuse=True or by a tie. See test_equal_slopes().",
        ),
        "double": "inference='double' cannot be combined with a censored response. Use "
        "inference='split', or fit without a penalty.",
        "screen": "screen ranks columns by their correlation with the response, which censoring "
        "distorts. Leave it out: the penalties take more columns than rows.",
        **dict.fromkeys(("iid", "other_densities"), _CENSORED_DENSITY),
    },
    "dask": {
        "absorb": needs_all_rows(
            "absorb(...)", "Write C(...) for a factor of up to a few hundred levels"
        ),
        "noncrossing": needs_all_rows(
            "noncrossing=True", "predict(..., rearrange=True) sorts the fitted quantiles"
        ),
        "fuse": needs_all_rows("fuse=True", "Fit without it, and see test_equal_slopes()"),
        "double": needs_all_rows(
            "inference='double'", "Fit without a penalty, which keeps every control"
        ),
        "no_refit": needs_all_rows(
            "refit=False", "res.coef_penalized holds the penalized solution of the sample"
        ),
        "given_folds": needs_all_rows("cv with given folds", "Give a number of folds"),
        "fit_path": needs_all_rows(
            "fit_path", f"fit(penalty=...) keeps its sample's path in res.path. {IN_MEMORY}"
        ),
        **{
            name: needs_all_rows(f"The {name!r} estimator", _OTHER_ESTIMATORS)
            for name in ("hac", "boot", "iid")
        },
    },
    "average_unit": {
        "jackknife": "jackknife=True corrects the slopes and not the effects, so its predictions "
        "have no intervals. Use predict(), or fit without it.",
        **dict.fromkeys(
            ("hac", "two_way", "crossing_clusters"),
            "The interval for the average unit takes units, or clusters of whole units, as "
            "independent. Use get_robustcov_results('cluster', groups=...) with one such set.",
        ),
    },
    "jackknife": {
        "more_effects": "jackknife=True corrects for the intercepts of units and of periods, and "
        "for no trends or third factor. Enter a factor of few levels as keep(C(...)).",
        "noncrossing": "jackknife=True would move the quantiles out of the order that "
        "noncrossing=True gives them. Use predict(..., rearrange=True).",
    },
    "ridge": {
        **dict.fromkeys(("two_way", "hac", "boot", "iid", "other_errors"), _RIDGE_ERRORS),
        "paper": "penalty='ridge' is not in riaq's paper. select='paper' takes 'mcp' or 'scad'.",
    },
    "fuse": {
        "double": "inference='double' cannot be combined with fuse=True, whose ties between "
        "quantiles would be one more selection. Fit without it, and see test_equal_slopes()."
    },
    "elasticnet": {
        "absorb": "The elastic net cannot be combined with absorb(...). Write keep(C(...)) for a "
        "factor of up to a few hundred levels, or use penalty='lasso'.",
        "fuse": "The elastic net cannot be combined with fuse=True. Use penalty='lasso' or "
        "'alasso'.",
    },
    "pure_ridge": {
        "dask": needs_all_rows("Ridge (l1_ratio=0)"),
        "censored": "Ridge (l1_ratio=0) has no refit, and a censored response needs one. Give an "
        "l1_ratio above 0.",
        "noncrossing": "noncrossing constrains the refit, and ridge (l1_ratio=0) has none. Use "
        "predict(..., rearrange=True).",
        **{name: _NO_ERRORS.format(f"inference={name!r}") for name in ("split", "double")},
        **{name: _NO_ERRORS.format(f"cov_type={name!r}") for name in ("boot", "iid")},
        "other_errors": _NO_ERRORS.format("this choice of them"),
    },
    "no_refit": {
        "noncrossing": "noncrossing constrains the refit, so it has no effect with refit=False. To "
        "order the penalized fit's predictions, use predict(..., rearrange=True).",
        "jackknife": "jackknife corrects the refit, so it has no effect with refit=False.",
    },
    "boot": {
        "two_way": "cov_type='boot' resamples one clustering. For two, use cov_type='cluster'."
    },
}

#: For each feature, one without which it has no effect, and the refusal.
NEEDS = {
    "jackknife": ("absorb", "jackknife has no effect without fixed effects, as from absorb(firm)."),
    "noncrossing": (
        "several_taus",
        "noncrossing has no effect on a single quantile. Give several as tau.",
    ),
    "fuse": ("several_taus", "fuse has no effect on a single quantile. Give several as tau."),
}


def those_of(**is_asked: bool) -> set[str]:
    """The names of the features that are asked for."""
    return {name for name, value in is_asked.items() if value}


def takes(model: str, feature: str) -> bool:
    return model in FEATURES[feature].models


def models_with(feature: str) -> str:
    """Their names, for a message."""
    return in_words(FEATURES[feature].models)


def check_features(model: str, asked: Collection[str]) -> None:
    """Refuse a feature that the model lacks, or that the others rule out."""
    for name, feature in FEATURES.items():
        if name in asked and feature.refusal and not takes(model, name):
            raise feature.error(feature.refusal.format(model=model, others=models_with(name)))
    for name, refusals in CONFLICTS.items():
        for other, refusal in refusals.items():
            if name in asked and other in asked:
                raise FEATURES[name].conflict(refusal)
    for name, (needed, refusal) in NEEDS.items():
        if name in asked and needed not in asked:
            raise OptionError(refusal)
