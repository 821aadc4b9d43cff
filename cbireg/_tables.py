"""Summary tables as text, HTML, LaTeX and CSV.

These are statsmodels' classes with their renderers replaced: the originals escape no HTML
and little LaTeX, and cannot align a column of labels to the left in HTML.
"""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from statsmodels.iolib.summary import Summary as _StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from cbireg._storable import Storable
from cbireg._text import escape_latex

WIDTH = 78
_SIDES = {"l": "left", "r": "right"}
_SIGNED = re.compile(r"[-+][\d.]+(e[-+]?\d+)?")
_RULE = "1px solid #999"


class Table(SimpleTable):
    """Rows of text under optional column headings. ``align`` has an l or r per column."""

    def __init__(self, heading: Sequence[str], rows: Sequence[Sequence[str]], align: str) -> None:
        self.heading, self.align = list(heading), align
        self.body = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
        super().__init__(self.body, headers=self.heading or None)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.heading, self.body, self.align)

    def lines(self, width: int = 0) -> list[str]:
        """Return the lines of text, spread out to ``width`` where they are narrower."""
        rows = [self.heading, *self.body] if self.heading else self.body
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        gaps = max(len(widths) - 1, 1)
        gap = min(max((width - sum(widths)) // gaps, 2), 6)
        lines = [
            (" " * gap).join(
                cell.ljust(size) if side == "l" else cell.rjust(size)
                for cell, size, side in zip(row, widths, self.align, strict=True)
            )
            for row in rows
        ]
        return [line.rstrip() for line in lines]

    def as_text(self, **_: Any) -> str:
        """Return the table as plain text."""
        return "\n".join(self.lines())

    def as_html(self, **_: Any) -> str:
        """Return the table as HTML."""
        # The styles are inline, since a page outside Jupyter has none. Text after a number
        # needs more room than a number does.
        styles = [
            f"text-align:{_SIDES[side]};padding:0.2em 0.6em"
            + (";padding-left:2em" if before + side == "rl" else "")
            + (";white-space:pre" if side == "r" else "")
            for before, side in pairwise("l" + self.align)
        ]

        def row(cells: Sequence[str], tag: str) -> str:
            parts = (
                f'<{tag} style="{style}">{_escape_html(cell)}</{tag}>'
                for cell, style in zip(cells, styles, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>\n"

        head = (
            f'<thead style="border-bottom:{_RULE}">{row(self.heading, "th")}</thead>'
            if self.heading
            else ""
        )
        body = "".join(row(cells, "td") for cells in self.body)
        style = (
            "margin:0 0 1em 0;table-layout:auto;border-collapse:collapse;"
            f"border-top:{_RULE};border-bottom:{_RULE};font-variant-numeric:tabular-nums"
        )
        return f'<table class="simpletable" style="{style}">{head}<tbody>\n{body}</tbody></table>'

    def as_csv(self, **_: Any) -> str:
        """Return the table as CSV."""
        return _csv([self.heading, *self.body] if self.heading else self.body)

    def as_latex_tabular(self, *_: Any, **__: Any) -> str:
        """Return the table as a LaTeX tabular, which needs the booktabs package."""
        rows = [" & ".join(map(escape_latex, row)) + r" \\" for row in [self.heading, *self.body]]
        head = [rows[0], r"\midrule"] if self.heading else []
        opening = [rf"\begin{{tabular}}{{{self.align}}}", r"\toprule"]
        return "\n".join([*opening, *head, *rows[1:], r"\bottomrule", r"\end{tabular}"])


@dataclass(frozen=True)
class Bullets:
    """A heading over a few short paragraphs."""

    heading: str
    items: Sequence[str]

    def lines(self, width: int) -> list[str]:
        """Return the lines of text."""
        items = (line for item in self.items for line in _wrap(item, width, "  - "))
        return [*_wrap(self.heading, width), *items]

    def as_html(self) -> str:
        """Return the heading and the list as HTML."""
        items = "".join(f"<li>{_escape_html(item)}</li>" for item in self.items)
        heading = f'<p style="margin-bottom:0"><strong>{_escape_html(self.heading)}</strong></p>'
        return f'{heading}<ul style="margin:0.2em 0 1em">{items}</ul>'

    def as_latex_tabular(self) -> str:
        """Return the heading and the list as LaTeX."""
        items = [rf"\item {escape_latex(item)}" for item in self.items]
        heading = rf"\textbf{{{escape_latex(self.heading)}}}"
        return "\n".join([heading, r"\begin{itemize}", *items, r"\end{itemize}"])

    def as_csv(self) -> str:
        """Return a line of CSV for each paragraph."""
        return _csv([text] for text in (self.heading, *self.items))


Part = Table | Bullets | str


class Summary(Storable, _StatsmodelsSummary):
    """A title, then tables and paragraphs. It shows as HTML in Jupyter."""

    def __init__(self, title: str, parts: Sequence[Part]) -> None:
        super().__init__()
        self.title = title
        self.tables = [part for part in parts if isinstance(part, Table)]
        self._parts = list(parts)

    def _contents(self) -> list[Part]:
        return [*self._parts, self.extra_txt] if self.extra_txt else self._parts

    def as_text(self) -> str:
        """Return the summary as plain text."""
        width = max([WIDTH, *(len(line) for table in self.tables for line in table.lines())])
        lines = textwrap.wrap(self.title, width)
        before = None
        for part in self._contents():
            if not (isinstance(part, str) and isinstance(before, str)):
                lines.append(("=" if before is None else "-") * width)
            lines += _wrap(part, width) if isinstance(part, str) else part.lines(width)
            before = part
        return "\n".join([*lines, "=" * width])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts = [
            _paragraph(part) if isinstance(part, str) else part.as_html()
            for part in self._contents()
        ]
        title = f"<p><strong>{_escape_html(self.title)}</strong></p>"
        # The classes keep MathJax from reading two dollar signs as a formula.
        opening = '<div class="tex2jax_ignore mathjax_ignore" style="max-width:60em">'
        return "\n".join([opening, title, *parts, "</div>"])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        parts = [
            escape_latex(part) if isinstance(part, str) else part.as_latex_tabular()
            for part in self._contents()
        ]
        body = "\n\n\\medskip\n".join([rf"\textbf{{{escape_latex(self.title)}}}", *parts])
        return f"\\begin{{center}}\n{body}\n\\end{{center}}"

    def as_csv(self) -> str:
        """Return the summary as CSV, with an empty line between its parts."""
        parts = [self.title, *self._contents()]
        return "\n".join(_csv([[p]]) if isinstance(p, str) else p.as_csv() for p in parts)

    def __repr__(self) -> str:
        return self.as_text()


def pairs_table(pairs: Sequence[tuple[str, str]]) -> Table:
    """Lay out names and values in two columns of pairs."""
    half = (len(pairs) + 1) // 2
    padded = [*pairs, ("", "")]
    return Table([], [[*padded[row], *padded[half + row]] for row in range(half)], "lrlr")


def _wrap(text: str, width: int, lead: str = "") -> list[str]:
    hanging = " " * max(len(lead), 2)
    return textwrap.wrap(
        text, width, initial_indent=lead, subsequent_indent=hanging, break_on_hyphens=False
    )


def _csv(rows: Iterable[Sequence[str]]) -> str:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(
        [_as_text(c.strip()) for c in row] for row in rows
    )
    return stream.getvalue()


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a cell as a formula. A signed number stays a number."""
    is_formula = cell.startswith(("=", "+", "-", "@")) and not _SIGNED.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def _paragraph(text: str) -> str:
    bar = ""
    if text.startswith("Warning"):
        bar = ' style="border-left:4px solid #D55E00;padding-left:0.6em"'
    return f"<p{bar}>{_escape_html(text)}</p>"


def _escape_html(text: str) -> str:
    """Escape markup, and this module's own symbols: a bare fragment declares no encoding."""
    return html.escape(text, quote=False).replace("σ", "&sigma;").replace("²", "&sup2;")
