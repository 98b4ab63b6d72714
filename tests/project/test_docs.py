import re

import pytest

from docs.examples import DOCS, PAGES, blocks, run

pytestmark = pytest.mark.filterwarnings("ignore::pqreg.PqregWarning")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_runs_and_gives_the_output_and_images_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed, text = run(page), page.read_text(encoding="utf-8")
    for output in re.findall(r"^```\n\n```text\n(.*?)^```", text, flags=re.MULTILINE | re.DOTALL):
        assert output in printed
    shown = re.findall(r"images/([\w-]+\.png)\)", text)
    assert sorted(shown) == sorted(image.name for image in tmp_path.glob("*.png"))
    assert all((DOCS / "images" / name).is_file() for name in shown)
