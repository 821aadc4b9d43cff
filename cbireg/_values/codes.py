"""How much a value looks like a code for "missing", by its digits or by its repeats."""

import re

from cbireg._core import constants
from cbireg._core.types import Array, Rows

_NINES = re.compile(r"-?9+(\.9+)?")
# Surveys give the numbers beside the nines, and repeated digits, to answers such as "refused".
_BESIDE_NINES = re.compile(r"-?(9+[5-8]|77+|88+|666+)")
# These are codes only next to another.
_NEXT_TO_NINE, _IN_A_SERIES = (7, 8), re.compile(r"-?9+[0-4]")
_WHOLES = (1, 100)  # A heap at one of these is the end of a share or a percentage.
_MOST_CODES = 9  # A column has at most this many codes at one end.


def is_nines(value: float) -> bool:
    """Tell whether a value is written with nines alone, as 99, -9 and 999.9 are."""
    return bool(_NINES.fullmatch(f"{value:.12g}"))


def is_written_as_code(value: float) -> bool:
    """Tell whether a value has the digits of some code, whatever column it is in."""
    return _chance(float(value), value <= 0, value <= 0, False) > 0 or bool(
        value in _NEXT_TO_NINE or (_IN_A_SERIES.fullmatch(f"{value:.12g}") and abs(value) > 99)
    )


def code_chances(values: Array, step: float, median: float) -> list[float]:
    """Return the prior chance of being a code, for the run of such values at one end of a column.

    ``values`` are distinct and in order, from that end inward. ``step`` is their usual spacing.
    The list ends before the first value that looks like no code, and leaves at least two.

    A code is chosen to lie clear of the true values. So if g steps are empty between it and them,
    its chance is multiplied by (g / (g + 2))². A negative code below positive values needs no gap,
    as its sign sets it apart. A zero is no code if the true values come down close to it, as judged
    by the column's ``median``.
    """
    ends = values[: _MOST_CODES + 2].tolist()
    is_lower, chances = ends[0] < ends[1], list[float]()
    for place, value in enumerate(ends[:-2]):
        signs_apart = is_lower and value <= 0 and any(each >= 0 for each in ends[place + 1 : -1])
        if not (chance := _chance(value, is_lower, signs_apart, bool(chances))):
            break
        chances.append(chance)
        if value == 0:
            break
    gap = 0.0
    for place in reversed(range(len(chances))):
        gap = max(gap, abs(ends[place] - ends[place + 1]) / step - 1)
        if not (is_lower and ends[place] < 0 <= ends[len(chances)]):
            chances[place] *= (gap / (gap + constants.CODE_GAP)) ** 2
        if ends[place] == 0:
            clearance = ends[place + 1] / max(median, ends[place + 1]) / constants.ZERO_CLEARANCE
            chances[place] *= min(max(2 * clearance - 1, 0), 1)
    while chances and chances[-1] < 1e-9:
        chances.pop()
    return chances


def heap_density(values: Array, counts: Rows, usual_count: float, gap: float) -> float:
    """Return the density as a code, whatever its digits, of a repeated value that ends a column.

    ``values`` and their ``counts`` run inward, and the ``gap`` before the first is in units of
    excess. For a heap of k times the usual count, the density is in proportion to::

        max(k - 1, 1)² gap² / (8 + gap)⁴

    So a heap without a gap, as where a column was capped, is no code.
    """
    if counts[0] == 1 or gap < 1 or values[0] in _WHOLES or _is_top_dose(values[:4], counts[:3]):
        return 0.0
    heap = max(counts[0] / usual_count - 1, 1)
    return float(constants.HEAP_CHANCE * heap**2 * 24 * gap**2 / (8 + gap) ** 4)


def _is_top_dose(values: Array, counts: Rows) -> bool:
    """Tell whether the first value goes on from a geometric series, with as many rows as they."""
    if len(values) < 3 or values[2] <= 0 or counts[0] > 2 * counts[1:].min():
        return False
    ratios = values[:-1][values[1:] > 0] / values[1:][values[1:] > 0]
    return bool(1 < ratios[0] < ratios[1:].max() ** 1.5)


def _chance(value: float, is_lower: bool, signs_apart: bool, follows_code: bool) -> float:
    if is_lower != (value <= 0):  # a code lies on the side of the true values away from zero
        return 0.0
    if value == 0:
        return 0.0 if follows_code else constants.ZERO_CHANCE
    if is_nines(value):
        return constants.NINES_CHANCE
    text = f"{value:.12g}"
    is_beside = bool(_BESIDE_NINES.fullmatch(text))
    if signs_apart and (is_beside or (value.is_integer() and value > -10)):
        return constants.NEGATIVE_CHANCE
    if follows_code and (is_beside or value in _NEXT_TO_NINE or _IN_A_SERIES.fullmatch(text)):
        return constants.NINES_CHANCE
    return constants.OTHER_CODE_CHANCE if is_beside else 0.0
