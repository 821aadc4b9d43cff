"""Summary tables as text, HTML and LaTeX.

These are statsmodels' classes with their renderers replaced: the originals escape no HTML
and little LaTeX, and cannot align a column of labels to the left in HTML.
"""

import html
import textwrap
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from statsmodels.iolib.summary import Summary as _StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from cbireg._text import escape_latex

WIDTH = 78
_SIDES = {"l": "left", "r": "right"}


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
        sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
        gaps = max(len(sizes) - 1, 1)
        gap = min(max((width - sum(sizes)) // gaps, 2), 6)
        lines = [
            (" " * gap).join(
                cell.ljust(size) if side == "l" else cell.rjust(size)
                for cell, size, side in zip(row, sizes, self.align, strict=True)
            )
            for row in rows
        ]
        return [line.rstrip() for line in lines]

    def as_text(self, **_: Any) -> str:
        """Return the table as plain text."""
        return "\n".join(self.lines())

    def as_html(self, **_: Any) -> str:
        """Return the table as HTML."""
        # Text after a number needs more room than Jupyter gives it.
        styles = [
            f"text-align:{_SIDES[side]}" + ";padding-left:2em" * (before + side == "rl")
            for before, side in pairwise("l" + self.align)
        ]

        def row(cells: Sequence[str], tag: str) -> str:
            parts = (
                f'<{tag} style="{style}">{_escape_html(cell)}</{tag}>'
                for cell, style in zip(cells, styles, strict=True)
            )
            return f"<tr>{''.join(parts)}</tr>\n"

        head = f"<thead>{row(self.heading, 'th')}</thead>" if self.heading else ""
        body = "".join(row(cells, "td") for cells in self.body)
        style = "margin:0 0 1em 0;table-layout:auto"
        return f'<table class="simpletable" style="{style}">{head}<tbody>\n{body}</tbody></table>'

    def as_latex_tabular(self, *_: Any, **__: Any) -> str:
        """Return the table as a LaTeX tabular, which needs the booktabs package."""
        rows = [" & ".join(map(escape_latex, row)) + r" \\" for row in [self.heading, *self.body]]
        head = [rows[0], r"\midrule"] if self.heading else []
        opening = [rf"\begin{{tabular}}{{{self.align}}}", r"\toprule"]
        return "\n".join([*opening, *head, *rows[1:], r"\bottomrule", r"\end{tabular}"])


class Summary(_StatsmodelsSummary):
    """A title, then tables and paragraphs. It shows as HTML in Jupyter."""

    def __init__(self, title: str, parts: Sequence[Table | str]) -> None:
        super().__init__()
        self.title = title
        self.tables = [part for part in parts if isinstance(part, Table)]
        self._parts = list(parts)

    def _contents(self) -> list[Table | str]:
        return [*self._parts, self.extra_txt] if self.extra_txt else self._parts

    def as_text(self) -> str:
        """Return the summary as plain text."""
        width = max([WIDTH, *(len(line) for table in self.tables for line in table.lines())])
        lines = textwrap.wrap(self.title, width)
        before = None
        for part in self._contents():
            if isinstance(part, Table) or not isinstance(before, str):
                lines.append(("=" if before is None else "-") * width)
            if isinstance(part, Table):
                lines += part.lines(width)
            else:
                lines += textwrap.wrap(part, width, subsequent_indent="  ", break_on_hyphens=False)
            before = part
        return "\n".join([*lines, "=" * width])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts = [
            part.as_html() if isinstance(part, Table) else f"<p>{_escape_html(part)}</p>"
            for part in self._contents()
        ]
        title = f"<p><strong>{_escape_html(self.title)}</strong></p>"
        # The classes keep MathJax from reading two dollar signs as a formula.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', title, *parts, "</div>"])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        parts = [
            part.as_latex_tabular() if isinstance(part, Table) else escape_latex(part)
            for part in self._contents()
        ]
        body = "\n\n\\medskip\n".join([rf"\textbf{{{escape_latex(self.title)}}}", *parts])
        return f"\\begin{{center}}\n{body}\n\\end{{center}}"

    def __repr__(self) -> str:
        return self.as_text()


def pairs_table(pairs: Sequence[tuple[str, str]]) -> Table:
    """Lay out names and values in two columns of pairs."""
    half = (len(pairs) + 1) // 2
    padded = [*pairs, ("", "")]
    return Table([], [[*padded[row], *padded[half + row]] for row in range(half)], "lrlr")


def _escape_html(text: str) -> str:
    return html.escape(text, quote=False)
