"""A design and its equations on the scale at which penalties act."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pqreg._kernels.user_units import UserUnits
from pqreg.core.arrays import Bools, Floats, Ints, Matrix, dense_block
from pqreg.core.censoring import OrdinaryRows
from pqreg.core.design import Design
from pqreg.core.equations import System
from pqreg.core.indicators import Indicators
from pqreg.core.scaling import ScaledColumns, response_scaling
from pqreg.core.structure import Estimate, Structure
from pqreg.core.within import Within
from pqreg.runtime.memory import check_memory


@dataclass(frozen=True, eq=False)
class ScaledSample:
    """The scaled rows that some equations share."""

    columns: ScaledColumns
    y: Floats
    #: Row weights that sum to 1, less those of any rows that censoring leaves out.
    weights: Floats
    y_center: float
    y_scale: float
    #: The absorbed factors, whose effects a solver must fit beside the columns.
    indicators: Indicators | None
    #: The rows' own levels, if they are not all the equation's.
    tau: float | Floats | None = None

    @property
    def X(self) -> Matrix:
        return self.columns.X

    def standing_in(self, ordinary: OrdinaryRows) -> ScaledSample:
        """The rows that stand in for a censored equation's, on this sample's scale."""
        weights = self.weights[ordinary.rows] * ordinary.shares
        columns = self.columns.on_rows(ordinary.rows, weights / weights.sum())
        y = (ordinary.y - self.y_center) / self.y_scale
        return replace(self, columns=columns, y=y, weights=weights, tau=ordinary.tau)


class Problem:
    """What a path solver works on.

    Each experiment or response is scaled by itself. A pooled system is one sample of all rows,
    and is not centred, because a tie between intercepts depends on the origin. Otherwise data
    with an intercept is centred, which changes no penalized solution. Nor does demeaning within
    the levels of absorbed factors, after which the scales are those of the variation within them.
    """

    def __init__(self, design: Design, system: System, standardize: bool) -> None:
        self.design = design
        self.system = system
        self.standardize = standardize
        self._center = design.intercept is not None and not system.pooled
        self._all_rows: ScaledColumns | None = None
        by_equation: dict[int, ScaledSample] = {}
        for members in system.samples():
            response = system.equations[members[0]].response
            sample = self._sample(system.rows_of(members, design), response)
            by_equation.update(dict.fromkeys(members, sample))
        #: One per equation; equations on the same data share the object.
        self.samples = [by_equation[position] for position in range(len(system))]
        if design.censoring:
            each = (
                design.censoring.ordinary_rows(design.y, *own) for own in enumerate(system.taus)
            )
            self.samples = list(map(self.samples[0].standing_in, each))
        self._factor = np.column_stack([s.y_scale / s.columns.scale for s in self.samples])
        y_centers = np.array([sample.y_center for sample in self.samples])
        if system.coupled:
            y_centers[1:] = 0
        self._user_units = UserUnits(
            self._factor,
            np.column_stack([sample.columns.center for sample in self.samples]),
            y_centers,
            design.penalty_factor == 0,
            -1 if design.intercept is None or system.pooled else design.intercept,
            self.samples[0].columns.constant,
        )

    def _sample(self, rows: Ints | None, response: int) -> ScaledSample:
        design = self.design
        y, weights = design.response(response, rows), design.row_weights(rows)
        weights = weights / weights.sum()
        within = None
        if design.absorbed:
            within = Within(Indicators(design.absorbed_on(rows)), weights)
            y = within.demean(y)
        columns = self._all_rows if rows is None else None
        if columns is None:
            X, own = (design.X, rows) if within is None else (_demeaned(design, rows, within), None)
            columns = ScaledColumns(
                X, own, weights, design.intercept, self._center, self.standardize
            )
        if rows is None:
            self._all_rows = columns
        center, scale = response_scaling(y, weights)
        center = center if self._center else 0.0
        scale = scale if self.standardize else 1.0
        indicators = within.indicators if within else None
        return ScaledSample(columns, (y - center) / scale, weights, center, scale, indicators)

    def unscaled_columns(self) -> Matrix:
        """What `ScaledColumns` scales, where all equations fit all rows."""
        sample = self.samples[0]
        if sample.indicators is None:
            return self.design.X
        return _demeaned(self.design, None, Within(sample.indicators, sample.weights))

    def estimate(self, coef: Floats, free: Bools | None = None) -> Estimate:
        """Turn scaled coefficients (all columns x equations) into an estimate in user units.

        It has one parameter for each entry of `free`, which defaults to the non-zero
        coefficients. Unpenalized columns are always in.
        """
        support, labels, params = self._user_units.read(coef, coef != 0 if free is None else free)
        return Estimate(Structure(len(coef), support, labels), params)

    def tied_estimate(self, coef: Floats, labels: Ints) -> Estimate:
        """The same for a pooled system, with the structure that `labels` gives."""
        structure = Structure.from_labels(len(coef), np.arange(len(coef)), labels)
        return Estimate.from_values(structure, (coef * self._factor)[structure.support])


def _demeaned(design: Design, rows: Ints | None, within: Within) -> Floats:
    check_memory(16.0 * len(within.weights) * design.n_columns, "Demeaning the columns for absorb")
    return within.demean(dense_block(design.X, rows))
