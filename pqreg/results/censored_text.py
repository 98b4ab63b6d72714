"""What a summary, a methods section and the warnings say of a censored response."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import floor, isnan

import numpy as np

from pqreg.core.arrays import Ints
from pqreg.core.censoring import Limits
from pqreg.core.design import Design
from pqreg.core.stored import stored_as
from pqreg.errors import listing
from pqreg.results.record import Record
from pqreg.results.summary_facts import Facts
from pqreg.solvers.censored.final import Reach
from pqreg.solvers.censored.peng_huang import grid_step

#: As many as the summary's head lists.
_LISTED_QUANTILES = 6


@stored_as("censored_facts")
@dataclass(frozen=True)
class CensoredFacts:
    """What a result needs to know of the censoring once it has no rows."""

    n_rows: int
    #: The rows that are censored from below, and from above.
    counts: tuple[int, int]
    #: The lower and the upper limit, each NaN if it differs by row; none for random censoring.
    limits: tuple[float, ...]
    #: For each equation, `Reach.level` and `Reach.n_informative`.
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
            tuple(reach.n_informative for reach in reaches),
            (*_on_unidentified(record, reaches), *_on_barely_identified(record, reaches)),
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
        counts = self.informative
        if len(counts) > _LISTED_QUANTILES:
            return f"{min(counts):,} to {max(counts):,}"
        return " / ".join(f"{count:,}" for count in counts)

    def section(self, is_refit: bool) -> Facts:
        facts: Facts = [("Censored", self.extent() or "no rows")]
        if not is_refit:
            return [*facts, ("Estimator", "penalized, from a pilot fit")]
        if not self.limits:
            return [*facts, ("Estimator", f"Peng-Huang, step {grid_step(self.n_rows):.2g}")]
        estimator = ("Estimator", "Powell, a local minimum")
        return [*facts, estimator, ("Informative rows", self.informative_rows())]


def _on_unidentified(record: Record, reaches: Sequence[Reach]) -> list[str]:
    design, by_text = record.design, dict[str, list[str]]()
    for tau, reach in zip(record.system.taus.tolist(), reaches, strict=True):
        if reach.level == tau:
            continue
        cause = "too few events are seen at or beyond that quantile"
        if isinstance(design.censoring, Limits):
            cause = "too few rows have that quantile well inside the limits"
        cause += _to_determine(design, reach.at_fault)
        last = "They identify no quantile of this model."
        if reach.level >= 0.001:
            which = "lowest" if reach.level > tau else "highest"
            level = floor(1000 * reach.level + 1e-6) / 1000
            last = f"The {which} that they identify in this model is tau = {level:g}."
        by_text.setdefault(f"{cause}. {last}", []).append(f"{tau:g}")
    return [
        f"The estimates at tau = {', '.join(taus)} are NaN, because the data do not identify them: "
        f"{text}"
        for text, taus in by_text.items()
    ]


def _on_barely_identified(record: Record, reaches: Sequence[Reach]) -> list[str]:
    pairs = zip(record.system.taus.tolist(), reaches, strict=True)
    if not (thin := {tau: reach for tau, reach in pairs if reach.level == tau and reach.is_thin}):
        return []
    which = _to_determine(record.design, np.concatenate([one.at_fault for one in thin.values()]))
    return [
        f"The data barely identify tau = {', '.join(f'{tau:g}' for tau in thin)}: censoring leaves "
        f"few rows seen beyond the fit{which}. The estimates may be biased, and their standard "
        "errors are unreliable."
    ]


def _to_determine(design: Design, columns: Ints) -> str:
    terms = dict.fromkeys(design.block_names[block] for block in design.blocks[columns])
    return f" to determine {listing(terms)}" if terms else ""


def notes(record: Record) -> list[str]:
    if isinstance(record.design.censoring, Limits):
        search = (
            " Powell's objective is not convex: this is the lowest of the local minima found. Only "
            "rows whose fit lies inside the limits inform it."
        )
        return ["Coefficients describe the latent response." + search * record.tuning.refit]
    return [
        "Censoring is taken as independent of the time, given the predictors, and the model as "
        "linear at all levels up to tau. The loss rests on this fit's own weights for the censored "
        "rows: to set fits side by side, use pqreg.compare."
    ]


def methods(record: Record, seen: CensoredFacts) -> list[str]:
    refit = "The unpenalized fit" + ", not reported," * (not record.tuning.refit)
    if seen.limits:
        ordinary = "without the uncensored rows that a pilot fit put outside the limits"
        estimator = (
            f"{refit} was Powell's (1986) estimator. It is the lowest local minimum "
            "that pqreg's own search found from several starts, and put "
            f"{seen.informative_rows()} rows inside the limits."
        )
    else:
        ordinary = "with the censored rows redistributed (Portnoy 2003) by a pilot fit"
        estimator = (
            f"{refit} was Peng and Huang's (2008) estimator, on a grid of step "
            f"{grid_step(seen.n_rows):.2g} with the hazard's steps in product-limit form."
        )
    sentences = [f"The response was censored: {seen.extent() or 'no rows'}.", estimator]
    if not record.method.is_unpenalized(record.tuning.grid):
        sentences.append(
            f"The penalty acted on a convex form of the loss, {ordinary}, and criteria "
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
        f"It {scores}. For the density, pqreg replaced each censored residual by a value beyond "
        "it, from the hazard of the others."
    ]
