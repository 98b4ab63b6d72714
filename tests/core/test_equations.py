"""How a system groups its equations."""

from dataclasses import replace

import numpy as np

from pqreg.core.equations import one_per_group, one_per_tau
from tests.support.grouped import grouped_design

DESIGN = replace(
    grouped_design(np.ones((5, 1)), np.arange(5.0), [0], weights=np.arange(1.0, 6)),
    experiment=np.array([2, 0, 2, 0, 2]),
    experiment_labels=("a", "b", "c"),
)


def test_groups_at_one_quantile_are_one_regression():
    system = one_per_group(DESIGN, (0.25, 0.75))
    assert system.labels[:3].tolist() == [("a", 0.25), ("a", 0.75), ("b", 0.25)]
    assert system.regressions() == [[0, 2, 4], [1, 3, 5]] and not system.has_one_output
    assert system.samples() == [[0, 1, 2, 3, 4, 5]]
    assert system.loss_totals(DESIGN).tolist() == [15] * 6
    assert one_per_group(DESIGN, (0.5,)).has_one_output


def test_other_equations_are_each_a_regression():
    system = replace(one_per_group(DESIGN, (0.5,)), pooled=False)
    assert system.regressions() == system.samples() == [[0], [1], [2]]
    assert system.loss_totals(DESIGN).tolist() == [6, 0, 9]
    assert [rows.tolist() for rows in system.rows_by_equation(DESIGN)] == [[1, 3], [], [0, 2, 4]]
    assert one_per_tau((0.1, 0.9)).rows_by_equation(DESIGN) == [None, None]
