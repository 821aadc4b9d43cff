"""The names that a table or a figure prints in place of the formula's."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from cbireg._formula.syntax import split_outside_brackets, uncoded
from cbireg._options import suggestion
from cbireg._text import first_few
from cbireg.exceptions import OptionError

_NAME = re.compile(r"""Q\(["'](.+?)["']\)|"[^"]*"|'[^']*'|(?<![\w.])([^\W\d][\w.]*+)(?![(=])""")
_BASIS = re.compile(r"(bs|cr|cc|poly)\((.*)\)")
_RAISED = "²³⁴⁵⁶⁷⁸⁹"
_BRACKETED = re.compile(r"\([^()]*\)|\[[^][]*\]")
# A dash is a minus unless it joins two letters, as in "Follow-up".
_OPERATOR = re.compile(r"[-–](?![^\W\d])|(?<![^\W\d])[-–]|[+−±*×·/÷^<>=≤≥≠]")
_POWER = re.compile(r" ?\*\* ?([2-9])(?![\d.])")


class Labels:
    """Renames coefficients, terms, variables and levels by the user's mapping.

    The label of a variable reaches every name that holds it. With ``{"x": "Age", "g": "Sex"}``,
    ``I(x ** 2)`` becomes "Age²", and ``x:g[T.male]`` becomes "Age × Sex: male".
    """

    def __init__(self, given: Any = None, names: Iterable[str] = ()) -> None:
        """Check the mapping. It may serve several models, but must fit one of these ``names``."""
        if isinstance(given, str) or not (given is None or hasattr(given, "items")):
            raise OptionError(
                f'labels must be a mapping such as {{"x": "Age"}}, not a {type(given).__name__}.'
            )
        pairs: Mapping[Any, Any] = {} if given is None else dict(given.items())
        self._given = {_key(str(name)): str(text) for name, text in pairs.items()}
        self._used = False
        names = list(dict.fromkeys(names))
        for name in names if pairs else ():
            self(name)
        if pairs and not self._used:
            first = next(iter(pairs))
            hint = suggestion(first, names) or f" It has {first_few(names, 8)}."
            raise OptionError(f"labels names nothing in the model, such as {first!r}.{hint}")

    def __bool__(self) -> bool:
        return bool(self._given)

    def __call__(self, name: str) -> str:
        """Return what to print for a name. One that holds nothing labelled stays as it is."""
        if (own := self._find(name)) is not None:
            return own
        if not self._given:
            return name
        factors = split_outside_brackets(name, ":")
        parts = [self._factor(part, multiplied=len(factors) > 1) for part in factors]
        labelled = any(is_labelled for _, is_labelled in parts)
        return " × ".join(text for text, _ in parts) if labelled else name

    def level(self, text: str) -> str:
        """Return what to print for a factor's level."""
        found = self._find(text)
        return text if found is None else found

    def _find(self, name: str) -> str | None:
        found = self._given.get(_key(name))
        self._used |= found is not None
        return found

    def _factor(self, part: str, *, multiplied: bool) -> tuple[str, bool]:
        """Name one factor's column, and say whether a label went into that."""
        if (own := self._find(part)) is not None:
            return _as_operand(own) if multiplied else own, True
        code, suffix = _code_and_suffix(part)
        text = self._find(code)
        labelled, basis = text is not None, _BASIS.fullmatch(code)
        if text is None:
            inner = split_outside_brackets(basis[2], ",")[0] if basis else uncoded(code)
            text, labelled = self._expression(inner)
        if basis:
            kind = "polynomial" if basis[1] == "poly" else "spline"
            number = f" {int(suffix) + 1}" if suffix and suffix.isdigit() else ""
            return f"{text} ({kind}{number})", labelled
        if suffix is None:
            return _as_operand(text) if multiplied else text, labelled
        # Treatment coding marks a level with "T.". Any other mark says what the coefficient means.
        level = suffix.removeprefix("T.")
        return f"{text}: {self.level(level)}", labelled or self.level(level) != level

    def _expression(self, code: str) -> tuple[str, bool]:
        """Write code as a reader would: without I() and np., and with labels and raised powers."""
        if (own := self._find(code)) is not None:
            return own, True
        found = []

        def rename(match: re.Match[str]) -> str:
            name = match[1] or match[2]
            if not name:  # text in quotes
                return match[0]
            # In date.dt.year, the variable is what comes before the first dot.
            owner, dot, rest = (name, "", "") if self._find(name) else name.partition(".")
            if (text := self._find(owner)) is None:
                return name
            found.append(owner)
            neighbours = code[: match.start()][-1:] + code[match.end() :][:1]
            if neighbours.endswith("\0") and text.endswith(tuple(_RAISED)):
                text = f"({text})"  # or the square of m² would read as m²²
            return (text if neighbours in ("()", "") else _as_operand(text)) + dot + rest

        code = code[2:-1] if code.startswith("I(") and code.endswith(")") else code
        code = _POWER.sub(lambda power: "⁰¹²³⁴⁵⁶⁷⁸⁹"[int(power[1])], code)
        # A raised digit counts as part of a word, so it is set apart while the names are found.
        code = re.sub(f"([{_RAISED}])", "\0\\1", re.sub(r"(?<![\w.])np\.", "", code))
        text = _NAME.sub(rename, code).replace("\0", "")
        return text, bool(found)


def coefficient_name(key: Any, rename: Callable[[str], str] = str) -> str:
    """Name a coefficient that is indexed by its term, or by its response and term."""
    return ": ".join(map(rename, key)) if isinstance(key, tuple) else rename(str(key))


def _as_operand(text: str) -> str:
    """Put brackets round a name that is itself arithmetic, such as "Age - 40"."""
    outside, count = text, 1
    while count:
        outside, count = _BRACKETED.subn("_", outside)
    return f"({text})" if _OPERATOR.search(outside) else text


def _code_and_suffix(column: str) -> tuple[str, str | None]:
    """Part a column's name, such as g[T.b], bs(x, df=4)[0] or C(g, Poly).Linear."""
    depth = 0
    for at, char in enumerate(column):
        if not depth and char == "[" and column.endswith("]"):
            return column[:at], column[at + 1 : -1]
        if not depth and char in ".^" and column.startswith("C("):
            return column[:at], column[at:].removeprefix(".")
        depth += (char == "(") - (char == ")")
    return column, None


def _key(name: str) -> str:
    """Drop the spaces, which patsy puts into code where the user had none."""
    return "".join(name.split()) if "(" in name else name
