"""What the groups say by themselves: which effects each can identify, and whether they differ."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.stored import stored_as
from pqreg.core.structure import Estimate
from pqreg.grouped.by_term.terms import GroupedTerms
from pqreg.grouped.heterogeneity import HeterogeneityTest, grams_by, pseudo_inverse

#: A slope is unidentified in a group if this share of it lies outside the span of the group's rows.
_UNIDENTIFIED = 1e-5
#: With fewer clusters in a typical group, the Q test at 5% can reject in over 10% of samples.
_FEW_CLUSTERS = 6


@stored_as("group_evidence")
@dataclass(frozen=True, eq=False)
class GroupEvidence:
    """Kept with a result, so that its rows can be left out."""

    #: Laid out like the structure's labels: see `unidentified_effects`.
    unidentified: Bools
    #: The design columns that are constant within every group.
    constant: Ints
    #: For each test of heterogeneity: its term, quantile, statistic and degrees of freedom.
    terms: tuple[str, ...]
    taus: Floats
    statistics: Floats
    df: Ints
    has_few_clusters: bool = False

    @classmethod
    def of(cls, design: Design, system: System, estimate: Estimate) -> GroupEvidence:
        tests = [
            test
            for equations in system.regressions()
            for test in _test_terms(design, system, estimate, equations)
        ]
        tests.sort(key=lambda test: design.block_names.index(test[0]))
        terms, taus, statistics, df = zip(*tests, strict=True) if tests else ((),) * 4
        return cls(
            unidentified_effects(design, system, estimate),
            _constant_columns(design),
            terms,
            np.array(taus, dtype=float),
            np.array(statistics, dtype=float),
            np.array(df, dtype=np.intp),
            any(df)
            and any(_typical(design, way) < _FEW_CLUSTERS for way in design.dependence.ways),
        )

    def heterogeneity(self, by_tau: bool) -> pd.DataFrame:
        index = pd.Index(self.terms, name="term")
        if by_tau:
            index = pd.MultiIndex.from_arrays([index, self.taus], names=["term", "tau"])
        Q, df = self.statistics, self.df
        i2 = 1 - df / np.maximum(Q, np.maximum(df, 1))
        table = {"statistic": Q, "df": df, "pvalue": chdtrc(df, Q), "i2": i2}
        return pd.DataFrame(table, index, copy=True)


def unidentified_effects(design: Design, system: System, estimate: Estimate) -> Bools:
    """Whether a slope's column is, within a group, constant or a combination of the others in use.

    The group's own rows then cannot estimate it, and it has its value from other groups.
    """
    structure = estimate.asked
    marks = np.zeros((design.n_columns, len(system)), dtype=bool)
    for equations in system.regressions():
        used = structure.support[structure.labels[:, equations].any(axis=1)]
        columns = used[used != design.intercept]
        if not len(columns):
            continue
        # As one term, the columns are made orthonormal together, whatever their correlations.
        own = _on_columns(design, columns)
        own = replace(own, blocks=0 * own.blocks, penalty_factor=np.ones(own.n_columns))
        data = GroupedTerms(own)
        basis = data.terms[0].basis
        grams = grams_by(data.group, data.n_groups, data.X, data.X) if basis.size else None
        lost = basis[None] if grams is None else basis - basis @ pseudo_inverse(grams)[0] @ grams
        sizes = np.linalg.norm(basis, axis=1)
        marks[np.ix_(columns, equations)] = (
            np.linalg.norm(lost, axis=2) >= _UNIDENTIFIED * sizes
        ).T
    return marks[estimate.structure.support]


def _typical(design: Design, clusters: Ints) -> float:
    """The clusters of the median group."""
    return float(pd.Series(clusters).groupby(design.experiment).nunique().median())


def _on_columns(design: Design, columns: Ints) -> Design:
    intercept = [] if design.intercept is None else [design.intercept]
    return design.take_columns(np.union1d(columns, intercept).astype(np.intp))


def _constant_columns(design: Design) -> Ints:
    assert design.experiment is not None
    if design.intercept is None:
        return np.zeros(0, dtype=np.intp)
    member = np.zeros(len(design.experiment_labels), dtype=np.intp)
    member[design.experiment] = np.arange(design.n_rows)
    differing = np.ravel(np.asarray((design.X[member[design.experiment]] != design.X).sum(axis=0)))
    return np.setdiff1d(np.flatnonzero(differing == 0), [design.intercept])


def _test_terms(
    design: Design, system: System, estimate: Estimate, equations: list[int]
) -> list[tuple[str, float, float, int]]:
    """The test of each term that is kept, or selected at this quantile."""
    structure, tau = estimate.structure, system.equations[equations[0]].tau
    labels = structure.matrix()[:, equations]
    columns = np.flatnonzero(labels.any(axis=1) | (design.penalty_factor == 0))
    if not (columns != design.intercept).any():
        return []
    own = _on_columns(design, columns)
    data = GroupedTerms(replace(own, penalty_factor=np.ones(own.n_columns)))
    coef = estimate.coef()[columns][:, equations]
    assert design.experiment is not None
    X = own.X if isinstance(own.X, np.ndarray) else own.X.toarray()
    residuals = design.y[:, 0] - np.einsum("ij,ij->i", X, coef.T[design.experiment])
    residuals = residuals[data.order]
    slopes = np.zeros((data.n_groups, data.X.shape[1]))
    for term in (term for term in data.terms if term.width):
        slopes[:, term.span] = (term.coordinates @ coef[term.columns]).T
    n_slopes = np.count_nonzero(np.unique(labels[np.arange(len(labels)) != design.intercept]))
    test = HeterogeneityTest(data, tau, slopes, residuals, int(n_slopes))
    names = (design.block_names[own.blocks[term.columns[0]]] for term in data.terms)
    return [(name, tau, *test.run(position)) for position, name in enumerate(names)]
