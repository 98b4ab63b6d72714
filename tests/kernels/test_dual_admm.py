"""The duality gap and the dual ADMM of sparse group quantile regression, and their finish."""

import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pqreg._kernels.dual_admm import DualAdmm
from pqreg._kernels.signals import watch_for_cancel
from pqreg.solvers.sparse_group import admm
from pqreg.solvers.sparse_group.convex import ConvexSolver
from pqreg.solvers.sparse_group.finish import finish, rows_to_keep
from pqreg.solvers.sparse_group.interior import InteriorPoint
from pqreg.solvers.sparse_group.program import Point, Program, Weights
from tests.support.sparse_group import grouped_data, objective, reference


def make(n, sizes, lam, alpha=0.5, tau=0.3, seed=0):
    """A program with uneven row weights, its weights and its certificate."""
    X, y, blocks = grouped_data(n, sizes, seed)
    v = np.random.default_rng(seed).uniform(0.5, 2, n)
    program = Program(X, y, v / v.sum(), tau, blocks, len(sizes) + 1, np.sqrt(v @ X**2 / v.sum()))
    weights = Weights((1 - alpha) * (blocks > 0), alpha * np.sqrt([0, *sizes])).times(lam)
    return program, weights, ConvexSolver(program).certificate(weights)


def origin(program):
    return Point(np.zeros(len(program.group)), np.zeros(len(program.y)))


def optimum(program, weights):
    data = (program.X, program.y, program.tau)
    return reference(*data, *weights, program.group, program.row_weights)


def test_the_pressure_of_a_hand_worked_group():
    # The scores are (3, 4, 1) / 10, and ||soft((3, 4, 1), s)|| = s at s = 7 - sqrt(24).
    X = np.array([[3.0, 4.0, 1.0]])
    program = Program(X, np.ones(1), np.ones(1), 0.5, np.zeros(3, np.intp), 1, X[0])
    certificate = ConvexSolver(program).certificate(Weights(np.full(3, 0.1), np.array([0.1])))
    bound = certificate.bound(np.array([0.1]))
    assert certificate.pressure == pytest.approx([7 - np.sqrt(24)], rel=1e-13)
    assert bound == pytest.approx(0.1 / (7 - np.sqrt(24)), rel=1e-13)


def test_no_duals_give_a_bound_above_the_optimum():
    program, weights, certificate = make(30, [3, 1, 4], 0.05)
    best, coef = optimum(program, weights)
    assert certificate.objective(coef) == pytest.approx(best, rel=1e-12)
    near = ConvexSolver(program).solve(weights, origin(program), 1e-7).duals
    rng = np.random.default_rng(0)
    for size in np.geomspace(1e-8, 1, 200):
        duals = near * (1 + size * rng.normal()) + size * (rng.normal(size=30) + rng.normal())
        assert certificate.bound(duals) <= best * (1 + 1e-12)


@pytest.mark.parametrize("extrapolates", [False, True])
@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize(("n", "sizes"), [(40, [3, 2, 4]), (15, [6, 10, 8, 1])])
def test_each_branch_of_the_admm_reaches_the_optimum(n, sizes, factored, extrapolates):
    program, weights, certificate = make(n, sizes, 0.1)
    Z = program.X * np.sqrt(program.row_weights)[:, None]
    gram = Z.T @ Z if n > Z.shape[1] else Z @ Z.T
    inverse = np.asfortranarray(np.linalg.inv(gram + np.eye(len(gram))), np.float32)
    point = origin(program)
    kernel = DualAdmm(certificate, inverse if factored else None, 2.0, extrapolates)
    iterations, converged = kernel.run(*point, 1e-7, 50_000)
    best, coef = optimum(program, weights)
    assert converged and iterations < 50_000
    assert certificate.objective(point.coef) == pytest.approx(best, rel=1e-7)
    assert np.array_equal(point.coef != 0, np.abs(coef) > 1e-6)


def test_the_admm_says_when_it_stops_early():
    program, _, certificate = make(40, [3, 2, 4], 0.01)
    assert DualAdmm(certificate, None, 2.0, True).run(*origin(program), 1e-12, 16) == (16, False)


def test_the_admm_can_be_interrupted():
    program, _, certificate = make(40, [3, 2, 4], 0.01)
    cancelled = threading.Event()
    cancelled.set()
    previous = watch_for_cancel(cancelled)
    try:
        with pytest.raises(KeyboardInterrupt):
            DualAdmm(certificate, None, 2.0, False).run(*origin(program), -1.0, 10**6)
    finally:
        watch_for_cancel(previous)


@pytest.mark.parametrize("largest_factored", [0, 2000])
def test_a_working_set_in_single_precision_reaches_the_gap(monkeypatch, largest_factored):
    monkeypatch.setattr(admm, "LARGEST_FACTORED", largest_factored)
    monkeypatch.setattr(admm.WorkingSet, "_patience", lambda self, start: 20_000)
    program, weights, certificate = make(30, [4] * 10, 0.05)
    working = admm.WorkingSet(program, np.ones(11, dtype=bool))
    point = working.solve(weights, program.whitener(program.free(weights)), origin(program), 9e-5)
    assert program.certify(certificate, point).gap <= 1e-4


@pytest.mark.parametrize(("n", "sizes"), [(40, [3, 2, 4]), (15, [6, 10, 8, 1])])
def test_newton_steps_from_zero_reach_the_optimum_and_foresee_its_zeros(n, sizes):
    program, weights, _ = make(n, sizes, 0.1)
    intercept_last = np.roll(np.arange(len(program.group)), -1)
    program = program.take_columns(intercept_last)
    weights = weights.take_columns(intercept_last)
    solver = InteriorPoint(program, weights, None)
    point, vanishing = solver.solve(1e-10)
    best, coef = optimum(program, weights)
    assert solver.certificate.objective(point.coef) == pytest.approx(best, rel=1e-9)
    assert np.array_equal(vanishing, np.abs(coef) < 1e-6)


def test_merged_rows_on_the_wrong_side_are_freed():
    program, weights, certificate = make(2000, [2, 2], 0.02)
    start = Point(np.zeros(5), program.row_weights * (program.tau - (program.y < 0)))
    assert rows_to_keep(program, start.duals) < 100
    point = finish(program, weights, start, np.arange(5))
    assert program.certify(certificate, point).gap <= 1e-8
    assert certificate.objective(point.coef) == pytest.approx(optimum(program, weights)[0], 1e-8)


@settings(max_examples=40)
@given(
    n=st.integers(3, 40),
    sizes=st.lists(st.integers(1, 9), min_size=1, max_size=6),
    lam=st.sampled_from([1e-4, 0.01, 0.1]),
    alpha=st.sampled_from([0.01, 0.5, 1.0]),
    tau=st.sampled_from([0.001, 0.25, 0.5, 0.99]),
    seed=st.integers(0, 1000),
)
def test_the_gap_is_true_on_data_full_of_ties(n, sizes, lam, alpha, tau, seed):
    program, weights, _ = make(n, sizes, lam, alpha, tau, seed)
    X, y = program.X, program.y
    X[:], y[:] = X.round(), y.round()
    X[-1], y[-1], X[:, -1] = X[0], y[0], X[:, 1]
    best, _ = optimum(program, weights)
    for tolerance in (1e-4, 1e-7):
        solved = ConvexSolver(program).solve(weights, origin(program), tolerance)
        value = objective(X, y, tau, solved.coef, *weights, program.group, program.row_weights)
        assert solved.gap <= tolerance
        assert value - best <= solved.gap * max(value, program.negligible) + 1e-13
