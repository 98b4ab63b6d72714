"""Penalized solutions along a grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pqreg.core.arrays import Bools, Floats, Ints
from pqreg.core.equations import System
from pqreg.core.structure import Estimate
from pqreg.errors import OptionError, check_choice
from pqreg.results.plots import canvas, paths
from pqreg.results.record import Record
from pqreg.solvers.path import Candidate


class Path:
    """The penalized solutions that ``fit_path`` returns, or that a fit chose among.

    Attributes
    ----------
    columns : list of str
        The design columns, which run along the second axis of `coef`.
    equations : pandas.Index
        The equations, which run along the last axis of `coef` where there are several.
    criterion : ndarray or None
        Each candidate's criterion, infinite where it is over ``max_size``. None unless a fit
        chose among the candidates.
    criterion_se : ndarray or None
        The standard error of a cross-validated criterion over its folds.
    bic : ndarray or None
        Each candidate's BIC, where `riaq`'s search chose by another criterion.
    select : str or None
        The criterion's name. That of stepwise selection is "ebic", the alias that programs know.
    best : int or None
        The position of the chosen candidate.
    """

    bic: Floats | None = None
    _reported: Estimate | None = None
    _is_refit = False

    def __init__(
        self,
        columns: Sequence[str],
        intercept: int | None,
        system: System,
        candidates: Sequence[Candidate],
    ) -> None:
        self.columns = list(columns)
        self.equations = system.labels
        self.criterion: Floats | None = None
        self.criterion_se: Floats | None = None
        self.select: str | None = None
        self.best: int | None = None
        self._follows_strengths = True
        self._intercept, self._system, self._candidates = intercept, system, candidates

    @classmethod
    def _of(cls, record: Record) -> Path:
        design, outcome = record.design, record.outcome
        path = cls(design.columns, design.intercept, record.system, outcome.candidates)
        path.criterion, path.criterion_se, path.bic = (
            None if values is None else values.copy()
            for values in (outcome.criterion, outcome.criterion_se, outcome.bic)
        )
        path.select = "ebic" if record.tuning.select == "stepwise" else record.tuning.select
        path.best = outcome.best
        path._follows_strengths = record.method.follows_strengths
        path._reported, path._is_refit = outcome.estimate, record.tuning.refit
        return path

    def __len__(self) -> int:
        return len(self._candidates)

    def __repr__(self) -> str:
        if not self._follows_strengths:
            return f"<pqreg.Path of {len(self)} structures>"
        return (
            f"<pqreg.Path of {len(self)} solutions, lam from {self.lam.max():.3g} "
            f"to {self.lam.min():.3g}>"
        )

    @property
    def lam(self) -> Floats:
        """The penalty's strength at each solution."""
        return np.array([one.lam for one in self._candidates])

    @property
    def gamma(self) -> Floats:
        """The strength of `riaq`'s sparsity penalty at each solution."""
        return self._other_strength("gamma")

    @property
    def lam_scale(self) -> Floats:
        """The strength of `cogper`'s penalty on scale effects at each solution."""
        return self._other_strength("lam_scale")

    def _other_strength(self, name: str) -> Floats:
        if name not in self._candidates[0].other_strengths:
            raise AttributeError(f"This model's path has no {name}.")
        return np.array([one.other_strengths[name] for one in self._candidates])

    @property
    def coef(self) -> Floats:
        """Grid x columns in the data's units, with a last axis for several equations."""
        coef = np.array([one.estimate.coef() for one in self._candidates])
        return coef[:, :, 0] if len(self._system) == 1 else coef

    @property
    def objective(self) -> Floats:
        """The penalized objective. It is in the data's units only with ``standardize=False``."""
        return np.array([one.objective for one in self._candidates])

    @property
    def gap(self) -> Floats:
        """The relative duality gap, or the KKT residual for a concave penalty."""
        return np.array([one.gap for one in self._candidates])

    @property
    def converged(self) -> Bools:
        """Whether the solver reached its tolerance at each solution."""
        return np.array([one.converged for one in self._candidates])

    @property
    def n_params(self) -> Ints:
        """The number of free parameters of each solution's structure, intercepts included."""
        return np.array([one.estimate.structure.n_params for one in self._candidates])

    def to_frame(self) -> pd.DataFrame:
        """A row per solution, with everything but the coefficients."""
        others = self._candidates[0].other_strengths
        names = ["lam", *others, "n_params", "objective", "gap", "criterion", "criterion_se", "bic"]
        values = {name: getattr(self, name) for name in names}
        return pd.DataFrame({name: value for name, value in values.items() if value is not None})

    def plot(self, kind: str = "path", ax: Any = None) -> Any:
        """Draw on the matplotlib axes `ax`, or on new ones, and return them.

        Parameters
        ----------
        kind : {"path", "criterion"}
            The coefficients against `lam`, or the criterion: a curve, or a surface for `riaq`.
        ax : matplotlib.axes.Axes, optional
        """
        kind, ax = canvas.kind_and_axes(kind, ax)
        check_choice("kind", kind or "path", ("path", "criterion"))
        curves = paths.Curves(
            columns=self.columns,
            intercept=self._intercept,
            estimates=[one.estimate for one in self._candidates],
            lam=self.lam if self._follows_strengths else None,
            gamma=getattr(self, "gamma", None),
            select=self.select,
            criterion=self.criterion,
            criterion_se=self.criterion_se,
            best=self.best,
            reported=self._reported,
            is_refit=self._is_refit,
        )
        if kind != "criterion":
            return paths.draw_coefficients(curves, ax)
        if self.criterion is None:
            raise OptionError("There is no criterion to plot: nothing was chosen by tuning.")
        return paths.draw_criterion(curves, ax)
