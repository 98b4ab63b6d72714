"""Tables 4 and 7 of arXiv:2604.12694, with default tuning."""

from functools import partial

import numpy as np

import pqreg
from benchmarks.montecarlo import Figures, report, run_draws

#: Table 4's figures for ASGLQR, by the number of predictors.
TABLE_4 = {
    300: (0.0045, 0.0112, 0.0120, 0.0046),
    900: (0.0021, 0.0046, 0.0056, 0.0022),
    1500: (0.0014, 0.0029, 0.0030, 0.0015),
}
SELECTION_FIGURES = ("MSE", "MAE", "false positive rate", "false negatives / p")
#: Table 7's held-out errors for SGL-DADMM, in kilograms, by quantile.
TABLE_7 = {
    0.25: {"MSE": 3.2850, "MAE": 1.4529},
    0.5: {"MSE": 3.0163, "MAE": 1.3881},
    0.75: {"MSE": 3.6669, "MAE": 1.5745},
}
BIRTH_WEIGHT = "kg ~ poly(age, 3) + poly(lwt, 3) + C(race) + smoke + C(ptl) + ht + ui + C(ftv)"


def simulation_draw(p: int, seed: int) -> Figures:
    """The paper names no quantile and no denominator for its rates. This takes the median, and
    counts false positives among the true zeros."""
    simulation = pqreg.datasets.make_asglqr(n_groups=p // 3, random_state=seed)
    coef = pqreg.asglqr(simulation.formula, simulation.data).fit().coef.drop("Intercept")
    truth = simulation.coef()[coef.index]
    figures = (
        ((coef - truth) ** 2).mean(),
        (coef - truth).abs().mean(),
        (coef[truth == 0] != 0).mean(),
        ((coef == 0) & (truth != 0)).mean(),
    )
    return dict(zip(SELECTION_FIGURES, figures, strict=True))


def birth_weight_split(tau: float, seed: int) -> Figures:
    """Train on 80% of the births. Rare counts are pooled, which gives the paper's 16 columns."""
    births = pqreg.datasets.load_birthwt()
    births = births.assign(
        kg=births.bwt / 1000, ptl=births.ptl.clip(upper=2), ftv=births.ftv.clip(upper=3)
    )
    train = births.sample(frac=0.8, random_state=seed)
    test = births.drop(train.index)
    model = pqreg.asglqr(BIRTH_WEIGHT, train)
    errors, by_bic = (test.kg - model.fit(tau, select=s).predict(test) for s in ("ebic", "bic"))
    return {
        "MSE": (errors**2).mean(),
        "MAE": errors.abs().mean(),
        "MSE by BIC": (by_bic**2).mean(),
        "MSE with no predictor": ((test.kg - np.quantile(train.kg, tau)) ** 2).mean(),
    }


def main(draws: int, jobs: int) -> None:
    for p, published in TABLE_4.items():
        ours = run_draws(partial(simulation_draw, p), draws, jobs)
        report(f"Table 4, p = {p}", ours, dict(zip(SELECTION_FIGURES, published, strict=True)))
    for tau, errors in TABLE_7.items():
        ours = run_draws(partial(birth_weight_split, tau), draws, jobs)
        report(f"Table 7, birth weight, tau = {tau}", ours, errors)
    print("Table 7's squared errors are several times those of a fit with no predictor.\n")
