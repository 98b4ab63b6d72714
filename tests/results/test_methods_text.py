"""A result says what was done, in its summary's head and in `describe_methods`."""

import re

import numpy as np
import pandas as pd
import pytest

import pqreg
from pqreg.core.references import REFERENCES, cited_in
from tests.released.make import panel_frame
from tests.support.every_model import MODELS, formula_model
from tests.support.releases import FROZEN, unpickled

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")

DATA = panel_frame()
BY_FIRM = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def fit_of(name, formula="y ~ x + z", **options):
    penalty = {"penalty": "scad"} if name == "rq" and "penalty" not in options else {}
    return formula_model(name, formula, DATA).fit(**penalty, **options)


def head_of(fit):
    return " ".join(str(fit.summary()).split("\n\n")[0].split())


def checked_paragraph(fit):
    """Each work that it cites is listed in full, and no other."""
    paragraph, references = fit.describe_methods().split("\n\nReferences\n")
    years = set(re.findall(r"(?<=[ (])(?:19|20)\d\d\b", paragraph))
    listed = set(re.findall(r"\((\d{4})\)", references)) - {"2026"}
    assert years == listed and "\n" not in paragraph and "EBIC" not in paragraph
    return paragraph


@pytest.mark.parametrize("name", MODELS)
def test_the_default_is_called_stepwise_and_ours(name):
    fit = fit_of(name)
    assert "Selection: stepwise" in head_of(fit) and "EBIC" not in str(fit.summary())
    assert "Penalty" not in head_of(fit)
    assert fit.plot("criterion").get_ylabel() == "stepwise criterion"
    paragraph = checked_paragraph(fit)
    assert "pqreg's own stepwise" in paragraph and f"pqreg {pqreg.__version__}." in paragraph
    for select in ("stepwise", "ebic"):
        assert str(fit_of(name, select=select).summary()) == str(fit.summary())


def test_the_head_says_when_the_steps_chose_the_model():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 4)), columns=list("abcd"))
    data["y"] = data.a - data.b + rng.normal(size=200)
    fit = pqreg.rq("y ~ .", data).fit(penalty="scad", lam=[100, 50])
    assert fit.selected == ["a", "b"] and not fit.coef_penalized[1:].any()
    assert "Steps: added 2 of 2 slopes and removed 0" in head_of(fit)
    assert "added 2 of 2 slopes" in fit.describe_methods()


@pytest.mark.parametrize(
    ("name", "options", "said", "unsaid"),
    [
        ("rq", {"penalty": None}, "Nothing was penalized", "selected structure"),
        ("rq", {"lam": 0.1, "refit": False}, "fixed in advance, at lam = 0.1", "Student"),
        ("rq", {"penalty": "alasso", "tau": [0.3, 0.7], "fuse": True}, "Jiang", "Zhang"),
        ("rq", {"cv": 4, "screen": 1}, "4-fold cross-validation (random_state = 0)", "stepwise"),
        ("rq", {"select": "bic", "standardize": False}, "were not standardized", "stepwise"),
        ("rq", {"inference": "split"}, "60 other rows", "overstate"),
        ("rq", {"cov_type": "nid"}, "Hendricks and Koenker's (1992)", "Powell"),
        ("rq", {"cov_type": "boot", "cov_kwds": {"reps": 20}}, "20 pairs resamples", "Powell"),
        ("rq", {"cov_type": "hac", "cov_kwds": {"time": "year"}}, "Driscoll", "as independent"),
        ("rq", BY_FIRM, "tests (after Gutenbrunner and Jurečková 1992) that allow", "Cameron"),
        ("hetqr", {"noncrossing": True, "tau_weights": [1, 2, 1]}, "weights 1, 2, 1", "Zeng"),
        ("hetqr", {"select": "paper"}, "3-fold cross-validation", "stepwise"),
        ("mqr", {"select": "mqbic"}, "forward test of pqreg's own", "This follows"),
        ("mqr", {"select": "paper", "T": 2}, "T = 2, which scored each penalized", "forward"),
        ("asglqr", {"select": "paper"}, "gives no tuning", "This follows"),
        ("gper", {"select": "cv", "forward_test": False}, "each unpenalized refit", "forward"),
        ("cogper", {"select": "paper"}, "Unlike the paper", "density"),
        ("cogper", {"select": "paper", "standardize": False}, "This follows", "Unlike the paper"),
        ("riaq", {}, "not from that paper's penalties", "MCP"),
        ("riaq", {"select": "paper"}, "descent of pqreg's own", "stepwise"),
        ("riaq", {"select": "paper", "start": "lasso"}, "BIC of Zeng", "descent"),
        ("riaq", {"penalty": "ridge"}, "Schall (1991)", "Zeng"),
    ],
    ids=str,
)
def test_the_paragraph_follows_the_options(name, options, said, unsaid):
    paragraph = checked_paragraph(fit_of(name, **options))
    assert said in paragraph and unsaid not in paragraph


def test_it_tells_errors_that_were_changed_after_the_selection():
    paragraph = fit_of("rq").get_robustcov_results("cluster", groups="firm").describe_methods()
    assert "30 clusters by firm" in paragraph
    assert "the selection took the rows as independent" in paragraph


def test_it_repeats_the_fits_warnings():
    fit = fit_of("rq", select="bic", **BY_FIRM)
    assert "The fit warned: \"select='bic' takes the rows as independent" in fit.describe_methods()


@pytest.mark.parametrize("commit", FROZEN)
def test_results_of_earlier_releases_describe_themselves(commit):
    for kind in FROZEN[commit]["pickles"]:
        if kind.startswith("result"):
            assert "a release of pqreg before 0.3" in checked_paragraph(unpickled(commit, kind))


def test_citations_are_found_in_either_form():
    found = cited_in("As in Holm's (1979) test, SCAD (Fan and Li 2001; a = 3.7), and Zou (2006).")
    assert found == [REFERENCES[name] for name in ("Fan and Li 2001", "Holm 1979", "Zou 2006")]
