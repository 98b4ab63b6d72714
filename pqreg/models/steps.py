"""The steps of `fit` that follow from its options: the way to select, and the kind of estimate."""

from __future__ import annotations

from collections.abc import Collection

from pqreg import errors
from pqreg.errors import ConvergenceWarning, InferenceWarning, OptionError, PqregWarning, warn
from pqreg.grouped.state import GroupedFit
from pqreg.models.fit_options import InferenceOptions, refuse_unused
from pqreg.panel.absorbed import AbsorbedFit
from pqreg.panel.jackknifed import JackknifedFit
from pqreg.panel.noncrossing import AbsorbedNoncrossingFit
from pqreg.pooling.state import PooledFit
from pqreg.results.censored import CensoredFit
from pqreg.results.limit_check import with_limit_notes
from pqreg.results.noncrossing import NoncrossingFit
from pqreg.results.record import Plan
from pqreg.results.results import Results, new_results
from pqreg.results.state import FitState
from pqreg.runtime.parallel import one_blas_thread
from pqreg.selection.double import DoubleSelection
from pqreg.selection.method import Method
from pqreg.selection.outcome import Tuning
from pqreg.selection.selector import Selector
from pqreg.selection.splitting import OnHalfTheRows
from pqreg.smooth.state import (
    AbsorbedNoncrossingSmoothFit,
    AbsorbedSmoothFit,
    NoncrossingSmoothFit,
    SmoothFit,
)

#: The first entry whose features a fit has decides its kind. `pqreg.core.features` refuses the
#: pairs that no kind stands for. A Dask fit does not come this way, since its plan needs a pass
#: over the data; see `pqreg.models.rq_partitioned`.
_KINDS: dict[tuple[str, ...], type[FitState]] = {
    ("censored",): CensoredFit,
    ("jackknife",): JackknifedFit,
    ("smooth", "absorb", "noncrossing"): AbsorbedNoncrossingSmoothFit,
    ("smooth", "absorb"): AbsorbedSmoothFit,
    ("smooth", "noncrossing"): NoncrossingSmoothFit,
    ("smooth",): SmoothFit,
    ("absorb", "noncrossing"): AbsorbedNoncrossingFit,
    ("absorb",): AbsorbedFit,
    ("ridge",): PooledFit,
    ("shared_effects",): GroupedFit,
    ("noncrossing",): NoncrossingFit,
    (): FitState,
}
#: The values of ``inference`` that wrap the model's own selector.
_WRAPPERS = {"split": OnHalfTheRows, "double": DoubleSelection}


def read_selector(method: Method, tuning: Tuning, options: InferenceOptions) -> Selector:
    if not (tuning.refit or method.selects):
        if not (tuning.cross_validates and isinstance(tuning.cv, int)):
            reason = "on ridge, which has no errors, unless it keeps clusters whole in random folds"
            refuse_unused(reason, cov_type=options.cov_type, cov_kwds=options.cov_kwds)
    elif not tuning.refit:
        reason = "with refit=False, which gives no errors"
        refuse_unused(reason, cov_type=options.cov_type, cov_kwds=options.cov_kwds)
    selector = method.selector(tuning)
    if options.inference != "naive":
        if method.tunes_itself:
            refuse_unused(method.tunes_itself, inference=options.inference)
        selects = selector.origin(tuning) != "none"
        if not (selects and tuning.refit):
            cause = (
                "with refit=False" if selects else "without a penalty, since nothing is selected"
            )
            raise OptionError(f"inference={options.inference!r} has no effect {cause}.")
        if tuning.holds_rows_out:
            raise OptionError(
                f"inference={options.inference!r} would estimate on the validation set, which "
                "select='paper' keeps out of the fit. Give cv a number of folds."
            )
        selector = _WRAPPERS[options.inference](method, selector)
    for name in method.unused_options(tuning):
        warn(f"{name} does not affect this fit, given its other options.", PqregWarning)
    return selector


def carry_out(plan: Plan, features: Collection[str]) -> Results:
    kind = next(kind for names, kind in _KINDS.items() if set(names) <= set(features))
    with one_blas_thread():
        return report(with_limit_notes(kind.fit(plan)))


def report(state: FitState) -> Results:
    """Give the fit's warnings, and its result."""
    outcome = state.record.outcome
    if not outcome.converged:
        warn(f"The solver stopped early, at a gap of {outcome.gap:.2g}.", ConvergenceWarning)
    for text, category in outcome.notes:
        warn(text, getattr(errors, category))
    for text in state.known_covariance.notes if state.known_covariance else ():
        warn(text, InferenceWarning)
    return new_results(state)
