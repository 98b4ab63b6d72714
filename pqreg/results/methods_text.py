"""A paragraph for a methods section, written from the record of a fit.

A `Method` describes its model and penalty, a covariance estimator its errors, and a kind of
estimate what it adds. Whatever departs from a published method is called pqreg's own.
"""

from __future__ import annotations

from pqreg.core.references import cited_in
from pqreg.results import selection_text
from pqreg.results.hypotheses import takes_hotelling
from pqreg.results.state import FitState
from pqreg.results.statistics import name_list

_LOSSES = {
    "quantile": "quantile regression (Koenker and Bassett 1978)",
    "expectile": "expectile regression (Newey and Powell 1987)",
}


def describe_methods(state: FitState) -> str:
    record = state.record
    sentences = [*_on_the_model(state), *state.describe_selection(), *_on_the_choice(state)]
    sentences += state.describe_estimate()
    if record.tuning.refit:
        sentences += [*state.describe_errors(), _on_intervals(state)]
        sentences += selection_text.on_validity(record, state.choice.dependence)
    if not record.outcome.converged:
        sentences.append(f"The solver stopped early, at a gap of {record.outcome.gap:.2g}.")
    warned = [text for text, _ in record.outcome.notes]
    warned += state.covariance.notes if record.tuning.refit else ()
    sentences += [f'The fit warned: "{text}"' for text in warned]
    release = f"pqreg {record.version}" if record.version else "a release of pqreg before 0.3"
    paragraph = " ".join([*sentences, f"The fit was made with {release}."])
    return "\n".join([paragraph, "", "References", *cited_in(paragraph)])


def _on_the_model(state: FitState) -> list[str]:
    record = state.record
    design, method = record.design, record.method
    rows = f"{state.facts.nobs:,} {'rows' if design.weights is None else 'weighted rows'}"
    if design.experiment is not None:
        by = f", given by {design.experiment_name}" if design.experiment_name else ""
        rows += f" in {len(design.experiment_labels):,} data sets{by}"
    levels = ", ".join(f"{tau:.3g}" for tau in method.tau)
    form = "an additive" if design.smooths else "a linear"
    sentences = [
        f"We fitted {form} {_LOSSES[record.system.loss]} of {name_list(design.responses)} at "
        f"tau = {levels}, on {rows}, with {design.n_predictors:,} predictor "
        f"column{'s' * (design.n_predictors != 1)}."
    ]
    if design.n_missing:
        sentences.append(f"Rows with a missing value ({design.n_missing:,}) were left out.")
    return sentences + method.describe_model(design)


def _on_the_choice(state: FitState) -> list[str]:
    if state.record.selection in ("none", "given"):
        return []
    kept, offered = len(state.selected), state.record.design.n_predictors
    return [f"The model holds {kept:,} of the {offered:,} columns."]


def _on_intervals(state: FitState) -> str:
    text = f"Tests and intervals use Student's t on {state.covariance.df:,} degrees of freedom."
    if takes_hotelling(state):
        text += " Joint tests use Hotelling's law, with pqreg's own allowance for leverage."
    return text
