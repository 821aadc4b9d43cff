"""Read a formula: patsy's language, and R's spellings where they can mean only one thing."""

import keyword
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from typing import Any

import patsy

from cbireg._text import advice
from cbireg.exceptions import DataError

_QUOTED = r"""("[^"]*"|'[^']*')"""
_DOT = re.compile(r"(?<![\w.])\.(?![\w.])")
_POWER = re.compile(r"(?<![\w.])([^\W\d][\w.]*|\(\s*[\w.]+\s*\))\s*(?:\*\*|\^)\s*(-?[\d.]+)")
_PRODUCT = re.compile(r"(?<![\w.])(?=([^\W\d][\w.]*)\s*[*:]\s*([\w.]+))")
_REMOVAL = re.compile(r"-\s*([^\W\d][\w.]*)(?=\s*(?:[-+~]|$))")
_NUMERAL = r"(?i)(?<![\w.'\"])(inf|infinity|nan)\b"  # patsy reads these names as numbers.
_LONGEST_SUM = 100  # A longer sum is put in brackets, as patsy recurses once for each "+".
_IN_PYTHON = {
    r"\|": "For a factor's effects, use C(g) or absorb=. There are no random effects.",
    r"% ?in ?%": 'Write "b %in% a" as a:b, and a test of membership as x.isin([...]).',
    r"\bcbind\(": 'Write several responses as "y1 + y2 ~ x".',
    r"\boffset\(": 'Subtract an offset from the response, as in "I(y - z) ~ x".',
    r"\bns\(": 'For a natural spline, write cr(x, df=3, constraints="center").',
    r"\bc\(": "Write a list as [1, 2], and a factor as C(g).",
    r"\bcut\(": "Write pd.cut(x, [...]).",
    r"\binteraction\(": "Write a:b.",
    r"\bordered\(": "Write C(g, Poly).",
    r"\bis\.na\(": "Write x.isna().",
    r"\bas\.(numeric|integer)\(": "Write x.astype(float).",
    _NUMERAL: 'Write a column whose name reads as a number as Q("inf").',
    r"%\*%": "Write a matrix product as I(a @ b).",
    r"= ?[TF]\b": "Write True or False in full.",
    r"!(?!=)": 'Write "not" as I(~x).',
    r"\w\$\w": "Name the column alone, and pass its frame as data.",
}


@dataclass(frozen=True)
class Formula:
    """The code of each response and of each factor of each term, and what looks like a slip."""

    responses: tuple[str, ...]
    terms: tuple[tuple[str, ...], ...]
    slips: tuple[str, ...]


def in_python(code: str) -> str:
    """Say how to write the part of a formula that is R's, if there is one."""
    return next(
        (f" {text}" for pattern, text in _IN_PYTHON.items() if re.search(pattern, code)), ""
    )


def respell(formula: str) -> str:
    """Translate R's backticks, ``as.factor`` and ``(a + b)^2``."""
    parts = re.split(r"""("[^"]*"|'[^']*'|`[^`]*`)""", formula)
    parts[::2] = [re.sub(r"\bas\.factor\(", "factor(", part) for part in parts[::2]]
    formula = "".join(f"Q({part[1:-1]!r})" if part[:1] == "`" else part for part in parts)
    for match in reversed(list(re.finditer(r"(?<=[).])\s*\^", _outline(formula)))):
        formula = f"{formula[: match.start()]}**{formula[match.end() :]}"
    return formula


def has_dot(formula: str) -> bool:
    """Tell whether a dot stands for the other columns."""
    return "." in formula and _DOT.search(_outline(formula), formula.find("~") + 1) is not None


def expand_dot(formula: str, columns: list[Any]) -> str:
    """Write out ``columns`` in place of the dot."""
    if not columns:
        raise DataError('The "." in the formula stands for the other columns, but there are none.')
    codes = [_code_of(name, formula) for name in columns]
    runs = [" + ".join(codes[k : k + _LONGEST_SUM]) for k in range(0, len(codes), _LONGEST_SUM)]
    total = runs[0] if len(runs) == 1 else " + ".join(f"({run})" for run in runs)
    for match in reversed(list(_DOT.finditer(_outline(formula), formula.find("~") + 1))):
        before, after = formula[: match.start()], formula[match.end() :]
        added = before.rstrip()[-1:] in "~+" and after.lstrip()[:1] in "+-"
        formula = before + (total if added else f"({total})") + after
    return formula


