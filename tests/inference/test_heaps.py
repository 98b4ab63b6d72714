"""The warning for heaps of equal responses near the fitted quantile."""

import numpy as np
import pandas as pd
import pytest

import pqreg
from pqreg.errors import InferenceWarning
from pqreg.inference.heaps import NearRows

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"g": np.arange(3000) % 3, "x": RNG.normal(size=3000)})
DATA["smooth"] = 0.4 * DATA.g + RNG.normal(size=3000)
# A third of the answers are rounded, so that a heap holds about 3% of a level's rows.
DATA["y"] = DATA.smooth.where(RNG.random(3000) > 1 / 3, np.round(4 * DATA.smooth) / 4)


@pytest.mark.parametrize("formula", ["y ~ C(g)", "y ~ C(g) + x"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "boot", "cov_kwds": {"reps": 10}}])
def test_heaps_far_under_a_tenth_of_the_rows_warn(formula, options):
    with pytest.warns(InferenceWarning, match=r"C\(g\).* in heaps.*Jitter"):
        assert pqreg.rq(formula, DATA).fit(**options).bse.notna().all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("formula", ["np.round(smooth, 2) ~ C(g)", "np.round(smooth + x, 1) ~ x"])
def test_fine_or_smeared_rounding_does_not_warn(formula):
    assert pqreg.rq(formula, DATA).fit().bse.notna().all()


def test_only_the_heaped_level_of_a_large_factor_is_named():
    data = DATA.assign(g=DATA.index % 20)
    data["y"] = data.smooth.where(data.g != 7, np.round(data.smooth))
    with pytest.warns(InferenceWarning, match=r"errors of 'C\(g\)\[7\]' are unreliable"):
        pqreg.rq("y ~ 0 + C(g)", data).fit().summary()


def test_crowding_does_not_hang_on_rounding():
    y = np.repeat([-1.0, 0.0, 1.0], [460, 80, 460])
    shares = [
        NearRows(y, y + tilt * (y != 0), 0.5, 1, 1e-10).crowding() for tilt in (-1e-15, 0, 1e-15)
    ]
    # The window has 195 places, of which the heaps on either side share what the middle leaves.
    assert shares == pytest.approx([80 / 195] * 3)
