"""What to write for the spellings of R, fixest, lme4 and Stata. These only explain an error."""

from __future__ import annotations

import re

_LAG = "Write x.shift(1), or x.groupby(firm).shift(1) in a panel, with the rows in order of time."
_LEAD = _LAG.replace("(1)", "(-1)")
_DIFFERENCE = _LAG.replace("shift(1)", "diff()")
PAIRS = "Write C(a):C(b) or absorb(a:b) for each pair of levels."
_EFFECTS = "Write absorb(firm, year) for fixed effects."

FUNCTIONS = {
    "offset": "Subtract it from the response, as in I(y - x) ~ z, and add it to predictions.",
    "factor": "Write C(x), as a term by itself.",
    "ordered": "Write C(x, Poly).",
    "i": 'Write C(g), C(g):x for slopes by level, or C(g, Treatment("baseline")).',
    "interaction": PAIRS,
    "relevel": 'Write C(x, Treatment("baseline")).',
    "ifelse": "Write np.where(condition, a, b).",
    "cut": "Write pd.cut(x, bins).",
    "ln": "Write np.log(x).",
    "pmax": "Write np.maximum(a, b).",
    "pmin": "Write np.minimum(a, b).",
    "c": "Write a list, such as [1, 2].",
    "cbind": "Join responses with '+': y1 + y2 ~ x.",
    "Curv": "Write censored(y, lower=limit) or censored(y, upper=limit).",
    "zscore": "Write standardize(x), or import zscore from scipy.stats.",
    "cluster": "Give fit cov_type='cluster' and cov_kwds={'groups': 'firm'}.",
    "fe": _EFFECTS,
    **dict.fromkeys(["lag", "l", "L"], _LAG),
    **dict.fromkeys(["lead", "f", "F"], _LEAD),
    **dict.fromkeys(["diff", "d", "D"], _DIFFERENCE),
}
#: Not part of a longer name, and then the dot and the variable of one of Stata's prefixes.
_PREFIX = r"(?<![\w.])({}) ?\. ?[A-Za-z_]\w*\b(?![.(])"
#: The first that is found counts.
_PATTERNS = {
    "#": "For Stata's i.a#c.x write C(a):x, for ## write '*', and for c.x#c.x write I(x**2).",
    _PREFIX.format(r"i|ibn|i?b\d+"): "For Stata's i.g, write C(g) or C(g, Treatment(baseline)).",
    _PREFIX.format("c"): "For Stata's c.x, write x.",
    _PREFIX.format(r"[Ll]\d*"): f"Is it Stata's lag? {_LAG}",
    _PREFIX.format(r"F\d*"): f"Is it Stata's lead? {_LEAD}",
    _PREFIX.format(r"D\d*"): f"Is it Stata's difference? {_DIFFERENCE}",
    r"% ?in ?%": "For R's a %in% b, write b/a for nested terms, or a.isin([1, 2]) for a test.",
    r"% ?/? ?%": "For R's %% and %/%, write % and //.",
    r"\^": f"Powers are written with '**', as in I(x**2) and (a + b)**2. {PAIRS}",
    r"& ?&|\| ?\||[<>=].*(&|\||\band\b|\bor\b)|!(?!=)": "Write conditions as in "
    "I((a > 0) & ~(b == 1)), with parentheses around each comparison, and '|' for 'or'.",
    r"\b(C|factor)\(\w+ ?:": PAIRS,
    r"\bas ?\.(numeric|integer)\(": "Write x.astype(float).",
    r"\bis ?\.na\(": "Write x.isna().",
    r"\b(TRUE|FALSE)\b": "Write True or False.",
    r"(?<![\w.])(max|min)\(.*,": "Write np.maximum(a, b) or np.minimum(a, b).",
    r"\b(Entity|Time)Effects\b": _EFFECTS,
    r"\w\$\w": "For R's data$x, write x.",
    r"\w if ": "Choose rows with subset=.",
    r"\[ ?[apfi]w\w* ?=": "Give sampling weights as weights=.",
}


def our_spelling(code: str) -> str:
    """A sentence, with a leading space, for code that looks like another package's; or nothing."""
    unquoted = re.sub(r"""(['"]).*?\1""", "''", code)
    return next(
        (f" {ours}" for theirs, ours in _PATTERNS.items() if re.search(theirs, unquoted)), ""
    )
