"""Text and tables as LaTeX that can go into a paper. It needs only the booktabs package."""

import re
import unicodedata
from collections.abc import Collection, Sequence

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_MATH = {"≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "×": r"\times", "−": "-"} | {
    "∞": r"\infty",
    "√": r"\surd",
    "∆": r"\Delta",
    "∑": r"\Sigma",
    "∂": r"\partial",
    "′": "{}'",
    "ς": r"\varsigma",
    "ϑ": r"\vartheta",
    "ϕ": r"\phi",
    "ϵ": r"\epsilon",
    "ο": "o",
    "ħ": r"\hbar",
    **{
        unicodedata.lookup(
            f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mbd', 'md')}"
        ): f"\\{name}"
        for name in _GREEK.split()
    },
}
# LaTeX's default font encoding lacks these, but its kernel can borrow them from another.
_BORROWED = "ĄąĘęĮįŲųǪǫÐðÞþĐđŊŋ«»‹›‚„"
# It has no sign at all for these. The Greek capitals are drawn as the Latin ones are.
_DRAWN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)) | {
    "Ħ": r"\mbox{\rlap{\rule[1.1ex]{0.75em}{0.04em}}H}",
    "Ŧ": r"\mbox{\rlap{\kern0.2em\rule[0.75ex]{0.32em}{0.04em}}T}",
    "ŧ": r"\mbox{\rlap{\rule[0.5ex]{0.35em}{0.04em}}t}",
    "Ŀ": r"L\textperiodcentered{}",
    "ŀ": r"l\textperiodcentered{}",
}
# Each combining mark, as it is put on a letter in a formula, where marks can be stacked.
_MARKS = {
    "\N{COMBINING GRAVE ACCENT}": r"\grave{%s}",
    "\N{COMBINING ACUTE ACCENT}": r"\acute{%s}",
    "\N{COMBINING CIRCUMFLEX ACCENT}": r"\hat{%s}",
    "\N{COMBINING TILDE}": r"\tilde{%s}",
    "\N{COMBINING MACRON}": r"\bar{%s}",
    "\N{COMBINING BREVE}": r"\breve{%s}",
    "\N{COMBINING DOT ABOVE}": r"\dot{%s}",
    "\N{COMBINING DIAERESIS}": r"\ddot{%s}",
    "\N{COMBINING HOOK ABOVE}": r'\mathaccent"7027{%s}',
    "\N{COMBINING RING ABOVE}": r"\mathring{%s}",
    "\N{COMBINING CARON}": r"\check{%s}",
    "\N{COMBINING HORN}": r"%s\mkern-3mu\mbox{'}",
    "\N{COMBINING DOT BELOW}": r"\mbox{\d{$%s$}}",
    "\N{COMBINING COMMA BELOW}": r"\mbox{\textcommabelow{$%s$}}",
    "\N{COMBINING CEDILLA}": r"\mbox{\c{$%s$}}",
    "\N{COMBINING OGONEK}": r"\mbox{\fontencoding{T1}\selectfont\k{$%s$}}",
    "\N{COMBINING MACRON BELOW}": r"\mbox{\b{$%s$}}",
}
_ABOVE = 230  # Unicode's class of the marks that stand over a letter, and so replace its dot.
# LaTeX itself reads the letters up to the end of Latin Extended-A. These may have to be built.
_UNREAD = re.compile(r"(.[\u0300-\u036f]+|[\u0180-\u03ff\u1e00-\u1fff])")
_ESCAPES = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: rf"\ensuremath{{{command}}}" for char, command in _MATH.items()}
    | {char: rf"{{\fontencoding{{T1}}\selectfont {char}}}" for char in _BORROWED}
    | _DRAWN
    | {char: rf"\textsuperscript{{{digit}}}" for digit, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {char: rf"\textsubscript{{{digit}}}" for digit, char in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\ensuremath{\sim}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "[": "{[}",  # or it would be read as an option of the line break before it
        "]": "{]}",
        "*": "{*}",
        "⁻": r"\textsuperscript{\ensuremath{-}}",
    }
)
_NEGATIVE = re.compile(r"(?<![^\s(])-\d+(\.\d+)?|(?<=\{\[\})-\d+(\.\d+)?")
# The line of a standard article, in the points of its font, is 345 at 10 points and 325 at 12.
# Only the smallest type, as the last resort, counts on the first.
_LINE, _WHOLE_LINE, _NARROWEST_TEXT = 325, 345, 70
# Each size of type, with the width of a digit and the padding beside a column, in points, and
# whether text may be wrapped at that size.
_SIZES = (
    ("", 5.0, 6, False),
    (r"\small", 4.6, 4, False),
    (r"\footnotesize", 4.25, 3, True),
    (r"\scriptsize", 4.0, 2.5, True),
)


