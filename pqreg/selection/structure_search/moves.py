"""The neighbours of a structure that are worth fitting, the most promising first."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pqreg._kernels.clustering import best_clusterings
from pqreg.arrays import Floats, Ints
from pqreg.losses import check_loss
from pqreg.selection.structure_search.charge import Charge
from pqreg.selection.structure_search.fits import Fit, Fitter
from pqreg.solvers.fusion.grouped import Grouped
from pqreg.structure import Structure

#: Columns outside the model that each of three rankings puts forward.
_SHORTLIST = 12
#: Damps the groups' separate estimates, as a share of their own information.
_DAMPING = 0.02
#: The most residuals that are computed to move one group in two columns at once.
_MOST_PAIR_RESIDUALS = 200_000


def reclusterings(
    fitter: Fitter, charge: Charge, fit: Fit, price: float, room: Floats
) -> Iterator[Structure]:
    """Structures with one column clustered anew. Each column may gain `room` values.

    That covers adding and dropping a predictor, merging, splitting and zeroing clusters, and
    moving groups between them.
    """
    data, structure, noise = fitter.data, fit.structure, fit.noise
    scores = fitter.scores(fit)
    columns = fitter.shortlist(fit, scores, _SHORTLIST)
    present = np.bincount(structure.param_columns, minlength=structure.n_columns)[columns]
    most = np.minimum(present + np.minimum(room[columns], 2), data.n_groups).astype(np.intp)

    curvatures = fitter.curvatures(fit, columns)
    scores, coef = np.ascontiguousarray(scores[columns]), fit.coef[columns]
    damped = curvatures * (1 + _DAMPING * np.eye(data.n_groups))
    estimates = coef + np.linalg.solve(damped, scores[:, :, None])[:, :, 0]
    labels, gains = best_clusterings(curvatures, scores, coef, estimates, most, noise.nat)
    gains[data.sparsity[columns] == 0, :, 1] = -np.inf
    gains[present == 0, 0] = -np.inf
    possible = gains > -np.inf
    moved, labels = columns[np.nonzero(possible)[0]], labels[possible]
    extra = charge.units(moved, labels, noise) - charge.by_column(structure, noise)[moved]
    changes = price * extra - gains[possible] / noise.level

    matrix = structure.matrix()
    # The prediction is rough, so moves that just miss are worth a trial.
    promising = np.flatnonzero(changes < price)
    for move in promising[np.argsort(changes[promising], kind="stable")]:
        if not _same_clusters(matrix[moved[move]].tolist(), labels[move].tolist()):
            changed = matrix.copy()
            changed[moved[move]] = labels[move]
            yield Structure.from_labels(len(matrix), np.arange(len(matrix)), changed)


def regroupings(data: Grouped, fit: Fit) -> Iterator[Structure]:
    """Structures with one group moved to other clusters, in one column or in two.

    In a small group, wrong effects of two correlated columns can make up for each other, so that
    neither can be mended alone.
    """
    structure = fit.structure
    rows, labels = _clusters_to_join(data, structure)
    columns, values = structure.support[rows], np.r_[0, fit.estimate.params][labels]
    first, second = np.triu_indices(len(rows) + 1, 1)
    apart = np.r_[rows, -1][first] != np.r_[rows, -1][second]
    first, second = first[apart], second[apart]
    found = []
    for k, members in enumerate(data.rows):
        if 0 < len(members) * len(first) <= _MOST_PAIR_RESIDUALS:
            shifts = np.zeros((len(rows) + 1, len(members)))  # The last one moves nothing.
            shifts[:-1] = (data.X[np.ix_(members, columns)] * (values - fit.coef[columns, k])).T
            residuals, weights = fit.residuals[members], data.weights[members]
            before = check_loss(residuals, data.tau)
            after = check_loss(residuals - shifts[first] - shifts[second], data.tau)
            gains = (before - after) @ weights
            pair = gains.argmax()
            if gains[pair] > 1e-6 * fit.noise.nat:
                found.append((gains[pair], k, first[pair], second[pair]))
    for _, k, *moves in sorted(found, reverse=True):
        changed = structure.labels.copy()
        moves = [move for move in moves if move < len(rows)]
        changed[rows[moves], k] = labels[moves]
        yield Structure.from_labels(structure.n_columns, structure.support, changed)


def _clusters_to_join(data: Grouped, structure: Structure) -> tuple[Ints, Ints]:
    """The position in the support, and the label, of each cluster of a column that has several."""
    labels = structure.labels
    is_open = (labels != labels[:, :1]).any(axis=1) & (data.fusion[structure.support] == 1)
    pairs = [(row, label) for row in np.flatnonzero(is_open) for label in np.unique(labels[row])]
    rows, joined = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
    return rows, joined


def _same_clusters(first: list[int], second: list[int]) -> bool:
    pairs = {(0, 0), *zip(first, second, strict=True)}
    return len(pairs) == len({0, *first}) == len({0, *second})
