"""The sandwich ``inverse(H) J inverse(H)``, for any dependence between the rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.inference.assembly import Labels, sandwich_root
from pqreg.inference.bread import Bread
from pqreg.inference.choice import CovarianceChoice
from pqreg.inference.covariance import (
    BlockwiseCovariance,
    Covariance,
    Piece,
    check_joint,
    residual_df,
)
from pqreg.inference.diagnostics import examine_rows, zero_errors
from pqreg.inference.effects import DependentSums, own_noise
from pqreg.inference.fit import JoinedRegressions, StackedFit
from pqreg.inference.scores import Scores
from pqreg.inference.short_units import examine_bias
from pqreg.runtime.parallel import one_blas_thread

#: A factor's parameters are set apart as effects from this many levels. The classical densities
#: wait until the full design is too slow, since it gives R's numbers for the effects too.
MANY_LEVELS, _TOO_MANY_LEVELS = 20, 300
#: A joint root with more entries is worked out only when it is asked for.
_EAGER_ENTRIES = 250_000


@dataclass(frozen=True, eq=False)
class Meat:
    """How an estimator takes the covariance of the summed scores."""

    of: Callable[[Scores], Floats]
    #: Starts the description.
    detail: str = ""
    #: Whether the meat rests on the scores that were seen, and not on their known law.
    is_observed: bool = True
    #: The same assumption for the effects' own noise, unless the rows are independent.
    sums: DependentSums | None = None
    df: int | None = None
    n_clusters: int | None = None
    #: The parameters whose variance it cannot show.
    unknown: Bools | bool = False
    imbalance: Floats | None = None


class Sandwich:
    """A fit's bread and its diagnostics, ready for any meat. With `only_sums`, the meat should
    not need the scores row by row, or it will be slow."""

    def __init__(self, fit: StackedFit, choice: CovarianceChoice, only_sums: bool = False) -> None:
        self.fit, self._name = fit, choice.cov_type
        least_levels: float = MANY_LEVELS if choice.density == "window" else _TOO_MANY_LEVELS
        if choice.is_default and choice.density == "nid":
            least_levels = np.inf  # An old saved result must report what it always did.
        blocks = fit.blocks(least_levels, only_sums)
        self.blocks = [block for block in blocks if len(block.all_params)]
        self._findings = examine_rows(fit, self.blocks, refuse_masses=choice.density == "window")
        self._bread = Bread(fit, self.blocks, choice)
        self._ways = choice.dependence.ways
        self._columns = {own: terms.columns for own, terms in self._bread.curvatures.items()}

    def has_errors(self, block: JoinedRegressions) -> bool:
        return bool(len(block.params)) and not self._findings.unknown[block.params].any()

    def scores(self, blocks: list[JoinedRegressions], kind: type[Scores] = Scores) -> Scores:
        return kind(self.fit, blocks, self._columns, self._ways)

    def covariance(self, meat: Meat) -> Covariance:
        fit, blocks = self.fit, self.blocks
        size = len(fit.estimate.params) * sum(len(block.params) + 1 for block in blocks)
        groups = [blocks] if size <= _EAGER_ENTRIES else [[block] for block in blocks]
        parts = [self._roots(group, meat) for group in groups]
        errors = np.empty(len(fit.estimate.params))
        for params, root, own in parts:
            errors[params] = Covariance(root, 1, "", (), None, own).standard_errors
        if meat.n_clusters == 1:
            errors[:] = np.nan
        errors[self._findings.unknown | meat.unknown] = np.nan
        errors[zero_errors(fit, blocks, errors)] = np.nan
        examine_bias(fit, blocks, errors)

        df = meat.df
        if df is None:
            df = residual_df(fit.design, fit.system, fit.estimate.structure, fit.estimate.smoothing)
        details = meat.detail, self._bread.describe()
        labels = Labels.of(self._name, details, fit.notes, df, meat.n_clusters)

        def piece(params: Ints, root: Floats, own: sparse.csc_array | None) -> Piece:
            root[np.isnan(errors[params])] = np.nan
            return params, Covariance(root, *labels, own, meat.imbalance)

        def join(chosen: Ints) -> Piece:
            with one_blas_thread():
                return piece(*self._roots([blocks[k] for k in chosen], meat))

        pieces = [piece(*part) for part in parts]
        return pieces[0][1] if len(pieces) == 1 else BlockwiseCovariance(pieces, join)

    def _roots(
        self, blocks: list[JoinedRegressions], meat: Meat
    ) -> tuple[Ints, Floats, sparse.csc_array | None]:
        """The parameters of some blocks, increasing, with their `Covariance.root` and `own`."""
        params = np.sort(np.concatenate([block.all_params for block in blocks]))
        scores = self.scores(blocks)
        check_joint(len(params), scores.size)
        matrix = meat.of(scores) if scores.size else np.zeros((0, 0))
        if meat.is_observed:
            for block, span in scores.spans.items():
                matrix[span, span] += self._findings.borrowed_meat.get(block, 0.0)
        if smoothing := self.fit.estimate.smoothing:
            # The penalty pulls on the estimate as a score does, by as much as the curve bends.
            for block, span in scores.spans.items():
                matrix[span, span] += block.in_coordinates(smoothing.pull)
        at = {block: np.searchsorted(params, block.params) for block in blocks}
        root = sandwich_root(
            matrix, [(at[b], self._bread.inverses[b]) for b in blocks], len(params)
        )
        levels = {}
        for block in blocks:
            slopes = root[at[block]]
            for own in block.regressions:
                if own in self._columns and (terms := self._bread.curvatures[own].effects):
                    root[np.searchsorted(params, own.effect_params)] = terms.on_slopes @ slopes
                    levels[own] = terms.on_own_scores
        if not levels:
            return params, root, None
        return params, root, own_noise(levels, params, scores, meat.sums)