def escape_latex(text: str) -> str:
    """Return LaTeX that prints ``text`` literally, with a minus sign before a negative number."""
    parts = _UNREAD.split(unicodedata.normalize("NFC", text))
    parts[::2] = (plain.translate(_ESCAPES) for plain in parts[::2])
    parts[1::2] = map(_with_marks, parts[1::2])
    return _NEGATIVE.sub(lambda found: rf"\ensuremath{{{found[0]}}}", "".join(parts))


def _with_marks(letter: str) -> str:
    """Build a letter such as ά or ệ from its base and its marks, if LaTeX has all of them."""
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if not marks or not _MARKS.keys() >= set(marks):
        return letter.translate(_ESCAPES)
    if base == "i" and _ABOVE in map(unicodedata.combining, marks):
        base = "ı"
    source = _MATH.get(base, rf"\mbox{{{base.translate(_ESCAPES)}}}")
    for mark in marks:
        source = _MARKS[mark] % source
    return rf"\ensuremath{{{source}}}"


def split_stars(cell: str) -> tuple[str, str]:
    """Part a number from the stars that follow it, and the spaces that stand for absent ones."""
    figure = cell.rstrip("* ")
    return figure, cell[len(figure) :]


def tabular(
    heading: Sequence[str], body: Sequence[Sequence[str]], align: str, rules: Collection[int]
) -> str:
    """Return a table that fits the line, with a rule above the rows numbered in ``rules``.

    A wide table gets smaller type. If that is not enough, its longest column of text is wrapped,
    or else its columns are dealt into two tables, each with the first column.
    """
    rows = [heading, *body] if heading else body
    lengths = [max(map(_length, column)) for column in zip(*rows, strict=True)]
    text = max(range(len(align)), key=lambda column: lengths[column] * (align[column] == "l"))
    layout = _layout(lengths, text)
    if layout is None and len(align) > 2:
        middle = (len(align) + 2) // 2
        return "\n\n\\medskip\n".join(
            tabular(
                [heading[column] for column in half] if heading else [],
                [[row[column] for column in half] for row in body],
                "".join(align[column] for column in half),
                rules,
            )
            for half in (range(middle), [0, *range(middle, len(align))])
        )
    size, padding, wrapped = layout or (_SIZES[-1][0], _SIZES[-1][2], _LINE / 2)
    widths = [wrapped * (column == text) for column in range(len(align))]
    lines = [" & ".join(map(_cell, row, align, widths)) + r" \\" for row in rows]
    for place in sorted({*rules, *([0] if heading else [])}, reverse=True):
        lines.insert(place + bool(heading), r"\midrule")
    sides = "".join(map(_column_type, align, zip(*body, strict=True))) or align
    table = "\n".join(
        [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"]
    )
    return f"{{{size}\\setlength{{\\tabcolsep}}{{{padding}pt}}\n{table}}}" if size else table


def _layout(lengths: list[float], text: int) -> tuple[str, float, float] | None:
    """Return the size of type and the padding at which a table fits, if it does at any.

    The third figure is the width to which the column ``text`` is wrapped, or 0 if it need not be.
    """
    for size, digit, padding, wraps in _SIZES:
        line = _WHOLE_LINE if size == _SIZES[-1][0] else _LINE
        excess = sum(digit * length + 2 * padding for length in lengths) - line
        if excess <= 0:
            return size, padding, 0
        if wraps and digit * lengths[text] - excess >= _NARROWEST_TEXT:
            return size, padding, digit * lengths[text] - excess
    return None


def _length(cell: str) -> float:
    """Return a cell's width in digits, beside which punctuation is narrow and capitals are wide."""
    narrow = sum(map(cell.count, " .,:;()[]*il"))
    return len(cell) - 0.35 * narrow + 0.5 * sum(char.isupper() or char in "-<>mw" for char in cell)


def _column_type(side: str, cells: Sequence[str]) -> str:
    """Leave room to the right of a column of numbers for its stars."""
    stars = max(len(split_stars(cell)[1]) for cell in cells) * (side == "r")
    return rf"r@{{\hspace{{{0.4 * stars + 0.6:.1f}em}}}}" if stars else side


def _cell(text: str, side: str, width: float) -> str:
    if width:
        breakable = escape_latex(text).replace(":", r":\allowbreak{}")
        return (
            rf"\parbox[t]{{{width / _WHOLE_LINE:.2f}\linewidth}}{{\raggedright {breakable}\strut}}"
        )
    figure, stars = split_stars(text)
    if side != "r" or not stars:
        return escape_latex(text)
    # The stars take no room, so that the digits stay in line.
    raised = rf"\rlap{{\textsuperscript{{{stars.strip()}}}}}" if stars.strip() else ""
    return escape_latex(figure) + raised
