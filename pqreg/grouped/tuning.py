"""How `riaq` chooses among the structures that a search meets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import log

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.scoring import Scorer
from pqreg.core.structure import Estimate
from pqreg.errors import OptionError
from pqreg.grouped.fused.candidates import candidates_to_score
from pqreg.grouped.search.candidates import LOOSER, StructureSearch
from pqreg.runtime.parallel import SERIAL, Workers
from pqreg.selection.criteria import Dimensions, log_loss
from pqreg.selection.cross_validation import within_one_error
from pqreg.selection.folds import folds_of
from pqreg.selection.levels import average_unseen_levels
from pqreg.selection.method import Method, Search
from pqreg.selection.outcome import Fold, Outcome, Tuning
from pqreg.selection.screening import usable_columns
from pqreg.selection.stage import Stage
from pqreg.solvers.fusion.path import FusionSolver
from pqreg.solvers.path import Candidate
from pqreg.solvers.refit import Refit, Refitter

#: Criteria closer than this are equal, and the smaller model wins.
_TIE = 1e-10


def _max_size(design: Design, tuning: Tuning) -> float:
    if tuning.max_size is not None:
        return tuning.max_size
    n, unpenalized = design.n_rows, np.count_nonzero(design.penalty_factor == 0)
    return max(0, min(n / log(max(n, 2)), (n - unpenalized) / 2))


@dataclass(frozen=True, eq=False)
class TermTuner:
    """The default: the search of `pqreg.grouped.search`, at one quantile."""

    design: Design
    method: Method
    tuning: Tuning
    c: float

    def run(self, workers: Workers) -> Outcome:
        design, tuning, system = self.design, self.tuning, self.method.system(self.design)
        fits, criterion, n_predictors = self._refits(design, tuning.clusters, workers)
        dimensions, scorer = Dimensions.of(design, system, n_predictors), Scorer(design, system)
        totals = {fit: scorer.total(fit.estimate) for fit in set(fits)}
        losses = np.array([totals[fit] for fit in fits])

        def plain(name: str) -> Floats:
            complexity = getattr(self.method.criteria(dimensions), name)
            logs = [log_loss(loss) for loss in np.maximum(losses, scorer.rounding())]
            return np.add(logs, [complexity(fit.estimate.structure) for fit in fits])

        error = None
        if tuning.cross_validates:
            criterion, error = self._cross_validate(workers)
        elif criterion is None:
            criterion = plain(str(tuning.select))
            if tuning.select == "mqbic":
                # It counts predictors alone, so it would take every split that is on offer.
                criterion[-len(LOOSER) :] = np.inf
        best = int(np.argmax(criterion <= criterion.min() + _TIE * abs(criterion.min())))
        if tuning.select == "cv1se":
            best = within_one_error(criterion, error, [f.estimate.structure.n_params for f in fits])
        chosen = fits[best]
        return Outcome(
            estimate=chosen.estimate,
            candidates=tuple(
                Candidate(0.0, fit.estimate, loss, fit.gap, fit.converged, {"gamma": 0.0})
                for fit, loss in zip(fits, losses.tolist(), strict=True)
            ),
            best=best,
            criterion=criterion,
            criterion_se=error,
            loss=totals[chosen],
            dimensions=dimensions,
            aliased=chosen.aliased,
            gap=chosen.gap,
            converged=chosen.converged,
            notes=_size_notes(design, self.method, tuning, chosen.estimate),
            bic=plain("bic"),
        )

    def _refits(
        self, design: Design, clusters: Ints | None, workers: Workers
    ) -> tuple[list[Refit], Floats | None, int]:
        """The candidates on some rows, their EBIC if it chooses, and the predictors on offer."""
        system, tuning, tau = self.method.system(design), self.tuning, self.method.tau[0]
        columns = usable_columns(design, system, tuning.screen, whole_blocks=True)
        screened = design.take_columns(columns)
        search = StructureSearch(screened, clusters, _max_size(design, tuning), self.c, workers)
        starts, ebic = search.scored(tau) if tuning.select == "ebic" else (search.ladder(tau), None)
        del search
        starts = [start.widened(columns, design.n_columns) for start in starts]
        distinct = {start.structure.key: (start.structure, start) for start in starts}
        fits = Refitter(design, system).fit(list(distinct.values()), workers.map_in_place)
        by_key = dict(zip(distinct, fits, strict=True))
        return [by_key[start.structure.key] for start in starts], ebic, screened.n_predictors

    def _cross_validate(self, workers: Workers) -> tuple[Floats, Floats | None]:
        folds = folds_of(self.design, self.tuning)
        sums, totals = map(np.array, zip(*workers.map(self._held_out, folds, "folds"), strict=True))
        losses = sums.sum(axis=0) / totals.sum()
        if len(folds) == 1:
            return losses, None
        return losses, np.std(sums / totals[:, None], axis=0, ddof=1) / np.sqrt(len(folds))

    def _held_out(self, fold: Fold) -> tuple[Floats, float]:
        """Search on a fold's training rows. Returns each candidate's loss on the other rows, and
        their weight."""
        training, held_out = map(self.design.take_rows, fold)
        assert training.experiment is not None and held_out.experiment is not None
        if len(unseen := np.setdiff1d(held_out.experiment, training.experiment)):
            raise OptionError(
                f"A fold of cv holds out every row of {training.experiment_labels[unseen[0]]!r}, "
                "so none is left to fit it. Spread each group over the folds, or give cv a count."
            )
        clusters = None if self.tuning.clusters is None else self.tuning.clusters[fold[0]]
        fits = self._refits(training, clusters, SERIAL)[0]
        scorer = Scorer(average_unseen_levels(held_out, training), self.method.system(training))
        sums = {fit: scorer.sums(fit.estimate).sum() for fit in set(fits)}
        return np.array([sums[fit] for fit in fits]), float(held_out.row_weights(None).sum())


def tune_fused(design: Design, method: Method, tuning: Tuning, workers: Workers) -> Outcome:
    """The search of `pqreg.grouped.fused`, at one quantile and by an information criterion."""
    system = method.system(design)
    stage = Stage(design, system, method, tuning, workers)
    assert isinstance(stage.solver, FusionSolver)
    dimensions = Dimensions.of(design, system, stage.design.n_predictors)
    criteria = method.criteria(replace(dimensions, intercept=stage.design.intercept))
    complexity = getattr(criteria, "bic" if tuning.select == "ebic" else str(tuning.select))
    search = Search(None, _max_size(design, tuning), complexity, tuning.refit, workers)
    candidates, criterion, best = candidates_to_score(stage.solver, search)
    chosen, scorer = candidates[best], Scorer(stage.design, system)
    fit = Refit(chosen.estimate, np.zeros(0, dtype=np.intp), chosen.gap, chosen.converged)
    fit = stage.refit(chosen.estimate) if tuning.refit else fit
    bic = [
        log_loss(max(scorer.total(one), scorer.rounding())) + criteria.bic(one.structure)
        for one in stage.reported(candidates, workers)
    ]
    return Outcome(
        estimate=stage.widen(fit.estimate),
        candidates=tuple(map(stage.widen_candidate, candidates)),
        best=best,
        criterion=criterion,
        criterion_se=None,
        loss=scorer.total(fit.estimate),
        dimensions=dimensions,
        aliased=stage.columns[fit.aliased],
        gap=max(chosen.gap, fit.gap),
        converged=chosen.converged and fit.converged,
        notes=() if tuning.clusters is None else ((_IGNORES_CLUSTERS, "SelectionWarning"),),
        bic=np.array(bic),
    )


_IGNORES_CLUSTERS = (
    "With intercept='fused' or 'common' the search takes the rows as independent, so clusters can "
    "give false splits. Leave intercept out for a search that allows for them."
)


def _size_notes(
    design: Design, method: Method, tuning: Tuning, estimate: Estimate
) -> tuple[tuple[str, str], ...]:
    most = int(_max_size(design, tuning))
    if tuning.max_size is not None or method.size(estimate.structure, design) < max(2, 0.9 * most):
        return ()
    text = (
        f"The best model is about as large as max_size={most} allows. Raise max_size if the truth "
        "may be larger."
    )
    return ((text, "SelectionWarning"),)
