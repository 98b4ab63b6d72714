"""The covariance over resamples of the rows, or of clusters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pqreg.inference.assembly import Labels, describe_clusters
from pqreg.inference.bootstrap import bootstrap_root
from pqreg.inference.choice import CovarianceChoice, read_reps
from pqreg.inference.covariance import Covariance, residual_df
from pqreg.inference.diagnostics import examine_clusters, examine_rows, zero_errors
from pqreg.inference.estimators.base import Estimator, Request
from pqreg.inference.estimators.cluster import read_groups
from pqreg.inference.fit import StackedFit
from pqreg.inference.sandwich import MANY_LEVELS
from pqreg.inference.short_units import examine_bias
from pqreg.runtime.parallel import Workers


def _read(choice: CovarianceChoice, request: Request) -> CovarianceChoice:
    choice = replace(choice, reps=read_reps(request.keywords.get("reps", choice.reps)))
    if request.keywords.get("groups") is None:
        return choice
    return read_groups(choice, request)


def _estimate(fit: StackedFit, choice: CovarianceChoice, workers: Workers) -> Covariance:
    design = fit.design
    blocks = [block for block in fit.blocks(MANY_LEVELS) if len(block.all_params)]
    unknown = examine_rows(fit, blocks, refuse_masses=choice.density == "window").unknown
    df, n_clusters = residual_df(design, fit.system, fit.estimate.structure), None
    detail, imbalance = f"{choice.reps} pairs resamples", None
    if choice.dependence:
        (n_clusters,), on_one_cluster, imbalance = examine_clusters(
            fit, blocks, choice, is_corrected=False
        )
        unknown = unknown | on_one_cluster
        detail = f"{describe_clusters([n_clusters], choice.dependence)}, {detail}"
    elif design.experiment is not None:
        detail += f" within {design.experiment_name or 'experiments'}"
    root = bootstrap_root(fit, choice, workers)
    root[slice(None) if n_clusters == 1 else unknown] = np.nan
    root[zero_errors(fit, blocks, np.linalg.norm(root, axis=1))] = np.nan
    examine_bias(fit, blocks, np.linalg.norm(root, axis=1))
    labels = Labels.of("boot", [detail], fit.notes, df, n_clusters)
    return Covariance(root, *labels, imbalance=imbalance)


def _describe(choice: CovarianceChoice) -> str:
    return (
        f"Standard errors came from a pairs bootstrap (random_state = {choice.seed}) that held the "
        "structure fixed."
    )


BOOT = Estimator(_estimate, _describe, _read, ("groups", "reps"))
