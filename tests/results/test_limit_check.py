"""The warning for a fit that reaches a floor or a cap."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pqreg
from pqreg.errors import InferenceWarning
from pqreg.results.limit_check import OPENING
from tests.support.every_model import MODELS, formula_model, quick_fit

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(size=600), "site": np.arange(600) % 3})
DATA["free"] = DATA.x + RNG.normal(size=600)
DATA["y"] = DATA.free.clip(upper=1)
DATA["by_site"] = (DATA.site - 1 + RNG.normal(size=600)).clip(lower=0)
DATA["count"] = RNG.poisson(np.exp(3 + 0.6 * DATA.x))


def notes_of(fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit()
    return [str(one.message) for one in caught if str(one.message).startswith(OPENING)]


def test_fit_itself_warns_and_the_result_repeats_it(tmp_path):
    share = round(100 * (DATA.y == 1).mean())
    text = (
        rf"maximum of 1, which {share}% of the rows have, at tau = 0.8\. .*censored\(y, upper=1\)"
    )
    with pytest.warns(InferenceWarning, match=text):
        res = pqreg.rq("y ~ x", DATA).fit([0.8])
    res.save(tmp_path / "fit", remove_data=True)
    loaded = pqreg.load(tmp_path / "fit")
    assert OPENING in str(loaded.summary()) and OPENING in loaded.describe_methods()


@pytest.mark.parametrize("name", MODELS)
def test_every_model_points_to_rq(name):
    notes = notes_of(lambda: quick_fit(formula_model(name, "y ~ x", DATA), refit=False))
    assert notes
    assert all(note.endswith("upper=1)." if name == "rq" else "upper=1) in rq.") for note in notes)


def test_the_remedy_suits_the_input():
    X = sparse.csc_array(np.column_stack([np.ones(600), DATA.x]))
    (note,) = notes_of(pqreg.QuantReg(-DATA.y.to_numpy() / 3, X).fit)
    assert f"limits=({-1 / 3!r}, None)" in note
    (note,) = notes_of(pqreg.rq("y ~ x + absorb(site)", DATA).fit)
    assert "without absorbed effects" in note
    (note,) = notes_of(lambda: quick_fit(pqreg.mqr("free + y ~ x", DATA)))
    assert "censored(y, upper=1)" in note
    (note,) = notes_of(pqreg.rq("np.round(y).clip(-1) ~ x", DATA).fit)
    assert "lower=-1, upper=1" in note and "jitter" in note


@pytest.mark.parametrize(
    ("formula", "tau", "warns"),
    [
        ("free ~ x", 0.01, False),
        ("count ~ x", 0.05, False),  # The line passes below the lowest count.
        ("I(1 * (free > 0)) ~ x", 0.5, False),
        ("by_site ~ x", 0.9, False),
        ("by_site ~ x", 0.2, True),  # Flat on the floor.
        ("by_site ~ C(site)", 0.3, False),
        ("by_site ~ C(site) + x", 0.3, True),
    ],
)
def test_only_a_bent_line_warns(formula, tau, warns):
    assert bool(notes_of(lambda: pqreg.rq(formula, DATA).fit(tau))) == warns


def test_one_level_at_the_limit_warns_unless_it_has_its_own_parameter():
    data = DATA.assign(y=DATA.free.where(DATA.index >= 8, 9.0), few=DATA.index < 8)
    assert notes_of(pqreg.rq("y ~ x + few", data).fit)
    assert not notes_of(pqreg.rq("y ~ x + C(np.minimum(row, 8))", data.assign(row=data.index)).fit)


def test_a_declared_limit_does_not_warn_but_the_other_does():
    data = DATA.assign(both=DATA.y.clip(lower=-1))
    for response in ("censored(y, upper=1)", "Surv(y, y < 1)", "censored(both, -1, 1)"):
        assert not notes_of(pqreg.rq(f"{response} ~ x", data).fit)
    (note,) = notes_of(pqreg.rq("censored(both, lower=-1) ~ x", data).fit)
    assert "censored(both, upper=1), beside" in note


@pytest.mark.parametrize("name", ["np.log(y + 9)", 'Q("a b")'])
def test_the_remedy_can_be_pasted(name):
    data = DATA.assign(**{"a b": DATA.y / 3})
    (note,) = notes_of(pqreg.rq(f"{name} ~ x", data).fit)
    response = note.split("write the response as ")[1].removesuffix(".")
    assert f"{(DATA.y == 1).sum()} rows" in str(pqreg.rq(f"{response} ~ x", data).fit().summary())
