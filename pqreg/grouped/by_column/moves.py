"""The neighbours of a structure that are worth fitting, the most promising first."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pqreg._kernels.column_ties import best_patterns
from pqreg.core.arrays import Floats
from pqreg.core.losses import check_loss
from pqreg.core.structure import Structure
from pqreg.grouped.by_column.complexity import Complexity
from pqreg.grouped.by_column.fits import ColumnFit, ColumnFitter
from pqreg.grouped.descent import DAMPING
from pqreg.grouped.patterns import is_same_pattern
from pqreg.solvers.fusion.grouped import Grouped
from pqreg.solvers.quantile import QuantileSolver

#: Columns outside the model that each of three rankings puts forward. It bounds the time.
_SHORTLIST = 12


def reties(
    fitter: ColumnFitter, complexity: Complexity, fit: ColumnFit, weight: float, room: Floats
) -> Iterator[Structure]:
    """Structures with one column tied anew. Each column may gain `room` values.

    That covers adding and dropping a predictor, merging, splitting and zeroing ties, and
    moving groups between them.
    """
    data, structure, noise = fitter.data, fit.structure, fit.noise
    scores = fitter.scores(fit)
    columns = fitter.shortlist(fit, scores, _SHORTLIST)
    present = np.bincount(structure.param_columns, minlength=structure.n_columns)[columns]
    most = np.minimum(present + np.minimum(room[columns], 2), data.n_groups).astype(np.intp)

    curvatures = fitter.curvatures(fit, columns)
    scores, coef = np.ascontiguousarray(scores[columns]), fit.estimate.coef()[columns]
    damped = curvatures * (1 + DAMPING * np.eye(data.n_groups))
    estimates = coef + np.linalg.solve(damped, scores[:, :, None])[:, :, 0]
    labels, gains = best_patterns(curvatures, scores, coef, estimates, most, noise.unit)
    gains[data.sparsity[columns] == 0, :, 1] = -np.inf
    gains[present == 0, 0] = -np.inf
    possible = gains > -np.inf
    moved, labels = columns[np.nonzero(possible)[0]], labels[possible]
    extra = complexity.units(moved, labels, noise) - complexity.standing(fit)[moved]
    changes = weight * extra - gains[possible] / noise.level

    matrix = structure.matrix()
    # The prediction is rough, so moves that just miss are worth a trial.
    promising = np.flatnonzero(changes < weight)
    for move in promising[np.argsort(changes[promising], kind="stable")]:
        if not is_same_pattern(matrix[moved[move]], labels[move]):
            changed = matrix.copy()
            changed[moved[move]] = labels[move]
            yield Structure.from_labels(len(matrix), np.arange(len(matrix)), changed)


def regroupings(data: Grouped, fit: ColumnFit) -> Iterator[Structure]:
    """Structures in which one group joins the ties nearest to its own, separate fit.

    In a small group, wrong effects of correlated columns can make up for each other, so that none
    can be mended alone.
    """
    structure, values = fit.structure, fit.estimate.values
    labels = structure.labels
    differs = (labels != labels[:, :1]).any(axis=1) & (data.fusion[structure.support] == 1)
    split = np.flatnonzero(differs)
    found = []
    for k, rows in enumerate(data.rows):
        if not 0 < len(split) < len(rows):
            continue
        X = data.X[np.ix_(rows, structure.support[split])]
        residuals, weights = fit.residuals[rows], data.weights[rows]
        own = values[split, k] + QuantileSolver(X, residuals, data.tau, weights).solve().coef
        nearest = np.abs(values[split] - own[:, None]).argmin(axis=1)
        moved = residuals - X @ (values[split, nearest] - values[split, k])
        gain = weights @ (check_loss(residuals, data.tau) - check_loss(moved, data.tau))
        if (labels[split, nearest] != labels[split, k]).any() and gain > -fit.noise.unit:
            found.append((gain, k, labels[split, nearest]))
    for _, k, joined in sorted(found, key=lambda move: -move[0]):
        changed = labels.copy()
        changed[split, k] = joined
        yield Structure.from_labels(structure.n_columns, structure.support, changed)
