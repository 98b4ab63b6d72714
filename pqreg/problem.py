"""A design and its equations on the scale at which penalties act."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pqreg.arrays import Bools, Floats, Ints, Matrix
from pqreg.design import Design
from pqreg.equations import System
from pqreg.scaling import ScaledColumns, response_scaling
from pqreg.structure import Estimate, Structure


@dataclass(frozen=True, eq=False)
class Sample:
    """The scaled rows that some equations share."""

    columns: ScaledColumns
    y: Floats
    #: Row weights that sum to 1.
    weights: Floats
    y_center: float
    y_scale: float

    @property
    def X(self) -> Matrix:
        return self.columns.X


class Problem:
    """What a path solver works on.

    Each experiment or response is scaled by itself. A pooled system is one sample of all rows,
    and is not centred, because a tie between intercepts depends on the origin. Otherwise data
    with an intercept is centred, which changes no penalized solution.
    """

    def __init__(self, design: Design, system: System, standardize: bool) -> None:
        self.design = design
        self.system = system
        self.standardize = standardize
        self._center = design.intercept is not None and not system.pooled
        self._all_rows: ScaledColumns | None = None
        by_equation: dict[int, Sample] = {}
        for members in [list(range(len(system)))] if system.pooled else system.data_sets():
            first = system.equations[members[0]]
            sample = self._sample(None if system.pooled else first.rows(design), first.response)
            by_equation.update(dict.fromkeys(members, sample))
        #: One per equation; equations on the same data share the object.
        self.samples = [by_equation[position] for position in range(len(system))]
        self._columns = np.arange(design.n_columns)
        self._unpenalized = (design.penalty_factor == 0)[:, None]
        self._to_user_units = np.column_stack([s.y_scale / s.columns.scale for s in self.samples])
        self._x_centers = np.column_stack([sample.columns.center for sample in self.samples])
        self._y_centers = np.array([sample.y_center for sample in self.samples])
        if system.coupled:
            self._y_centers[1:] = 0

    def _sample(self, rows: Ints | None, response: int) -> Sample:
        design = self.design
        y, weights = design.response(response, rows), design.row_weights(rows)
        weights = weights / weights.sum()
        columns = self._all_rows if rows is None else None
        if columns is None:
            columns = ScaledColumns(
                design.X, rows, weights, design.intercept, self._center, self.standardize
            )
        if rows is None:
            self._all_rows = columns
        center, scale = response_scaling(y, weights)
        center = center if self._center else 0.0
        scale = scale if self.standardize else 1.0
        return Sample(columns, (y - center) / scale, weights, center, scale)

    def estimate(
        self, coef: Floats, free: Bools | None = None, labels: Ints | None = None
    ) -> Estimate:
        """Turn scaled coefficients (all columns x equations) into an estimate in user units.

        The structure is `labels` if given, else one parameter for each entry of `free`, which
        defaults to the non-zero coefficients. Without `labels`, unpenalized columns are always in.
        """
        n_columns = self.design.n_columns
        if labels is not None:
            structure = Structure.from_labels(n_columns, self._columns, labels)
        else:
            free = (coef != 0 if free is None else free) | self._unpenalized
            structure = Structure.untied(n_columns, self._columns, free)
        support = structure.support
        values = coef.take(support, axis=0) * self._to_user_units.take(support, axis=0)
        if self._center:
            # A centred fit's intercept, which is unpenalized, takes up the shifts.
            shifts = self._y_centers - np.einsum(
                "je,je->e", self._x_centers.take(support, axis=0), values
            )
            values[support == self.design.intercept] += shifts / self.samples[0].columns.constant
        return Estimate.from_values(structure, values)
