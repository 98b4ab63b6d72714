"""Programs, pickles and files from each release still work, and give the numbers that they did."""

import json

import numpy as np
import pytest

import pqreg
from tests.released.make import FOLDER, public_api, report
from tests.support.releases import FROZEN, unpickled

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")

#: Defaults that gave wrong answers. The changelog says how to ask for each by name.
CORRECTED_DEFAULTS = {("1366fa3", "pqreg.RIAQ.fit", "intercept")}


@pytest.mark.parametrize("commit", FROZEN)
def test_released_calls_still_bind(commit):
    now = public_api()
    for name, released in json.loads((FOLDER / f"{commit}-api.json").read_text()).items():
        assert name in now
        if released is None:
            continue
        current = {parameter[0]: parameter for parameter in now[name]}
        for position, (argument, kind, default) in enumerate(released):
            assert current[argument][1] == kind, (name, argument)
            if kind != "KEYWORD_ONLY":
                assert now[name][position][0] == argument, (name, argument)
            if (commit, name, argument) not in CORRECTED_DEFAULTS:
                assert current[argument][2] == default, (name, argument)
        for argument in set(current) - {parameter[0] for parameter in released}:
            assert "_empty" not in current[argument][2], f"{name} now requires {argument}"


@pytest.mark.parametrize(
    ("commit", "kind"), [(commit, kind) for commit in FROZEN for kind in FROZEN[commit]["pickles"]]
)
def test_released_pickles_report_the_same(commit, kind):
    assert_same(report(kind, unpickled(commit, kind)), FROZEN[commit]["reports"][kind])


@pytest.mark.parametrize(
    ("commit", "kind", "remove_data"),
    [(commit, *key) for commit in FROZEN for key in FROZEN[commit].get("files", ())],
)
def test_released_files_report_the_same_and_save_again(commit, kind, remove_data, tmp_path):
    path, expected = tmp_path / "result.pqreg", dict(FROZEN[commit]["reports"][kind])
    path.write_bytes(FROZEN[commit]["files"][kind, remove_data])
    if remove_data:
        expected.pop("resid", None)
    pqreg.load(path).save(tmp_path / "again.pqreg")
    for file in (path, tmp_path / "again.pqreg"):
        assert_same(report(kind, pqreg.load(file), has_rows=not remove_data), expected)


def assert_same(said, released):
    for key, expected in released.items():
        if isinstance(expected, str) or key == "names":
            assert said[key] == expected, key
        else:
            np.testing.assert_allclose(said[key], expected, rtol=1e-6, atol=1e-9, err_msg=key)


def test_a_two_way_riaq_of_0_2_says_that_it_read_one_way():
    result = unpickled("17c7c05", "result two-way riaq")
    with pytest.warns(pqreg.InferenceWarning, match="Fit it again"):
        result.test_heterogeneity()
