"""How low the penalized `riaq` gets, beside the true structure's refit, and how soon."""

from functools import partial
from itertools import product
from time import process_time

import numpy as np

from benchmarks.replicate._tables import CALLS, Columns, Table
from benchmarks.replicate.riaq import TAUS, oracle_of, paper_model
from pqreg.core.losses import check_loss
from pqreg.core.penalties import Mcp

DESIGNS = list(product((1, 2), ("normal", "t", "mixture")))
#: The range of the paper's grids, which are for unscaled data.
LAMS, GAMMAS = (10**-2.5, 1.0), (10**-3.1, 1.0)
PAIRS_PER_DRAW = 3
_ROUNDING = 1e-7
#: Three draws of each design.
_TIMED = 18


def one_draw(tau: float, seed: int) -> Columns:
    """Each draw has one of the paper's designs, and strengths that are log-uniform."""
    model, truth = paper_model(*DESIGNS[seed % len(DESIGNS)], 200, tau, seed)
    oracle, rng, mcp = oracle_of(model, truth, tau), np.random.default_rng(seed), Mcp(3.0)
    lam = np.exp(rng.uniform(*np.log(LAMS)))
    gammas = np.sort(np.exp(rng.uniform(*np.log(GAMMAS), PAIRS_PER_DRAW)))[::-1]
    coef, slopes = oracle.coef.to_numpy(), oracle.coef.drop("Intercept", errors="ignore").to_numpy()
    fusion = mcp.value(abs(coef[:, :, None] - coef[:, None, :]), lam).sum() / 2
    sparsity = np.array([mcp.value(abs(slopes), gamma).sum() for gamma in gammas])
    bound = check_loss(oracle.resid.to_numpy(), tau).mean() + fusion + sparsity
    columns = {}
    for start in ("several", "lasso"):
        path = model.fit_path(tau, lam=lam, gamma=gammas, start=start, standardize=False)
        ratios = path.objective / bound
        columns[start] = [100 * (ratios > 1 + _ROUNDING).mean()]
    return columns


def timed_draw(tau: float, p: int, seed: int) -> Columns:
    model, seconds = paper_model(*DESIGNS[seed % len(DESIGNS)], p, tau, seed)[0], []
    for options in CALLS.values():
        start = process_time()
        model.fit(tau, **options)
        seconds.append(process_time() - start)
    return {"paper": seconds[:1], "default": seconds[1:], "ratio": [seconds[0] / seconds[1]]}


def main(draws: int, jobs: int) -> None:
    figures = {"% of strengths above the true structure's objective": 1}
    table = Table("The minimum", figures, draws, jobs, ("Default", '`start="lasso"`'))
    for tau in TAUS:
        table.add(f"`tau = {tau}`", None, partial(one_draw, tau))
    table = Table("A tuned fit", {"CPU seconds": 2}, min(draws, _TIMED), jobs, (*CALLS, "Ratio"))
    for tau, p in product((0.5, 0.9), (200, 400)):
        table.add(f"`tau = {tau}`, p = {p}", None, partial(timed_draw, tau, p))
