"""The problems that every solver is given, and the objectives that score their answers."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path

import numpy as np
from scipy.signal import lfilter
from scipy.stats import expectile

from pqreg.core.arrays import Floats, Ints
from pqreg.datasets import Simulation, make_mqr, make_riaq

GROUP_SIZE = 3
SCAD_A = 3.7


@dataclass(frozen=True)
class Problem:
    """`X` has no constant column. `groups` numbers its columns, and `experiment` its rows."""

    X: Floats
    y: Floats
    tau: Floats
    lam: Floats = field(default_factory=lambda: np.zeros(1))
    groups: Ints = field(default_factory=lambda: np.ones(1, dtype=int))
    experiment: Ints = field(default_factory=lambda: np.ones(1, dtype=int))
    l1_ratio: Floats = field(default_factory=lambda: np.ones(1))

    def write(self, folder: Path) -> None:
        """One file of doubles an array, column by column, which R reads as easily as numpy."""
        for item in fields(self):
            getattr(self, item.name).astype(float).ravel(order="F").tofile(folder / item.name)

    @classmethod
    def read(cls, folder: Path) -> "Problem":
        X, y, tau, lam, groups, experiment, l1_ratio = (
            np.fromfile(folder / item.name) for item in fields(cls)
        )
        X = np.ascontiguousarray(X.reshape(-1, len(y)).T)
        return cls(X, y, tau, lam, groups.astype(int), experiment.astype(int), l1_ratio)


#: The objective at one `lam`, of coefficients that are equations x (intercept and columns).
Objective = Callable[[Problem, float, Floats], float]


def linear(n: int, p: int, tau: float = 0.5) -> Problem:
    """Standardized AR(0.5) columns, of which nine are active, and t(3) errors."""
    rng = np.random.default_rng(0)
    X = lfilter([1], [1, -0.5], rng.standard_normal((n, p)), axis=1)
    # Some peers always standardize, which must not change the problem.
    X = (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)
    y = X[:, :9] @ [2, 1.5, 1, -1, -1.5, -2, 1, 0.5, 1] + rng.standard_t(3, n)
    return Problem(X, y, np.array([tau]), groups=np.arange(p) // GROUP_SIZE + 1)


def process(n: int, p: int) -> Problem:
    return replace(linear(n, p), tau=np.arange(1, 100) / 100)


def lasso(n: int, p: int) -> Problem:
    problem = linear(n, p)
    return _with_grid(problem, np.abs(_quantile_scores(problem)).max(), 50)


def elastic_net(n: int, p: int) -> Problem:
    """Half of the penalty is that of `lasso`, on its grid."""
    problem = lasso(n, p)
    return replace(problem, lam=2 * problem.lam, l1_ratio=np.array([0.5]))


def ridge(n: int, p: int) -> Problem:
    """From slopes of a few hundredths of their true size to slopes that are hardly shrunk."""
    return replace(linear(n, p), lam=np.geomspace(10, 0.01, 50), l1_ratio=np.zeros(1))


def group_quantile(n: int, n_groups: int) -> Problem:
    problem = linear(n, GROUP_SIZE * n_groups)
    return _with_grid(problem, _largest_group(_quantile_scores(problem)), 100)


def group_quantile_value(n: int, n_groups: int) -> Problem:
    """The middle of the `group_quantile` grid alone."""
    problem = group_quantile(n, n_groups)
    return replace(problem, lam=problem.lam[[50]])


def group_expectile(n: int, n_groups: int, coupled: bool) -> Problem:
    problem = linear(n, GROUP_SIZE * n_groups, tau=0.85)
    scores = _expectile_scores(problem, 0.85)
    lam_max = _largest_group(scores)
    if coupled:
        lam_max = max(lam_max, _largest_group(scores + _expectile_scores(problem, 0.5)))
    return _with_grid(problem, lam_max, 100)


def riaq_example() -> Problem:
    return _of_experiments(make_riaq(1), "unit", np.array([0.5]))


def mqr_example() -> Problem:
    """The paper's smallest design, on the grid of its authors' scripts."""
    problem = _of_experiments(make_mqr(), "study", np.arange(1, 6) / 6)
    return replace(problem, lam=np.exp(np.linspace(-1.5, -3.5, 30)))


def lasso_objective(problem: Problem, lam: float, coef: Floats) -> float:
    loss = _check(_residuals(problem, coef[0]), problem.tau[0]).mean()
    return loss + lam * np.abs(coef[0, 1:]).sum()


def elastic_net_objective(problem: Problem, lam: float, coef: Floats) -> float:
    ratio = problem.l1_ratio[0]
    squares = lam * (1 - ratio) * np.square(coef[0, 1:]).sum() / 2
    return lasso_objective(problem, lam * ratio, coef) + squares


def process_objective(problem: Problem, lam: float, coef: Floats) -> float:
    pairs = zip(coef, problem.tau, strict=True)
    return sum(_check(_residuals(problem, equation), tau).mean() for equation, tau in pairs)


def group_quantile_objective(problem: Problem, lam: float, coef: Floats) -> float:
    return _check(_residuals(problem, coef[0]), problem.tau[0]).mean() + lam * _group_norm(coef)


def gper_objective(problem: Problem, lam: float, coef: Floats) -> float:
    return _expectile_loss(_residuals(problem, coef[0]), problem.tau[0]) + lam * _group_norm(coef)


def cogper_objective(problem: Problem, lam: float, coef: Floats) -> float:
    """The equations are the mean and the scale."""
    loss = _expectile_loss(_residuals(problem, coef[0]), 0.5)
    loss += _expectile_loss(_residuals(problem, coef.sum(axis=0)), problem.tau[0])
    return loss + lam * _group_norm(coef)


def mqr_objective(problem: Problem, lam: float, coef: Floats) -> float:
    """The equations run through the quantiles of each experiment in turn."""
    loss = sum(
        _check(_residuals(problem, equation)[problem.experiment == k], tau).mean()
        for k, equations in enumerate(coef.reshape(-1, len(problem.tau), coef.shape[1]), start=1)
        for equation, tau in zip(equations, problem.tau, strict=True)
    )
    size = np.minimum(np.abs(coef[:, 1:]).sum(axis=0), SCAD_A * lam)
    return loss + (lam * size - np.maximum(size - lam, 0) ** 2 / (2 * (SCAD_A - 1))).sum()


def riaq_bic(problem: Problem, lam: float, coef: Floats) -> float:
    """Tuned fits share no `lam`, so they are scored by the paper's BIC."""
    n, p = problem.X.shape
    own = coef[problem.experiment - 1]
    residuals = problem.y - own[:, 0] - (problem.X * own[:, 1:]).sum(axis=1)
    size = sum(len(set(values) - {0}) for values in coef.T)
    complexity = np.log(np.log(len(coef) * p)) * np.log(n) / n
    return np.log(_check(residuals, problem.tau[0]).mean()) + size * complexity


