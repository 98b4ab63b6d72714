"""The sentences of a methods section that say how a structure was reached."""

from __future__ import annotations

from pqreg.core.dependence import Dependence
from pqreg.results.freed import is_restricted
from pqreg.results.record import Record
from pqreg.results.statistics import name_list
from pqreg.results.summary_facts import name_of_folds
from pqreg.selection import forward, stepwise_criterion
from pqreg.selection.double import kept_columns
from pqreg.selection.terms import Terms

_SCORES = {
    "quantile": "rank score tests (after Gutenbrunner and Jurečková 1992)",
    "expectile": "score tests",
}
_EASED = (
    "the correction is eased for a term that is shown to move the response's location or spread"
)
_CAVEATS = {
    "selected": "They take the selected structure as given, and so overstate the evidence for weak "
    "effects.",
    "double": "They are valid after selection only for the columns held in.",
}


def on_selection(record: Record) -> list[str]:
    if record.selection == "given":
        return ["The structure was given in advance, and nothing was penalized or selected."]
    method, tuning = record.method, record.tuning
    sentences = []
    if tuning.screen is not None:
        sentences.append(
            f"A screen (Fan and Lv 2008) first kept the {tuning.screen:,} columns most correlated "
            f"with the response{', in each data set' * (len(record.system.data_sets()) > 1)}."
        )
    if record.selection == "none":
        return [*sentences, "Nothing was penalized."]
    if method.follows_strengths:
        sentences += _on_the_penalty(record) + _on_tuning(record)
    else:
        sentences += [*method.describe_search(tuning), *_on_the_search(record)]
    if len(kept := kept_columns(record.design)):
        names = name_list(record.design.columns[j] for j in kept)
        sentences.append(f"Held in the model throughout: {names}.")
    return sentences + _on_wrappers(record)


def _on_the_penalty(record: Record) -> list[str]:
    tuning, factors = record.tuning, record.design.penalty_factor
    sentences = record.method.describe_penalty(tuning, record.outcome.dimensions)
    scaled = "were" if tuning.standardize else "were not"
    sentences.append(f"Predictors and response {scaled} standardized for the penalty.")
    if ((factors != 0) & (factors != 1)).any():
        sentences.append("Columns had penalty factors of our choice.")
    return sentences


def _on_tuning(record: Record) -> list[str]:
    method, tuning, chosen = record.method, record.tuning, record.outcome.chosen
    strengths = {"lam": chosen.lam, **chosen.other_strengths}
    values = " and ".join(f"{name} = {value:.4g}" for name, value in strengths.items())
    if tuning.select is None:
        return [f"The penalty was fixed in advance, at {values}."]
    if tuning.select == "stepwise":
        return _on_steps(record, values)
    scored = "unpenalized refit" if tuning.scores_refit else "penalized estimate"
    grid = "" if tuning.grid is None else " on a grid of our choice"
    sentences = [f"We chose {values}{grid} by {_rule(record)}, which scored each {scored}."]
    if tuning.paper:
        sentences.append(method.describe_paper_tuning())
    if method.runs_forward_test(tuning):
        sentences.append(
            f"A forward test of pqreg's own, by score tests at the {forward.LEVEL:.0%} level after "
            f"Bonferroni's correction, then {_changes(record)}."
        )
    return sentences + _on_the_cap(record)


def _on_steps(record: Record, values: str) -> list[str]:
    dependent = " that allow for the dependence between rows" * bool(record.design.dependence)
    tests = f"{_SCORES[record.system.loss]}{dependent}; {_EASED}"
    if record.design.censoring:
        tests = f"score tests on the censored estimator's equations{dependent}"
    criterion = (
        "The penalty only proposed models, which pqreg's own stepwise criterion judged. It keeps a "
        f"term that is significant at the {stepwise_criterion.LEVEL:.0%} level, after Holm's "
        f"(1979) correction, in {tests}."
    )
    steps = "It was taken without stepwise moves."
    if record.tuning.refit:
        steps = f"Stepwise moves by the same tests then {_changes(record)}."
    sentences = [criterion, f"The path's best solution had {values}.", steps]
    if record.tuning.refit and record.tuning.whole_terms:
        if Terms(record.design, record.method, whole=True).spans:
            sentences[0] = criterion.replace("only proposed models", "only gave a path of models")
            sentences[2] = (
                "That depends on baselines, bases and origins, so stepwise moves by the same tests "
                f"started from the empty model instead; beside it, they {_changes(record)}."
            )
        sentences += _on_whole_terms(record)
    return sentences + _on_the_cap(record)


def _on_whole_terms(record: Record) -> list[str]:
    design, is_whole = record.design, not record.method.selects_members
    sentences = [
        "Where the rows allowed it, the search also tried what backward elimination by Wald tests "
        "left of the model with all terms."
    ]
    if is_whole and len(design.block_names) < design.n_columns:
        sentences.append("Terms entered and left whole.")
    return sentences + ["An interaction brought its lower terms."] * bool(design.margins)


def _changes(record: Record) -> str:
    """Double selection adds columns too, and the record does not tell the two apart."""
    return "followed" if record.selection == "double" else record.changes_to_the_path()


def _on_the_search(record: Record) -> list[str]:
    sentences = _on_whole_terms(record) if record.tuning.whole_terms else []
    if record.design.dependence:
        sentences.append("The search allowed for the dependence between rows.")
    if record.tuning.select != "stepwise":
        sentences.append(f"Of the structures that it found, we chose by {_rule(record)}.")
    return sentences + _on_the_cap(record)


def _on_the_cap(record: Record) -> list[str]:
    most = record.tuning.max_size
    return [] if most is None else [f"Models of over {most:,.0f} slopes were ruled out."]


def _rule(record: Record) -> str:
    tuning = record.tuning
    if not tuning.cross_validates:
        return record.method.describe_criterion(str(tuning.select))
    if record.n_validation_rows:
        return (
            f"the loss on a validation set of {record.n_validation_rows:,} further rows, left out "
            "of the fit"
        )
    if isinstance(tuning.cv, int):
        return f"{name_of_folds(record)} (random_state = {tuning.seed})"
    return name_of_folds(record) + (" among the fitted rows" if len(tuning.cv) == 1 else "")


def _on_wrappers(record: Record) -> list[str]:
    if record.selection == "double":
        return [
            "Controls that predict the columns held in were added as well, by pqreg's own version "
            "of double selection (Belloni, Chernozhukov and Kato 2019)."
        ]
    if record.selection == "split":
        return [
            f"All of this selection used {record.n_selection_rows:,} other rows, drawn at random "
            f"(random_state = {record.tuning.seed}), which took no part in the estimate."
        ]
    return []


def on_validity(record: Record, dependence: Dependence) -> list[str]:
    """`dependence` is what the errors allow for."""
    sentences = [_CAVEATS[record.selection]] if record.selection in _CAVEATS else []
    if record.version and is_restricted(record):
        sentences.append(
            "Tests of terms and of equal slopes, bands and prediction intervals come from a refit "
            "that frees what selection set to zero, or tied across quantiles, within a predictor."
        )
    if dependence and not record.design.dependence and record.tuning.select is not None:
        sentences.append("Unlike the errors, the selection took the rows as independent.")
    return sentences
