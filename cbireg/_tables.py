"""Summary tables as text, HTML, LaTeX and CSV.

These are statsmodels' classes with their renderers replaced: the originals escape no HTML
and little LaTeX, and cannot align a column of labels to the left in HTML.
"""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary as _StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from cbireg._latex import escape_latex, split_stars, tabular
from cbireg._storable import Storable
from cbireg._text import p_value, t_ratio, to_error, without_advice

WIDTH = 78
_SIDES = {"l": "left", "r": "right"}
_SIGNED = re.compile(r"[-+][\d.]+(e[-+]?\d+)?")
_RULE = "1px solid #999"


class Table(SimpleTable):
    """Rows of text under optional column headings.

    ``align`` has an l or r per column, and ``rules`` the numbers of the rows with a line above.
    """

    rules: Sequence[int] = ()

    def __init__(
        self,
        heading: Sequence[str],
        rows: Sequence[Sequence[str]],
        align: str,
        rules: Sequence[int] = (),
    ) -> None:
        self.heading, self.align, self.rules = list(heading), align, list(rules)
        self.body = [[" ".join(cell.splitlines()) for cell in row] for row in rows]
        super().__init__(self.body, headers=self.heading or None)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.heading, self.body, self.align, self.rules)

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
        for place in sorted(self.rules, reverse=True):
            lines.insert(place + bool(self.heading), "-" * max(len(lines[0]), width))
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

        def row(cells: Sequence[str], tag: str, ruled: bool = False) -> str:
            parts = (
                f'<{tag} style="{style}">{_html_cell(cell, side)}</{tag}>'
                for cell, side, style in zip(cells, self.align, styles, strict=True)
            )
            rule = f' style="border-top:{_RULE}"' if ruled else ""
            return f"<tr{rule}>{''.join(parts)}</tr>\n"

        head = (
            f'<thead style="border-bottom:{_RULE}">{row(self.heading, "th")}</thead>'
            if self.heading
            else ""
        )
        body = "".join(row(cells, "td", at in self.rules) for at, cells in enumerate(self.body))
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
        return tabular(self.heading, self.body, self.align, self.rules)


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
        items = [rf"\item {item}" for item in _for_paper(self.items)]
        heading = rf"\textbf{{{escape_latex(self.heading)}}}"
        return _latex_text("\n".join([heading, r"\begin{itemize}", *items, r"\end{itemize}"]))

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
        """Return the summary as LaTeX for the booktabs package, without advice to the analyst."""
        blocks = [rf"\textbf{{{escape_latex(self.title)}}}\par\nopagebreak"]
        for _, run in groupby(self._contents(), lambda part: isinstance(part, str)):
            parts = list(run)
            blocks += [part.as_latex_tabular() for part in parts if not isinstance(part, str)]
            if notes := _for_paper(part for part in parts if isinstance(part, str)):
                blocks.append(_latex_text("\n\n".join(notes)))
        body = "\n\n\\medskip\n".join(blocks)
        return f"\\begin{{center}}\n{body}\n\\end{{center}}"

    def as_csv(self) -> str:
        """Return the summary as CSV, with an empty line between its parts."""
        parts = [self.title, *self._contents()]
        return "\n".join(_csv([[p]]) if isinstance(p, str) else p.as_csv() for p in parts)

    def __repr__(self) -> str:
        return self.as_text()


def estimates_table(
    figures: pd.DataFrame,
    corner: str = "",
    alpha: float = 0.05,
    *,
    normal: bool = False,
    more_pvalues: Mapping[str, pd.Series] | None = None,
) -> Table:
    """Lay out six columns: estimates, standard errors, t ratios, p-values and both limits."""
    ratio, more = "z" if normal else "t", more_pvalues or {}
    heading = [corner, "coef", "std err", ratio, f"P>|{ratio}|", *interval_heading(alpha), *more]
    rows = []
    for place, (name, coef, error, t, p, *limits) in enumerate(figures.itertuples()):
        cells = [to_error(value, error) for value in (coef, error, *limits)]
        others = [p_value(column.iloc[place]) for column in more.values()]
        rows.append([str(name), *cells[:2], t_ratio(t), p_value(p), *cells[2:], *others])
    return Table(heading, rows, "l" + "r" * (len(heading) - 1))


def interval_heading(alpha: float) -> list[str]:
    """Head the limits of an interval as statsmodels does."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def with_named_limits(limits: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Have Jupyter say what the columns 0 and 1 of some intervals are. They keep those keys.

    Only this one frame gets the display, so it stays a plain DataFrame, as do its copies.
    """

    def as_html() -> Any:
        shown = limits.rename(columns={0: "lower (0)", 1: "upper (1)"})
        return shown.rename_axis(columns=f"{100 * (1 - alpha):g}% limits")._repr_html_()

    vars(limits)["_repr_html_"] = as_html
    return limits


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


def _for_paper(notes: Iterable[str]) -> list[str]:
    """Return as LaTeX what each note states, and skip a note that is all advice."""
    return [escape_latex(stated) for note in notes if (stated := without_advice(note).strip())]


def _latex_text(source: str) -> str:
    """Set notes in small type and flush left, inside the centred summary."""
    opening = r"\begin{minipage}{0.92\linewidth}\footnotesize\raggedright"
    return f"{opening}\n{source}\n\\end{{minipage}}"


def _html_cell(text: str, side: str) -> str:
    """Put a number's stars in a box of fixed width, so that the digits stay in line."""
    figure, stars = split_stars(text)
    if side != "r" or not stars:
        return _escape_html(text)
    box = f"display:inline-block;width:{0.5 * len(stars):g}em;text-align:left"
    return f'{_escape_html(figure)}<span style="{box}">{stars.strip()}</span>'


def _paragraph(text: str) -> str:
    bar = ""
    if text.startswith("Warning"):
        bar = ' style="border-left:4px solid #D55E00;padding-left:0.6em"'
    return f"<p{bar}>{_escape_html(text)}</p>"


def _escape_html(text: str) -> str:
    """Escape markup, and all that is not ASCII, since a bare fragment declares no encoding."""
    escaped = html.escape(text, quote=False).replace("σ", "&sigma;").replace("²", "&sup2;")
    return escaped.encode("ascii", "xmlcharrefreplace").decode()
