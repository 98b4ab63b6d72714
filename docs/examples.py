"""Runs the Python blocks of the README and the manual.

``python -m docs.examples`` draws the manual's images again, by running every page in docs/images.
"""

import contextlib
import io
import os
import re
from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("models/*.md"))]


def blocks(page: Path, language: str) -> list[str]:
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def run(page: Path) -> str:
    """Run a page's blocks from top to bottom, in the current folder, and return what they print."""
    pyplot.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        for number, code in enumerate(blocks(page, "python"), start=1):
            exec(compile(code, f"{page.name}, block {number}", "exec"), namespace)
    pyplot.close("all")
    return printed.getvalue()


if __name__ == "__main__":
    os.chdir(DOCS / "images")
    for page in PAGES:
        if "savefig" in page.read_text(encoding="utf-8"):
            run(page)
