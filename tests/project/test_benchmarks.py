"""The benchmarks' harness scores, skips and reports correctly."""

from dataclasses import replace

import numpy as np
import pytest

import pqreg
from benchmarks.montecarlo import report, run_draws
from benchmarks.replicate._tables import Table
from benchmarks.speed import __main__ as speed
from benchmarks.speed import jobs, problems, solvers


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("lasso-2000x100", lambda: problems.lasso(40, 12)),
        ("asglqr-path", lambda: problems.group_quantile(40, 4)),
        ("gper", lambda: problems.group_expectile(40, 4, coupled=False)),
        ("cogper", lambda: problems.group_expectile(40, 4, coupled=True)),
        ("mqr", problems.mqr_example),
    ],
)
def test_the_common_objective_is_the_one_our_solver_reports(name, make):
    job, problem = jobs.JOBS[name], make()
    problem = replace(problem, lam=problem.lam[[3, 10]])
    solve, coefficients = getattr(solvers, job.ours)(problem)
    path = solve()
    pairs = zip(problem.lam, coefficients(path), strict=True)
    scored = [job.objective(problem, lam, coef) for lam, coef in pairs]
    np.testing.assert_allclose(scored, path.objective, rtol=1e-8)


def test_a_job_prints_ours_and_lists_a_missing_peer(monkeypatch, capsys):
    job = jobs.JOBS["mqr"]
    small = replace(job, make=lambda: replace(job.make(), lam=np.array([0.2])))
    monkeypatch.setitem(jobs.JOBS, "mqr", small)
    monkeypatch.delenv("PQREG_MQR_LIBRARY", raising=False)
    speed.main(["mqr", "--repeats", "2", "--window", "0"])
    _, _, ours, peer, _ = capsys.readouterr().out.splitlines()
    assert ours.split()[0] == "pqreg"
    assert float(ours.split()[1]) > 0
    assert "skipped" in peer


def test_the_report_gives_mean_and_monte_carlo_error(capsys):
    def draw(seed):
        if seed == 0:
            pqreg.errors.warn("edge", pqreg.SelectionWarning)
        return {"size": 2 * seed}

    report("Table", run_draws(draw, 2), {"size": 1.5})
    lines = capsys.readouterr().out.splitlines()
    assert "SelectionWarning in 1 " in lines[0]
    assert lines[3].split() == ["size", "1.5", "1", "1"]


def test_a_replication_row_gives_each_columns_means_and_errors(capsys):
    table = Table("Title", {"size": 1, "share": 0}, draws=2, jobs=1)
    table.add(
        "design", (1.5, 80), lambda seed: {"paper": (2 * seed, 100), "default": (3, seed * 10)}
    )
    row = capsys.readouterr().out.splitlines()[-1]
    assert row == "| design | 1.5 / 80 | 1.0(10) / 100 | 3.0 / 5(5) |"
