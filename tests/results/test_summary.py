import csv
import io
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import pqreg
from tests.support.every_model import MODELS, formula_model, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")
ODD_NAMES = ["a<b>", "R&D_%", "=SUM(A1)", "[x]^{2}#$~\\", "größe λ 年龄", "*-" + "long" * 30]


def frame(names=("a", "b"), n=150, sites=3):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, len(names))), columns=list(names))
    y = data.sum(axis=1) + rng.normal(size=n) / 2
    return data.assign(y=y, site=[f"<site_{k % sites}>" for k in range(n)])


def odd_summary(name):
    formula = "y ~ ." if name in ("riaq", "mqr") else "y ~ . - site"
    return quick_fit(formula_model(name, formula, frame(ODD_NAMES))).summary()


def widest(summary):
    return max(map(len, str(summary).splitlines()))


@pytest.mark.parametrize("name", MODELS)
def test_odd_names_stay_text_in_every_form(name):
    summary = odd_summary(name)
    assert widest(summary) <= 100
    cells = [cell.text or "" for cell in ElementTree.fromstring(summary._repr_html_()).iter("td")]
    rows = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    for odd in ODD_NAMES:
        assert any(cell.startswith(odd) for cell in cells)
        assert any(cell.removeprefix("'").startswith(odd) for cell in rows)
    assert not any(cell.startswith("=") for cell in rows)
    assert r"R\&D\_\%" in summary.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_without_packages(tmp_path):
    body = "".join(odd_summary(name).as_latex() for name in MODELS)
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "report.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "report.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout[-1500:]


def test_csv_holds_the_numbers_in_full():
    fit = pqreg.rq("y ~ a + b", frame()).fit()
    row = next(
        row for row in csv.reader(io.StringIO(fit.summary(0.1).as_csv())) if row[:1] == ["a"]
    )
    assert list(map(float, row[1:])) == fit.summary_frame(0.1).loc["a"].tolist()


def test_header_counts_dropped_rows_and_names_the_estimator():
    data = frame()
    data.loc[:2, "a"] = np.nan
    text = str(pqreg.rq("y ~ a + b", data).fit(penalty="lasso").summary())
    assert "147 (3 dropped as missing)" in text
    assert "Std. errors: sandwich (" in text
    assert "structure as given" in " ".join(text.split())


def test_penalized_estimates_come_without_errors():
    text = str(pqreg.rq("y ~ a + b", frame()).fit(penalty="lasso", refit=False).summary())
    assert "std err" not in text
    assert "no standard errors" in text


def test_riaq_shows_what_is_shared_what_differs_and_what_is_dropped():
    model = pqreg.riaq("y ~ .", frame("abc", 500, sites=50), groups="site")
    ten = [f"<site_{k}>" for k in range(10)]
    summary = model.fit_structure({"Intercept": "shared", "a": "shared", "b": [ten]}).summary()
    shared, differing = str(summary).split("Shared by all 50 groups")[1].split("Differing")
    assert "\na " in shared and "\nb " not in shared
    assert [differing.count(f"<site_{k}>") for k in range(50)] == [1] * 10 + [0] * 40
    assert "the rest (40)" in differing
    assert "Dropped (1): c." in differing
    assert widest(summary) <= 100


def test_three_responses_at_nineteen_quantiles_stay_short():
    fit = pqreg.mqr("y + c + d ~ a + b", frame("abcd")).fit(np.arange(1, 20) / 20, lam=0)
    summary = fit.summary()
    assert widest(summary) <= 100
    assert len(str(summary).splitlines()) < 90
    assert f"{fit.coef.loc['a', ('y', 0.5)]:.3g}" in str(summary)
    assert sum("tau=" in line for line in summary.as_csv().splitlines()) == len(fit.params)


def test_cogper_says_what_each_group_moves():
    structure = {"a": ["mean"], "b": ["scale"], "c": "separate"}
    fit = pqreg.cogper("y ~ . - site", frame("abcd")).fit_structure(structure)
    rows = [line.split() for line in str(fit.summary()).splitlines()]
    for row in (["a", "mean"], ["b", "scale"], ["c", "both"], ["d", "neither"]):
        assert row in rows


def test_a_main_effect_that_is_absent_beside_its_interaction_is_named():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=["a", "b", "e"])
    data = data.assign(
        g=rng.choice(["u:1", "v", "w"], 300), y=data.a + 3 * data.a * data.b + data.e
    )

    def said(result):
        return " ".join(result.summary().as_text().split())

    assert "absent beside its interaction: b beside a:b." in said(
        pqreg.gper("y ~ a * b", data).fit(lam=0.2)
    )
    text = said(pqreg.cogper("y ~ a * b", data).fit(lam=0.2))
    assert "b only through a:b" in text
    assert "neither" not in text
    model = pqreg.rq("y ~ a * C(g)", data)
    assert "C(g) beside a:C(g)." in said(model.fit_structure(["a", "a:C(g)[T.v]"]))
    assert "absent" not in said(model.fit_structure(["a", "C(g)[T.w]", "a:C(g)[T.v]"]))
    assert "absent" not in said(pqreg.rq("y ~ a + a:b", data).fit())
