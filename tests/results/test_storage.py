"""Saving, loading and pickling results."""

import datetime
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from patsy import bs, center  # noqa: F401
from scipy import sparse
from scipy.special import expit  # noqa: F401

import pqreg
from pqreg.errors import DataError, DataWarning
from pqreg.results import storage
from tests.support.every_model import MODELS, array_model, formula_model, quick_fit
from tests.support.frames import clean_frame

pytestmark = pytest.mark.filterwarnings(
    "ignore::pqreg.InferenceWarning", "ignore:.*cross:pqreg.DataWarning"
)

DATA = clean_frame()
FORMULA = "y ~ poly(x, 2) + keep(C(k, Sum) + bs(z, df=4) + center(np.log(w))) + g"
SAVED = Path(__file__).parents[1] / "saved"


@cache
def fitted(name):
    return quick_fit(formula_model(name, FORMULA, DATA, weights="w"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.pqreg"


def reloaded(result, path, **options):
    result.save(path, **options)
    return pqreg.load(path)


def assert_same_report(loaded, result, new):
    assert_frame_equal(loaded.summary_frame(), result.summary_frame(), check_exact=True)
    assert loaded.coef.equals(result.coef)
    assert loaded.predict(new).equals(result.predict(new))
    assert str(loaded.summary()) == str(result.summary())
    assert_array_equal(loaded.path.coef, result.path.coef)
    assert loaded.wald_test_terms().table.equals(result.wald_test_terms().table)


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_result_is_whole(name, path):
    result = fitted(name)
    loaded = reloaded(result, path)
    assert_same_report(loaded, result, DATA)
    assert loaded.resid.equals(result.resid)
    clustered = [r.get_robustcov_results("cluster", groups="g").bse for r in (loaded, result)]
    assert_array_equal(*clustered)
    assert len(pqreg.compare(loaded, result)) == 2


@pytest.mark.parametrize("name", MODELS)
def test_without_its_rows_a_result_still_reports_and_predicts(name, path):
    result = fitted(name)
    loaded = reloaded(result, path, remove_data=True)
    assert_same_report(loaded, result, DATA)
    assert_same_report(pickle.loads(pickle.dumps(loaded)), result, DATA)
    assert len(result.resid) == len(DATA)
    for needs_rows in (lambda: loaded.resid, loaded.predict, loaded.stability):
        with pytest.raises(DataError, match="remove_data=True"):
            needs_rows()


def test_nothing_of_the_rows_is_left_in_the_file(path):
    data = DATA.set_axis(pd.CategoricalIndex([f"patient {k}" for k in DATA.index]))
    outside = data.z  # noqa: F841
    model = pqreg.rq("y ~ x + outside", data, weights="w")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "select": "cv", "cv": "k"}
    model.fit(penalty="lasso", lam=[0.1, 0.01, 0.001], **options).save(path, remove_data=True)
    with zipfile.ZipFile(path) as archive:
        assert b"patient" not in archive.read("result.json")
    arrays = [array for name, array in np.load(path).items() if name != "result.json"]
    assert max(array.size for array in arrays) < 10


def test_files_and_pickles_predict_identically_in_a_fresh_process(tmp_path):
    for name in MODELS:
        fitted(name).save(tmp_path / f"{name}.pqreg")
    (tmp_path / "all.pickle").write_bytes(pickle.dumps((DATA, {n: fitted(n) for n in MODELS})))
    script = (
        "import pickle, pqreg\n"
        "data, results = pickle.load(open('all.pickle', 'rb'))\n"
        "both = {n: (r, pqreg.load(n + '.pqreg')) for n, r in results.items()}\n"
        "answers = {n: [r.predict(data) for r in pair] for n, pair in both.items()}\n"
        "open('answers.pickle', 'wb').write(pickle.dumps(answers))"
    )
    environment = {**os.environ, "PYTHONPATH": str(Path(pqreg.__file__).resolve().parents[1])}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    answers = pickle.loads((tmp_path / "answers.pickle").read_bytes())
    for name in MODELS:
        assert all(answer.equals(fitted(name).predict(DATA)) for answer in answers[name])


@pytest.mark.parametrize("name", [*MODELS, "times", "limits", "smooth"])
def test_results_from_earlier_releases_still_load(name):
    paths = sorted(SAVED.glob(f"{name}-format*.pqreg"))
    assert paths
    for path in paths:
        result, expected = pqreg.load(path), json.loads(path.with_suffix(".json").read_text())
        assert result.params.to_dict() == expected["params"]
        assert result.bse.to_dict() == pytest.approx(expected["bse"], nan_ok=True)
        assert result.bic == pytest.approx(expected["bic"])
        assert_allclose(result.predict(expected["rows"]), expected["predictions"], atol=1e-12)
        assert "Intercept" in str(result.summary())


def test_a_pickle_names_no_class_of_ours():
    assert pickle.dumps(fitted("rq")).count(b"pqreg.") == 1


@pytest.mark.parametrize("name", MODELS)
def test_array_models(name, path):
    exog = DATA[["x", "z"]].assign(const=1.0)
    result = quick_fit(array_model(name, DATA.y, exog, DATA.site))
    assert_same_report(reloaded(result, path), result, DATA.assign(const=1.0))


def test_sparse_exog_and_several_responses_without_a_refit(path):
    exog = sparse.csr_matrix(DATA[["x", "z"]].assign(const=1.0))
    result = pqreg.MQR(DATA[["y", "w"]], exog).fit(lam=0.01, refit=False)
    assert reloaded(result, path).resid.equals(result.resid)
    assert reloaded(result, path, remove_data=True).predict(exog).equals(result.predict(exog))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"r{k}" for k in DATA.index], name="name"),
        pd.Index([1.5, "a", 7] * 40),
        pd.date_range("2020-01-01", periods=120, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=120, freq="M"),
        pd.MultiIndex.from_frame(DATA[["g", "k"]]),
        pd.CategoricalIndex(DATA.g, ["c", "b", "a"]),
        pd.Index([1, None] * 60, dtype="Int64"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_row_labels(index, path):
    fit = pqreg.rq("y ~ x", DATA.set_axis(index)).fit()
    assert_series_equal(reloaded(fit, path).resid, fit.resid.set_axis(index), check_freq=False)


@pytest.mark.parametrize(
    "labels",
    [
        pd.cut(DATA.z, [-np.inf, 0, np.inf]),
        pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(DATA.k, "D"),
        DATA.k.map(lambda k: datetime.date(2020, 1, k + 1)),
        DATA.k.map(lambda k: ("a", k / 2)),
    ],
)
def test_levels_and_experiments_of_any_type(labels, path):
    data = DATA.assign(site=labels)
    for model in (pqreg.rq("y ~ x + C(site)", data), pqreg.mqr("y ~ x", data, experiments="site")):
        result = quick_fit(model)
        assert reloaded(result, path).predict(data).equals(result.predict(data))


def test_plain_values_and_importable_functions_are_stored(tmp_path):
    knots, scores, power = np.array([0.0]), {"a": 1, "b": 5, "c": 2}, np.int64(2)  # noqa: F841
    means = DATA.groupby("site").z.mean()  # noqa: F841
    terms = "bs(z, knots=knots) + g.map(scores) + expit(x**power) + site.map(means) + cr(x, df=3)"
    result = pqreg.rq("y ~ 0 + " + terms, DATA).fit()
    assert reloaded(result, tmp_path / "r").predict(DATA).equals(result.predict(DATA))


def test_a_local_function_is_asked_for_again(path):
    def squash(x):
        return np.tanh(x)

    result = pqreg.rq("y ~ squash(x)", DATA).fit()
    with pytest.warns(DataWarning, match="'squash', which can be neither stored nor imported"):
        without = reloaded(result, path)
    assert without.fittedvalues.equals(result.fittedvalues)
    with pytest.raises(DataError, match=r"'squash', which cannot be found\. Define it"):
        without.predict(DATA)
    loaded = pqreg.load(path)
    assert loaded.predict(DATA).equals(result.predict(DATA))


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    fitted("rq").save(path)
    before = path.read_bytes()

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted("hetqr").save(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"result\.pqreg"):
        fitted("rq").save(tmp_path / "nowhere" / "result.pqreg")
    with pytest.raises(DataError, match="is not a file"):
        fitted("rq").save(tmp_path)
    with pytest.raises(FileNotFoundError):
        pqreg.load(tmp_path / "nothing")


def test_damaged_and_foreign_files(path):
    fitted("rq").save(path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(b"\x93NUMPY") + 200] ^= 1
    cases = {whole[:size]: "truncated" for size in (0, 1, 100, len(whole) // 2, len(whole) - 1)}
    cases |= {bytes(flipped): "damaged", b"y,x\n": "not a result", pickle.dumps(1): "a pickle"}
    for content, message in cases.items():
        path.write_bytes(content)
        with pytest.raises(DataError, match=message):
            pqreg.load(path)


def test_a_newer_format_is_refused(path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(storage, "FORMAT_VERSION", storage.FORMAT_VERSION + 1)
        fitted("rq").save(path)
        pickled = pickle.dumps(fitted("rq"))
    for read in (lambda: pqreg.load(path), lambda: pickle.loads(pickled)):
        with pytest.raises(DataError, match=r"newer version of pqreg.*Upgrade"):
            read()


def rewritten(source, path, number, content):
    with zipfile.ZipFile(source) as old:
        members = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, data in (members | {f"{number}.npy": content}).items():
            new.writestr(name, data)
    return path


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize("version", [1, 2])
def test_an_array_of_the_wrong_shape_is_found_on_loading(version, path):
    source = SAVED / "rq-format1.pqreg"
    if version == 2:
        fitted("rq").save(source := path.with_name("whole"))
    arrays = [array for name, array in np.load(source).items() if name != "result.json"]
    for number, array in enumerate(arrays):
        for wrong in (array[:-1], array[..., None]) if array.ndim and array.size else ():
            with pytest.raises(DataError, match="damaged"):
                pqreg.load(rewritten(source, path, number, npy(wrong)))


def test_a_position_out_of_range_is_found_on_loading():
    state = storage.pack(fitted("rq")._state)
    support = fitted("rq")._record.outcome.estimate.structure.support
    state["arrays"] = [array + 99 if array is support else array for array in state["arrays"]]
    with pytest.raises(DataError, match="does not fit the structure"):
        storage.unpack(state)


def test_an_oversized_header_allocates_nothing(path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, claim)
    with pytest.raises(DataError, match="damaged"):
        pqreg.load(rewritten(SAVED / "rq-format1.pqreg", path, 0, header.getvalue() + bytes(64)))


def knows_dateutil_zones():
    try:
        return bool(list(pd.date_range("2020", periods=2, tz="UTC").tz_convert("dateutil/CET")))
    except AttributeError:
        return False


@pytest.mark.parametrize(
    "zone",
    [
        "dateutil/Europe/Paris",
        tz.tzoffset("India", 19800),
        tz.tzutc(),
        datetime.timezone(datetime.timedelta(hours=-3)),
        tz.tzlocal(),
    ],
    ids=str,
)
def test_times_keep_their_zone(zone, path):
    if str(zone).startswith("dateutil") and not knows_dateutil_zones():
        pytest.skip("this pandas cannot read this dateutil's zones")
    days = pd.date_range("2020-01-01", periods=120, freq="2D", tz="UTC").tz_convert(zone)
    data = DATA.set_axis(days).assign(day=days[DATA.k * 50])
    result = pqreg.mqr("y ~ x", data, experiments="day").fit(0.5, lam=0.01)
    loaded = reloaded(result, path)
    assert [day.isoformat() for day in loaded.resid.index] == [day.isoformat() for day in days]
    assert str(loaded.summary()) == str(result.summary())
    assert loaded.predict(data).equals(result.predict(data))


def test_clusters_and_times_are_read_alike_after_loading(path):
    month = 2020 + (DATA.index * 7 % 120) / 12
    data = DATA.assign(month=month, name=DATA.g.replace("c", "A"), mixed=[1, "1"] * 60)
    result = pqreg.rq("y ~ x", data.set_index(["site", "k"])).fit()
    for state in (result._state, reloaded(reloaded(result, path), path)._state):
        source, design = state.source, state.record.design
        assert_array_equal(source.time_order("month", "time", design), DATA.index * 7 % 120)
        (_, sites), (_, ks) = source.code_columns(["site", "k"], "groups", design)
        assert_array_equal([sites, ks], [DATA.site == "south", DATA.k])
        with pytest.raises(DataError, match="order of time"):
            source.time_order("g", "time", design)
        with pytest.warns(DataWarning, match="differ only in spaces, case"):
            source.codes("name", "groups", design)
        with pytest.raises(DataError, match="mixed"):
            source.codes("mixed", "groups", design)


@pytest.mark.skipif(not knows_dateutil_zones(), reason="its index has such a zone")
def test_format_1_splines_and_learned_terms(path):
    expected = json.loads((SAVED / "terms-format1.json").read_text())
    result = pqreg.load(SAVED / "terms-format1.pqreg")
    assert str(result.resid.index[0]) == "2020-01-01 00:00:00+01:00"
    for loaded in (result, reloaded(result, path), result):
        # That release did not keep the bins of qcut, so they still come from the new rows.
        with pytest.warns(DataWarning, match=r"qcut.* depends on the other rows"):
            assert_allclose(loaded.predict(expected["rows"]), expected["predictions"], atol=1e-12)
    with pytest.warns(DataWarning, match="does not say whether 'g' held text"):
        result._state.source.time_order("g", "time", result._record.design)
    with zipfile.ZipFile(path) as archive:
        assert b'"_' not in archive.read("result.json")


PANEL = DATA.assign(firm=DATA.index // 6, year=DATA.index % 6, month=DATA.index * 7 % 120)
TWO_WAY = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}}


@pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")
@pytest.mark.parametrize(
    ("name", "terms", "options"),
    [
        ("rq", "x + z", {"penalty": "lasso", "lam": [0.1, 0.01], **TWO_WAY}),
        ("gper", "x + z", {"lam": 0.01, "cov_type": "hac", "cov_kwds": {"time": "month"}}),
        ("rq", "x + absorb(firm, year)", {}),
        ("rq", "absorb(firm)", {}),
        ("rq", "keep(x) + z", {"penalty": "lasso", "inference": "double"}),
        ("rq", "x + z", {"tau": [0.3, 0.7], "penalty": "lasso", "lam": 0.01, "fuse": True}),
        ("rq", "x + z", {"tau": [0.4, 0.5], "noncrossing": True}),
        ("riaq", "x + z", {"tau": [0.3, 0.7]}),
        ("riaq", "x + z", {"penalty": "ridge"}),
    ],
)
def test_each_kind_of_fit_loads_and_leaves_no_rows_behind(name, terms, options, path):
    result = formula_model(name, "y ~ " + terms, PANEL).fit(**options)
    for remove_data in (False, True):
        loaded = reloaded(result, path, remove_data=remove_data)
        assert str(loaded.summary()) == str(result.summary())
        assert loaded.predict(PANEL).equals(result.predict(PANEL))
    arrays = [array for key, array in np.load(path).items() if key != "result.json"]
    assert not any(len(PANEL) in array.shape for array in arrays)
