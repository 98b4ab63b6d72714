"""`riaq`'s ``penalty="ridge"``, which selects nothing and so takes few of the shared options."""

from __future__ import annotations

from pqreg.core.design import Design
from pqreg.errors import OptionError
from pqreg.grouped.pooling import PoolingMethod, pool
from pqreg.models.fit_options import InferenceOptions, PathOptions, SelectionOptions, refuse_unused
from pqreg.results.record import Record
from pqreg.runtime.parallel import Workers
from pqreg.selection.outcome import Tuning

WITH_RIDGE = "with penalty='ridge', which keeps every slope and estimates how far to shrink it"


def check_ridge_options(
    path: PathOptions, selection: SelectionOptions, options: InferenceOptions
) -> None:
    refuse_unused(
        WITH_RIDGE,
        lam=path.lam,
        penalty_factor=path.penalty_factor,
        standardize=None if path.standardize else False,
        select=selection.select,
        cv=selection.cv,
        max_size=selection.max_size,
        screen=selection.screen,
        refit=None if selection.refit else False,
        inference=None if options.inference == "naive" else options.inference,
    )
    groups = (options.cov_kwds or {}).get("groups")
    is_two_way = isinstance(groups, list | tuple) and len(groups) == 2
    if options.cov_type not in (None, "cluster") or is_two_way or len(options.cov_kwds or ()) > 1:
        raise OptionError(
            "With penalty='ridge', errors come from a jackknife over the groups, which allows for "
            "any dependence within one. It takes no cov_type but 'cluster', with one set of "
            "groups. For the others, use rq with absorb(...), or riaq's default penalty."
        )


def fit_ridge(design: Design, method: PoolingMethod, workers: Workers) -> Record:
    outcome, pooling = pool(design, method, workers)
    return Record(design, method, method.system(design), Tuning(), outcome, "none", pooling=pooling)
