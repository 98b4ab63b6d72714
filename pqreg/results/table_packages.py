"""What statsmodels' `summary_col`, maketables and stargazer look for on a result."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pqreg.results.uncertainty import Uncertainty


@dataclass(frozen=True)
class ModelNames:
    """The names that statsmodels keeps on a result's model."""

    endog_names: str
    exog_names: list[str]
    formula: str | None


class TableSupport(Uncertainty):
    """The hooks for table packages. See `Results`."""

    @property
    def model(self) -> ModelNames:
        """The model's ``endog_names``, ``exog_names`` (those of `params`) and ``formula``."""
        responses = " + ".join(self._record.design.responses)
        return ModelNames(responses, list(self._names), self._encoder.formula)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.summary_frame().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)
        table[["ci90l", "ci90u"]] = self.conf_int(0.1)
        return table

    @property
    def __maketables_depvar__(self) -> str:
        return self.model.endog_names

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        return {"vcov_type": self.cov_type, "clustervar": self._choice.cluster_name}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "pseudo_r2"]

    def __maketables_stat__(self, key: str) -> Any:
        if key == "n_clusters":
            return self._covariance.n_clusters
        name = {"N": "nobs", "pseudo_r2": "prsquared", "se_type": "cov_type"}.get(key, key)
        value = getattr(self, name, None)
        return value if isinstance(value, int | float | str) else None

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # stargazer has no protocol: it looks up a result's __class__ in a registry. Joining that
        # here works whichever package is imported first, and spares pqreg a slow import.
        if register := getattr(sys.modules.get("stargazer.translators"), "register_class", None):
            register(TableSupport, _stargazer_data)
        return type(self)


def _stargazer_data(results: TableSupport) -> dict[str, Any]:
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
