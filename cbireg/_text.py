"""Numbers and row labels as short text, and messages that know which of their words advise."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

_SHORTEST_RUN = 3
_MOST_DIGITS = 15  # A float holds no more.
_MOST_WHOLE_DIGITS = 10


class Message(str):
    """Text that holds some `advice`. ``stated`` is the rest of it, which can go into a paper.

    Adding text with ``+`` keeps the distinction. An f-string or ``join`` makes plain text.
    """

    stated: str

    def __new__(cls, text: str, stated: str = "") -> Self:
        message = super().__new__(cls, text)
        message.stated = stated
        return message

    def __add__(self, other: str) -> str:
        return Message(f"{self}{other}", self.stated + without_advice(other))

    def __radd__(self, other: str) -> str:
        return Message(f"{other}{self}", without_advice(other) + self.stated)


def advice(text: str) -> str:
    """Mark text as telling the analyst what to call, check or try next."""
    return Message(text, stated="")


def without_advice(text: str) -> str:
    """Return what some text states."""
    return text.stated if isinstance(text, Message) else text


def message_of(warning: Warning) -> str:
    """Return a warning's text with its advice still marked, which ``str`` would not."""
    text: str = warning.args[0]
    return text


def paragraph(sentences: Iterable[str]) -> str:
    """Join sentences with spaces, and keep their advice marked."""
    given = list(filter(None, sentences))
    text, stated = " ".join(given), " ".join(filter(None, map(without_advice, given)))
    return text if stated == text else Message(text, stated)


def number(value: float, digits: int = 4) -> str:
    """Format with fixed decimals; or if those would mislead, with more, or with an exponent."""
    if math.isnan(value):
        return "n/a"
    if value == 0:
        return "0"
    if 10.0 ** (2 - digits) <= abs(value) < 1e7:
        return f"{value:.{digits}f}"
    if 1e-4 <= abs(value) < 1:
        return f"{value:#.3g}"
    return f"{value:.{digits - 1}e}"


def to_error(value: float, error: float, digits: int = 3) -> str:
    """Format to the decimal place at which a standard error has ``digits`` digits.

    The error must be the value's own. That of a neighbour in the table, or of another fit, can be
    thousands of times as large, and would round the value to nothing.
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value)
    last = math.floor(math.log10(error)) - digits + 1
    first = math.floor(math.log10(max(abs(value), error)))
    last = max(last, first - _MOST_DIGITS + 1)
    if first >= _MOST_WHOLE_DIGITS or first < -5:
        return f"{value:.{first - last}e}"
    return f"{round(value, max(-last, 0)) + 0.0:.{max(-last, 0)}f}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as ``1 row`` or ``1,200 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def figure(value: float, digits: int = 3) -> str:
    """Format for a sentence: few digits, but every one that is before the point."""
    if abs(value) >= 1e12 or abs(value) < 10 ** (digits - 1):
        return f"{value + 0.0:.{digits}g}"
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.0f}"


def as_typed(value: float) -> str:
    """Write a value with all its digits, unless it has so many that it must have been computed."""
    return f"{value + 0.0:.12g}" if float(f"{value:.10g}") == value else figure(value, 4)


def limit_text(values: Any, limit: float, *, upper: bool, moved: int = 0) -> str:
    """Write the limit of "at least", or of "at most", with digits that keep each value's side.

    For a shorter text, up to ``moved`` values may change their side.
    """
    inside = np.less_equal if upper else np.greater_equal
    texts = (f"{limit:.{digits}g}" for digits in range(2, 18))
    text = next(
        t for t in texts if np.sum(inside(values, float(t)) != inside(values, limit)) <= moved
    )
    return f"{float(text):.17g}" if float(text).is_integer() else text


def percent(share: float) -> str:
    """Format a share, never rounding it to none or to all."""
    if 0 < share < 0.0095:
        return f"{100 * share:.1f}%" if share >= 0.0005 else "under 0.1%"
    return "over 99%" if 0.995 <= share < 1 else f"{share:.0%}"


def efficiency_clause(efficiency: float | None) -> str:
    """Name the efficiency that a tuning constant was chosen for, if it was."""
    return "" if efficiency is None else f" for {100 * efficiency:.6g}% efficiency"


def p_value(value: float) -> str:
    """Format a probability to three decimals."""
    return "n/a" if math.isnan(value) else "<0.001" if value < 0.0005 else f"{value:.3f}"


def t_ratio(value: float, decimals: int = 3) -> str:
    """Format a t ratio to fixed decimals, however small it is."""
    return f"{value:.{decimals}f}" if abs(value) < 1e7 else number(value, 3)


def degrees(value: float) -> str:
    """Format degrees of freedom, which may be fractional."""
    return f"{value:.0f}" if value == round(value) else f"{value:.3f}"


def label(value: Any) -> str:
    """Return a row label as one line of text."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(label, value)) + ")"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return " ".join(str(value).splitlines())


def row_list(labels: pd.Index, width: int) -> str:
    """List labels within ``width`` characters, with runs of whole numbers as ``5-12``."""
    pieces: list[tuple[str, int]] = []
    length = -2
    for piece in _pieces(labels):
        pieces.append(piece)
        length += len(piece[0]) + 2
        if length > width:
            break
    while True:
        left = len(labels) - sum(count for _, count in pieces)
        text = ", ".join(text for text, _ in pieces) + (f" and {left:,} more" if left else "")
        if len(text) <= width or len(pieces) == 1:
            return text or "none"
        pieces.pop()


def _pieces(labels: pd.Index) -> Iterator[tuple[str, int]]:
    """Yield each run or single label, with the number of rows it stands for."""
    values = labels.to_numpy() if labels.dtype.kind in "iu" else None
    if values is None or values.dtype.kind not in "iu" or not len(values) or values.min() < 0:
        yield from ((label(value), 1) for value in labels)
        return
    values = np.sort(values)
    edges = np.flatnonzero(np.diff(values) != 1) + 1
    for first, end in zip(np.append(0, edges), np.append(edges, len(values)), strict=True):
        if end - first >= _SHORTEST_RUN:
            yield f"{values[first]}-{values[end - 1]}", int(end - first)
        else:
            yield from ((str(value), 1) for value in values[first:end])


def first_few(names: Sequence[str], most: int) -> str:
    """List at most ``most`` names for a message, and count the rest."""
    listed = ", ".join(names[:most])
    return f"{listed} and {len(names) - most:,} more" if len(names) > most else listed


def joined(names: Sequence[str]) -> str:
    """Write one or more names as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
