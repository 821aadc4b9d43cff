"""Text that should not become levels as it stands: numbers, dates and stray spellings."""

import re
import unicodedata
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from cbireg._design.values import (
    EXACT_INTEGERS,
    FLOAT,
    UNLABEL,
    Levels,
    example,
    holds_numbers,
    is_single,
)
from cbireg._text import advice, counted, first_few
from cbireg.exceptions import DataError

_NUMBER = r"\s*[(<>~']?\s*[-+\u2212]?\s*[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?"
_PLAIN_NUMBER = re.compile(_NUMBER + r"\s*[-%$€£¥)]?\s*")
_NUMBER_WITH_UNIT = re.compile(_NUMBER + r"\s*[^\d\s]{0,6}\s*")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MONTH += r"(r?uary|ch|il|e|y|ust|t|t?ember|ober)?\.?"
_YEAR, _TIME = r"[12]\d{3}", r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(z|utc|[-+][\d:]+)?"
_DAYS = [
    rf"{_YEAR}[-/.]\d\d?[-/.]\d\d?",
    rf"\d\d?[-/.]\d\d?[-/.]({_YEAR}|\d\d)",
    rf"{_YEAR}[-/](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/]{_YEAR}",
    rf"([a-z]+,? )?\d+(st|nd|rd|th)?[-/. ]*{_MONTH}[-/, ]*\d*",
    rf"([a-z]+,? )?{_MONTH}[-/ ]*\d+(st|nd|rd|th)?(,? \d+)?",
]
_DATE = re.compile(rf"\s*(({'|'.join(_DAYS)})([t, ]+{_TIME})?|{_TIME})\s*", re.IGNORECASE)
_SORTS_AS_TIME = re.compile(r"\D*(0+\D*|0000\D.*)")
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_SAME_MARKS = str.maketrans("\u2018\u2019\u2010\u2013\u2014", "''---")
_BLANKS = ("", ".", "..", "...", "?", "nan", "n/a", "n.a.", "#n/a", "<na>", "null")
# These are the marks within or after a word. Those in "1.5" and "A-" mean something, and stay.
_PUNCTUATION = re.compile(r"(?<=[^\W\d])([-_/'.,;: ]+(?=[^\W\d])|[.,;:]+$)")
_FEW_CODES, _ROWS_PER_CODE, _MANY_LEVELS = 10, 5, 20


