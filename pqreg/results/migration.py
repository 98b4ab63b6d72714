"""Reading the parts of a result in formats 1 and 2, which had one record for all kinds of estimate
and several descriptions of the clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pqreg.core.arrays import Ints
from pqreg.core.dependence import INDEPENDENT, Dependence
from pqreg.inference.choice import CovarianceChoice
from pqreg.results.record import Record
from pqreg.selection.outcome import Tuning

#: The tags whose fields have changed. They reach `to_format_3` as dicts.
CHANGED_IN_3 = ("fit", "tuning", "covariance_choice")


def to_format_3(parts: dict[str, Any]) -> dict[str, Any]:
    fit, choice = parts["record"], _choice(parts["choice"])
    clusters, two_way = fit["tuning"].pop("clusters", None), fit["tuning"].pop("two_way", ())
    tuning, kind = Tuning(**fit["tuning"]), _take_kind(fit)
    if fit["system"].pooled:
        kind |= {"known_evidence": parts.get("evidence"), "tests_one_way": True}
    # Of two clusterings, only stepwise selection read both.
    read_both = str(tuning.select) == "ebic" and not fit["system"].pooled
    design = replace(fit["design"], dependence=_dependence(clusters, two_way if read_both else ()))
    return {
        "record": Record(**fit | {"design": design, "tuning": tuning}),
        "choice": choice,
        "known_facts": parts["facts"],
        "known_covariance": parts["covariance"],
        **{name: parts[name] for name in ("encoder", "source", "workers")},
        **kind,
    }


def with_todays_names(record: Record) -> Record:
    """Stepwise selection was saved as "ebic"."""
    if str(record.tuning.select) != "ebic":
        return record
    return replace(record, tuning=replace(record.tuning, select="stepwise"))


def _take_kind(fit: dict[str, Any]) -> dict[str, Any]:
    """Remove the record's fields that belong to one kind, and give those of its own kind."""
    n_passes, binding = fit.pop("n_passes", 0), fit.pop("binding", None)
    pooling = fit.pop("pooling", None)
    n_effects, jackknife = fit.pop("n_effects", 0), fit.pop("jackknife", False)
    if n_passes:
        return {"kind": "partitioned", "n_passes": n_passes}
    if binding:
        return {"kind": "noncrossing", "n_binding": binding[0], "n_constraints": binding[1]}
    if pooling is not None:
        return {"kind": "pooled", "pooling": pooling}
    if fit["design"].absorbed:
        return {"kind": "jackknifed" if jackknife else "absorbed", "n_effects": n_effects}
    return {"kind": "grouped" if fit["system"].pooled else "refit"}


def _choice(old: dict[str, Any]) -> CovarianceChoice:
    clusters, codes = old.pop("clusters", None), old.pop("codes", ())
    if old["cov_type"] == "hac":
        dependence = Dependence((clusters,), periods=codes[0])
    else:
        # Partial pooling's jackknife read only one clustering.
        dependence = _dependence(clusters, codes if old["cov_type"] == "cluster" else ())
    name = old.pop("cluster_name", None)
    return CovarianceChoice(**old, dependence=replace(dependence, name=name))


def _dependence(clusters: Ints | None, two_way: tuple[Ints, ...]) -> Dependence:
    return INDEPENDENT if clusters is None else Dependence.in_clusters(two_way or (clusters,))