def _code_of(name: Any, formula: str) -> str:
    """Spell a column as the formula already does, so that it can be subtracted."""
    spelt = [code for code in (f'Q("{name}")', f"Q({name!r})") if code in formula]
    parts = name.split(".") if isinstance(name, str) else [""]
    plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in parts)
    return (
        spelt[0]
        if spelt
        else name
        if plain and not re.fullmatch(_NUMERAL, name)
        else f"Q({name!r})"
    )


@lru_cache(maxsize=64)
def parse(formula: str) -> Formula:
    """Split a formula into its responses and terms."""
    outline = _outline(formula)
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except (patsy.PatsyError, SyntaxError, AssertionError, RecursionError) as error:
        hint = in_python(formula) or "".join(f" {slip}" for slip in _powers(formula, outline))
        raise DataError(
            f"Cannot read the formula: {error}" + (f"\n{hint[1:]}" if hint else "")
        ) from None
    left = description.lhs_termlist
    if not left or any(len(term.factors) != 1 for term in left):
        raise DataError(
            f'The formula {formula!r} needs a response before the "~".'
            + (" Put arithmetic inside I()." if left else "")
        )
    if not description.rhs_termlist:
        raise DataError(f"The formula {formula!r} has no terms to fit.")
    terms = tuple(tuple(f.code for f in term.factors) for term in description.rhs_termlist)
    slips = (*_powers(formula, outline), *_idle_operators(formula, outline, description))
    return Formula(tuple(term.factors[0].code for term in left), terms, slips)


def _powers(formula: str, outline: str) -> Iterator[str]:
    """Find the powers that a formula reads as interactions of a term with itself."""
    for match in _POWER.finditer(outline):
        base, written = formula[slice(*match.span(1))], formula[slice(*match.span())]
        yield f"In a formula, {written} is not a power. " + advice(f"Write I({base}**{match[2]}).")
    for match in _PRODUCT.finditer(outline):
        if (base := formula[slice(*match.span(1))]) == formula[slice(*match.span(2))]:
            written = formula[match.start(1) : match.end(2)]
            yield f"In a formula, {written} is just {base}. " + advice(
                f"For its square, write I({base}**2)."
            )


def _idle_operators(formula: str, outline: str, description: patsy.ModelDesc) -> Iterator[str]:
    for match in _REMOVAL.finditer(outline):
        name = formula[slice(*match.span(1))]
        try:
            rest = patsy.ModelDesc.from_formula(formula[: match.start()] + formula[match.end() :])
        except patsy.PatsyError:
            continue
        if rest.describe() == description.describe():
            yield (
                f'"- {name}" does nothing, as the formula has no such term to remove. '
                + advice(f"For a difference, write I(... - {name}).")
            )
    if re.search(r"-\s*\d.*~", outline):
        yield "A number is not subtracted from the response. " + advice(
            'Write it inside I(), as in "I(y - 1)".'
        )
    if "|" in outline:
        yield 'The "|" in the formula is read as "or"; I() says that you mean it.' + advice(
            in_python("|")
        )


@lru_cache(maxsize=64)
def _outline(formula: str) -> str:
    """Blank out the Python code, so that only the formula's own operators are left in place."""
    text = re.sub(_QUOTED, lambda match: "_" * len(match[0]), formula)
    outline, depth, last = [], 0, ""
    for char in text:
        depth += char in "[{" or (char == "(" and (depth > 0 or last.isalnum() or last == "_"))
        outline.append("_" if depth else char)
        depth -= depth > 0 and char in ")]}"
        last = last if char.isspace() else outline[-1]
    return "".join(outline)


def split_outside_brackets(text: str, mark: str) -> list[str]:
    """Split at each ``mark`` that is outside brackets."""
    depths = accumulate((char in "([{") - (char in ")]}") for char in text)
    cuts = [at for at, depth in enumerate(depths) if text[at] == mark and not depth]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def uncoded(factor: str) -> str:
    """Return the a of "C(a, Sum)", or of R's "factor(a)" and "relevel(a, 2)"."""
    marked = re.fullmatch(r"(?:C|factor|relevel)\((.*)\)", factor)
    return uncoded(split_outside_brackets(marked[1], ",")[0]) if marked else factor
