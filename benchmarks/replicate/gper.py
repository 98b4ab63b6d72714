"""Ouhourane, Oualkacha and Yang (2024): Tables 1 to 3, and the birth weight study."""

from functools import partial

import pandas as pd

import pqreg
from benchmarks.replicate import _births
from benchmarks.replicate._tables import CALLS, Columns, Table, estimate_of

PENALTIES = {
    "lasso": {"penalty": "lasso"},
    "MCP": {"penalty": "mcp"},
    "SCAD": {"penalty": "scad"},
    "MCP by LLA": {"penalty": "mcp", "method": "lla"},
    "SCAD by LLA": {"penalty": "scad", "method": "lla"},
}
#: By tau, for each of `PENALTIES`: groups, and the percentage of draws with group 1.
TABLE_1 = {
    0.5: [(11.02, 22), (6.38, 18), (4.86, 8), (6.24, 15), (4.89, 11)],
    0.85: [(15.34, 94), (6.26, 86), (6.36, 84), (6.31, 87), (5.01, 89)],
}
#: By scenario: mean groups, scale groups, and the percentage of draws with all true scale groups.
#: Our copy of the paper has lost part of the rows for LLA.
TABLES_2_AND_3 = {
    1: [(19.22, 14.66, 98), (4.34, 3.21, 90), (4.04, 2.96, 94)],
    2: [(8.50, 8.10, 95), (4.44, 2.21, 87), (6.13, 5.32, 93)],
}
N_GROUPS = {1: 50, 2: 400}
MEAN_GROUPS = {1: {6, 12, 15, 20}, 2: {2, 5, 10, 15}}
SCALE_GROUPS = {1: {1}, 2: {1, 5}}
NAMED_TERMS = {"C(race)", "smoke", "ui"}


def groups_in(coef: pd.Series, blocks: pd.Series) -> set[int]:
    return set(blocks[coef[blocks.index] != 0])


def gper_draw(tau: float, penalty: str, seed: int) -> Columns:
    draw = pqreg.datasets.make_gper(random_state=seed)
    model, columns = pqreg.gper(draw.formula, draw.data), {}
    for name, options in CALLS.items():
        fit = model.fit(tau, **PENALTIES[penalty], **options)
        groups = groups_in(estimate_of(fit, options), draw.blocks)
        columns[name] = (len(groups), 100 * (groups >= MEAN_GROUPS[1]), 100 * (1 in groups))
    return columns


def cogper_draw(scenario: int, penalty: str, seed: int) -> Columns:
    draw = pqreg.datasets.make_gper(scenario, n_groups=N_GROUPS[scenario], random_state=seed)
    model, columns = pqreg.cogper(draw.formula, draw.data), {}
    for name, options in CALLS.items():
        coef = estimate_of(model.fit(0.85, **PENALTIES[penalty], **options), options)
        mean, scale = (groups_in(coef[part], draw.blocks) for part in ("mean", "scale"))
        found = mean >= MEAN_GROUPS[scenario], scale >= SCALE_GROUPS[scenario]
        columns[name] = (len(mean), len(scale), 100 * found[0], 100 * found[1])
    return columns


def birth_weight_split(tau: float, seed: int) -> Columns:
    """The group lasso on a random two thirds of the births."""
    model, columns = pqreg.gper(_births.FORMULA, _births.split(2 / 3, seed)[0]), {}
    for name, options in CALLS.items():
        selected = model.fit(tau, penalty="lasso", **options).selected
        terms = {column.split("[")[0] for column in selected}
        columns[name] = (len(terms), 100 * (terms >= NAMED_TERMS))
    return columns


def main(draws: int, jobs: int) -> None:
    figures = {"groups": 2, "% with all mean groups": 0, "% with group 1": 0}
    table = Table("gper, Table 1", figures, draws, jobs)
    for tau, rows in TABLE_1.items():
        for penalty, (size, found) in zip(PENALTIES, rows, strict=True):
            draw = partial(gper_draw, tau, penalty)
            table.add(f"`tau = {tau}`, {penalty}", (size, 100, found), draw)
    figures = {"mean groups": 2, "scale groups": 2, "% with all mean": 0, "% with all scale": 0}
    table = Table("cogper, Tables 2 and 3", figures, draws, jobs)
    for scenario, published in TABLES_2_AND_3.items():
        for penalty, (*sizes, share) in zip(PENALTIES, published, strict=False):
            draw = partial(cogper_draw, scenario, penalty)
            table.add(f"Scenario {scenario}, {penalty}", (*sizes, 100, share), draw)
    # The paper draws this study as figures, and its text gives only the size.
    figures = {"groups": 2, "% with race, smoking and irritability": 0}
    table = Table("gper, birth weight", figures, draws, jobs)
    for tau in (0.15, 0.5, 0.85):
        table.add(f"`tau = {tau}`", [3], partial(birth_weight_split, tau))
