"""The covariance of the oracle fit, by the estimator that the user chose."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpstrf

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Structure
from pqreg.inference.bootstrap import bootstrap_root
from pqreg.inference.bread import estimate_bread
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.doubts import Findings, examine_clusters, examine_rows
from pqreg.inference.fit import StackedFit
from pqreg.inference.meat import cluster_meat, joint_quantile_meat, quantile_meat, row_meat
from pqreg.runtime.parallel import Workers


@dataclass(frozen=True, eq=False)
class Covariance:
    #: The covariance is ``root @ root.T``, with a row of NaN for a parameter that has none. The
    #: variance of a combination taken from the root loses half as many digits to cancellation.
    root: Floats
    #: Degrees of freedom of the t distribution for tests and intervals.
    df: int
    #: Names the estimator and its bandwidth.
    description: str
    #: Why errors are missing or unreliable.
    notes: tuple[str, ...]
    n_clusters: int | None

    @property
    def matrix(self) -> Floats:
        return self.root @ self.root.T

    @property
    def standard_errors(self) -> Floats:
        return np.sqrt(np.einsum("ij,ij->i", self.root, self.root))

    def root_of(self, combinations: Floats) -> Floats:
        """The root for ``combinations @ params``; NaN only where an unknown parameter enters."""
        unknown = np.isnan(self.root[:, 0])
        used = combinations.any(axis=0) & ~unknown
        root = combinations[:, used] @ self.root[used]
        root[np.count_nonzero(combinations[:, unknown], axis=1) > 0] = np.nan
        return root

    def errors_of(self, combinations: Floats, params: Ints) -> Floats:
        """The standard errors of combinations (the rows) of some of the parameters."""
        return np.linalg.norm(combinations @ self.root[params], axis=1)

    def for_storage(self, remove_data: bool) -> Covariance | None:
        """As plain data; None if it is better computed again from the stored rows."""
        return self


def residual_df(design: Design, system: System, structure: Structure) -> int:
    """The rows less the parameters. Of equations on the same rows, the largest counts."""
    if system.pooled:
        return design.n_rows - structure.n_params
    sizes = np.count_nonzero(system.effective(structure.labels.astype(float)), axis=0)
    largest: dict[int | None, int] = {}
    for equation, size in zip(system.equations, sizes.tolist(), strict=True):
        largest[equation.experiment] = max(size, largest.get(equation.experiment, 0))
    return design.n_rows - sum(largest.values())


def estimate_covariance(fit: StackedFit, choice: CovarianceChoice, workers: Workers) -> Covariance:
    """Estimate the covariance. It gives no warnings; its `notes` are their texts."""
    df = residual_df(fit.design, fit.system, fit.estimate.structure)
    if not len(fit.estimate.params):
        return Covariance(np.zeros((0, 1)), df, choice.cov_type, (), None)
    findings = examine_rows(fit)
    n_clusters = None if choice.clusters is None else examine_clusters(fit, choice.clusters)
    if choice.cov_type == "boot":
        root, detail = bootstrap_root(fit, choice, workers), f"{choice.reps} pairs resamples"
        if fit.design.experiment is not None and n_clusters is None:
            detail += f" within {fit.design.experiment_name or 'experiments'}"
    else:
        root, detail = _sandwich_root(fit, choice, findings)
    if n_clusters is not None:
        df = n_clusters - 1
        by = f" by {choice.cluster_name}" if choice.cluster_name else ""
        detail = f"{n_clusters} clusters{by}, {detail}"
    if len(findings.on_one_row):
        fit.add_note(
            f"A single row determines {fit.names(findings.on_one_row)}, as with a level seen once. "
            "One row shows no noise, so these standard errors are unreliable."
        )
    root[slice(None) if n_clusters == 1 else findings.unknown] = np.nan
    _blank_zero_errors(fit, root)
    return Covariance(root, max(df, 1), f"{choice.cov_type} ({detail})", fit.notes(), n_clusters)


def _sandwich_root(
    fit: StackedFit, choice: CovarianceChoice, findings: Findings
) -> tuple[Floats, str]:
    is_quantile, estimator = fit.system.loss == "quantile", choice.cov_type
    if choice.clusters is not None:
        estimator = "nid" if is_quantile else "robust"
        meat = cluster_meat(fit, choice.clusters)
    elif is_quantile:
        meat = joint_quantile_meat(fit) if fit.design.y.shape[1] > 1 else quantile_meat(fit)
    else:
        meat = row_meat(fit)
    if choice.cov_type in ("cluster", "robust"):
        meat += findings.borrowed_scores @ findings.borrowed_scores.T
    bread = estimate_bread(fit, estimator, choice.is_default or choice.cov_type == "cluster")
    root = _semidefinite_root(meat)
    for component, block in zip(fit.stacked.components, bread.blocks, strict=True):
        root[component.params] = block @ root[component.params]
    return root, bread.description


def _semidefinite_root(matrix: Floats) -> Floats:
    """A square root, by Cholesky's method with pivoting, that has at least one column."""
    scale = np.sqrt(np.diag(matrix))
    divisor = np.where(scale > 0, scale, 1.0)
    lower, pivots, rank, _ = dpstrf(matrix / np.outer(divisor, divisor), lower=True)
    root = np.zeros((len(matrix), max(rank, 1)))
    root[pivots - 1, :rank] = np.tril(lower)[:, :rank]
    return root * scale[:, None]


def _blank_zero_errors(fit: StackedFit, root: Floats) -> None:
    """Set to NaN the errors that are zero but for rounding, which would look like certainty."""
    floor = np.empty(len(root))
    for component in fit.stacked.components:
        rounding = fit.rounding[component.equations].min()
        floor[component.params] = rounding * np.linalg.norm(component.back, axis=1)
    zero = np.flatnonzero(np.linalg.norm(root, axis=1) <= floor)
    if len(zero):
        root[zero] = np.nan
        fit.add_note(
            f"The standard errors of {fit.names(zero)} are NaN: their estimated variance is zero, "
            "because the responses that determine them are tied or too few."
        )
