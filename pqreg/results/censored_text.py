"""What a summary, a methods section and the warnings say of a censored response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, isnan

import numpy as np

from pqreg.core.censoring import Limits
from pqreg.core.stored import stored_as
from pqreg.errors import listing
from pqreg.results.record import Record
from pqreg.results.summary_facts import Facts
from pqreg.solvers.censored.final import Reach
from pqreg.solvers.censored.peng_huang import grid_step


@stored_as("censored_facts")
@dataclass(frozen=True)
class CensoredFacts:
    """What a result needs to know of the censoring once it has no rows."""

    n_rows: int
    #: The rows that are censored from below, and from above.
    counts: tuple[int, int]
    #: The lower and the upper limit, each NaN if it differs by row; none for random censoring.
    limits: tuple[float, ...]
    #: For each equation, `Reach.level` and `Reach.n_rows`.
    levels: tuple[float, ...]
    informative: tuple[int, ...]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, record: Record, reaches: Sequence[Reach]) -> CensoredFacts:
        censoring = record.design.censoring
        assert censoring is not None
        limits: tuple[float, ...] = ()
        if isinstance(censoring, Limits):
            limits = tuple(float(v[0]) if (v == v[0]).all() else np.nan for v in censoring.marks.T)
        return cls(
            record.design.n_rows,
            (int(np.sum(censoring.sides < 0)), int(np.sum(censoring.sides > 0))),
            limits,
            tuple(reach.level for reach in reaches),
            tuple(reach.n_rows for reach in reaches),
            _on_unidentified(record, reaches),
        )

    def extent(self) -> str:
        """How many rows are censored, and where."""
        shares = [f"{count:,} rows ({count / self.n_rows:.0%})" for count in self.counts]
        if not self.limits:
            return f"{shares[1]} on the right"
        return " and ".join(
            f"{share} at " + (f"their {side} limits" if isnan(at) else f"the {side} limit {at:g}")
            for share, side, at in zip(shares, ("lower", "upper"), self.limits, strict=True)
            if not np.isinf(at)
        )

    def informative_rows(self) -> str:
        few, counts = len(self.informative) <= 6, self.informative
        return ", ".join(f"{n:,}" for n in counts) if few else f"{min(counts):,} to {max(counts):,}"

    def section(self) -> Facts:
        facts: Facts = [("Censored", self.extent() or "no rows")]
        if not self.limits:
            return [*facts, ("Estimator", f"Peng-Huang, step {grid_step(self.n_rows):.2g}")]
        estimator = ("Estimator", "Powell, a local minimum")
        return [*facts, estimator, ("Informative rows", self.informative_rows())]


def _on_unidentified(record: Record, reaches: Sequence[Reach]) -> tuple[str, ...]:
    design, by_text = record.design, dict[str, list[str]]()
    at_limits = isinstance(design.censoring, Limits)
    for tau, (level, _, columns) in zip(record.system.taus.tolist(), reaches, strict=True):
        if level == tau:
            continue
        cause = "too few fitted values lie inside the limits" if at_limits else "the events run out"
        if len(columns):
            cause += f" to determine {listing(design.columns[j] for j in columns)}"
            cause = cause.replace("the events run out", "too few events are left")
        last = "They identify no quantile of this model."
        if not isnan(level):
            which = "lowest" if level > tau else "highest"
            last = f"The {which} that they identify is tau = {floor(level * 1e3 + 1e-6) / 1e3:g}."
        by_text.setdefault(f"{cause}. {last}", []).append(f"{tau:g}")
    return tuple(
        f"The estimates at tau = {', '.join(taus)} are NaN, because the data do not identify them: "
        f"{text}"
        for text, taus in by_text.items()
    )


def notes(record: Record) -> list[str]:
    if isinstance(record.design.censoring, Limits):
        return [
            "Coefficients describe the latent response. Powell's objective is not convex: this is "
            "the lowest of the local minima found. Only rows whose fit lies inside the limits "
            "inform it."
        ]
    return [
        "Censoring is taken as independent of the time, given the predictors, and the model as "
        "linear at all levels up to tau. The loss rests on this fit's own weights for the censored "
        "rows: to set fits side by side, use pqreg.compare."
    ]


def methods(record: Record, seen: CensoredFacts) -> list[str]:
    if seen.limits:
        ordinary = "the rows that a pilot fit put inside the limits (Chernozhukov and Hong 2002)"
        estimator = (
            "The unpenalized fit was Powell's (1986) estimator. It is the lowest local minimum "
            "that pqreg's own search found from several starts, and put "
            f"{seen.informative_rows()} rows inside the limits."
        )
    else:
        ordinary = "censored rows that a pilot fit redistributed to the right (Portnoy 2003)"
        estimator = (
            "The unpenalized fit was Peng and Huang's (2008) estimator, on a grid of step "
            f"{grid_step(seen.n_rows):.2g} with the hazard's steps in product-limit form."
        )
    sentences = [f"The response was censored: {seen.extent() or 'no rows'}.", estimator]
    if not record.method.is_unpenalized(record.tuning.grid):
        sentences.append(
            f"The penalty acted on an ordinary quantile regression of {ordinary}, and criteria "
            "counted the uncensored rows. That pilot is pqreg's own."
        )
    return sentences


def on_errors(record: Record) -> list[str]:
    scores = (
        "used the rows whose fit lies inside the limits"
        if isinstance(record.design.censoring, Limits)
        else "had pqreg's own linearization of Peng and Huang's equations for its scores"
    )
    return [
        f"It {scores}. For the density, pqreg replaced each censored residual by a value beyond it, "
        "from the hazard of the others."
    ]
