"""Labels that a reader would take for one and the same, or for none."""

from __future__ import annotations

import unicodedata
from collections.abc import Hashable, Iterable
from contextlib import suppress

from pqreg.errors import DataError, DataWarning, warn

#: Padding and end-of-file marks, byte-order marks, soft hyphens and spaces of no width.
_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\ufeff\u00ad\u200b\u200c\u200d\u200e\u200f\u2060"))
_MOST_NAMED = 3


def _folded(label: Hashable) -> Hashable:
    """A label without its case, stray spaces or Unicode form."""
    if not isinstance(label, str):
        return label
    if not (label.isascii() and label.isprintable()):
        label = unicodedata.normalize("NFKC", label.translate(_INVISIBLE))
    return " ".join(label.casefold().split())


def _readings(text: str) -> Iterable[Hashable]:
    """What a value of another type may have been before it was read as this text."""
    yield text.strip()
    with suppress(ValueError):
        yield float(text)


def refuse_mixed_types(labels: Iterable[Hashable], name: str) -> None:
    """Refuse labels such as 1 and "1", which no table could tell apart."""
    labels = list(labels)
    texts = [label for label in labels if isinstance(label, str)]
    if len(texts) in (0, len(labels)):
        return
    others = {key: v for v in labels if not isinstance(v, str) for key in (v, str(v))}
    for text in texts:
        for twin in (others[key] for key in _readings(text) if key in others):
            raise DataError(
                f"{name} has both {twin!r} and the text {text!r}, which would be separate labels "
                "that look alike. Give the column one type, as with dtype=str in pd.read_csv."
            )


def lookalike_pairs(labels: Iterable[Hashable]) -> list[tuple[Hashable, Hashable]]:
    first: dict[Hashable, Hashable] = {}
    texts = (label for label in labels if isinstance(label, str))
    return [
        (twin, text) for text in texts if (twin := first.setdefault(_folded(text), text)) != text
    ]


def has_blank(labels: Iterable[Hashable]) -> bool:
    return any(
        isinstance(label, str) and not label.translate(_INVISIBLE).strip() for label in labels
    )


def check_labels(labels: Iterable[Hashable], name: str, allow_blank: bool = False) -> None:
    """Refuse labels that print alike, and warn of blank ones and of variant spellings."""
    labels = list(labels)
    refuse_mixed_types(labels, name)
    if pairs := lookalike_pairs(labels):
        named = "; ".join(_pair(*pair) for pair in pairs[:_MOST_NAMED])
        more = f"; and {len(pairs) - _MOST_NAMED} more" if len(pairs) > _MOST_NAMED else ""
        warn(
            f"{name} has labels that differ only in spaces, case or Unicode form, and they are "
            f"kept apart: {named}{more}. If they mean the same, clean the column first: "
            '.str.normalize("NFKC").str.strip().str.casefold().',
            DataWarning,
        )
    if not allow_blank and has_blank(labels):
        warn(
            f"{name} has blank text, which counts as a label. If it stands for a missing value, "
            'as in data from Stata, mark it so: .replace(r"^\\s*$", np.nan, regex=True).',
            DataWarning,
        )


def _pair(first: Hashable, second: Hashable) -> str:
    """Both labels, in escapes where they would otherwise look identical."""
    shown = [unicodedata.normalize("NFKC", repr(label)) for label in (first, second)]
    return f"{first!a} and {second!a}" if shown[0] == shown[1] else f"{first!r} and {second!r}"


def near_miss(unseen: Iterable[Hashable], known: Iterable[Hashable]) -> str:
    """A sentence, with a leading space, on a new label that looks like a known one; or nothing."""
    by_look = {key: label for label in known for key in (_folded(str(label)), label)}
    for label in unseen:
        looks = [_folded(str(label)), *(_readings(label) if isinstance(label, str) else ())]
        for twin in (by_look[key] for key in looks if key in by_look):
            return f" The labels {_pair(label, twin)} differ only in type, spaces, case or form."
    return ""
