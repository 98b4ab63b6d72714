"""The reference's examples run, and print what they show."""

import doctest
import inspect

import pytest
from matplotlib import pyplot

import pqreg
from pqreg.core.features import MODELS

CLASSES = ["QuantReg", "RIAQ", "HetQR", "MQR", "ASGLQR", "GPER", "COGPER"]
METHODS = [
    method
    for name, method in vars(pqreg.Results).items()
    if inspect.isfunction(method) and not name.startswith("_")
]
EVERY_MODEL = [getattr(pqreg, name) for name in (*MODELS, *CLASSES)]


@pytest.mark.filterwarnings("error::pqreg.PqregWarning")
@pytest.mark.parametrize(
    "documented",
    [*EVERY_MODEL, *METHODS, pqreg.compare, pqreg.QuantReg.fit_structure],
    ids=lambda documented: documented.__name__,
)
def test_each_has_an_example_that_gives_its_output(documented, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    text, name = inspect.getdoc(documented), documented.__name__
    examples = doctest.DocTestParser().get_doctest(text, {"pqreg": pqreg}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("documented", EVERY_MODEL, ids=lambda documented: documented.__name__)
def test_each_model_has_its_references(documented):
    assert "\nReferences\n----------\n" in documented.__doc__


def test_a_method_lists_what_it_cites_across_a_line_break():
    references = pqreg.Results.predict_interval.__doc__.split("----------\n")[-1].split("\n\n")
    assert [entry.split(",")[0] for entry in references] == ["Romano", "Vovk"]
