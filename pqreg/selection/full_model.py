"""What the model with every term shows, where the rows allow one.

Two correlated predictors with opposite effects hide each other from a search that adds one at a
time. With both in the model, each is plain.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from math import exp, log

import numpy as np

from pqreg.core.arrays import Floats, Ints
from pqreg.core.design import Design
from pqreg.core.structure import Estimate, Structure
from pqreg.selection.censored_scores import row_scores
from pqreg.selection.elimination import WaldTests
from pqreg.selection.outcome import Notes
from pqreg.selection.score_tests import FitScores, ScoreTests
from pqreg.selection.stepwise_criterion import StepwiseCriterion

#: The most columns that the full model adds to the selected one. It bounds the time.
MOST_ADDED = 200
#: The level of the joint test of the dropped terms, and so the most that noise is warned of.
WARNING_LEVEL = 0.01
#: That test is costly, so it is run only if a rough Wald test passes at this level.
_WORTH_A_TEST = 0.1
#: A full model with more rows x columns than this is not fitted, which bounds the memory. With so
#: many rows, one Newton step from the selected model comes near enough.
MOST_ENTRIES = 2**20


class FullModel:
    """The selected model with the absent terms, less any that are too wide for the rows."""

    def __init__(self, criterion: StepwiseCriterion, selected: Structure, near: Estimate) -> None:
        self._criterion, self._terms, self._near = criterion, criterion.terms, near
        terms, stage = self._terms, criterion.stage
        present = terms.present(selected)
        rows = min(stage.dimensions.n, *(len(own.weights) for own in criterion.tests.samples))
        room = min(stage.half_the_spare_rows(rows) - stage.size(selected), MOST_ADDED)
        absent = np.setdiff1d(np.arange(len(terms)), present)
        widths = np.array([len(terms.columns(term)) for term in absent], dtype=np.intp)
        # Each part of a coupled system has room of its own.
        room *= len(stage.system) if stage.system.coupled else 1
        while widths.sum() > room and widths.max(initial=0) > 1:
            absent, widths = (each[widths < widths.max()] for each in (absent, widths))
        #: A single absent term has already been tested given all the others.
        self.is_possible = bool(len(absent) > 1 and widths.sum() <= room)
        self._full = terms.with_terms(selected, absent.tolist()) if self.is_possible else selected

    def survivors(self) -> list[int]:
        """The terms that backward elimination leaves in some equation."""
        terms, found = self._terms, set()
        for equation, columns, tests in self._wald_tests():
            own = set(terms.containing(columns, equation))
            places = {t: np.flatnonzero(np.isin(columns, terms.columns(t))) for t in sorted(own)}
            lower = {term: below for term in own if (below := terms.lower(term))}
            found.update(tests.survivors(places, lower, self._criterion.level))
        return sorted(found)

    def notes(self, selected: Structure, estimate: Estimate) -> Notes:
        """A warning if the terms that `selected` lacks are significant together. Columns that
        a screen chose for their correlation would be so on noise too."""
        terms = self._terms
        if not self.is_possible or self._criterion.stage.is_screened:
            return ()
        dropped = np.setdiff1d(terms.present(self._full), terms.present(selected)).tolist()
        by_part: dict[tuple[int, ...], list[int]] = {}
        for term in dropped:
            by_part.setdefault(tuple(terms.equations(term)), []).extend(terms.columns(term))
        log_p = 0.0
        for equations, columns in by_part.items():
            places = (
                (tests, np.flatnonzero(np.isin(used, columns)))
                for equation, used, tests in self._wald_tests()
                if equation in equations
            )
            if any(len(own) and tests.p_value(own) < _WORTH_A_TEST for tests, own in places):
                scores = self._scores(estimate)
                evidence = scores.term(selected, np.sort(columns), equations, by_column=False)
                log_p = min(log_p, evidence.at_levels + log(len(by_part)))
        return dropped_terms_note(log_p)

    def _scores(self, estimate: Estimate) -> FitScores:
        tests = self._criterion.tests
        strata = [sample.rows for sample in tests.samples]
        design = on_few_enough_rows(tests.design, len(self._full.support), strata)
        # A process belongs to all of the rows.
        if design is not tests.design and estimate.process is None:
            tests = ScoreTests(design, tests.system, tests.spans, tests.rescales)
        return tests.at(estimate)

    def _wald_tests(self) -> Iterator[tuple[int, Ints, WaldTests]]:
        for equation, columns, *estimates in self._estimates:
            yield equation, columns, WaldTests(*estimates)

    @cached_property
    def _estimates(self) -> list[tuple[int, Ints, Floats, Floats, Floats]]:
        """For each equation: its slopes' columns, and their estimates, information and scores, as
        if the errors were independent and alike."""
        stage, found = self._criterion.stage, []
        free = Structure.untied(self._full.n_columns, self._full.support, self._full.labels > 0)
        is_fitted = stage.design.n_rows * len(free.support) <= MOST_ENTRIES
        estimate = stage.refit(self._near, free).estimate if is_fitted else self._near
        estimated, coef = estimate.structure if is_fitted else free, estimate.coef()
        for sample in self._criterion.tests.samples:
            rows, gram = row_scores(sample, stage.system, estimate), sample.gram(free.support)
            for equation in sample.equations:
                columns, variance = estimated.in_equation(equation)[0], rows.variance(equation)
                columns = columns[columns != stage.design.intercept]
                if variance <= 0 or not len(columns):
                    continue
                at, score = np.searchsorted(free.support, columns), np.zeros(len(columns))
                if not is_fitted:
                    score = sample.covariances(rows.influences(equation)[:, None])[0, columns]
                own = coef[columns, equation], gram[np.ix_(at, at)] / variance, score / variance
                found.append((equation, columns, *own))
        return found


def on_few_enough_rows(design: Design, n_columns: int, strata: list[Ints | None]) -> Design:
    """A joint test holds several copies of its columns, so it takes a seeded sample of many rows,
    evenly from the `strata`; None is all rows. That loses power, which a warning can spare."""
    if (most := MOST_ENTRIES // n_columns) >= design.n_rows:
        return design
    rng, each = np.random.default_rng(0), -(-most // len(strata))
    taken = [rng.permutation(design.n_rows if rows is None else rows)[:each] for rows in strata]
    return design.take_rows(np.unique(np.concatenate(taken)))


def dropped_terms_note(log_p: float) -> Notes:
    if log_p >= log(WARNING_LEVEL):
        return ()
    text = (
        f"The dropped terms are jointly significant (p = {max(exp(log_p), 1e-300):.1g}). Some of "
        "them have effects, which the selected terms may stand in for: compare with the fit on all "
        "terms."
    )
    return ((text, "SelectionWarning"),)
