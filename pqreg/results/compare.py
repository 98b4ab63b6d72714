"""Setting fits of the same data side by side."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pqreg.errors import DataError, OptionError, UsageError, listing
from pqreg.results.results import Results
from pqreg.selection.criteria import Criteria, Dimensions, log_loss


def compare(*results: Results, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Tabulate fits of the same rows, responses and quantiles under one definition.

    Models count rows and parameters differently in `Results.bic`, so theirs cannot be
    compared. Here the loss is the weighted mean over all rows, summed over quantiles and
    responses, and every fit pays the same penalty per parameter or predictor. Lower is better.
    Fits of censored times all take the largest one's weights for the censored rows.

    Parameters
    ----------
    *results : Results
        The fits, from any of the models.
    names : sequence of str, optional
        A label for each. By default, the models' names.

    Returns
    -------
    DataFrame
        A row per fit, with ``loss``, ``size`` (free parameters), ``predictors``, ``bic``,
        ``mqbic`` and ``aic``.

    Raises
    ------
    DataError
        If the fits differ in their rows, responses, weights, quantiles or kind of loss.

    Examples
    --------
    >>> births = pqreg.datasets.load_birthwt()
    >>> fits = [pqreg.rq(formula, births).fit() for formula in ("bwt ~ ui", "bwt ~ ui + age")]
    >>> pqreg.compare(*fits, names=["small", "large"])[["size", "bic"]].round(3)
           size    bic
    model
    small     2  5.677
    large     3  5.689
    """
    if not results or not all(isinstance(result, Results) for result in results):
        raise UsageError("compare takes one or more fitted results: compare(res1, res2, ...).")
    labels = _labels(results, names)
    for label, result in zip(labels[1:], results[1:], strict=True):
        if difference := _difference(results[0], result):
            raise DataError(f"{labels[0]!r} and {label!r} cannot be compared: {difference}.")
    first = results[0]
    n_losses = len(_levels(first)) * len(first._state.facts.losses)
    p = max(result._record.outcome.dimensions.p for result in results)
    rows, states, n = [], [result._state for result in results], first._state.n_counted
    for result in results:
        state, record, losses = result._state, result._record, result._state.losses_beside(states)
        criteria = Criteria(
            Dimensions(n, p, n_losses, n_losses, record.design.intercept, record.system.loss)
        )
        # Averaging the logs keeps the ranking free of each response's units.
        fit = np.mean([log_loss(loss) for loss in losses])
        rows.append(
            {
                "loss": sum(losses),
                "size": state.n_params,
                "predictors": len(result.selected),
                "bic": fit + state.complexity(criteria, "bic"),
                "mqbic": fit + state.complexity(criteria, "mqbic"),
                "aic": fit + state.complexity(criteria, "aic"),
            }
        )
    return pd.DataFrame(rows, pd.Index(labels, name="model"))


def _labels(results: Sequence[Results], names: Sequence[str] | None) -> list[str]:
    if names is not None:
        if isinstance(names, str) or len(names) != len(results):
            raise OptionError(f"names must hold one label for each of the {len(results)} fits.")
        return list(names)
    models = [result._record.method.name for result in results]
    return [
        model if models.count(model) == 1 else f"{model} ({position + 1})"
        for position, model in enumerate(models)
    ]


def _levels(result: Results) -> list[float]:
    return sorted(set(np.round(result._record.system.taus, 12).tolist()))


def _difference(first: Results, second: Results) -> str | None:
    """How two fits differ in what they fit, if they do."""
    a, b = first._state.facts, second._state.facts
    loss, other_loss = first._record.system.loss, second._record.system.loss
    if a.nobs != b.nobs:
        return f"they use different rows, {a.nobs} against {b.nobs}"
    if a.ordered_digest != b.ordered_digest and a.labelled_digest != b.labelled_digest:
        if a.labels_digest != b.labels_digest:
            return "they use different rows"
        names, other_names = first.model.endog_names, second.model.endog_names
        if names != other_names:
            return f"they have different responses, {names!r} against {other_names!r}"
        return "their rows have different responses or weights, or are censored otherwise"
    if loss != other_loss:
        return f"one has the {loss} loss and the other the {other_loss} loss"
    if _levels(first) != _levels(second):
        taus, other_taus = listing(_levels(first)), listing(_levels(second))
        return f"they fit different {loss}s, tau = {taus} against {other_taus}"
    return None
