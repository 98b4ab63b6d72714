import re

import pytest

import pqreg
from docs.examples import DOCS, EXAMPLE, PAGES, needs_downloads, refreshed
from pqreg.core.references import REFERENCES, cited_in

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")

WITH_CODE = [page for page in PAGES if EXAMPLE.search(page.read_text(encoding="utf-8"))]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_code_runs_and_gives_the_output_and_images_shown(page, tmp_path, monkeypatch, request):
    if needs_downloads(page):
        monkeypatch.setenv("PQREG_DATA", str(request.getfixturevalue("shared_data") / "upstream"))
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    assert refreshed(page) == text
    shown = re.findall(r"images/([\w-]+\.png)\)", text)
    assert sorted(shown) == sorted(image.name for image in tmp_path.glob("*.png"))
    assert all((DOCS / "images" / name).is_file() for name in shown)


def test_the_tables_of_features_are_the_codes():
    page = DOCS / "reference/features.md"
    assert "| `absorb(...)` | yes |  |" in refreshed(page) == page.read_text(encoding="utf-8")


def test_the_references_are_the_codes_and_each_is_cited():
    page = DOCS / "reference/references.md"
    assert "- Zou, H. (2006)" in refreshed(page) == page.read_text(encoding="utf-8")
    texts = [one.read_text(encoding="utf-8") for one in PAGES if one != page]
    assert cited_in(" ".join(" ".join(texts).split())) == list(REFERENCES.values())


def test_the_gallery_has_every_kind_of_plot_and_links_each_to_its_code():
    gallery = (DOCS / "reference/gallery.md").read_text(encoding="utf-8")
    kinds = re.search(r"kind : \{(.*)\}", pqreg.Results.plot.__doc__)[1].split(", ")
    assert sorted(re.findall(r"^## `(.*)`", gallery, re.MULTILINE)) == sorted(kinds)
    links = re.findall(r"images/(\w+\.png)\)\]\(\.\./([\w/.-]+)", gallery)
    assert len(links) == gallery.count(".png")
    for image, page in links:
        assert f'savefig("{image}")' in (DOCS / page).read_text(encoding="utf-8")


def test_the_links_of_the_readme_lead_somewhere():
    links = re.findall(r"\]\(([^)#]+)", PAGES[0].read_text(encoding="utf-8"))
    assert links and all((DOCS.parent / link).is_file() for link in links)


def test_the_citation_file_names_this_release():
    assert f"\nversion: {pqreg.__version__}\n" in (DOCS.parent / "CITATION.cff").read_text()


def test_stale_output_is_found_and_written_again(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(1 + 1)\n```\n\n```text\n3\n```\n")
    assert refreshed(page) == page.read_text().replace("3", "2")
