"""Runs the Python blocks of the README and the manual, and keeps what they show true.

A ``text`` block right after a Python block shows all or part of what that block prints. A table
after a comment ``<!-- table: NAME -->`` is written by tables.py. A page that loads data
which must be downloaded runs only if PQREG_DATA names a folder with them.

    python -m docs.examples [PAGE ...]            writes stale output and all images again
    python -m docs.examples --check [PAGE ...]    fails if any output is stale
"""

import argparse
import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

from matplotlib import pyplot

import pqreg
from docs.tables import TABLES

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("[!_]*/*.md"))]
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?", re.MULTILINE | re.DOTALL
)
TABLE = re.compile(r"^(<!-- table: (?P<name>\w+) -->\n\n)(?:(?:\||- ).*\n)*", re.MULTILINE)


def needs_downloads(page: Path) -> bool:
    code = (example["code"] for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")))
    return any(re.search(r"load_(liver_toxicity|financial_indices)\(", block) for block in code)


def _comparable(output: str) -> str:
    """Without a converged solver's last gap, which is rounding and differs between processors."""
    return re.sub(r"(?<=converged), gap \S+| +$", "", output, flags=re.MULTILINE)


def refreshed(page: Path) -> str:
    """Run a page's blocks in the current folder, and return its text with true output."""
    pyplot.switch_backend("agg")
    namespace = {"__name__": "__main__"}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(compile(example["code"], page.name, "exec"), namespace)
        printed = re.sub(r" +$", "", stream.getvalue(), flags=re.MULTILINE)
        shown = example["shown"]
        if shown is None or (shown and _comparable(shown) in _comparable(printed)):
            return example[0]
        return f"```python\n{example['code']}```\n\n```text\n{printed}```"

    text = EXAMPLE.sub(run, page.read_text(encoding="utf-8"))
    pyplot.close("all")
    return TABLE.sub(lambda table: table[1] + TABLES[table["name"]](), text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    parser.add_argument("pages", nargs="*", type=lambda name: Path(name).resolve(), default=PAGES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pqreg.PqregWarning)
    pages = [
        page for page in arguments.pages if os.getenv("PQREG_DATA") or not needs_downloads(page)
    ]
    for page in sorted(set(arguments.pages) - set(pages)):
        print(f"Skipped {page.name}: PQREG_DATA is not set.")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        texts = {page: refreshed(page) for page in pages}
        os.chdir(DOCS)
        stale = [page for page, text in texts.items() if text != page.read_text(encoding="utf-8")]
        if arguments.check:
            names = ", ".join(page.name for page in stale)
            sys.exit(f"Stale output in {names}: run python -m docs.examples" if stale else 0)
        for page in stale:
            page.write_text(texts[page], encoding="utf-8")
        for image in Path(folder).glob("*.png"):
            shutil.copy(image, DOCS / "images")


if __name__ == "__main__":
    main()
