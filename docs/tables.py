"""The tables of features and the list of references, from those that the code uses."""

from pqreg.core.features import CONFLICTS, FEATURES, MODELS, NEEDS
from pqreg.core.references import REFERENCES


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def by_model() -> str:
    rows = [
        [feature.title, *("yes" if model in feature.models else "" for model in MODELS)]
        for feature in FEATURES.values()
        if feature.models != MODELS
    ]
    return _table(["Feature", *(f"`{model}`" for model in MODELS)], rows)


def combinations() -> str:
    rows = [
        [
            FEATURES[name].title,
            FEATURES[NEEDS[name][0]].title if name in NEEDS else "",
            ", ".join(FEATURES[other].title for other in CONFLICTS.get(name, ())),
        ]
        for name in FEATURES
        if name in CONFLICTS or name in NEEDS
    ]
    return _table(["Feature", "Needs", "Is refused with"], rows)


def references() -> str:
    return "".join(f"- {reference}\n" for reference in REFERENCES.values())


TABLES = {table.__name__: table for table in (by_model, combinations, references)}
