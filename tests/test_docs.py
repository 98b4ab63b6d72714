import re

import pytest

from docs.examples import DOCS, PAGES, blocks, run

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_runs_and_gives_the_output_and_images_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = run(page)
    for output in blocks(page, "output"):
        assert output in printed
    shown = re.findall(r"images/([\w-]+\.png)\)", page.read_text(encoding="utf-8"))
    assert sorted(shown) == sorted(image.name for image in tmp_path.glob("*.png"))
    assert all((DOCS / "images" / name).is_file() for name in shown)