def check_text(name: str, factor: Levels, index: pd.Index) -> list[str]:
    """Refuse levels that are really numbers, and return a warning if they are dates."""
    texts = [str(level) for level in factor.levels[:: max(1, len(factor.levels) // 1000)]]
    dummies = counted(len(factor.levels) - 1, "dummy column")
    if dates := _most_match(_DATE, texts):
        return [
            f"{name!r} is text but looks like dates or times, such as {dates[0]!r}, and gives "
            f"{dummies}. "
            + advice(
                "For a trend, convert it with pandas.to_datetime and then to a number, such as "
                f"days since a start date. Write C({name}) if a level per value is meant."
            )
        ]
    few = len(texts) <= min(_FEW_CODES, len(factor.values) / _ROWS_PER_CODE)
    pattern = _NUMBER_WITH_UNIT if len(texts) > _MANY_LEVELS else _PLAIN_NUMBER
    if _most_match(pattern, texts) and not (few and all(text.isdigit() for text in texts)):
        raise DataError(
            f"{name!r} is text but looks like numbers, with "
            f"{example(pd.Series(factor.cells(), index))}; it would become {dummies}. Convert it "
            f"with pandas.to_numeric, or write C({name}) if its values are categories."
        )
    return []


def check_categorical(name: str, factor: Levels, column: Any) -> list[str]:
    """Return a warning if a categorical is really numbers: many, or a few of them with labels."""
    labels = [repr(level) for level in factor.levels if isinstance(level, str)]
    count = np.count_nonzero(factor.used)
    if not (holds_numbers(column) and (labels or count > _MANY_LEVELS)):
        return []
    apart = f" apart from {first_few(labels, 3)}" if labels else ""
    return [
        f"{name!r} is categorical, and so gets a dummy for each of its {count} values, but they "
        f"are numbers{apart}. "
        + advice(f"{UNLABEL} Write C({name}) if a level per value is meant.")
    ]


def check_time_order(name: str, factor: Levels) -> None:
    """Refuse times whose order as levels need not be their order in time."""
    levels = factor.levels.tolist()
    parts = levels[0] if isinstance(levels[0], tuple) else levels
    if any(isinstance(part, str) for part in parts):
        # Text sorts as time does if it has one shape, and one number or the year first.
        shapes = {re.sub(r"\d", "0", str(level)) for level in levels}
        if len(shapes) > 1 or not _SORTS_AS_TIME.fullmatch(shapes.pop()):
            raise DataError(
                f"{name!r} is text whose order in time is not clear, such as {levels[-1]!r}. "
                "Convert it to numbers, to dates, or to an ordered categorical."
            )
    if not factor.levels.is_monotonic_increasing:
        raise DataError(
            f"The levels of {name!r} have no order, or are not in it. Convert them to numbers, to "
            "dates, or to an ordered categorical."
        )


def _most_match(pattern: re.Pattern[str], texts: list[str]) -> list[str]:
    matches = [text for text in texts if pattern.fullmatch(text)]
    return matches if 2 * len(matches) > len(texts) else []


def level_warnings(name: str, factor: Levels, values: Any) -> list[str]:
    """Return the reasons to think that the levels made of ``values`` are split or merged."""
    return _look_alikes(name, factor) + _rounded(name, factor, values)


def _rounded(name: str, factor: Levels, values: Any) -> list[str]:
    """Return a warning about floats that are too large to hold every whole number."""
    if factor.levels.inferred_type != "floating":
        return []
    largest = float(np.abs(factor.levels.to_numpy(FLOAT)).max())
    if not (2.0**24 if is_single(values) else EXACT_INTEGERS) <= largest < np.inf:
        return []
    return [
        f"{name!r} has floating-point values as large as {largest:.3g}, whose last digits are "
        "lost, so different ids may have become one. "
        + advice('Read the column as text or as "Int64".')
    ]


def _look_alikes(name: str, factor: Levels) -> list[str]:
    """Return warnings about levels that differ only in their spelling, or that mean no value."""
    if factor.levels.inferred_type not in ("string", "mixed", "mixed-integer"):
        return []
    spellings = defaultdict(list)
    for level in factor.levels[factor.used].tolist():
        text = unicodedata.normalize("NFKC", str(level)).translate(_INVISIBLE | _SAME_MARKS)
        spellings[" ".join(text.casefold().split())].append(level)
    warnings = []
    if blanks := [repr(level) for text in _BLANKS for level in spellings.pop(text, [])]:
        warnings.append(
            f"{name!r} has {first_few(blanks, 4)} as a level. "
            + advice("If that stands for a missing value, replace it with NaN.")
        )
    words: dict[str, list[object]] = defaultdict(list)
    for text, levels in spellings.items():
        words[_PUNCTUATION.sub("", text)] += levels
    if groups := [_spell_out(levels) for levels in words.values() if len(levels) > 1]:
        warnings.append(
            f"{name!r} has levels that differ only in case, spaces, punctuation or the form of a "
            f"character: {first_few(groups, 5)}. Each is fitted as a level of its own. "
            + advice(
                "If they are one, spell them alike; if not, list the levels in C(..., "
                "levels=[...])."
            )
        )
    return warnings


def _spell_out(levels: list[object]) -> str:
    """Show levels so that they can be told apart."""
    printed = {unicodedata.normalize("NFKC", str(level)) for level in levels}
    return " / ".join(map(repr if len(printed) == len(levels) else ascii, levels[:6]))
