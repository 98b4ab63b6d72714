"""Effects that are demeaned away, against the same fit with every column in the sandwich."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pqreg
from pqreg.errors import DataError, InferenceWarning
from pqreg.inference import sandwich

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.errors.InferenceWarning")

TAUS = [0.3, 0.55]
SANDWICHES = [
    ("sandwich", None),
    ("kernel", None),
    ("iid", None),
    ("cluster", {"groups": "unit"}),
    ("cluster", {"groups": ["unit", "year"]}),
    ("hac", {"time": "year"}),
]


def make_panel(units=30, periods=11, seed=0):
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * periods), periods)
    effect, (x, z, noise) = rng.standard_normal(units)[unit], rng.standard_normal((3, len(unit)))
    columns = {"unit": unit, "year": year, "x": 3 + x + effect, "z": z}
    return pd.DataFrame(columns).assign(
        y=effect + x - z + noise,
        w=rng.uniform(0.5, 2, len(unit)),
        region=rng.integers(300, size=len(unit)),
    )


PANEL = make_panel()


def slopes(res):
    names = res.params.filter(regex="^[xz]").index
    return res.cov_params().loc[names, names]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("cov_type", "cov_kwds"), SANDWICHES)
def test_three_ways_to_write_effects_agree(cov_type, cov_kwds, weights):
    # For "kernel" and "iid" the last two keep every column, which checks the demeaning itself.
    options = {"cov_type": cov_type, "cov_kwds": cov_kwds}
    absorbed = pqreg.rq("y ~ x + z + absorb(unit)", PANEL, weights=weights).fit(TAUS, **options)
    dummies = pqreg.rq("y ~ x + z + C(unit)", PANEL, weights=weights).fit(TAUS, **options)
    structure = [np.arange(1, 61), np.tile([1, 2], 30), np.tile([1, 2], 30)]
    model = pqreg.riaq("y ~ x + z", PANEL, groups="unit", weights=weights)
    grouped = model.fit_structure(np.array(structure), TAUS, **options)
    assert_allclose(slopes(dummies), slopes(absorbed), rtol=1e-6)
    assert_allclose(slopes(grouped), slopes(absorbed), rtol=1e-6)
    assert absorbed.df_resid == dummies.df_resid == grouped.df_resid == len(PANEL) - 32
    ours, theirs = (res.get_prediction(PANEL[::40]).se_mean for res in (dummies, grouped))
    assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["kernel", "nid"])
def test_two_absorbed_factors_match_their_indicators(cov_type):
    data = make_panel(12, 40)
    absorbed, dummies = (
        pqreg.rq(f"y ~ x + z + {terms}", data, weights="w").fit(0.4, cov_type=cov_type)
        for terms in ("absorb(unit, year)", "C(unit) + C(year)")
    )
    assert_allclose(slopes(absorbed), slopes(dummies), rtol=1e-6)


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "tolerance"),
    [("iid", None, 1e-8), ("cluster", {"groups": "region", "density": "kernel"}, 0.2)],
)
def test_the_effects_own_covariance(cov_type, cov_kwds, tolerance, monkeypatch):
    model = pqreg.rq("y ~ x + z + C(unit)", make_panel(30, 41))
    whole = model.fit(TAUS, cov_type=cov_type, cov_kwds=cov_kwds)
    monkeypatch.setattr(sandwich, "_TOO_MANY_LEVELS", 5)
    apart = model.fit(TAUS, cov_type=cov_type, cov_kwds=cov_kwds)
    assert apart._state.covariance.own is not None
    scale = np.outer(whole.bse, whole.bse)
    assert_allclose(apart.cov_params() / scale, whole.cov_params() / scale, atol=tolerance)
    assert_allclose(np.sqrt(np.diag(apart.cov_params())), apart.bse)


def test_the_baseline_and_the_storage_do_not_matter(tmp_path):
    res = pqreg.rq("y ~ x + z + C(unit)", PANEL).fit(0.3)
    expected = res.get_prediction(PANEL[::40]).se_mean
    res.save(tmp_path / "fit", remove_data=True)
    others = [
        pqreg.rq(f"y ~ x + z + {term}", PANEL).fit(0.3) for term in ("C(29 - unit)", "0 + C(unit)")
    ]
    for other in (pqreg.load(tmp_path / "fit"), *others):
        assert_allclose(other.get_prediction(PANEL[::40]).se_mean, expected, rtol=1e-7)


def test_units_with_one_row_change_nothing():
    lone = make_panel(40, 1, seed=1).assign(unit=lambda d: 100 + d["unit"])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    plain, padded = (
        pqreg.rq("y ~ x + z + absorb(unit)", data).fit(0.3, **options)
        for data in (PANEL, pd.concat([PANEL, lone], ignore_index=True))
    )
    assert_allclose(padded.bse, plain.bse, rtol=0.03)
    assert "30 clusters" in padded._state.covariance.description
    assert not padded._state.covariance.notes


@pytest.mark.parametrize(("cov_type", "cov_kwds"), [SANDWICHES[3], ("hac", None)])
def test_effects_within_dependent_rows_are_named(cov_type, cov_kwds):
    with pytest.warns(InferenceWarning, match=r"'Intercept', 'C\(unit\).* cannot allow for"):
        res = pqreg.rq("y ~ x + C(unit)", PANEL).fit(cov_type=cov_type, cov_kwds=cov_kwds)
    assert (res.bse.filter(like="unit") > 0.3).all()


def test_many_groups_take_memory_in_proportion():
    data = make_panel(600, 5)
    res = pqreg.riaq("y ~ x + z", data, groups="unit").fit_structure({"x": "shared", "z": "shared"})
    assert len(res.params) == 602
    tracemalloc.start()
    errors = res.bse
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(errors).all()
    assert peak < 8 * 600**2 / 2


def test_sparse_indicators_are_found():
    indicators = sparse.csr_array(np.eye(30)[PANEL["unit"]])
    exog = sparse.hstack([sparse.csr_array(PANEL[["x", "z"]].to_numpy()), indicators])
    res = pqreg.QuantReg(PANEL["y"].to_numpy(), exog).fit(0.3)
    expected = pqreg.rq("y ~ x + z + absorb(unit)", PANEL).fit(0.3).bse
    assert_allclose(res.bse[:2], expected, rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + C(unit)"])
@pytest.mark.parametrize(("cov_type", "cov_kwds"), [SANDWICHES[k] for k in (0, 3, 4, 5)])
def test_block_by_block_gives_the_joint_covariance(
    formula, cov_type, cov_kwds, monkeypatch, tmp_path
):
    model = pqreg.rq(formula, PANEL)
    joint = model.fit([0.3, 0.5, 0.7], cov_type=cov_type, cov_kwds=cov_kwds)
    monkeypatch.setattr(sandwich, "_EAGER_ENTRIES", 0)
    lazy = model.fit([0.3, 0.5, 0.7], cov_type=cov_type, cov_kwds=cov_kwds)
    assert_allclose(lazy.bse, joint.bse, rtol=1e-7)
    assert_allclose(lazy.cov_params(), joint.cov_params(), rtol=1e-6, atol=1e-12)
    for remove_data in (False, True):
        lazy.save(tmp_path / "fit", remove_data=remove_data)
        test = pqreg.load(tmp_path / "fit").t_test("x[tau=0.3] = x[tau=0.7]")
        assert_allclose(test.sd, joint.t_test("x[tau=0.3] = x[tau=0.7]").sd, rtol=0.05)


def test_a_joint_covariance_too_large_is_refused_but_not_the_errors(monkeypatch):
    monkeypatch.setattr("pqreg.runtime.memory.memory_limit", lambda: 1e8)
    res = pqreg.rq("y ~ x + z + C(year)", PANEL).fit(np.linspace(0.2, 0.8, 150))
    assert np.isfinite(res.bse).all()
    assert res.t_test("x[tau=0.2] = x[tau=0.8]").sd > 0
    with pytest.raises(DataError, match="joint covariance of 1,950"):
        res.cov_params()
