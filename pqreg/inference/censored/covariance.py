"""A fit of a censored response, as the covariance estimators see it.

Both sandwiches have the latent response's density for their bread: Powell's on the rows whose fit
lies inside the limits, and Peng and Huang's on all rows. Powell's scores are the usual ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from pqreg.core.censoring import Events, Limits
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.structure import Estimate, Structure
from pqreg.inference.censored.filling import fill_in
from pqreg.inference.censored.martingales import influence
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import Covariance, residual_df
from pqreg.inference.estimators import estimate_covariance
from pqreg.inference.fit import JoinedRegressions, StackedFit
from pqreg.runtime.parallel import Workers


def censored_covariance(
    design: Design,
    system: System,
    estimate: Estimate,
    param_names: Sequence[str],
    equation_names: Sequence[str],
    choice: CovarianceChoice,
    workers: Workers,
) -> Covariance:
    """By the chosen estimator. The design must have the estimate for its pilot. The quantiles whose
    parameters are NaN take no part."""
    is_known, whole = ~np.isnan(estimate.params), estimate.structure
    kept = np.flatnonzero(~estimate.is_unknown).tolist()
    if not is_known.any():
        nothing = np.full((len(is_known), 1), np.nan)
        return Covariance(nothing, max(residual_df(design, system, whole), 1), "none", (), None)
    system = replace(system, equations=tuple(system.equations[e] for e in kept))
    structure = Structure.from_labels(whole.n_columns, whole.support, whole.labels[:, kept])
    known = Estimate(structure, estimate.params[is_known])
    if isinstance(events := design.censoring, Events):
        assert events.exits is not None
        design = replace(design, censoring=Events(events.sides, exits=events.exits[:, kept]))
    names = list(compress(param_names, is_known)), [equation_names[e] for e in kept]
    found = estimate_covariance(_CensoredStack(design, system, known, *names), choice, workers)
    if is_known.all():
        return found
    root = found.root_of(np.eye(len(known.params)))
    padded = np.full((len(is_known), root.shape[1]), np.nan)
    padded[is_known] = root
    imbalance = None
    if found.imbalance is not None:
        imbalance = np.ones(len(is_known))
        imbalance[is_known] = found.imbalance
    labels = found.df, found.description, found.notes, found.n_clusters
    return Covariance(padded, *labels, imbalance=imbalance)


class _CensoredStack(StackedFit):
    def blocks(self, least_levels: float, only_sums: bool = False) -> list[JoinedRegressions]:
        """Each quantile has a response of its own, which is missing where it has no information."""
        design, system, censoring = self.design, self.system, self.design.censoring
        assert censoring is not None
        # A lone response would be taken to have every row, so there is one to spare.
        y = np.repeat(design.y, len(system) + 1, axis=1)
        if isinstance(censoring, Limits):
            fitted = self.estimate.linear_predictor(design.X)
            y[:, :-1][~censoring.inside(design.y, fitted)] = np.nan
        equations = tuple(replace(own, response=k) for k, own in enumerate(system.equations))
        apart = replace(design, y=y), replace(system, equations=equations)
        blocks = StackedFit(*apart, self.estimate, (), ()).blocks(np.inf)
        for regression in (own for block in blocks for own in block.regressions):
            spread = fill_in(regression, censoring)
            if isinstance(censoring, Events) and censoring.exits is not None:
                exits = censoring.exits[:, regression.equations[0]]
                regression.influence = influence(regression, censoring.sides == 0, exits, spread)
        return blocks