def _of_experiments(draw: Simulation, label: str, tau: Floats) -> Problem:
    X = draw.data.drop(columns=["y", label]).to_numpy()
    return Problem(X, draw.data["y"].to_numpy(), tau, experiment=draw.data[label].to_numpy())


def _with_grid(problem: Problem, lam_max: float, count: int) -> Problem:
    return replace(problem, lam=lam_max * np.geomspace(1, 0.05, count))


def _quantile_scores(problem: Problem) -> Floats:
    tau, y = problem.tau[0], problem.y
    return problem.X.T @ (tau - (y < np.quantile(y, tau))) / len(y)


def _expectile_scores(problem: Problem, tau: float) -> Floats:
    residuals = problem.y - expectile(problem.y, tau)
    return 2 * problem.X.T @ (np.abs(tau - (residuals <= 0)) * residuals) / len(residuals)


def _largest_group(scores: Floats) -> float:
    return np.linalg.norm(scores.reshape(-1, GROUP_SIZE), axis=1).max() / np.sqrt(GROUP_SIZE)


def _group_norm(coef: Floats) -> float:
    return np.sqrt(GROUP_SIZE) * np.linalg.norm(coef[:, 1:].reshape(-1, GROUP_SIZE), axis=1).sum()


def _residuals(problem: Problem, coef: Floats) -> Floats:
    return problem.y - coef[0] - problem.X @ coef[1:]


def _check(residuals: Floats, tau: float) -> Floats:
    return residuals * (tau - (residuals < 0))


def _expectile_loss(residuals: Floats, tau: float) -> float:
    return (np.abs(tau - (residuals <= 0)) * residuals**2).mean()
