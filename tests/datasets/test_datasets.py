"""The loaders give the published tables, and find, download and check their files."""

import hashlib
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pandas as pd
import pytest

from pqreg import datasets
from pqreg.datasets import sources
from pqreg.datasets.__main__ import main as copy_files
from pqreg.errors import DataError

CONTENT = b"an R data file" * 1000


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A server on loopback in place of the real ones, and empty folders for every other place."""
    files, requests, cut = {"/a.rda": CONTENT}, [], set()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            body = files.get(self.path, b"")
            self.send_response(200 if self.path in files else 404)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:100] if self.path in cut else body)

        def log_message(self, *arguments):
            pass

    server = HTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}/"
    folders = {name: tmp_path / name for name in ("bundled", "own", "cache")}
    for folder in folders.values():
        folder.mkdir()
    monkeypatch.setattr(sources, "BUNDLED", folders["bundled"])
    monkeypatch.setattr(sources, "LIVER", replace(sources.LIVER, base_url=url))
    monkeypatch.setattr(sources, "FINANCIAL", replace(sources.FINANCIAL, base_url=url))
    monkeypatch.setenv("PQREG_DATA", str(folders["own"]))
    monkeypatch.setenv("PQREG_CACHE", str(folders["cache"]))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    source = sources.RemoteFiles("example", url, {"a.rda": hashlib.sha256(CONTENT).hexdigest()})
    yield SimpleNamespace(source=source, files=files, requests=requests, cut=cut, **folders)
    server.shutdown()
    server.server_close()


def test_crime_is_ready_for_a_dot_formula():
    crime = datasets.load_crime()
    assert crime.shape == (1993, 101)
    assert crime["division"].nunique() == 9
    assert crime.drop(columns="division").stack().between(0, 1).all()
    assert crime.notna().all(axis=None)
    added = set(datasets.load_crime(ids=True)) - set(crime)
    assert added == {"state", "communityname", "fold"}


def test_crime_is_the_uci_table_less_its_first_row(shared_data):
    ours = datasets.load_crime(ids=True)
    keys = list(ours.columns)
    uci = pd.read_csv(shared_data / "crime.csv")[keys].iloc[1:]
    pd.testing.assert_frame_equal(
        ours.sort_values(keys, ignore_index=True), uci.sort_values(keys, ignore_index=True)
    )


def test_birthwt_has_the_published_totals():
    births = datasets.load_birthwt()
    assert births.shape == (189, 10)
    assert births["low"].sum() == 59
    assert births["low"].eq(births["bwt"] < 2500).all()


@pytest.mark.parametrize(
    ("load", "table"),
    [
        (datasets.load_liver_toxicity, "liver_toxicity.csv.gz"),
        (datasets.load_financial_indices, "financial_indices.csv"),
    ],
)
def test_downloaded_frames_match_the_reference_tables(site, shared_data, load, table):
    site.files.update({f"/{f.name}": f.read_bytes() for f in (shared_data / "upstream").iterdir()})
    pd.testing.assert_frame_equal(load(), pd.read_csv(shared_data / table))


def test_a_file_is_downloaded_once(site):
    for _ in range(2):
        assert sources.locate(site.source)["a.rda"].read_bytes() == CONTENT
    assert site.requests == ["/a.rda"]


def test_bundled_comes_before_pqreg_data_and_that_before_the_cache(site):
    for folder in (site.cache, site.own, site.bundled):
        (folder / "a.rda").write_bytes(CONTENT)
        assert sources.locate(site.source) == {"a.rda": folder / "a.rda"}
    assert site.requests == []


@pytest.mark.parametrize("fault", ["absent", "cut short", "other content"])
def test_a_failed_download_says_what_to_put_where_and_leaves_nothing(site, fault):
    if fault == "absent":
        site.files.clear()
    elif fault == "cut short":
        site.cut.add("/a.rda")
    else:
        site.files["/a.rda"] = b"<html>Please sign in</html>"
    with pytest.raises(DataError, match="PQREG_DATA") as caught:
        sources.locate(site.source)
    assert f"{site.source.base_url}a.rda" in str(caught.value)
    assert str(site.cache) in str(caught.value)
    assert list(site.cache.iterdir()) == []


def test_a_damaged_copy_in_the_cache_is_replaced(site):
    (site.cache / "a.rda").write_bytes(CONTENT[:50])
    assert sources.locate(site.source)["a.rda"].read_bytes() == CONTENT


def test_a_damaged_file_of_the_users_is_named_and_left_alone(site):
    path = site.own / "a.rda"
    path.write_bytes(b"edited")
    with pytest.raises(DataError, match="checksum") as caught:
        sources.locate(site.source)
    assert str(path) in str(caught.value)
    assert path.read_bytes() == b"edited"


@pytest.mark.parametrize("package", ["pooch", "rdata"])
def test_without_the_extra_the_error_says_what_to_install(site, monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(DataError, match=rf"{package}.*pip install pooch rdata"):
        datasets.load_liver_toxicity()
    assert site.requests == []


def test_one_command_fills_the_bundled_folder(site, monkeypatch):
    monkeypatch.setattr(sources, "LIVER", site.source)
    monkeypatch.setattr(sources, "FINANCIAL", site.source)
    for _ in range(2):
        copy_files([str(site.bundled)])
        assert (site.bundled / "a.rda").read_bytes() == CONTENT


def test_the_command_fails_with_the_list_of_missing_files(site):
    with pytest.raises(SystemExit, match=r"liver\.toxicity\.rda"):
        copy_files([str(site.bundled)])
