"""A report of facts, tables and notes, and its text, HTML, LaTeX and CSV forms."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from dataclasses import dataclass
from itertools import zip_longest

WIDTH = 100
_GAP = "  "
Cell = str | float


@dataclass(frozen=True)
class ReportTable:
    title: str
    header: tuple[str, ...]
    rows: list[tuple[Cell, ...]]
    #: How many leading columns hold names, which are set flush left and may wrap.
    n_labels: int = 1
    #: Tables that show the same to a reader in less room. CSV always has the full one.
    compact: tuple[ReportTable, ...] = ()


class PValue(float):
    """A number that is shown to three decimals."""


def show(cell: Cell, digits: int = 4) -> str:
    """A cell for reading: numbers to so many significant digits."""
    if isinstance(cell, str):
        return " ".join(cell.splitlines())
    if math.isnan(cell):
        return "n/a"
    if isinstance(cell, PValue):
        return f"{cell:.3f}"
    if cell == 0:
        return "0"
    if not 1e-4 <= abs(cell) < 1e7:
        return f"{cell:.{min(2, digits - 1)}e}"
    return f"{cell:.{max(0, digits - 1 - math.floor(math.log10(abs(cell))))}f}"


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    """Break a list between its items where possible, and else between words."""
    if len(text) <= width:
        return [text]
    items = re.split(r", (?![^()]*\))", text)
    glued = ", ".join(
        item.replace(" ", "\0") if len(item) < min(30, width - len(indent)) else item
        for item in items
    )
    lines = textwrap.wrap(glued, width, subsequent_indent=indent, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _text_table(table: ReportTable) -> list[str]:
    rows = [[show(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    labels = range(table.n_labels)
    while sum(widths) + len(_GAP) * (len(widths) - 1) > WIDTH:
        widths[max(labels, key=widths.__getitem__)] -= 1
    # Spare room goes between the numbers, so that tables line up with the rules.
    spare = WIDTH - sum(widths) - len(_GAP) * (len(widths) - 1)
    for k in range(table.n_labels, len(widths)):
        widths[k] += min(4, spare // (len(widths) - table.n_labels))
    lines = []
    for row in rows:
        cells = [_wrap(cell, width) for cell, width in zip(row, widths, strict=True)]
        for parts in zip_longest(*cells, fillvalue=""):
            padded = (
                part.ljust(width) if k in labels else part.rjust(width)
                for k, (part, width) in enumerate(zip(parts, widths, strict=True))
            )
            lines.append(_GAP.join(padded).rstrip())
        if row is rows[0]:
            lines.append("-" * (sum(widths) + len(_GAP) * (len(widths) - 1)))
    return ["", *(_wrap(table.title, WIDTH) if table.title else []), *lines]


def _text_facts(facts: list[tuple[str, str]]) -> list[str]:
    """Two columns of short facts, then the long ones on lines of their own."""
    pad = max(len(key) for key, _ in facts) + 2
    entries = [f"{key}:".ljust(pad) + show(value) for key, value in facts]
    short = [entry for entry in entries if len(entry) < WIDTH // 2 - 1]
    half = (len(short) + 1) // 2
    pairs = zip_longest(short[:half], short[half:], fillvalue="")
    lines = [(left.ljust(WIDTH // 2) + right).rstrip() for left, right in pairs]
    long = [entry for entry in entries if entry not in short]
    return lines + [line for entry in long for line in _wrap(entry, WIDTH, " " * pad)]


_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    # After a row's end, these would be read as its options.
    **{"[": "{[}", "]": "{]}", "*": "{*}"},
}


def _latex_character(character: str) -> str:
    if character.isascii():
        return _LATEX.get(character, character) if character.isprintable() else " "
    if ord(character) < 256 and unicodedata.normalize("NFD", character)[0].isascii():
        return character
    # pdfLaTeX stops at characters that it has no font for; Unicode engines get the real one.
    return rf"\ifdefined\Umathcode {character}\else{{[U+{ord(character):04X}]}}\fi{{}}"


def _latex(cell: Cell) -> str:
    text = "".join(map(_latex_character, show(cell)))
    return text if isinstance(cell, str) or text[0] != "-" else "$-$" + text[1:]


def _latex_table(table: ReportTable) -> list[str]:
    rows = [table.header, *table.rows]
    longest = [max(len(show(row[k])) for row in rows) for k in range(table.n_labels)]
    layout = "".join(r"p{0.26\linewidth}" if size > 24 else "l" for size in longest)
    layout += "r" * (len(table.header) - table.n_labels)
    header, *body = (" & ".join(map(_latex, row)) + r" \\" for row in rows)
    lines = [rf"\par\medskip {_latex(table.title)}\par\nopagebreak"] if table.title else []
    # One tabular cannot break across pages.
    for first in range(0, len(body), 40):
        part = [header, r"\hline", *body[first : first + 40], r"\hline"]
        lines += [
            rf"\par\smallskip\begin{{tabular}}{{{layout}}}",
            r"\hline",
            *part,
            r"\end{tabular}",
        ]
    return lines


def _html_table(table: ReportTable) -> str:
    def row(cells: tuple[Cell, ...], tag: str) -> str:
        sides = ["left"] * table.n_labels + ["right"] * (len(cells) - table.n_labels)
        return "".join(
            f'<{tag} style="text-align: {side}">{html.escape(show(cell))}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )

    caption = f"<caption>{html.escape(table.title)}</caption>" if table.title else ""
    head = f"<thead><tr>{row(table.header, 'th')}</tr></thead>" if any(table.header) else ""
    body = "\n".join(f"<tr>{row(cells, 'td')}</tr>" for cells in table.rows)
    return f"<table>{caption}{head}<tbody>\n{body}\n</tbody></table>"


def _csv_cell(cell: Cell) -> Cell:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    if not isinstance(cell, str):
        return float(cell)
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return "'" + cell if is_formula else cell


def _csv_line(row: tuple[Cell, ...]) -> str:
    # The writer quotes a carriage return only if its own lines end with one.
    text = io.StringIO()
    csv.writer(text, lineterminator="\r\n").writerow(map(_csv_cell, row))
    return text.getvalue().removesuffix("\r\n") + "\n"


class Summary:
    """The report of a fit. It prints as text, and shows as HTML in a notebook."""

    def __init__(
        self, title: str, facts: list[tuple[str, Cell]], tables: list[ReportTable], notes: list[str]
    ) -> None:
        self._title, self._facts, self._notes = title, facts, notes
        self._tables = [table for table in tables if table.rows]
        self._shown = [part for table in self._tables for part in table.compact or (table,)]

    def as_text(self) -> str:
        """Plain text, at most 100 characters wide."""
        facts = _text_facts([(key, show(value)) for key, value in self._facts])
        lines = [self._title, "=" * WIDTH, *facts]
        for table in self._shown:
            lines += _text_table(table)
        notes = [line for note in self._notes for line in _wrap(show(note), WIDTH, "  ")]
        return "\n".join([*lines, "=" * WIDTH, *notes])

    def as_html(self) -> str:
        """An HTML fragment."""
        facts = ReportTable(self._title, ("", ""), list(self._facts), n_labels=2)
        tables = [_html_table(table) for table in (facts, *self._shown)]
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join(['<div class="pqreg-summary">', *tables, *notes, "</div>"])

    def as_latex(self) -> str:
        """A LaTeX fragment for a document's body. It needs no packages."""
        facts = [rf"{_latex(key)} & {_latex(value)} \\" for key, value in self._facts]
        lines = [r"\begin{flushleft}\small", rf"\textbf{{{_latex(self._title)}}}\par\smallskip"]
        lines += [r"\begin{tabular}{lp{0.7\linewidth}}", *facts, r"\end{tabular}"]
        for table in self._shown:
            lines += _latex_table(table)
        lines += [rf"\par\smallskip {_latex(note)}" for note in self._notes]
        return "\n".join([*lines, r"\end{flushleft}", ""])

    def as_csv(self) -> str:
        """Comma-separated values, with a row for every parameter and numbers in full."""
        rows: list[tuple[Cell, ...]] = [(self._title,), *self._facts]
        for table in self._tables:
            rows += [(), *([(table.title,)] if table.title else []), table.header, *table.rows]
        rows += [(), *((note,) for note in self._notes)]
        return "".join(map(_csv_line, rows))

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
