"""What statsmodels' `summary_col`, maketables and stargazer look for on a result."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ModelNames:
    """The names that statsmodels keeps on a result's model.

    Attributes
    ----------
    endog_names : str
        The response, or several joined by " + ".
    exog_names : list of str
        The names of ``params``.
    formula : str or None
        None for a model of arrays.
    """

    endog_names: str
    exog_names: list[str]
    formula: str | None


def register_with_stargazer(cls: type) -> None:
    """stargazer has no protocol: it looks up a result's ``__class__`` in a registry. Joining that
    when it asks works whichever package is imported first, and spares pqreg a slow import."""
    if register := getattr(sys.modules.get("stargazer.translators"), "register_class", None):
        register(cls, _stargazer_data)


def _stargazer_data(results: Any) -> dict[str, Any]:
    table = results.summary_frame()
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": table.index.to_numpy(),
        "cov_values": table["coef"],
        "cov_std_err": table["std_err"],
        "p_values": table["pvalue"],
        "conf_int_low_values": table["ci_lower"],
        "conf_int_high_values": table["ci_upper"],
        "nobs": results.nobs,
        "pseudo_r2": results.prsquared,
        "degree_freedom": results.df_model,
        "degree_freedom_resid": results.df_resid,
        **dict.fromkeys(["r2", "r2_adj", "resid_std_err", "f_statistic", "f_p_value"]),
    }
