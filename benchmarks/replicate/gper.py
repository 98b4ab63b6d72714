"""Ouhourane, Oualkacha and Yang (2024): Scenario 1 (Tables 1 and 2) and the birth weight study."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pqreg
from benchmarks.montecarlo import Figures, report, run_draws
from pqreg.core.losses import expectile_loss
from pqreg.datasets import load_birthwt, make_gper

MEAN_GROUPS, SCALE_GROUP = {6, 12, 15, 20}, 1
#: By tau, penalty and method: groups selected, and the percentage of draws with group 1.
TABLE_1 = {
    (0.5, "scad", "direct"): (4.86, 8),
    (0.85, "lasso", "direct"): (15.34, 94),
    (0.85, "mcp", "direct"): (6.26, 86),
    (0.85, "scad", "direct"): (6.36, 84),
    (0.85, "scad", "lla"): (5.01, 89),
}
#: By penalty: mean groups, scale groups, and the percentage of draws with group 1 in the scale.
TABLE_2 = {"lasso": (19.22, 14.66, 98), "mcp": (4.34, 3.21, 90), "scad": (4.04, 2.96, 94)}
#: The default, and the paper's kind of tuning. The paper itself scores the penalized estimate.
TUNINGS: tuple[dict[str, Any], ...] = ({}, {"select": "cv"})
PENALIZED = {"select": "cv", "refit": False}

BIRTH_WEIGHT = "kg ~ poly(age, 3) + poly(lwt, 3) + C(race) + smoke + C(ptl) + ht + ui + C(ftv)"
NAMED_TERMS = ("C(race)", "smoke", "ui")


def groups_in(coef: pd.Series, blocks: pd.Series) -> set[int]:
    return set(blocks[coef[blocks.index] != 0])


def gper_draw(tau: float, options: dict[str, Any], seed: int) -> Figures:
    draw = make_gper(random_state=seed)
    fit = pqreg.gper(draw.formula, draw.data).fit(tau, **options)
    groups = groups_in(fit.coef, draw.blocks)
    return {
        "groups": len(groups),
        "all mean groups, %": 100 * (groups >= MEAN_GROUPS),
        "group 1, %": 100 * (SCALE_GROUP in groups),
        # The paper's false positives are the size less four, so they count group 1.
        "false groups, with group 1": len(groups - MEAN_GROUPS),
        "false groups": len(groups - MEAN_GROUPS - {SCALE_GROUP}),
    }


def cogper_draw(options: dict[str, Any], seed: int) -> Figures:
    draw = make_gper(random_state=seed)
    coef = pqreg.cogper(draw.formula, draw.data).fit(0.85, **options).coef
    mean, scale = (groups_in(coef[part], draw.blocks) for part in ("mean", "scale"))
    return {
        "mean groups": len(mean),
        "scale groups": len(scale),
        "group 1 in the scale, %": 100 * (SCALE_GROUP in scale),
        "all mean groups, %": 100 * (mean >= MEAN_GROUPS),
    }


def birth_weights() -> pd.DataFrame:
    """In kilograms, and with the rare high counts pooled, as in the paper."""
    data = load_birthwt()
    return data.assign(kg=data.bwt / 1000, ptl=data.ptl.clip(upper=2), ftv=data.ftv.clip(upper=3))


def terms_in(coef: pd.Series) -> set[str]:
    return {name.split("[")[0] for name in coef.index[coef != 0]} - {"Intercept"}


def birth_weight_figures(tau: float, seed: int | None) -> Figures:
    """The cross-validated group lasso on a random two thirds, scored on the rest; on all rows
    without a seed."""
    train = data = birth_weights()
    if seed is not None:
        train = data.sample(frac=2 / 3, random_state=seed)
    fit = pqreg.gper(BIRTH_WEIGHT, train).fit(tau, penalty="lasso", select="cv")
    terms = terms_in(fit.coef)
    figures: dict[str, float] = {"gper: groups": len(terms)}
    figures |= {f"gper: {term}, %": 100 * (term in terms) for term in NAMED_TERMS}
    if seed is not None:
        test = data.drop(train.index)
        test = test[test.ptl.isin(train.ptl) & test.ftv.isin(train.ftv)]
        figures["gper: test loss"] = np.mean(expectile_loss(test.kg - fit.predict(test), tau))
    if tau != 0.5:
        coef = pqreg.cogper(BIRTH_WEIGHT, train).fit(tau, penalty="lasso", select="cv").coef
        figures["cogper: mean groups"] = len(terms_in(coef["mean"]))
        figures["cogper: scale groups"] = len(terms_in(coef["scale"]))
        figures["cogper: smoke in the scale, %"] = 100 * (coef.loc["smoke", "scale"] != 0)
    return figures


def with_tunings(options: dict[str, Any], is_main: bool) -> list[tuple[str, dict[str, Any]]]:
    """Each set of options to run, with its title."""
    variants = [options | tuning for tuning in ((*TUNINGS, PENALIZED) if is_main else TUNINGS)]
    return [(", ".join(f"{key}={value!r}" for key, value in one.items()), one) for one in variants]


def main(draws: int, jobs: int) -> None:
    for (tau, penalty, method), (size, found) in TABLE_1.items():
        published = {
            "groups": size,
            "all mean groups, %": 100,
            "group 1, %": found,
            "false groups, with group 1": size - len(MEAN_GROUPS),
        }
        is_main = (tau, penalty, method) == (0.85, "scad", "direct")
        for title, options in with_tunings({"penalty": penalty, "method": method}, is_main):
            ours = run_draws(partial(gper_draw, tau, options), draws, jobs)
            report(f"gper, Scenario 1, tau={tau}, {title}", ours, published)
    for penalty, figures in TABLE_2.items():
        for title, options in with_tunings({"penalty": penalty}, penalty == "scad"):
            ours = run_draws(partial(cogper_draw, options), draws, jobs)
            published = dict(zip(ours.columns, (*figures, 100), strict=True))
            report(f"cogper, Scenario 1, tau=0.85, {title}", ours, published)
    # The paper draws this study as figures; these numbers are the ones in its text.
    for tau in (0.15, 0.5, 0.85):
        named = {f"gper: {term}, %": 100 for term in NAMED_TERMS}
        named |= {"cogper: smoke in the scale, %": 100} if tau == 0.85 else {}
        report(f"Birth weight, all rows, tau = {tau}", birth_weight_figures(tau, None), named)
        report(
            f"Birth weight, random splits, tau = {tau}",
            run_draws(partial(birth_weight_figures, tau), draws, jobs),
            {"gper: groups": 3} | ({} if tau == 0.5 else {"cogper: mean groups": 3}),
        )
