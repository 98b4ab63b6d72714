"""What a result reports about its absorbed factors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pqreg.results.state import FitState


def fixed_effects(state: FitState) -> dict[str, pd.Series | pd.DataFrame]:
    """Each factor's effects by label, without the levels that have no fitted rows."""
    system, tables = state.record.system, {}
    for factor, effects in zip(state.record.design.absorbed, state.estimate.effects, strict=True):
        labels = pd.Index(list(factor.labels), name=factor.name, tupleize_cols=False)
        table = pd.DataFrame(effects, labels, system.labels)[~np.isnan(effects[:, 0])]
        tables[factor.name] = table if len(system) > 1 else table.iloc[:, 0].rename(None)
    return tables


def panel_facts(state: FitState) -> list[tuple[str, str]]:
    """The summary's lines."""
    facts, lines = state.facts, []
    for k, factor in enumerate(state.record.design.absorbed):
        text = f"{factor.name}: {facts.levels[k]:,} levels"
        if single := facts.singletons[k]:
            text += f", {single:,} with one row (singleton{'s' * (single > 1)})"
        lines.append(("Also absorbed" if k else "Absorbed", text))
    return lines + [("Bias correction", "half-panel jackknife")] * state.record.jackknife


class MaketablesPlugin:
    """maketables reads a result as one of statsmodels', which has no rows for fixed effects. So a
    result that has some offers its plug-in protocol instead."""

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        if not self.fixed_effects:
            raise AttributeError("Only a result with fixed effects needs the plug-in.")
        table = self.summary_frame().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        return table.join(self.conf_int(0.1).set_axis(["ci90l", "ci90u"], axis=1))

    @property
    def __maketables_fixef_string__(self: Any) -> str:
        return "+".join(self.fixed_effects)

    @property
    def __maketables_depvar__(self: Any) -> str:
        return self.model.endog_names

    def __maketables_stat__(self, key: str) -> object:
        names = {"N": "nobs", "se_type": "cov_type", "pseudo_r2": "prsquared"}
        return getattr(self, names.get(key, key), None)
