"""Exact weighted-lasso quantile regression: the driver of the simplex kernel."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pqreg._kernels.simplex import Simplex, solve_each
from pqreg._kernels.simplex_matrix import DenseMatrix, SparseMatrix
from pqreg._kernels.simplex_matrix import Matrix as KernelMatrix
from pqreg.core.arrays import Floats, Ints, Matrix, dense_block
from pqreg.core.censoring import Process
from pqreg.core.smooths import Smoothing

#: Far more pivots per row and column than any solve has needed; only a guard against a hang.
MOST_PIVOTS_PER_VARIABLE = 200
_MANY_ROWS = 8000


class Solution(NamedTuple):
    """What every solver returns for one problem."""

    coef: Floats
    #: The weighted loss, without the penalty.
    loss: float
    gap: float
    converged: bool
    iterations: int = 0
    #: The penalty's value and the rows' duals, from the solvers whose callers need them.
    penalty: float = 0.0
    duals: Floats = np.empty(0)
    #: From a fit of censored times.
    process: Process | None = None
    smoothing: Smoothing | None = None

    @property
    def objective(self) -> float:
        return self.loss + self.penalty


class Start(NamedTuple):
    """Where a solve begins."""

    coef: Floats
    #: About how many rows lie so near the fit that their signs may change.
    in_doubt: int
    #: Those rows, if they are known.
    rows: Any = None
    #: With `rows`: the residuals of a slightly moved response, whose signs settle ties.
    residuals: Floats | None = None

    @classmethod
    def rough(cls, coef: Floats, n_rows: int) -> Start:
        """At an unknown distance from the solution."""
        return cls(coef, n_rows // 4 + 4 * len(coef) + 200)

    @classmethod
    def on_rows(cls, coef: Floats, rows: Any, residuals: Floats | None = None) -> Start:
        """So near that few rows besides these are in doubt."""
        return cls(coef, len(coef) // 4 + 100, rows, residuals)


def _root_mean_squares(X: Matrix, weights: Floats) -> Floats:
    if sparse.issparse(X):
        return np.sqrt(weights @ X.multiply(X) / weights.sum())
    return np.sqrt(np.einsum("i,ij,ij->j", weights, X, X) / weights.sum())


def kernel_matrix(X: Matrix, norm: Floats) -> KernelMatrix:
    unit = np.divide(1, norm, out=np.zeros(len(norm)), where=norm > 0)
    if not sparse.issparse(X):
        return DenseMatrix(np.asarray(X, dtype=float), unit)
    rows = X.tocsr()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    indices = rows.indices.astype(np.int32, copy=False)
    return SparseMatrix(rows.data, indices, rows.indptr.astype(np.intp), unit)


class QuantileSolver:
    """Minimizes ``sum_i weights_i rho_tau(y_i - x_i'b) + sum_j penalty_j |b_j|`` exactly.

    The basis is kept between solves. `tau` may differ by row, and a penalty may be infinite.
    `norm`, each column's weighted root mean square, is computed unless given. The rows'
    `stiffness`, from `pqreg.solvers.leverage`, changes only the time taken.
    """

    def __init__(
        self,
        X: Matrix,
        y: Floats,
        tau: float | Floats,
        weights: Floats | None = None,
        norm: Floats | None = None,
        stiffness: Floats | None = None,
    ) -> None:
        weights = np.ones(len(y)) if weights is None else np.ascontiguousarray(weights, float)
        self._X, self._y, self._weights = X, np.ascontiguousarray(y, dtype=float), weights
        self._needs_start = len(y) > _MANY_ROWS
        self._tau = np.ascontiguousarray(tau, dtype=float)
        self._kernel = Simplex(
            kernel_matrix(X, _root_mean_squares(X, weights) if norm is None else norm),
            self._y,
            weights,
            self._tau,
            np.ones(1) if stiffness is None else stiffness,
        )

    def restart(
        self, coef: Floats, in_doubt: int, rows: Ints | None = None, residuals: Floats | None = None
    ) -> None:
        """Make the next solve begin at this `Start`."""
        first_rows = None if rows is None else rows.astype(np.intc)
        self._kernel.restart(np.ascontiguousarray(coef, float), in_doubt, first_rows, residuals)
        self._needs_start = False

    def set_pull(self, pull: Floats) -> None:
        """Subtract ``pull'b`` from the objective, which must stay bounded, in the next solves."""
        self._kernel.set_pull(np.ascontiguousarray(pull, float))

    def solve(self, penalty: Floats | None = None, start: Floats | None = None) -> Solution:
        """Solve from the last basis or, if given, from the coefficients `start`."""
        n, p = self._X.shape
        penalty = np.zeros(p) if penalty is None else np.ascontiguousarray(penalty, dtype=float)
        if start is not None:
            self.restart(*Start.rough(start, n))
        elif self._needs_start:
            self._start_from_subsample(penalty)
        return Solution(*self._kernel.solve(penalty, MOST_PIVOTS_PER_VARIABLE * (n + p)))

    @staticmethod
    def solve_each(
        solvers: list[QuantileSolver], penalties: Floats
    ) -> tuple[Floats, Floats, float, bool]:
        """Solve each at its row of `penalties`, in one call to the kernel. Returns the rows of
        coefficients, the losses, the largest gap, and whether all converged."""
        for position, solver in enumerate(solvers):
            if solver._needs_start:
                solver._start_from_subsample(penalties[position])
        kernels = [solver._kernel for solver in solvers]
        return solve_each(kernels, np.ascontiguousarray(penalties), MOST_PIVOTS_PER_VARIABLE)

    def _start_from_subsample(self, penalty: Floats) -> None:
        n, n_free = len(self._y), int(np.count_nonzero(penalty == 0)) or 1
        tail = min(self._tau.min(), 1 - self._tau.max())
        count = min(n // 4, max(1000, int(20 * n_free / tail)))
        rows = np.sort(np.random.default_rng(0).integers(n, size=count))
        tau, weights = self._tau[rows % len(self._tau)], self._weights[rows] * (n / count)
        coef = QuantileSolver(self._X[rows], self._y[rows], tau, weights).solve(penalty).coef
        # A standard error's worth of rows lie between this fit and the solution.
        wrong_signs = n * np.sqrt(tail * (1 + np.count_nonzero(coef)) / count)
        self.restart(coef, int(6 * wrong_signs))

    def set_aside(self) -> None:
        """Free most of the memory until the next solve, which still starts from this basis."""
        self._kernel.set_aside()

    def duals(self) -> Floats:
        return self._kernel.duals

    def scores(self) -> Floats:
        """``X'duals``: a zero coefficient stays zero while its penalty exceeds its score's size."""
        return self._kernel.scores

    def even_scores(self, free: Ints) -> Floats:
        """Scores of a fit on the `free` columns alone that do not depend on the rows' order.

        Where more rows lie on the fit than it has parameters, the duals are not unique. Those
        rows then share them as evenly as the free columns allow.
        """
        tied = np.flatnonzero(self.residuals() == 0)
        if len(tied) <= len(free):
            return self.scores()
        duals, weights = self.duals(), self._weights[tied]
        block = dense_block(self._X, tied, free) * np.sqrt(weights)[:, None]
        even = block @ np.linalg.lstsq(block, duals[tied] / np.sqrt(weights), rcond=None)[0]
        even /= np.sqrt(weights)
        tau = self._tau[tied] if len(self._tau) > 1 else self._tau
        if np.any(even > tau + 1e-9) or np.any(even < tau - 1 - 1e-9):
            return self.scores()
        duals[tied] = even * weights
        return duals @ self._X

    def residuals(self) -> Floats:
        """Exactly zero on the rows that the fit passes through."""
        return self._kernel.residuals
