"""What a result reports about its absorbed factors."""

from __future__ import annotations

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
    if state.record.jackknife:
        _, *time = state.record.design.absorbed
        order = f"by {time[0].name}" if time else "in row order"
        lines.append(("Bias correction", f"half-panel jackknife, {order}"))
    return lines
